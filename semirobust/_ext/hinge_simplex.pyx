"""A simplex method for sums of hinges, of which least absolute deviations is one."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free, malloc


cdef extern from "hinge_simplex.h" nogil:
    ctypedef struct sr_kink:
        double time
        ptrdiff_t hinge

    void sr_project(const double *, ptrdiff_t, ptrdiff_t, const double *, double *)
    void sr_subtract_product(
        const double *, ptrdiff_t, ptrdiff_t, const double *, double *
    )
    void sr_perturb(
        const double *, const double *, ptrdiff_t, double *, double *, double *
    )
    void sr_advance(double *, const double *, ptrdiff_t, double)
    ptrdiff_t sr_collect(
        const double *, const double *, const double *, ptrdiff_t, double, double,
        sr_kink *,
    )
    void sr_heapify(sr_kink *, ptrdiff_t)
    sr_kink sr_pop(sr_kink *, ptrdiff_t)

cdef enum:
    UNIQUE, FLAT, LEFT_BALL, STALLED, MOVED, STAYED

cdef double FAR = 1e30
# A residual this small is a kink through the start: it is below the perturbation.
cdef double AT_START = 1e-12
# A hinge joins the first basis only if an edge moves it at least this fast.
cdef double SAFE_PIVOT = 1e-4


cdef struct Simplex:
    Py_ssize_t k, n, m, lookahead
    const double *x
    const int *first  # NULL when hinge i is column i of x
    const int *second
    const double *weights
    double radius, tolerance, horizon
    # By hinge. side is the residual's sign, or 0 for a hinge in the basis.
    double *residual
    double *side
    double *rate
    sr_kink *heap
    int *crossed
    double *by_column
    # By coefficient. A step along edge c moves hinge basis[c] and no other of the
    # basis; -1 marks a place that no hinge has taken yet.
    double *point
    double *gradient
    double *direction
    double *row
    double *edges
    Py_ssize_t *basis


cdef inline double dot(const double *a, const double *b, Py_ssize_t k) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(k):
        total += a[j] * b[j]
    return total


cdef inline void load_row(Simplex *s, Py_ssize_t hinge) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(s.k):
        if s.first == NULL:
            s.row[j] = s.x[j * s.n + hinge]
        else:
            s.row[j] = s.x[j * s.n + s.first[hinge]] - s.x[j * s.n + s.second[hinge]]


cdef inline void set_side(Simplex *s, Py_ssize_t hinge, double side) noexcept nogil:
    """Move a hinge to a side of its kink, and keep the gradient in step."""
    cdef double change = s.weights[hinge] * (<int> (side > 0) - (s.side[hinge] > 0))
    cdef Py_ssize_t j
    s.side[hinge] = side
    load_row(s, hinge)
    for j in range(s.k):
        s.gradient[j] -= change * s.row[j]


cdef double edge_slope(Simplex *s, Py_ssize_t c, double sign) noexcept nogil:
    cdef double *edge = s.edges + c * s.k
    cdef double slope = sign * dot(s.gradient, edge, s.k)
    if sign < 0 and s.basis[c] >= 0:
        slope += s.weights[s.basis[c]]
    return slope / sqrt(dot(edge, edge, s.k))


cdef void pivot(Simplex *s, Py_ssize_t c, Py_ssize_t hinge) noexcept nogil:
    cdef Py_ssize_t other, j, k = s.k
    cdef double *edge = s.edges + c * k
    set_side(s, hinge, 0)
    s.basis[c] = hinge
    cdef double along = dot(s.row, edge, k)
    for j in range(k):
        edge[j] /= along
    for other in range(k):
        if other != c:
            along = dot(s.row, s.edges + other * k, k)
            for j in range(k):
                s.edges[other * k + j] -= along * edge[j]


cdef double aim(Simplex *s, Py_ssize_t c, double sign) noexcept nogil:
    """Set the direction and each residual's rate of fall; return the way to the rim."""
    cdef Py_ssize_t i, k = s.k
    cdef double *edge = s.edges + c * k
    cdef double length = sqrt(dot(edge, edge, k))
    for i in range(k):
        s.direction[i] = sign * edge[i] / length
    if s.first == NULL:
        sr_project(s.x, k, s.n, s.direction, s.rate)
    else:
        sr_project(s.x, k, s.n, s.direction, s.by_column)
        for i in range(s.m):
            s.rate[i] = s.by_column[s.first[i]] - s.by_column[s.second[i]]
    if s.radius == INFINITY:
        return FAR
    cdef double outward = dot(s.point, s.direction, k)
    cdef double room = max(s.radius * s.radius - dot(s.point, s.point, k), 0)
    return sqrt(outward * outward + room) - outward


