/* Inner loops for sums of distances between rows, over ranges of rows.
 *
 * Every routine adds d(i, j) * values[c][j] over lower[i] <= j < upper[i], j != i.
 * `values` holds one channel after another, each of length n.
 */
#ifndef SEMIROBUST_DISTANCE_SUMS_H
#define SEMIROBUST_DISTANCE_SUMS_H

#include <math.h>

#include "simd.h"

/* ---- Euclidean distances, pair by pair ------------------------------------------ */

#define SR_TILE 512

/* Adds `dims` coordinates to the squared distances. The last call takes the roots
 * and sums the first channel in the same loop, so that this work overlaps the root,
 * which is the slow instruction. `dims`, `first` and `last` are compile-time. */
SR_INLINE double sr_tile(const double *SR_RESTRICT z, const double *SR_RESTRICT own,
                         ptrdiff_t n, const double *SR_RESTRICT values,
                         double *SR_RESTRICT tile, ptrdiff_t count, const int dims,
                         const int first, const int last) {
    const double a = own[0], b = dims > 1 ? own[n] : 0;
    const double c = dims > 2 ? own[2 * n] : 0, d = dims > 3 ? own[3 * n] : 0;
    double sum = 0;
    SR_SIMD_SUM(sum)
    for (ptrdiff_t j = 0; j < count; j++) {
        double square = (z[j] - a) * (z[j] - a);
        if (!first) square += tile[j];
        if (dims > 1) square += (z[n + j] - b) * (z[n + j] - b);
        if (dims > 2) square += (z[2 * n + j] - c) * (z[2 * n + j] - c);
        if (dims > 3) square += (z[3 * n + j] - d) * (z[3 * n + j] - d);
        if (last) {
            square = sqrt(square);
            sum += square * values[j];
        }
        tile[j] = square;
    }
    return sum;
}

/* Rows start..stop; `z` holds one coordinate after another; `out` is like `values`. */
SR_DISPATCH static void sr_euclidean_rows(const double *z, ptrdiff_t dims, ptrdiff_t n,
                                          const double *values, ptrdiff_t channels,
                                          const ptrdiff_t *lower, const ptrdiff_t *upper,
                                          ptrdiff_t start, ptrdiff_t stop, double *out) {
    double tile[SR_TILE];
    for (ptrdiff_t edge = lower[start]; edge < upper[stop - 1]; edge += SR_TILE) {
        for (ptrdiff_t i = start; i < stop; i++) {
            const ptrdiff_t from = lower[i] > edge ? lower[i] : edge;
            const ptrdiff_t to = upper[i] < edge + SR_TILE ? upper[i] : edge + SR_TILE;
            const ptrdiff_t count = to - from;
            ptrdiff_t done = 0;
            if (count <= 0) continue;
#define SR_PASS(width, first, last) \
    sr_tile(z + done * n + from, z + done * n + i, n, values + from, tile, count, \
            width, first, last)
#define SR_FINISH(first) \
    (dims - done == 1   ? SR_PASS(1, first, 1) \
     : dims - done == 2 ? SR_PASS(2, first, 1) \
     : dims - done == 3 ? SR_PASS(3, first, 1) \
                        : SR_PASS(4, first, 1))
            if (dims <= 4) {
                out[i] += SR_FINISH(1);
            } else {
                SR_PASS(4, 1, 0);
                for (done = 4; dims - done > 4; done += 4) SR_PASS(4, 0, 0);
                out[i] += SR_FINISH(0);
            }
            for (ptrdiff_t c = 1; c < channels; c++) {
                const double *channel = values + c * n + from;
                double sum = 0;
                SR_SIMD_SUM(sum)
                for (ptrdiff_t j = 0; j < count; j++) sum += tile[j] * channel[j];
                out[c * n + i] += sum;
            }
        }
    }
}

/* ---- Sliced distances, by a running sum of features ------------------------------
 *
 * A projection t is cut into SR_CELLS cells, and ramp_b(t) is the length of cell b
 * that lies below t. Then sum_b ramp_b(t) + ramp_b(s) - 2 ramp_b(t) ramp_b(s) / width_b
 * equals |t - s| unless both are in one cell, and it separates into t and s.
 */

