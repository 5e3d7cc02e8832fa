/* Gaussian kernel sums in one or two dimensions, in linear time.
 *
 * With s(u) = exp(-u^2) and grid points g a distance D apart,
 *     exp(-(a - b)^2 / 2) = sqrt(2 / pi) D sum_g s(a - g) s(b - g),
 * so a sum over rows is spread to the grid and read back. With D = 0.54 and 16 grid
 * points a row, a term's error is 1e-7 of itself plus 4e-9 of the kernel's peak.
 * Coordinates are in bandwidths. A grid holds one sheet of `cells` numbers per sum.
 */
#ifndef SEMIROBUST_GAUSS_GRID_H
#define SEMIROBUST_GAUSS_GRID_H

#include <math.h>
#include <string.h>

#include "simd.h"

#define SR_WINDOW 16
#define SR_LINE 8 /* doubles in a cache line; every row of a sheet starts on one */
#define SR_PADDED (SR_WINDOW + SR_LINE)
#define SR_BATCH 24 /* rows that visit a sheet together, while it is in the cache */
#define SR_SPACING 0.54
#define SR_ROOT_NORM 0.6563974884424432 /* (sqrt(2 / pi) D)^(1/2) */

typedef struct {
    int dims;
    double first[2]; /* lattice number of the first grid point on each axis */
    ptrdiff_t size[2], cells;
    double own, other; /* axis 0 of the grid is own * z[0] + other * z[1] */
} sr_grid;

/* s and its first two derivatives at the grid points around a row, per axis. */
typedef struct {
    SR_ON_A_LINE double s[2][3][SR_WINDOW];
    /* Those of axis 0 over s. With them a read loads each number of a sheet once,
     * where compilers would load it, across two cache lines, for every sum. */
    double ratio[3][SR_WINDOW];
    /* The last axis's s among zeros, so that a deposit stores whole cache lines:
     * a store that straddles two costs more than the extra arithmetic. */
    double padded[SR_PADDED];
    ptrdiff_t offset;
} sr_window;

/* A sum with its derivatives in the row's coordinates. */
typedef struct {
    double value, slope[2], curve[2][2];
} sr_jet;

/* The grid's coordinate on one axis, in spacings. */
SR_INLINE double sr_position(const sr_grid *g, int dims, const double *z, int axis) {
    double along = dims == 2 && axis == 0 ? g->own * z[0] + g->other * z[1] : z[axis];
    return along * (1 / SR_SPACING);
}

/* Fill the window of a row; false if it is off the grid. */
SR_INLINE int sr_locate(const sr_grid *g, int dims, int derivatives, const double *z,
                        sr_window *SR_RESTRICT w) {
    w->offset = 0;
    for (int a = 0; a < dims; a++) {
        double position = sr_position(g, dims, z, a), cell = floor(position);
        double start = cell - (SR_WINDOW / 2 - 1) - g->first[a];
        if (!(start >= 0 && start + SR_WINDOW + (a == dims - 1) <= g->size[a])) return 0;
        w->offset = w->offset * g->size[a] + (ptrdiff_t)start;
        double ahead = position - cell + (SR_WINDOW / 2 - 1);
        SR_SIMD
        for (int m = 0; m < SR_WINDOW; m++) {
            /* exp(-u^2) = exp(t - 0.15)^64 with |t| <= 0.15, free of library calls */
            double u = (ahead - m) * SR_SPACING, t = 0.15 - u * u * (1.0 / 64);
            double t2 = t * t, t4 = t2 * t2;
            double e = (1 + t + t2 * (1.0 / 2 + t * (1.0 / 6))) +
                       t4 * ((1.0 / 24 + t * (1.0 / 120)) +
                             t2 * (1.0 / 720 + t * (1.0 / 5040)) + t4 * (1.0 / 40320));
            e *= 0.8607079764250578;
            e *= e, e *= e, e *= e, e *= e, e *= e, e *= e * SR_ROOT_NORM;
            w->s[a][0][m] = e;
            if (derivatives) {
                w->s[a][1][m] = -2 * u * e;
                w->s[a][2][m] = (4 * u * u - 2) * e;
            }
            if (derivatives && dims == 2 && a == 0) {
                w->ratio[0][m] = 1, w->ratio[1][m] = -2 * u, w->ratio[2][m] = 4 * u * u - 2;
            }
        }
    }
    return 1;
}

