/* Honore's losses, summed over the pairs of rows that share a unit.
 *
 * Rows are sorted by unit, so the pairs at one lag are (i, i + lag) for consecutive
 * i, less those that straddle two units. Every loop is then contiguous, and no pair
 * is ever stored.
 */
#ifndef SEMIROBUST_PAIR_LOSSES_H
#define SEMIROBUST_PAIR_LOSSES_H

#include <math.h>
#include <string.h>

#include "simd.h"

/* The first four have one lower limit; the last two censor each row at its own two. */
enum {
    SR_SQUARES,
    SR_SQUARES_TRUNCATED,
    SR_ABSOLUTE,
    SR_ABSOLUTE_TRUNCATED,
    SR_SQUARES_BETWEEN,
    SR_ABSOLUTE_BETWEEN
};

/* Nearer to a kink than this counts as on it; the outcome has unit scale. */
#define SR_ON_KINK 1e-10

typedef struct {
    const double *y, *x; /* x is (k, stride) */
    const double *down, *up; /* how far each row is from its lower and upper limit */
    const ptrdiff_t *unit;
    const double *weights, *params;
    ptrdiff_t k, stride;
    double limit, bandwidth;
    int loss, order; /* order: the highest derivative wanted */
} sr_pair_problem;

typedef struct {
    double value, slope, curvature;
} sr_pair_terms;

/* max(z, 0) averaged over z +- h, with its derivatives; h = 0 leaves it sharp. */
SR_INLINE sr_pair_terms sr_hinge(double z, double h, double density)
{
    const double reach = h > SR_ON_KINK ? h : SR_ON_KINK;
    const int near = fabs(z) < reach;
    const double sharp = z > 0 ? z : 0.0, step = z > 0 ? 1.0 : 0.0;
    const double gap = h - fabs(z);
    sr_pair_terms out;
    out.value = sharp + (near ? 0.5 * density * gap * gap : 0.0);
    out.slope = near ? 0.5 + density * z : step;
    out.curvature = near ? density : 0.0;
    return out;
}

/* One pair's loss and its derivatives in d; a and b are the heights over the limit. */
SR_INLINE sr_pair_terms sr_pair_loss(const int loss, double a, double b, double change,
                                     double d, double h, double density)
{
    const double a_free = a > 0 ? 1.0 : 0.0, b_free = b > 0 ? 1.0 : 0.0;
    const double floored = d > -b ? d : -b, clipped = floored < a ? floored : a;
    const double trimmed = change - clipped;
    const double inside = (d > SR_ON_KINK - b) & (d < a - SR_ON_KINK) ? 1.0 : 0.0;
    const sr_pair_terms middle = sr_hinge(change - d, h, density);
    const sr_pair_terms low = sr_hinge(-b - d, h, density);
    const sr_pair_terms high = sr_hinge(d - a, h, density);
    sr_pair_terms out;
    if (loss == SR_SQUARES) {
        out.value = trimmed * (trimmed - 2 * (d - clipped));
        out.slope = -2 * trimmed;
        out.curvature = fabs(d) <= SR_ON_KINK ? a_free + b_free : 2 * inside;
    } else if (loss == SR_SQUARES_TRUNCATED) {
        out.value = trimmed * trimmed;
        out.slope = -2 * trimmed * inside;
        out.curvature = 2 * (inside - a * low.curvature - b * high.curvature);
    } else if (loss == SR_ABSOLUTE) {
        out.value = a_free * middle.value + b_free * (middle.value - (change - d));
        out.slope = b_free - (a_free + b_free) * middle.slope;
        out.curvature = (a_free + b_free) * middle.curvature;
    } else {
        out.value = 2 * middle.value - (change - d) - low.value - high.value;
        out.slope = 1 - 2 * middle.slope + low.slope - high.slope;
        out.curvature = 2 * middle.curvature - low.curvature - high.curvature;
    }
    return out;
}