cdef int follow_edge(
    Simplex *s, Py_ssize_t c, double sign, double ceiling
) noexcept nogil:
    """Go to the lowest kink along an edge, if it changes the value by under ceiling.

    Kinks are taken in order, from ever longer stretches of the edge. The search ends
    ``lookahead`` kinks after the best so far, which for a convex sum is the minimum.
    """
    cdef double slope = edge_slope(s, c, sign), rim = aim(s, c, sign)
    cdef double after = -1, until = min(s.horizon, rim)
    cdef double now = 0, value = 0, best_time = 0
    cdef Py_ssize_t i, size, passed = 0, best = -1
    cdef bint done = False, falling
    cdef sr_kink kink
    while not done:
        size = sr_collect(s.residual, s.side, s.rate, s.m, after, until, s.heap)
        sr_heapify(s.heap, size)
        while size > 0 and not done:
            kink = sr_pop(s.heap, size)
            size -= 1
            value += slope * (kink.time - now)
            now = kink.time
            falling = slope <= s.tolerance
            slope += s.weights[kink.hinge] * fabs(s.rate[kink.hinge])
            if (
                falling
                and slope >= -s.tolerance
                and s.weights[kink.hinge] > 0
                and value < ceiling
            ):
                best, best_time, ceiling = passed, now, value - s.tolerance
            s.crossed[passed] = <int> kink.hinge
            passed += 1
            done = ceiling < INFINITY and passed - best > s.lookahead and (
                slope >= -s.tolerance
            )
        if until >= rim:
            break
        after, until = until, min(until * (4 if until < 1e3 else 1e6), rim)
    falling = slope < -s.tolerance and rim < FAR
    if not done and (
        ceiling == INFINITY or (falling and value + slope * (rim - now) < ceiling)
    ):
        if falling:
            for i in range(s.k):
                s.point[i] += rim * s.direction[i]
        return LEFT_BALL
    if best < 0:
        return STAYED
    for i in range(s.k):
        s.point[i] += best_time * s.direction[i]
    sr_advance(s.residual, s.rate, s.m, best_time)
    for i in range(best):
        set_side(s, s.crossed[i], -s.side[s.crossed[i]])
    if s.basis[c] >= 0:
        set_side(s, s.basis[c], -sign)
    pivot(s, c, s.crossed[best])
    s.horizon = max(1.5 * best_time, 0.5 * s.horizon, 1e-12)
    return MOVED