SR_INLINE void sr_pad(int dims, sr_window *w) {
    memset(w->padded, 0, sizeof w->padded);
    memcpy(w->padded + (w->offset & (SR_LINE - 1)), w->s[dims - 1][0], sizeof w->s[0][0]);
}

SR_INLINE double sr_window_dot(const double *a, const double *b) {
    double half[8], quarter[4];
    SR_SIMD
    for (int m = 0; m < 8; m++) half[m] = a[m] * b[m] + a[m + 8] * b[m + 8];
    SR_SIMD
    for (int m = 0; m < 4; m++) quarter[m] = half[m] + half[m + 4];
    return (quarter[0] + quarter[2]) + (quarter[1] + quarter[3]);
}

/* The window must have been padded. */
SR_INLINE void sr_deposit(const sr_grid *g, int dims, const sr_window *SR_RESTRICT w,
                          double amount, double *SR_RESTRICT sheet) {
    const ptrdiff_t stride = g->size[1];
    sheet += w->offset & -SR_LINE;
    for (int r = 0; r < (dims == 2 ? SR_WINDOW : 1); r++, sheet += stride) {
        double scale = dims == 2 ? amount * w->s[0][0][r] : amount;
        SR_SIMD
        for (int m = 0; m < SR_PADDED; m++) sheet[m] += scale * w->padded[m];
    }
}

SR_INLINE double sr_read(const sr_grid *g, int dims, const sr_window *w,
                         const double *sheet) {
    sheet += w->offset;
    if (dims == 1) return sr_window_dot(sheet, w->s[0][0]);
    double sum[SR_WINDOW] = {0};
    for (int r = 0; r < SR_WINDOW; r++, sheet += g->size[1]) {
        SR_SIMD
        for (int m = 0; m < SR_WINDOW; m++) sum[m] += w->s[0][0][r] * sheet[m];
    }
    return sr_window_dot(sum, w->s[1][0]);
}

SR_INLINE sr_jet sr_read_jet(const sr_grid *g, int dims, const sr_window *w,
                             const double *sheet) {
    sr_jet jet = {0};
    sheet += w->offset;
    if (dims == 1) {
        jet.value = sr_window_dot(sheet, w->s[0][0]);
        jet.slope[0] = sr_window_dot(sheet, w->s[0][1]);
        jet.curve[0][0] = sr_window_dot(sheet, w->s[0][2]);
        return jet;
    }
    double sum[SR_WINDOW] = {0}, once[SR_WINDOW] = {0}, twice[SR_WINDOW] = {0};
    for (int r = 0; r < SR_WINDOW; r++, sheet += g->size[1]) {
        SR_SIMD
        for (int m = 0; m < SR_WINDOW; m++) {
            const double term = w->s[0][0][r] * sheet[m];
            sum[m] += term;
            once[m] += w->ratio[1][r] * term;
            twice[m] += w->ratio[2][r] * term;
        }
    }
    double d0 = sr_window_dot(once, w->s[1][0]), d1 = sr_window_dot(sum, w->s[1][1]);
    double d00 = sr_window_dot(twice, w->s[1][0]), d01 = sr_window_dot(once, w->s[1][1]);
    double d11 = sr_window_dot(sum, w->s[1][2]);
    jet.value = sr_window_dot(sum, w->s[1][0]);
    jet.slope[0] = g->own * d0;
    jet.slope[1] = g->other * d0 + d1;
    jet.curve[0][0] = g->own * g->own * d00;
    jet.curve[0][1] = jet.curve[1][0] = g->own * (g->other * d00 + d01);
    jet.curve[1][1] = g->other * (g->other * d00 + 2 * d01) + d11;
    return jet;
}

/* On two sheets `gap` apart, the jet's slope along axis a and that slope's derivatives;
 * the rest has no meaning. Unless the grid is sheared, these need two of the three sums
 * down the window. One sheet alone would leave the multipliers waiting on each other. */
