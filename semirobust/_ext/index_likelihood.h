/* The leave-one-out quasi-likelihood of a binary label given one or two indices.
 *
 * Row i has F_c = sum_{j != i, label j = c} w_j K(z_i - z_j) + floor + lift_c m(z_i)
 * and adds share_i log(F_own / (F_0 + F_1)). Parameter p moves one coordinate, by x_p.
 * The derivatives of F_c need the sums of w K and of w x_p K. The one remaining term,
 * with x_jp x_jq, is summed over i first: the multipliers dL/dF_c are spread to a grid
 * of their own and read at j. So the Hessian costs O(k) sheets, not O(k^2).
 */
#ifndef SEMIROBUST_INDEX_LIKELIHOOD_H
#define SEMIROBUST_INDEX_LIKELIHOOD_H

#include "gauss_grid.h"

typedef struct {
    const double *share;
    ptrdiff_t split; /* parameters before this one move coordinate 0 */
    double floor, lift[2], steepness, low[2], high[2];
    double *probability, *logit_slope;
} sr_problem;

/* A block's totals: the value; two stretches (the derivative as one coordinate is
 * scaled up); k of gradient; k * k that give the Hessian when added to their
 * transpose; and 4 k of scratch for each row of a batch. */
#define SR_TOTALS(k) (3 + (k) * ((k) + 1 + 4 * SR_BATCH))

/* m(z) = 1 - product of smooth indicators that each coordinate is inside its limits. */
SR_INLINE sr_jet sr_outside(const sr_problem *q, int dims, const double *z) {
    sr_jet m = {0};
    if (q->lift[0] == 0 && q->lift[1] == 0) return m;
    double inside = 1, slope[2], curve[2], rate = q->steepness;
    for (int a = 0; a < dims; a++) {
        double above = 1 / (1 + exp(rate * (q->low[a] - z[a])));
        double below = 1 / (1 + exp(rate * (z[a] - q->high[a])));
        inside *= above * below;
        slope[a] = rate * (below - above);
        curve[a] = -rate * rate * (above * (1 - above) + below * (1 - below));
    }
    m.value = 1 - inside;
    for (int a = 0; a < dims; a++) {
        m.slope[a] = -inside * slope[a];
        for (int b = 0; b < dims; b++)
            m.curve[a][b] = -inside * (slope[a] * slope[b] + (a == b) * curve[a]);
    }
    return m;
}

/* A row as a point of evaluation. */
typedef struct {
    ptrdiff_t row;
    sr_window window;
    sr_jet f[2];
    double pull[2]; /* dL/dF_c */
} sr_target;

/* The sums F_c of a located row, its value, and its multipliers. */
SR_INLINE void sr_open_target(const sr_grid *g, int dims, const sr_rows *rows,
                              const sr_problem *q, sr_target *t, const double *sheets,
                              double *multipliers, double *SR_RESTRICT totals) {
    const ptrdiff_t i = t->row;
    const double *z = rows->values + i * rows->width, share = q->share[i];
    const int y = rows->label[i] != 0;
    const sr_window *w = &t->window;
    sr_jet *f = t->f, m = sr_outside(q, dims, z);
    double self = rows->weight[i] * sr_own_term(dims, w);
    for (int c = 0; c < 2; c++) {
        f[c] = sr_read_jet(g, dims, w, sheets + c * (rows->k + 1) * g->cells);
        f[c].value += q->floor + q->lift[c] * m.value - (c == y) * self;
        for (int a = 0; a < dims; a++) {
            f[c].slope[a] += q->lift[c] * m.slope[a];
            for (int b = 0; b < dims; b++) f[c].curve[a][b] += q->lift[c] * m.curve[a][b];
        }
    }
    double pooled = 1 / (f[0].value + f[1].value);
    totals[0] += share * log(f[y].value * pooled);
    q->probability[i] = f[1].value * pooled;
    t->pull[y] = share * (1 / f[y].value - pooled);
    t->pull[!y] = -share * pooled;
    for (int c = 0; c < 2; c++) {
        sr_deposit(g, dims, w, t->pull[c], multipliers + c * g->cells);
        for (int a = 0; a < dims; a++) totals[1 + a] += t->pull[c] * f[c].slope[a] * z[a];
    }
    /* The own term's slope is not quite zero on the grid, here and in sr_sources. */
    for (int a = 0; a < dims; a++) {
        double stray = 2 * t->pull[y] * self * sr_window_dot(w->s[a][0], w->s[a][1]);
        totals[1 + a] -= stray * (dims == 2 && a == 0 ? g->own : 1) * z[a];
        if (dims == 2 && a == 0) totals[2] -= stray * g->other * z[1];
    }
}

/* Add a row to the gradient and Hessian. Its scratch holds the derivatives of F_0 and
 * of F_1, then for each coordinate the second derivatives' factor of x. */
