"""A score test of the probit, or of HeckProbit, against the series links.

The normal model gives each label a probit index η. The alternative adds to η bumps in
the indices. Their scores are cleared of the normal model's own, so its estimated
parameters do not move the statistic.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats
from semirobust.selection.index.links import (
    FittedLink,
    make_series,
    residuals_and_information,
)
from semirobust.selection.index.series_probability import SeriesLinks
from semirobust.selection.normal.selected_probit import SelectedProbit, both_succeed
from semirobust.selection.probit import probit

# The combinations of the bumps that are tested, by the number of indices: the ones that
# the data measure best, which are the smoothest. They are as many as the terms of
# degree two to four in one index, and of degree two and each index's cube in two.
_TESTED = {1: 3, 2: 5}
_STEP = 1e-4
_EDGE = 1e-12


class _Null(NamedTuple):
    """One factor's probit index under the normal model, and its derivatives."""

    label: Bools
    probit_index: Floats
    derivative: Floats
    indices: Floats  # the linear ones that it reads


class NormalScores(NamedTuple):
    """The scores of the added terms, and their covariance if the model is right."""

    rows: Floats  # weighted
    information: Floats


def _conditional_index(outcome: Floats, selection: Floats, angle: float) -> Floats:
    """Φ⁻¹ of the outcome's probability among the selected, at rho = tanh(angle)."""
    probability = both_succeed(outcome, selection, np.tanh(angle), True)
    return special.ndtri(probability.clip(_EDGE, 1 - _EDGE))


def _fit_normal(links: SeriesLinks) -> tuple[list[_Null], float | None]:
    data, rows = links.data, links.fitted(0).rows
    designs = [np.column_stack([x, np.ones(len(x))]) for x in data.designs]
    z, selected = designs[-1][rows], data.likelihood.factors[0].label[rows]
    alone = probit(selected, z, data.weight[rows]).point
    if len(designs) == 1:
        return [_Null(selected, z @ alone, z, z @ alone[:, None])], None

    outcome = data.likelihood.factors[1]
    x, label = designs[0][rows[selected]], outcome.label[data.ordinary[outcome.rows]]
    likelihood = SelectedProbit(label.astype(float), x, selected, z, data.weight[rows])
    start = np.hstack([likelihood.outcome_alone().point, alone, 0.0])
    beta, pi, (rho,) = np.split(
        likelihood.search(start, None)[0].point, [x.shape[1], -1]
    )
    a, b, angle = x @ beta, z[selected] @ pi, np.arctanh(rho)
    in_a, in_b, in_angle = (
        _conditional_index(a + da, b + db, angle + dr)
        - _conditional_index(a - da, b - db, angle - dr)
        for da, db, dr in _STEP * np.eye(3)
    )
    changes = np.column_stack(
        [x * in_a[:, None], z[selected] * in_b[:, None], in_angle]
    )
    padded = np.pad(z, [(0, 0), (x.shape[1], 1)])
    conditional, both = _conditional_index(a, b, angle), np.column_stack([a, b])
    return [
        _Null(selected, z @ pi, padded, z @ pi[:, None]),
        _Null(label, conditional, changes / (2 * _STEP), both),
    ], float(rho)


def normal_scores(links: SeriesLinks) -> tuple[list[NormalScores], float | None]:
    """Fit the normal model to the links' rows, and score the departures from it.

    They are first along its own indices, and then along the semiparametric ones. The
    second value is HeckProbit's rho.
    """
    nulls, rho = _fit_normal(links)
    own, theirs = [], []
    for j, null in enumerate(nulls):
        residual, information = residuals_and_information(null.label, null.probit_index)
        link = links.fitted(j)._replace(residual=residual, information=information)
        columns = make_series(null.indices, link.weight).columns(null.indices)
        own.append(link._replace(columns=columns))
        theirs.append(link)
    return [_scores(f, nulls, len(links.indices)) for f in (own, theirs)], rho


def _scores(fitted: list[FittedLink], nulls: list[_Null], nobs: int) -> NormalScores:
    pairs = list(zip(fitted, nulls, strict=True))
    own = sum(f.products(null.derivative, null.derivative) for f, null in pairs)
    inverse = np.linalg.pinv(own, hermitian=True)

    # Each added term, with its regression on the normal model's derivatives.
    added, projections = [], []
    for f, null in pairs:
        bumps = f.columns[:, 1 + f.indices.shape[1] :]
        cross = f.products(null.derivative, bumps)
        axes = np.linalg.eigh(f.products(bumps, bumps) - cross.T @ inverse @ cross)[1]
        best = axes[:, -_TESTED[f.indices.shape[1]] :]
        added.append(bumps @ best)
        projections.append(inverse @ cross @ best)
    projection, first = np.hstack(projections), 0
    rows = np.zeros((nobs, projection.shape[1]))
    information = np.zeros((projection.shape[1],) * 2)
    for (f, null), terms in zip(pairs, added, strict=True):
        cleared = -null.derivative @ projection
        cleared[:, first : first + terms.shape[1]] += terms
        first += terms.shape[1]
        rows[f.rows] += (f.weight * f.residual)[:, None] * cleared
        information += f._replace(weight=f.weight**2).products(cleared, cleared)
    return NormalScores(rows, information)
