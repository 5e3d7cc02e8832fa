"""Pilot probits, which set the bandwidths' constants and the start of the search."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.selection.index.two_stage import Prepared
from semirobust.selection.probit import probit, probit_terms
from semirobust.selection.separation import separating_direction

# The bandwidth's constant is the first over the root of a pilot's steepness, kept
# between the other two. They were chosen on the paper's four designs, on Mroz's
# regressors and on designs drawn at random.
_SCALE, _LEAST_SCALE, _MOST_SCALE = 1.2, 0.8, 1.5
# The square of the elongation, times the indices' correlation, is at most the first.
_ELONGATION_BIAS, _MOST_ELONGATION = 0.25, 1.25
# A curve is worth a try if its evidence is this share of that for the slopes.
_CURVE_EVIDENCE = 0.05
# A pilot only starts a search, so a Newton step this short ends it.
PILOT_TOLERANCE = 0.03


class Pilot(NamedTuple):
    """A probit of one factor's label on its own index's whitened regressors."""

    slopes: Floats
    # The direction along which the residuals curve the most, if that is worth a try.
    curved: Floats | None
    # The direction that predicts the label without error, if there is one.
    separating: Floats | None

    @property
    def bandwidth_scale(self) -> float:
        """Narrow for a steep link, to curb bias; wide for a flat one, to curb noise."""
        steepness = float(np.linalg.norm(self.slopes))
        scale = _SCALE / np.sqrt(steepness) if steepness else _MOST_SCALE
        return float(np.clip(scale, _LEAST_SCALE, _MOST_SCALE))


def pilot_probits(data: Prepared, shrink: bool) -> list[Pilot]:
    """One for each factor. The outcome's controls for selection by the Mills ratio.

    With ``shrink`` a standard normal prior keeps the slopes finite.
    """
    pilots, sizes, mills = [], data.likelihood.sizes[::-1], None
    for factor, size in zip(data.likelihood.factors, sizes, strict=True):
        x, weight = factor.design[:, :size], factor.weight * data.ordinary[factor.rows]
        columns = [x.T, np.ones(len(x))]
        if mills is not None:
            columns.append(mills[factor.rows])
        regressors = np.vstack(columns).T
        fit = probit(
            factor.label,
            regressors,
            weight,
            tolerance=PILOT_TOLERANCE,
            ridge=float(shrink),
        )
        away = separating_direction(factor.label, regressors, fit)
        slopes, sign = fit.point[:size], 2.0 * factor.label - 1
        mills = probit_terms(sign * (regressors @ fit.point))[1]
        residual = weight * sign * mills
        curvature, axes = np.linalg.eigh((x.T * residual) @ x)
        strongest = np.abs(curvature).argmax()
        # Both are chi-squared statistics, roughly: of the curve and of the slopes.
        evidence = curvature[strongest] ** 2 / (2 * weight.sum())
        curved = evidence >= _CURVE_EVIDENCE * (slopes @ slopes) * weight.sum()
        pilots.append(
            Pilot(
                slopes,
                axes[:, strongest] if curved else None,
                None if away is None else away[:size],
            )
        )
    return pilots


def _slope_directions(data: Prepared, pilots: list[Pilot]) -> Floats:
    slopes = [p.slopes if p.slopes.any() else p.slopes + 1 for p in pilots[::-1]]
    return data.likelihood.unit(np.concatenate(slopes))


def pilot_elongation(data: Prepared, pilots: list[Pilot]) -> float:
    """How much wider the outcome's kernel may be along the selection index.

    The bias that this adds grows with its square times the indices' correlation, so
    it is allowed only while that product is under a quarter.
    """
    correlation = abs(data.correlation(_slope_directions(data, pilots)))
    allowed = np.sqrt(_ELONGATION_BIAS / correlation) if correlation else np.inf
    return float(np.clip(allowed, 1.0, _MOST_ELONGATION))


def starting_directions(data: Prepared, pilots: list[Pilot]) -> Floats:
    """The probits' slopes.

    A probit misses a probability that rises and falls again, so the direction of
    most curvature replaces its slopes if that has the better likelihood.
    """
    likelihood, best = data.likelihood, _slope_directions(data, pilots)
    for pilot, (own, _) in zip(pilots, likelihood.blocks[::-1], strict=True):
        if pilot.curved is not None:
            rival = best.copy()
            rival[own] = pilot.curved
            best = min(best, rival, key=likelihood.value)
    return best