SR_INLINE double sr_lag_losses(const int loss, const sr_pair_problem *p, ptrdiff_t start,
                               ptrdiff_t count, ptrdiff_t lag, const double *index,
                               const double *weight, double *SR_RESTRICT slope,
                               double *SR_RESTRICT curvature)
{
    const double *y = p->y + start, limit = p->limit, h = p->bandwidth;
    const double density = h > 0 ? 0.5 / h : 0.0;
    const ptrdiff_t *unit = p->unit + start;
    double total = 0;
    SR_SIMD_SUM(total)
    for (ptrdiff_t i = 0; i < count; i++) {
        const double own = weight[i], w = unit[i] == unit[i + lag] ? own : 0.0;
        const double first = y[i], second = y[i + lag], d = index[i] - index[i + lag];
        total += w * sr_pair_loss(loss, first - limit, second - limit, first - second,
                                  d, h, density).value;
        slope[i] = w * sr_pair_loss(loss, first - limit, second - limit, first - second,
                                    d, h, density).slope;
        curvature[i] = w * sr_pair_loss(loss, first - limit, second - limit,
                                        first - second, d, h, density).curvature;
    }
    return total;
}

SR_INLINE double sr_least(double a, double b) { return a < b ? a : b; }

/* 1 if -below < z < above, 0 outside, and the mean of the two sides on an edge. */
SR_INLINE double sr_within(double z, double below, double above)
{
    const double gap = sr_least(z + below, above - z);
    return gap > SR_ON_KINK ? 1.0 : gap < -SR_ON_KINK ? 0.0 : 0.5;
}

/* One pair's loss between two limits, and its derivatives in d, at z = y1 - y2 - d.
 *
 * A positive z is trimmed by the first row's room to fall and the second's to rise,
 * and a negative z by the other two. In |z| the trimmed residual is a trapezoid: it
 * rises to the smaller room, stays level up to the larger, and is zero from their sum.
 */
SR_INLINE sr_pair_terms sr_pair_loss_between(const int loss, double z, double down1,
                                             double up1, double down2, double up2,
                                             double h, double density)
{
    sr_pair_terms out;
    if (loss == SR_SQUARES_BETWEEN) {
        const double one = z > 0 ? down1 : up1, other = z > 0 ? up2 : down2;
        const double larger = one > other ? one : other;
        const double held = sr_least(fabs(z), one + other);
        const double risen = sr_least(held, sr_least(one, other));
        const double fallen = held > larger ? held - larger : 0.0;
        out.value = risen * (2 * held - risen) - fallen * fallen;
        out.slope = (z > 0 ? -2.0 : 2.0) * (risen - fallen);
        out.curvature = 2 * (sr_within(z, down2, up2) + sr_within(z, up1, down1)
                             - sr_within(z, up1 + down2, down1 + up2));
    } else {
        const double positive = sr_least(down1, up2) > 0 ? 1.0 : 0.0;
        const double negative = sr_least(up1, down2) > 0 ? 1.0 : 0.0;
        const sr_pair_terms middle = sr_hinge(z, h, density);
        const sr_pair_terms high = sr_hinge(z - (down1 + up2), h, density);
        const sr_pair_terms low = sr_hinge(-z - (up1 + down2), h, density);
        out.value = positive * (middle.value - high.value)
                    + negative * (middle.value - z - low.value);
        out.slope = positive * (high.slope - middle.slope)
                    + negative * (1 - middle.slope - low.slope);
        out.curvature = positive * (middle.curvature - high.curvature)
                        + negative * (middle.curvature - low.curvature);
    }
    return out;
}

SR_INLINE double sr_lag_losses_between(const int loss, const sr_pair_problem *p,
                                       ptrdiff_t start, ptrdiff_t count, ptrdiff_t lag,
                                       const double *index, const double *weight,
                                       double *SR_RESTRICT slope,
                                       double *SR_RESTRICT curvature)
{
    const double *y = p->y + start, *down = p->down + start, *up = p->up + start;
    const double h = p->bandwidth, density = h > 0 ? 0.5 / h : 0.0;
    const ptrdiff_t *unit = p->unit + start;
    double total = 0;
    /* A struct held in a variable would keep the loop from being vectorised. */
#define SR_TERMS                                                                       \
    sr_pair_loss_between(loss, z, down[i], up[i], down[i + lag], up[i + lag], h, density)
    SR_SIMD_SUM(total)
    for (ptrdiff_t i = 0; i < count; i++) {
        const double own = weight[i], w = unit[i] == unit[i + lag] ? own : 0.0;
        const double z = (y[i] - y[i + lag]) - (index[i] - index[i + lag]);
        total += w * SR_TERMS.value;
        slope[i] = w * SR_TERMS.slope;
        curvature[i] = w * SR_TERMS.curvature;
    }
#undef SR_TERMS
    return total;
}

