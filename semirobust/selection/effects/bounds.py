"""Bounds on the outcome's probability in the whole population, and on its changes.

Take any value of the selection index. Let p be the chance of selection there, and J(v)
the chance of being selected and a success when the outcome's index is v. Since the
unselected may be anything, J(v) ≤ P(y = 1 | v) ≤ J(v) + 1 - p. That value, the
*anchor*, is taken as high in p as the data near v allow.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Bools, Floats
from semirobust.base.report import caution
from semirobust.selection.effects.functionals import (
    FEW_ROWS,
    NormalProbability,
    Probability,
)
from semirobust.selection.smoothing import (
    CENTRAL_TAIL,
    central,
    effective_rows,
    nodes_over,
    tail_limits,
)
from semirobust.shared.effects.target import Sensitivity

_ANCHORS, _NODES = 65, 257

CovarianceOf = Callable[[Sequence[Sensitivity]], Floats]
_ROUNDING = 1e-10  # of a variance, as a share of the largest of its parts


class IndexLine(NamedTuple):
    """The regressors' linear prediction from their index, among the central rows."""

    centre: Floats
    slope: Floats
    mean: float  # of the index
    deviation: float

    @classmethod
    def through(cls, exog: Floats, coefficients: Floats) -> "IndexLine":
        """The line for complete rows of a design."""
        index = exog @ coefficients
        usual = central(index[:, None], np.ones(len(index)))
        if np.ptp(index[usual]) > 0:
            exog, index = exog[usual], index[usual]
        centred, centre = index - index.mean(), exog.mean(axis=0)
        spread = float(centred @ centred) or 1.0  # an index may be a constant alone
        slope = centred @ (exog - centre) / spread
        return cls(centre, slope, float(index.mean()), np.sqrt(spread / len(index)))

    def at(self, index: Floats) -> Floats:
        """A row of the design for each value of the index."""
        return self.centre + np.outer(index - self.mean, self.slope)


class Interval(NamedTuple):
    """Estimated bounds.

    A confidence interval spreads from ``ends``, whose standard errors are ``errors``.
    """

    ends: Floats
    errors: Floats
    # For bounds that take their sign from an estimate: its z, and the bounds that hold
    # if that sign is wrong as well.
    sign_z: float = np.inf
    unsigned: "Interval | None" = None

    def times(self, factor: float) -> "Interval":
        """The bounds on a positive multiple."""
        unsigned = self.unsigned and self.unsigned.times(factor)
        return Interval(self.ends * factor, self.errors * factor, self.sign_z, unsigned)

    def holding(self, value: float) -> "Interval":
        """The same, widened to include a value, unless that is NaN."""
        ends = np.fmin(self.ends[0], value), np.fmax(self.ends[1], value)
        return self._replace(ends=np.array(ends))

    def inside(self, other: "Interval") -> "Interval | None":
        """The inner end on each side; None if the two do not overlap."""
        inner = (other.ends - self.ends) * [1, -1] > 0
        ends = np.where(inner, other.ends, self.ends)
        errors = np.where(inner, other.errors, self.errors)
        return Interval(ends, errors) if ends[0] <= ends[1] else None

    def gap(self, other: "Interval") -> float:
        """How many standard errors apart the two are, were their errors unrelated."""
        gaps = (self.ends - other.ends[::-1]) * [1, -1]
        errors = np.hypot(self.errors, other.errors[::-1])
        return float(np.max(gaps / np.where(errors > 0, errors, np.nan)))

    def limits(self, alpha: float, df: float | None) -> Floats:
        """Imbens and Manski's (2004) interval, which covers the value, not the set."""
        law = stats.norm if df is None else stats.t(df)
        one_sided, two_sided = law.isf([alpha, alpha / 2])
        if self.unsigned is not None and self.sign_z < two_sided:
            return self.unsigned.limits(alpha, df)
        if not self.errors.max() > 0:
            return self.ends + self.errors
        width = max(self.ends[1] - self.ends[0], 0) / self.errors.max()

        def excess(critical: float) -> float:
            return law.sf(critical + width) + law.sf(critical) - alpha

        critical = optimize.brentq(excess, one_sided - 1, two_sided + 1)
        return self.ends + critical * self.errors * [-1, 1]