SR_INLINE void sr_read_along(const sr_grid *g, int dims, const sr_window *w,
                             const double *sheet, ptrdiff_t gap, int a, sr_jet *jets) {
    if (dims == 1 || g->other != 0) {
        jets[0] = sr_read_jet(g, dims, w, sheet);
        jets[1] = sr_read_jet(g, dims, w, sheet + gap);
        return;
    }
    const double *first = w->ratio[1 - a], *second = w->ratio[2 - a];
    double lower[2][SR_WINDOW] = {{0}}, higher[2][SR_WINDOW] = {{0}};
    sheet += w->offset;
    for (int r = 0; r < SR_WINDOW; r++, sheet += g->size[1]) {
        SR_SIMD
        for (int m = 0; m < SR_WINDOW; m++) {
            const double zero = w->s[0][0][r] * sheet[m];
            const double one = w->s[0][0][r] * sheet[gap + m];
            lower[0][m] += first[r] * zero;
            higher[0][m] += second[r] * zero;
            lower[1][m] += first[r] * one;
            higher[1][m] += second[r] * one;
        }
    }
    SR_UNROLL
    for (int c = 0; c < 2; c++) {
        sr_jet *jet = jets + c;
        jet->slope[0] = jet->slope[1] = sr_window_dot(lower[c], w->s[1][a]);
        jet->curve[0][0] = jet->curve[1][0] = sr_window_dot(higher[c], w->s[1][a]);
        jet->curve[0][1] = jet->curve[1][1] = sr_window_dot(lower[c], w->s[1][a + 1]);
    }
}

/* A row's own term exactly as the grid has it, so that leaving it out loses nothing. */
SR_INLINE double sr_own_term(int dims, const sr_window *w) {
    double term = sr_window_dot(w->s[0][0], w->s[0][0]);
    return dims == 1 ? term : term * sr_window_dot(w->s[1][0], w->s[1][0]);
}

/* Rows of `width` numbers: the coordinates, then `k` columns to be summed too. */
typedef struct {
    const double *values, *weight;
    const uint8_t *label;
    ptrdiff_t width, k;
} sr_rows;

SR_INLINE void sr_spread_in(const sr_grid *g, int dims, const sr_rows *rows,
                            ptrdiff_t begin, ptrdiff_t end, double *sheets) {
    sr_window w[SR_BATCH];
    ptrdiff_t row[SR_BATCH];
    while (begin < end) {
        int count = 0;
        for (; begin < end && count < SR_BATCH; begin++)
            if (sr_locate(g, dims, 0, rows->values + begin * rows->width, w + count))
                row[count++] = begin;
        for (int b = 0; b < count; b++) sr_pad(dims, w + b);
        for (ptrdiff_t p = 0; p <= rows->k; p++)
            for (int b = 0; b < count; b++) {
                const ptrdiff_t i = row[b], sheet = (rows->label[i] != 0) * (rows->k + 1) + p;
                const double x = p ? rows->values[i * rows->width + dims + p - 1] : 1;
                sr_deposit(g, dims, w + b, rows->weight[i] * x, sheets + sheet * g->cells);
            }
    }
}

/* Add rows to 2 (k + 1) sheets: for each label, the weight and weight * column. */
SR_DISPATCH static void sr_spread(const sr_grid *g, const sr_rows *rows,
                                  ptrdiff_t begin, ptrdiff_t end, double *sheets) {
    if (g->dims == 1) sr_spread_in(g, 1, rows, begin, end, sheets);
    else sr_spread_in(g, 2, rows, begin, end, sheets);
}

SR_INLINE void sr_gather_in(const sr_grid *g, int dims, const sr_rows *rows,
                            ptrdiff_t begin, ptrdiff_t end, const double *sheets,
                            double *out) {
    sr_window w;
    for (ptrdiff_t i = begin; i < end; i++) {
        if (!sr_locate(g, dims, 0, rows->values + i * rows->width, &w)) continue;
        for (int c = 0; c < 2; c++)
            out[2 * i + c] = sr_read(g, dims, &w, sheets + c * g->cells);
        if (rows->label)
            out[2 * i + (rows->label[i] != 0)] -= rows->weight[i] * sr_own_term(dims, &w);
    }
}

/* Read both labels' sums at the rows; rows that have labels leave themselves out. */
SR_DISPATCH static void sr_gather(const sr_grid *g, const sr_rows *rows,
                                  ptrdiff_t begin, ptrdiff_t end, const double *sheets,
                                  double *out) {
    if (g->dims == 1) sr_gather_in(g, 1, rows, begin, end, sheets, out);
    else sr_gather_in(g, 2, rows, begin, end, sheets, out);
}

#endif