SR_INLINE double sr_pair_dot(const double *a, const double *b, ptrdiff_t count)
{
    double total = 0;
    SR_SIMD_SUM(total)
    for (ptrdiff_t i = 0; i < count; i++) total += a[i] * b[i];
    return total;
}

/* Sums over rows start to start + n, which hold whole units.
 *
 * out gets the loss, its gradient and the lower triangle of its Hessian; row_scores,
 * unless NULL, the derivative in each row's index. work holds (5 + k) n doubles.
 */
SR_DISPATCH static void sr_pair_sums(const sr_pair_problem *p, ptrdiff_t start,
                                     ptrdiff_t n, ptrdiff_t lags, double *work,
                                     double *out, double *row_scores)
{
    const ptrdiff_t k = p->k;
    double *index = work, *score = index + n, *weight = score + n;
    double *slope = weight + n, *curvature = slope + n, *pull = curvature + n;
    memset(index, 0, 2 * n * sizeof(double));
    if (p->order > 1) memset(pull, 0, k * n * sizeof(double));
    for (ptrdiff_t i = 0; i < n; i++) weight[i] = p->weights[p->unit[start + i]];
    for (ptrdiff_t j = 0; j < k; j++) {
        const double *x = p->x + j * p->stride + start, coefficient = p->params[j];
        SR_SIMD
        for (ptrdiff_t i = 0; i < n; i++) index[i] += coefficient * x[i];
    }
    out[0] = 0;
    for (ptrdiff_t lag = 1; lag <= lags; lag++) {
        const ptrdiff_t count = n - lag;
#define SR_CASE(losses, loss)                                                          \
    case loss:                                                                         \
        out[0] += losses(loss, p, start, count, lag, index, weight, slope, curvature); \
        break
        switch (p->loss) {
            SR_CASE(sr_lag_losses, SR_SQUARES);
            SR_CASE(sr_lag_losses, SR_SQUARES_TRUNCATED);
            SR_CASE(sr_lag_losses, SR_ABSOLUTE);
            SR_CASE(sr_lag_losses, SR_ABSOLUTE_TRUNCATED);
            SR_CASE(sr_lag_losses_between, SR_SQUARES_BETWEEN);
            SR_CASE(sr_lag_losses_between, SR_ABSOLUTE_BETWEEN);
        }
#undef SR_CASE
        if (p->order < 1) continue;
        SR_SIMD
        for (ptrdiff_t i = 0; i < count; i++) score[i] += slope[i];
        SR_SIMD
        for (ptrdiff_t i = 0; i < count; i++) score[i + lag] -= slope[i];
        /* The Hessian is x'pull, which costs k per pair where outer products cost k^2. */
        for (ptrdiff_t j = 0; j < k && p->order > 1; j++) {
            const double *x = p->x + j * p->stride + start;
            double *column = pull + j * n;
            SR_SIMD
            for (ptrdiff_t i = 0; i < count; i++) {
                slope[i] = curvature[i] * (x[i] - x[i + lag]);
                column[i] += slope[i];
            }
            SR_SIMD
            for (ptrdiff_t i = 0; i < count; i++) column[i + lag] -= slope[i];
        }
    }
    for (ptrdiff_t j = 0; j < k && p->order > 0; j++) {
        const double *x = p->x + j * p->stride + start;
        out[1 + j] = sr_pair_dot(x, score, n);
        for (ptrdiff_t l = 0; l <= j && p->order > 1; l++)
            out[1 + k + j * k + l] = sr_pair_dot(x, pull + l * n, n);
    }
    if (row_scores) memcpy(row_scores + start, score, n * sizeof(double));
}

#endif
