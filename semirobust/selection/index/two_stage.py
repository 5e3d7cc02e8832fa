"""The two-stage, bias-corrected index estimator (Klein, Shen and Vella, D9 and D10)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.numerics import Bools, Floats, is_positive_definite
from semirobust.selection.index.quasi_likelihood import (
    MAX_ITERATIONS,
    LikelihoodFactor,
    QuasiLikelihood,
    QuasiValue,
)
from semirobust.selection.smoothing import CENTRAL_TAIL, tail_limits, within
from semirobust.shared.whitening import Standardizer, standardize

# The first stage only places the trimming, so it needs less precision than the second.
FIRST_TOLERANCE, _SECOND_TOLERANCE = 1e-3, 1e-5
# A kernel more correlated than this would need a very fine grid.
_MOST_CORRELATION = 0.95


@dataclass(frozen=True)
class Tuning:
    """The constants that the paper leaves open."""

    scales: tuple[float, ...] = (1.0, 1.0)  # of the bandwidths, by dimension
    elongation: float = 1.0
    pseudo_count: float = 1.0
    epsilon: float = 0.01
    trim: float = 0.01
    density_quantile: float = 0.01
    correction: str = "paper"
    decorrelate: bool = False
    starts: int = 1
    maxiter: int = MAX_ITERATIONS

    def kernel(self, nobs: float, dims: int) -> dict[str, Any]:
        """A factor's constants; D5's and D8's bandwidths are in standard deviations."""
        wide, optimal = 1 / (4 + 2 * dims + self.epsilon), 1 / (4 + dims)
        scale = self.scales[dims - 1]
        return {
            "dims": dims,
            "bandwidth": scale * nobs**-wide,
            "optimal_bandwidth": scale * nobs**-optimal,
            "pseudo_count": self.pseudo_count,
            "elongation": self.elongation,
        }


class IndexEquation(NamedTuple):
    """An index's regressors, with no constant, and the label it explains."""

    label: Bools
    exog: Floats
    continuous: Bools  # by column


class Prepared(NamedTuple):
    """Whitened equations, outcome first, and the likelihood of the first stage."""

    standardizers: list[Standardizer]
    designs: list[Floats]
    continuous: list[Bools]  # by column
    weight: Floats
    ordinary: Bools  # rows with no regressor far out
    likelihood: QuasiLikelihood
    tuning: Tuning

    def indices(self, directions: Floats) -> Floats:
        """The standardised indices, one to a column."""
        parts = zip(self.designs, self.likelihood.blocks, strict=True)
        return np.array([x @ directions[own] for x, (own, _) in parts]).T

    def directions(self, coefficients: list[Floats]) -> Floats:
        """The unit vectors, end to end, for coefficients in the user's units."""
        parts = zip(self.standardizers, coefficients, strict=True)
        return np.concatenate([scale.direction(values) for scale, values in parts])

    def coefficients(self, directions: Floats) -> Floats:
        """Rows in whitened coordinates, as coefficients in the user's units."""
        parts = zip(self.standardizers, self.likelihood.blocks, strict=True)
        return np.concatenate([s.transform @ directions[own] for s, (own, _) in parts])

    @property
    def worth(self) -> float:
        """The equal rows that the weights are worth, for each unit of them (Kish)."""
        return float(self.weight.sum() / (self.weight @ self.weight))

    def correlation(self, directions: Floats) -> float:
        """That of the two indices, among the selected rows."""
        rows = self.likelihood.factors[1].rows
        weight = (self.weight * self.ordinary)[rows]
        indices = self.indices(directions).T[:, rows]
        indices -= (indices @ weight / weight.sum())[:, None]
        cov = (indices * weight) @ indices.T
        return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))

    def with_kernels(self, scales: tuple[float, ...], elongation: float) -> "Prepared":
        """The same data with other bandwidth constants."""
        tuning = replace(self.tuning, scales=scales, elongation=elongation)
        nobs, factors = self.weight.sum(), self.likelihood.factors
        tuned = [replace(f, **tuning.kernel(nobs, f.dims)) for f in factors]
        likelihood = self.likelihood.with_factors(tuned)
        return self._replace(likelihood=likelihood, tuning=tuning)