cdef int step(Simplex *s) noexcept nogil:
    """Fill the basis; then take the steepest edge; then look past nearby ridges."""
    cdef Py_ssize_t c, way, steepest = 0
    cdef double slope, sign = 1, lowest = INFINITY
    cdef bint filling = False
    cdef int status
    for c in range(s.k):
        filling |= s.basis[c] < 0
    for c in range(s.k):
        if filling and s.basis[c] >= 0:
            continue
        for way in range(2):
            slope = edge_slope(s, c, 1 - 2 * way)
            if slope < lowest:
                lowest, steepest, sign = slope, c, 1 - 2 * way
    if filling or lowest < -s.tolerance:
        status = follow_edge(s, steepest, sign, INFINITY)
        if status == LEFT_BALL and lowest >= -s.tolerance:
            status = follow_edge(s, steepest, -sign, INFINITY)
        return status
    for c in range(2 * s.k if s.lookahead else 0):
        status = follow_edge(s, c // 2, 1 - 2 * (c % 2), -s.tolerance)
        if status != STAYED:
            return status
    return FLAT if lowest <= s.tolerance else UNIQUE


cdef void settle(Simplex *s, const double *exact) noexcept nogil:
    """Put the point on the basis's unperturbed kinks, by iterative refinement."""
    cdef Py_ssize_t c, j
    cdef double miss
    for c in range(2 * s.k):
        load_row(s, s.basis[c % s.k])
        miss = exact[s.basis[c % s.k]] - dot(s.row, s.point, s.k)
        for j in range(s.k):
            s.point[j] += miss * s.edges[c % s.k * s.k + j]


cdef void adopt_vertex(Simplex *s, const double *exact) noexcept nogil:
    """Fill the basis, as far as they go, with hinges whose kinks are at the start."""
    cdef Py_ssize_t hinge, c, best, tries = 0, k = s.k
    cdef double speed, fastest
    cdef double *edge
    for hinge in range(s.m):
        if fabs(exact[hinge]) > AT_START or s.weights[hinge] <= 0:
            continue
        load_row(s, hinge)
        best, fastest = -1, SAFE_PIVOT
        for c in range(k):
            edge = s.edges + c * k
            speed = fabs(dot(s.row, edge, k)) / sqrt(dot(edge, edge, k))
            if s.basis[c] < 0 and speed > fastest:
                best, fastest = c, speed
        if best >= 0:
            s.residual[hinge] = 0
            pivot(s, best, hinge)
        tries += 1
        if tries == 4 * k:  # ties can put most of the kinks here
            return


def minimize_hinges(
    const double[:, ::1] x,
    const int[::1] first,
    const int[::1] second,
    const double[::1] residuals,
    const double[::1] weights,
    const double[::1] linear,
    double radius,
    double horizon,
    double tolerance,
    Py_ssize_t lookahead,
    bint from_vertex=False,
    Py_ssize_t maxiter=0,
):
    """Minimise linear'b + Σ weights_i max(residuals_i - a_i'b, 0) from b = 0.

    a_i is column ``first[i]`` less column ``second[i]`` of ``x``, or column i if those
    are None. ``horizon`` guesses the length of a step; slopes under ``tolerance`` are
    zero. Negative weights make the sum non-convex and the minimum local. With
    ``from_vertex``, the hinges whose kinks pass through b = 0 make the first basis.
    A positive ``maxiter`` replaces the usual limit on the steps.

    Returns b, a status and the steps taken. The status is 0 at a strict minimum, 1 at
    one with a level edge, 2 when an edge falls or stays level as far as ‖b‖ =
    ``radius``, and 3 when out of steps.
    """
    cdef Py_ssize_t k = x.shape[0], n = x.shape[1], m = residuals.shape[0]
    cdef Py_ssize_t _, steps = 0, most = maxiter if maxiter > 0 else 10_000 + 500 * k
    cdef Py_ssize_t batch = 1 + 50_000_000 // (1 + 4 * m + k * (n + k))
    cdef int status = MOVED
    cdef Simplex s
    result = np.zeros(k)
    if m == 0:
        return result, LEFT_BALL, 0
    cdef double[::1] point = result
    s.k, s.n, s.m, s.lookahead = k, n, m, lookahead
    s.x, s.weights, s.point = &x[0, 0], &weights[0], &point[0]
    s.radius, s.tolerance, s.horizon = radius, tolerance, max(horizon, 1e-12)
    s.first = s.second = NULL
    if first is not None:
        s.first, s.second = &first[0], &second[0]
    s.residual = <double *> malloc((3 * m + n + k * (k + 3)) * sizeof(double))
    s.heap = <sr_kink *> malloc(m * sizeof(sr_kink))
    s.crossed = <int *> malloc(m * sizeof(int))
    s.basis = <Py_ssize_t *> malloc(k * sizeof(Py_ssize_t))
    try:
        if not (s.residual and s.heap and s.crossed and s.basis):
            raise MemoryError
        with nogil:
            start(&s, &residuals[0], &linear[0])
            if from_vertex:
                adopt_vertex(&s, &residuals[0])
        while status == MOVED:
            with nogil:
                for _ in range(batch):
                    steps += 1
                    status = step(&s) if steps <= most else STALLED
                    if status != MOVED:
                        break
            PyErr_CheckSignals()
        if status == UNIQUE or status == FLAT:
            settle(&s, &residuals[0])
    finally:
        free(s.residual)
        free(s.heap)
        free(s.crossed)
        free(s.basis)
    return result, status, steps


cdef void start(Simplex *s, const double *exact, const double *linear) noexcept nogil:
    """Share out the workspace, and begin with an empty basis along the axes."""
    cdef Py_ssize_t i, k = s.k
    s.side, s.rate = s.residual + s.m, s.residual + 2 * s.m
    s.by_column = s.rate + s.m
    s.gradient = s.by_column + s.n
    s.direction, s.row, s.edges = s.gradient + k, s.gradient + 2 * k, s.gradient + 3 * k
    for i in range(k * k):
        s.edges[i] = i % (k + 1) == 0
    for i in range(k):
        s.basis[i], s.gradient[i] = -1, linear[i]
    sr_perturb(exact, s.weights, s.m, s.residual, s.side, s.rate)
    if s.first == NULL:
        sr_subtract_product(s.x, k, s.n, s.rate, s.gradient)
        return
    for i in range(s.n):
        s.by_column[i] = 0
    for i in range(s.m):
        s.by_column[s.first[i]] += s.rate[i]
        s.by_column[s.second[i]] -= s.rate[i]
    sr_subtract_product(s.x, k, s.n, s.by_column, s.gradient)