SR_INLINE void sr_close_target(int dims, const sr_rows *rows, const sr_problem *q,
                               const sr_target *t, double *SR_RESTRICT scratch,
                               double *SR_RESTRICT gradient) {
    const ptrdiff_t i = t->row, k = rows->k;
    const double *x = rows->values + i * rows->width + dims, share = q->share[i];
    const double inverse[2] = {1 / t->f[0].value, 1 / t->f[1].value};
    const double pooled = 1 / (t->f[0].value + t->f[1].value);
    const int y = rows->label[i] != 0;
    double *own = scratch, *both = scratch + k, *hessian = gradient + k;
    for (ptrdiff_t p = 0; p < k; p++) {
        const double zero = scratch[p] * inverse[0], one = scratch[k + p] * inverse[1];
        q->logit_slope[i * k + p] = one - zero;
        both[p] = (scratch[p] + scratch[k + p]) * pooled;
        own[p] = y ? one : zero;
        gradient[p] += share * (own[p] - both[p]);
    }
    for (ptrdiff_t p = 0; p < k; p++) {
        const double *mixed = scratch + (2 + (dims == 2 && p >= q->split)) * k;
        const double u = 0.5 * share * own[p], v = 0.5 * share * both[p], along = x[p];
        SR_SIMD
        for (ptrdiff_t r = 0; r < k; r++)
            hessian[p * k + r] += along * mixed[r] + v * both[r] - u * own[r];
    }
}

SR_INLINE void sr_targets_in(const sr_grid *g, int dims, const sr_rows *rows,
                             const sr_problem *q, ptrdiff_t begin, ptrdiff_t end,
                             const double *sheets, double *multipliers, double *totals) {
    const ptrdiff_t k = rows->k;
    double *scratch = totals + 3 + k + k * k;
    sr_target batch[SR_BATCH];
    while (begin < end) {
        int count = 0;
        for (; begin < end && count < SR_BATCH; begin++) {
            const double *z = rows->values + begin * rows->width;
            if (q->share[begin] != 0 && sr_locate(g, dims, 1, z, &batch[count].window))
                batch[count++].row = begin;
        }
        for (int b = 0; b < count; b++) sr_pad(dims, &batch[b].window);
        for (int b = 0; b < count; b++)
            sr_open_target(g, dims, rows, q, batch + b, sheets, multipliers, totals);
        for (ptrdiff_t p = 0; p < k; p++) {
            const int a = dims == 2 && p >= q->split;
            const double *sheet = sheets + (p + 1) * g->cells;
            for (int b = 0; b < count; b++) {
                const sr_target *t = batch + b;
                const double x = rows->values[t->row * rows->width + dims + p];
                double *out = scratch + 4 * k * b + p, mixed[2] = {0, 0};
                sr_jet read[2];
                sr_read_along(g, dims, &t->window, sheet, (k + 1) * g->cells, a, read);
                SR_UNROLL
                for (int c = 0; c < 2; c++) {
                    const sr_jet *f = t->f + c, *h = read + c;
                    out[c * k] = x * f->slope[a] - (a ? h->slope[1] : h->slope[0]);
                    for (int d = 0; d < dims; d++) {
                        double curve = a ? h->curve[1][d] : h->curve[0][d];
                        mixed[d] += t->pull[c] * (0.5 * x * f->curve[a][d] - curve);
                    }
                }
                for (int d = 0; d < dims; d++) out[(2 + d) * k] = mixed[d];
            }
        }
        for (int b = 0; b < count; b++)
            sr_close_target(dims, rows, q, batch + b, scratch + 4 * k * b, totals + 3);
    }
}

/* The rows' terms as points of evaluation; fills two sheets of multipliers. */
SR_DISPATCH static void sr_targets(const sr_grid *g, const sr_rows *rows,
                                   const sr_problem *q, ptrdiff_t begin, ptrdiff_t end,
                                   const double *sheets, double *multipliers,
                                   double *totals) {
    if (g->dims == 1) sr_targets_in(g, 1, rows, q, begin, end, sheets, multipliers, totals);
    else sr_targets_in(g, 2, rows, q, begin, end, sheets, multipliers, totals);
}

SR_INLINE void sr_source_in(const sr_grid *g, int dims, const sr_rows *rows,
                            ptrdiff_t split, ptrdiff_t j, const double *multipliers,
                            double *SR_RESTRICT totals) {
    const ptrdiff_t k = rows->k;
    const double *z = rows->values + j * rows->width, *x = z + dims;
    const double weight = rows->weight[j];
    double *hessian = totals + 3 + k;
    sr_window w;
    if (!sr_locate(g, dims, 1, z, &w)) return;
    sr_jet pull = sr_read_jet(g, dims, &w, multipliers + (rows->label[j] != 0) * g->cells);
    for (int a = 0; a < dims; a++) totals[1 + a] += weight * pull.slope[a] * z[a];
    for (ptrdiff_t p = 0; p < k; p++) {
        const double *curve = pull.curve[dims == 2 && p >= split];
        const double first = 0.5 * weight * x[p] * curve[0];
        const double second = 0.5 * weight * x[p] * curve[dims - 1];
        SR_SIMD
        for (ptrdiff_t r = 0; r < k; r++)
            hessian[p * k + r] += (r < split ? first : second) * x[r];
    }
}

/* The rows' terms as neighbours of other rows. */
SR_DISPATCH static void sr_sources(const sr_grid *g, const sr_rows *rows,
                                   ptrdiff_t split, ptrdiff_t begin, ptrdiff_t end,
                                   const double *multipliers, double *totals) {
    for (ptrdiff_t j = begin; j < end; j++) {
        if (g->dims == 1) sr_source_in(g, 1, rows, split, j, multipliers, totals);
        else sr_source_in(g, 2, rows, split, j, multipliers, totals);
    }
}

#endif