class Directions(NamedTuple):
    """Estimated directions, with what their covariance is made of."""

    directions: Floats
    tangent: Floats  # their derivative in the coordinates of the next two
    information: Floats
    scores: Floats  # by row, without its weight
    converged: bool
    # The length, in standard errors, of the last orthogonal step that was computed.
    unsettled: float = 0.0
    # Where those steps ended, if that was at another maximum and they were undone.
    strayed: Floats | None = None

    def errors_to(self, other: Floats) -> float:
        """How many of its model-based standard errors away other directions are."""
        offset = np.linalg.lstsq(self.tangent, other - self.directions, rcond=None)[0]
        return float(np.sqrt(offset @ self.information @ offset))

    def influence(self, weight: Floats, slope: Floats) -> Floats:
        """Each row's part in the error of ``slope @ directions``."""
        bread = np.linalg.solve(self.information, (slope @ self.tangent).T)
        return weight[:, None] * (self.scores @ bread)

    def inverse_information(self, slope: Floats) -> Floats:
        """The model-based covariance of ``slope @ directions``."""
        along = slope @ self.tangent
        return along @ np.linalg.solve(self.information, along.T)


class IndexStage(NamedTuple):
    """One stage's maximum and its correction."""

    likelihood: QuasiLikelihood
    maximum: QuasiValue
    probabilities: list[Floats]  # of D8, by factor
    corrected: Directions


def _screen(
    equation: IndexEquation, weight: Floats, trim: float
) -> tuple[Bools, Bools]:
    """Rows inside the trimming limits; and rows not far outside the central 98%."""
    values = equation.exog.T[equation.continuous].T
    central = tail_limits(values, weight, CENTRAL_TAIL)
    limits = central if trim == CENTRAL_TAIL else tail_limits(values, weight, trim)
    span = np.diff(central)
    fences = central + np.where(span > 0, span, np.inf) * [-1, 1]
    return within(values, limits), within(values, fences)


def _standardizer(exog: Floats, weight: Floats) -> Standardizer | None:
    """Whitening under the weights, or None if they leave the columns collinear."""
    try:
        with np.errstate(all="ignore"):
            found = standardize(exog, weight)
            moments = np.linalg.inv(found.transform)
    except np.linalg.LinAlgError:
        return None
    return found if is_positive_definite(moments.T @ moments, 1e-15) else None


def prepare(equations: list[IndexEquation], weight: Floats, tuning: Tuning) -> Prepared:
    """Set up [outcome, selection] or one equation, with weights that sum to about N.

    A few wild values would inflate an index's standard deviation, and so every
    bandwidth; rows that far out are left out of it, and are always trimmed.
    """
    # Sums over rows are several times quicker down contiguous columns.
    equations = [e._replace(exog=np.asfortranarray(e.exog)) for e in equations]
    nobs, screens = weight.sum(), [_screen(e, weight, tuning.trim) for e in equations]
    kept, ordinary = np.logical_and.reduce(screens)
    standardizers = []
    for equation in equations:
        found = _standardizer(equation.exog, weight * ordinary)
        found = found or _standardizer(equation.exog, weight)
        if found is None:
            raise np.linalg.LinAlgError("The regressors are collinear.")
        standardizers.append(found)
    designs = [s(e.exog) for s, e in zip(standardizers, equations, strict=True)]
    last = equations[-1].label
    factors = [
        LikelihoodFactor(
            slice(None), designs[-1], last, weight, **tuning.kernel(nobs, 1)
        )
    ]
    if len(equations) == 2:
        rows, kernel = np.flatnonzero(last), tuning.kernel(nobs, 2)
        both = np.vstack([design.T.take(rows, axis=1) for design in designs]).T
        label = equations[0].label[rows]
        factors.append(LikelihoodFactor(rows, both, label, weight[rows], **kernel))
    sizes = tuple(design.shape[1] for design in designs)
    likelihood = QuasiLikelihood(tuple(factors), sizes, kept & ordinary)
    continuous = [equation.continuous for equation in equations]
    return Prepared(
        standardizers, designs, continuous, weight, ordinary, likelihood, tuning
    )