def _trend(anchors: Floats, chance: Floats, index: Floats) -> Floats:
    """The probit with a ceiling that is nearest to the chances at some anchors.

    Each anchor counts by the rows of ``index`` that are near it.
    """
    places = np.linspace(-1, 1, len(anchors))
    root = np.sqrt(np.histogram(index, len(anchors), (anchors[0], anchors[-1]))[0])

    def curve(point: Floats) -> Floats:
        return point[2] * special.ndtr(point[0] * places + point[1])

    line = np.polyfit(places, special.ndtri(chance.clip(0.01, 0.99)), 1)
    limits = [-np.inf, -np.inf, 0], [np.inf, np.inf, 1]
    fit = optimize.least_squares(
        lambda point: root * (curve(point) - chance), [*line, 1.0], bounds=limits
    )
    return curve(fit.x)


class Anchored:
    """The bounds that a fit's selection and joint probabilities imply."""

    def __init__(
        self,
        sample: Sample,
        coefficients: Sequence[Floats],
        probability: Callable[[str], Probability],
    ) -> None:
        self._selection, self._joint = probability("selection"), probability("joint")
        selected = sample["selection"] == 1
        outcome, selection = sample["exog"][selected], sample["exog_select"][selected]
        self._coefficients, self._weight = (
            coefficients[0],
            sample.row_weights[selected],
        )
        self._line = IndexLine.through(outcome, coefficients[0])
        self._indices = np.column_stack(
            [outcome @ coefficients[0], selection @ coefficients[1]]
        )
        everyone = sample["exog"] @ coefficients[0]
        self._range = np.array([np.nanmin(everyone), np.nanmax(everyone)])
        low, high = tail_limits(self._indices[:, 1:], self._weight, CENTRAL_TAIL)[0]
        self._anchors = np.linspace(low, high, _ANCHORS)
        self._rows = IndexLine.through(selection, coefficients[1]).at(self._anchors)
        self._chance = self._trend = self._selection.at({"exog_select": self._rows})
        if not isinstance(self._selection, NormalProbability):
            # The highest of a free link's values is mostly a lucky one, and would make
            # the bounds too narrow. So the anchor is chosen on a stiffer curve.
            self._trend = _trend(self._anchors, self._chance, self._indices[:, 1])

    def _support(self, index: Floats) -> Floats:
        """The effective selected rows at each value of the index and each anchor."""
        mesh = np.stack(np.meshgrid(index, self._anchors, indexing="ij"), axis=-1)
        try:
            counts = effective_rows(self._indices, self._weight, mesh.reshape(-1, 2))
        except np.linalg.LinAlgError:  # the indices do not vary apart
            return np.zeros(mesh.shape[:2])
        return counts.reshape(len(index), -1)

    def _best(self, support: Floats) -> tuple[Floats, Floats, Bools]:
        """For each row of supports: its anchor, p there, and whether it has one.

        The anchor has the least sum of the bounds' width and of the largest standard
        error of a share of that many rows.
        """
        able = support >= FEW_ROWS
        cost = 1 - self._trend + 0.5 / np.sqrt(support.clip(FEW_ROWS))
        best = np.where(able, cost, np.inf).argmin(axis=1)
        return self._rows[best], self._chance[best], np.asarray(able.any(axis=1))

    def curve(self) -> dict[str, Floats]:
        """The bounds over the range of the outcome's index; 0 and 1 without support."""
        mean, deviation = self._line.mean, self._line.deviation
        index = mean + deviation * nodes_over((self._range - mean) / deviation, _NODES)
        anchors, chance, able = self._best(self._support(index))
        joint = self._joint.at({"exog": self._line.at(index), "exog_select": anchors})
        lower, upper = np.where(able, joint, 0), np.where(able, joint + 1 - chance, 1)
        return {"index": index, "lower": lower, "upper": upper.clip(None, 1)}

    def _parts(self, exog: Floats, anchors: Floats, signs: Floats) -> list[Sensitivity]:
        """Σ sign × J, and p, at points that share an anchor."""
        joint = {"exog": exog, "exog_select": anchors.repeat(len(exog), axis=0)}
        return [
            self._joint.sensitivity(joint, signs),
            self._selection.sensitivity({"exog_select": anchors}, np.ones(1)),
        ]

    def change(self, exog: Floats, covariance: CovarianceOf, held: Floats) -> Interval:
        """Bounds on the change from the first of two rows to the second.

        Each point's bounds are widened to include its entry of ``held``, unless NaN.
        """
        anchors, _, able = self._best(self._support(exog @ self._coefficients))
        sums: list[Sensitivity] = []
        for j in range(2):
            sums += self._parts(exog[[j]], anchors[[j]], np.ones(1))
        # Each end is linear in (J, p) at the baseline and (J, p) at the other point.
        counted = able.repeat(2)
        joint, chance = (counted * [s.value for s in sums]).reshape(2, 2).T
        lower, upper = np.fmin(joint, held), np.fmax(joint + 1 - chance, held)
        loadings = np.array([[-1, 1, 1, 0], [-1, 0, 1, -1]]) * counted
        ends = np.array([lower[1] - upper[0], upper[1] - lower[0]])
        return Interval(ends, _errors(loadings, covariance(sums)))

    def monotone_change(
        self, exog: Floats, covariance: CovarianceOf, general: Interval, effect: float
    ) -> tuple[Interval | None, float]:
        """The same, if a higher index moves everybody's outcome the same way.

        Then the unselected add between nothing and their share 1 - p to the change Δ
        in J. That needs one anchor for both points. The bounds are widened to include
        ``effect``, unless it is NaN, and kept within the ``general`` ones.

        There are none without such an anchor, or if the two do not meet. The second
        value is the gap between them in standard errors, negative if they do.
        """
        support = self._support(exog @ self._coefficients).min(axis=0, keepdims=True)
        anchor, _, able = self._best(support)
        if not able[0]:
            return None, np.nan
        sums = self._parts(exog, anchor, np.array([-1.0, 1.0]))
        change, unselected = sums[0].value, 1 - sums[1].value
        candidates = np.array([change - unselected, change, change + unselected])
        errors = _errors(np.array([[1, 1], [1, 0], [1, -1]]), covariance(sums))
        signed, unsigned = (
            Interval(candidates[ends], errors[ends])
            for ends in ([1, 2] if change >= 0 else [0, 1], [0, 2])
        )
        z = abs(change) / errors[1] if errors[1] > 0 else 0.0
        found = signed.holding(effect).inside(general)
        if found is None:
            return None, signed.gap(general)
        wider = unsigned.holding(effect).inside(general)
        return found._replace(sign_z=z, unsigned=wider), signed.gap(general)


def read_bounds(curve: dict[str, Floats], index: Floats) -> Floats:
    """The lower bounds at values of the outcome's index, and the upper ones."""
    lower = np.interp(index, curve["index"], curve["lower"], left=0.0, right=0.0)
    upper = np.interp(index, curve["index"], curve["upper"], left=1.0, right=1.0)
    return np.array([lower, upper])


def _errors(loadings: Floats, covariance: Floats) -> Floats:
    variances = np.diag(loadings @ covariance @ loadings.T)
    # Two-way clusters can make one negative by more than rounding.
    if (negative := variances < -_ROUNDING * np.abs(covariance).max()).any():
        caution("negative_variance", negative.sum(), names="a bound")
    return np.sqrt(np.where(negative, np.nan, variances.clip(0)))