#define SR_LANES 8 /* directions handled together */
#define SR_CELLS 16
#define SR_RAMPS (SR_LANES * SR_CELLS)
#define SR_STATE (SR_RAMPS + SR_LANES) /* per channel: the ramps' sums, two totals */

typedef struct {
    double edges[SR_RAMPS + SR_LANES], inverse_width[SR_RAMPS], ramp[SR_RAMPS], length;
    const double *z, *directions; /* n x dims, dims x lanes */
    ptrdiff_t dims, row;
} sr_slices;

/* The next cache line: a vector that straddles two costs double. */
#define SR_ALIGNED(pointer) (((uintptr_t)(pointer) + 63) & ~(uintptr_t)63)

SR_INLINE double sr_lane_sum(const double *x) {
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

SR_INLINE void sr_load_ramps(sr_slices *SR_RESTRICT s, ptrdiff_t row) {
    double projection[SR_LANES] = {0};
    const double *edges = s->edges;
    if (s->row == row) return;
    for (ptrdiff_t k = 0; k < s->dims; k++) {
        const double coordinate = s->z[row * s->dims + k];
        const double *SR_RESTRICT direction = s->directions + k * SR_LANES;
        SR_SIMD
        for (int l = 0; l < SR_LANES; l++) projection[l] += coordinate * direction[l];
    }
    for (int b = 0; b < SR_RAMPS; b += SR_LANES) {
        SR_SIMD
        for (int l = 0; l < SR_LANES; l++) {
            const double low = edges[b + l], high = edges[b + SR_LANES + l];
            const double capped = projection[l] < high ? projection[l] : high;
            s->ramp[b + l] = (capped > low ? capped : low) - low;
        }
    }
    SR_SIMD
    for (int l = 0; l < SR_LANES; l++) projection[l] -= edges[l];
    s->length = sr_lane_sum(projection);
    s->row = row;
}

SR_INLINE void sr_add_ramps(sr_slices *SR_RESTRICT s, ptrdiff_t row, double sign,
                            const double *values, ptrdiff_t n, ptrdiff_t channels,
                            double *SR_RESTRICT state) {
    sr_load_ramps(s, row);
    for (ptrdiff_t c = 0; c < channels; c++, state += SR_STATE) {
        const double value = sign * values[c * n + row];
        SR_SIMD
        for (int f = 0; f < SR_RAMPS; f++)
            state[f] += value * s->inverse_width[f] * s->ramp[f];
        state[SR_RAMPS] += value;
        state[SR_RAMPS + 1] += value * s->length;
    }
}

SR_INLINE double sr_ramp_product(const double *a, const double *b) {
    double lanes[2 * SR_LANES] = {0};
    for (int f = 0; f < SR_RAMPS; f += 2 * SR_LANES) {
        SR_SIMD
        for (int l = 0; l < 2 * SR_LANES; l++) lanes[l] += a[f + l] * b[f + l];
    }
    SR_SIMD
    for (int l = 0; l < SR_LANES; l++) lanes[l] += lanes[SR_LANES + l];
    return sr_lane_sum(lanes);
}

/* `state` sums rows tail..head. Extends it to `filled`, then slides it over the
 * ranges of rows start..stop. `out` has `stride` entries per channel;
 * `state` has one spare channel, for alignment. */
SR_DISPATCH static void sr_sliced_rows(const double *z, ptrdiff_t dims, ptrdiff_t n,
                                       const double *directions, const double *edges,
                                       const double *values, ptrdiff_t channels,
                                       const ptrdiff_t *lower, const ptrdiff_t *upper,
                                       ptrdiff_t tail, ptrdiff_t head, ptrdiff_t filled,
                                       ptrdiff_t start, ptrdiff_t stop, double *state,
                                       double *out, ptrdiff_t stride) {
    char space[sizeof(sr_slices) + 64];
    sr_slices *s = (sr_slices *)SR_ALIGNED(space);
    state = (double *)SR_ALIGNED(state);
    s->z = z, s->directions = directions, s->dims = dims, s->row = -1;
    for (int f = 0; f < SR_RAMPS + SR_LANES; f++) s->edges[f] = edges[f];
    for (int f = 0; f < SR_RAMPS; f++) {
        const double width = edges[f + SR_LANES] - edges[f];
        s->inverse_width[f] = width > 0 ? 1 / width : 0;
    }
    for (; head < filled; head++) sr_add_ramps(s, head, 1, values, n, channels, state);
    for (ptrdiff_t i = start; i < stop; i++) {
        double own = 0;
        for (; tail < lower[i]; tail++)
            sr_add_ramps(s, tail, -1, values, n, channels, state);
        for (; head < upper[i]; head++)
            sr_add_ramps(s, head, 1, values, n, channels, state);
        sr_load_ramps(s, i);
        if (tail <= i && i < head) {
            SR_SIMD_SUM(own)
            for (int f = 0; f < SR_RAMPS; f++)
                own += s->ramp[f] * s->ramp[f] * s->inverse_width[f];
            own = 2 * (s->length - own);
        }
        for (ptrdiff_t c = 0; c < channels; c++) {
            const double *sums = state + c * SR_STATE;
            out[c * stride + i - start] =
                s->length * sums[SR_RAMPS] + sums[SR_RAMPS + 1] -
                2 * sr_ramp_product(s->ramp, sums) - own * values[c * n + i];
        }
    }
}

/* ---- Distances looked up in a table, for rows of few kinds ------------------------- */

/* One channel. `totals` starts at zero, and adds up the values in range by kind. */
SR_DISPATCH static void sr_table_rows(const double *table, ptrdiff_t size,
                                      const ptrdiff_t *codes, ptrdiff_t n,
                                      const double *values, const ptrdiff_t *lower,
                                      const ptrdiff_t *upper, double *totals, double *out) {
    ptrdiff_t head = 0, tail = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *distances = table + codes[i] * size;
        double sum = 0;
        for (; head < upper[i]; head++) totals[codes[head]] += values[head];
        for (; tail < lower[i]; tail++) totals[codes[tail]] -= values[tail];
        SR_SIMD_SUM(sum)
        for (ptrdiff_t kind = 0; kind < size; kind++) sum += distances[kind] * totals[kind];
        out[i] = tail <= i && i < head ? sum - distances[codes[i]] * values[i] : sum;
    }
}