def extrapolation_scores(
    data: Prepared, likelihood: QuasiLikelihood, at: QuasiValue, narrow: list[Floats]
) -> Floats:
    """What taking D8's probabilities on to a bandwidth of zero adds to the scores."""
    indices, biases = data.indices(at.directions), []
    for factor, probability in zip(likelihood.factors, narrow, strict=True):
        wide = factor.probability(indices, factor.bandwidth)
        ratio = (factor.bandwidth / factor.optimal_bandwidth) ** 2
        biases.append((wide - probability) / (ratio - 1))
    return likelihood.row_terms(at, biases)


def _corrected(
    data: Prepared, likelihood: QuasiLikelihood, maximum: QuasiValue, converged: bool
) -> IndexStage:
    """Take one Newton step on the gradient with D8's probabilities."""
    indices, factors = data.indices(maximum.directions), likelihood.factors
    narrow = [f.probability(indices, f.optimal_bandwidth) for f in factors]
    residuals = [f.label - p for f, p in zip(factors, narrow, strict=True)]
    scores = likelihood.row_terms(maximum, residuals)
    if data.tuning.correction == "extrapolate":
        scores += extrapolation_scores(data, likelihood, maximum, narrow)
    converged = converged and is_positive_definite(maximum.hessian)
    corrected = maximum.directions
    if converged:
        step = np.linalg.solve(maximum.hessian, data.weight @ scores)
        corrected = likelihood.unit(corrected + maximum.tangent @ step)
    solution = Directions(
        corrected, maximum.tangent, maximum.hessian, scores, converged
    )
    return IndexStage(likelihood, maximum, narrow, solution)


def _decorrelated(data: Prepared, directions: Floats) -> list[LikelihoodFactor]:
    """The factors, with the outcome's kernel as correlated as its two indices."""
    factors = list(data.likelihood.factors)
    if data.tuning.decorrelate and len(factors) == 2:
        correlation = np.clip(
            data.correlation(directions), -_MOST_CORRELATION, _MOST_CORRELATION
        )
        factors[1] = replace(factors[1], correlation=float(correlation))
    return factors


def second_likelihood(data: Prepared, directions: Floats) -> QuasiLikelihood:
    """Trim on the indices at these directions, and adjust the densities (D6, D7)."""
    indices, tuning, nobs = data.indices(directions), data.tuning, data.weight.sum()
    limits = tail_limits(indices, data.weight, tuning.trim)
    factors = []
    for factor in _decorrelated(data, directions):
        sums = factor.sums(indices, factor.bandwidth)
        low = tail_limits(sums, factor.weight, tuning.density_quantile)[:, 0]
        lift = np.sqrt(factor.bandwidth / tuning.scales[factor.dims - 1]) * low.clip(0)
        factors.append(
            replace(factor, lift=lift, limits=limits, steepness=np.log(nobs))
        )
    kept = within(indices, limits) & data.ordinary
    return QuasiLikelihood(tuple(factors), data.likelihood.sizes, kept)


def first_likelihood(data: Prepared, start: Floats) -> QuasiLikelihood:
    """The likelihood that is trimmed on the regressors."""
    return data.likelihood.with_factors(_decorrelated(data, start))


def second_stage(
    data: Prepared, first: QuasiLikelihood, maximum: QuasiValue, converged: bool
) -> IndexStage:
    """The paper's estimator, from a maximum of the first stage's likelihood."""
    initial = _corrected(data, first, maximum, converged).corrected
    likelihood = second_likelihood(data, initial.directions)
    found = likelihood.minimize(
        maximum.directions, _SECOND_TOLERANCE, data.tuning.maxiter
    )
    return _corrected(data, likelihood, *found)


def both_stages(data: Prepared, start: Floats) -> IndexStage:
    """The paper's estimator, from a single start."""
    first = first_likelihood(data, start)
    found = first.minimize(start, FIRST_TOLERANCE, data.tuning.maxiter)
    return second_stage(data, first, *found)