/* ---- Keeping signed sums up to date as the rows change order ---------------------- */

/* Insertion sort of positions start..n, which meets exactly the pairs that change
 * order. Stops after about `budget` swaps; returns the position it reached. */
SR_DISPATCH static ptrdiff_t sr_insert_rows(const double *z, ptrdiff_t dims, ptrdiff_t n,
                                            const double *weights, const double *offsets,
                                            double *keys, ptrdiff_t *order, double *sums,
                                            ptrdiff_t start, ptrdiff_t budget) {
    for (; start < n && budget > 0; start++) {
        const double key = keys[start];
        if (keys[start - 1] <= key) continue;
        const ptrdiff_t i = order[start];
        const double *own = z + i * dims, twice = 2 * weights[i], offset = offsets[i];
        double passed = 0;
        ptrdiff_t at = start;
        do {
            const ptrdiff_t j = order[at - 1];
            const double *other = z + j * dims;
            double square = 0, change;
            for (ptrdiff_t k = 0; k < dims; k++)
                square += (own[k] - other[k]) * (own[k] - other[k]);
            change = twice * weights[j] * (sqrt(square) - offset - offsets[j]);
            sums[j] += change;
            passed += change;
            keys[at] = keys[at - 1];
            order[at] = j;
        } while (--at > 0 && keys[at - 1] > key);
        keys[at] = key;
        order[at] = i;
        sums[i] -= passed;
        budget -= start - at;
    }
    return start;
}

#endif
