"""First-order expansions of each procedure under normal errors.

With σ = 1, every estimate and statistic is, to first order, an average of terms
ε^k 1{|ε| ≤ c}. An expansion is the array of their coefficients, by cut-off and power.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice, check_integer, check_number

STARTS = ("ols", "lts", "split")
_ENDLESS = 40.0  # the normal density underflows to zero here


def cutoff_of(retained: float) -> float:
    """The c with P(|ε| ≤ c) = ``retained``."""
    return float(-special.ndtri((1 - retained) / 2))


def tau(power: Any, cutoff: Any) -> Any:
    """τ_k = E ε^k 1{|ε| ≤ c}: equation (3.5)."""
    shape = (np.asarray(power) + 1) / 2
    whole = 2 ** (shape - 0.5) * special.gamma(shape) / math.sqrt(math.pi)
    return (power % 2 == 0) * whole * special.gammainc(shape, np.square(cutoff) / 2)


def truncated_variance(cutoff: float) -> float:
    """The consistency factor τ₂/τ₀ of equation (4.1)."""
    return float(tau(2, cutoff) / tau(0, cutoff))


def _edge(cutoff: float) -> float:
    """2cφ(c), the derivative of τ₀ with respect to log c."""
    return 2 * cutoff * math.exp(-(cutoff**2) / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class NormalityConstants:
    """What replaces 3, 6 and 24 in the moment test of normality.

    Attributes
    ----------
    lambda3 : float
        The limit of the kept residuals' fourth moment.
    lambda6, lambda24 : float
        n times the variance of their third and fourth moments.
    cutoff : float
        The cut-off c, in standard deviations.
    scale_factor : float
        What the kept residuals' root mean square is multiplied by to estimate σ.
    """

    lambda3: float
    lambda6: float
    lambda24: float
    cutoff: float
    scale_factor: float


class Expansion:
    """A start followed by ``steps`` rounds of removing outliers and refitting.

    The start is LTS keeping the share ``retained``, which is least squares at 1.
    ``steps`` is 0 for LTS itself and None for the fixed point. ``probe`` is one more
    cut-off, at which the final residuals are counted.
    """

    def __init__(
        self, retained: float, cutoff: float, steps: int | None, probe: float = np.inf
    ) -> None:
        self._cutoffs = np.minimum([cutoff_of(retained), cutoff, probe], _ENDLESS)
        self._terms = np.eye(15).reshape(3, 5, 15)
        self._last = 0 if steps == 0 else 1
        first, c = self._cutoffs[:2]

        # (B.8) to (B.10). A threshold's error is relative, as a scale's is.
        count, linear, square = self._terms[0, :3]
        self._location = self._selecting_location = linear / tau(2, first)
        self._scale = (square - first**2 * count) / (2 * tau(2, first))
        self._threshold = -count / _edge(first) if _edge(first) else 0 * count
        if steps == 0:
            return

        # (B.6) and (B.7): a step is its own term plus a share of the error before.
        count, linear, square = self._terms[1, :3]
        tau0, tau2 = tau(0, c), tau(2, c)
        self._selecting_location, self._location = _iterate(
            self._location, linear / tau0, _edge(c) / tau0, steps
        )
        self._threshold, self._scale = _iterate(
            self._scale,
            square / (2 * tau2) - count / (2 * tau0),
            _edge(c) * (c**2 - tau2 / tau0) / (2 * tau2),
            steps,
        )

    def _variance(self, expansion: Floats) -> float:
        return float(expansion @ _term_covariance(*self._cutoffs) @ expansion)

    def coefficient_variance(self) -> float:
        """v in the covariance σ² v (X'X)⁻¹."""
        return self._variance(self._location)

    def scale_variance(self) -> float:
        """n times the variance of the estimated scale over the true one."""
        return self._variance(self._scale)

    def removed_share_variance(self) -> float:
        """n times the variance of the share of rows that the last step removed."""
        shift = _edge(self._cutoffs[1]) * self._threshold
        return self._variance(self._terms[1, 0] + shift)

    def probed_share_variance(self) -> float:
        """The same for the share of final residuals beyond ``probe``."""
        return self._variance(self._terms[2, 0] + _edge(self._cutoffs[2]) * self._scale)

    def constants(self) -> NormalityConstants:
        """Equation (4.9), with the vectors (4.7) and (4.8) built for this procedure."""
        c, terms = float(self._cutoffs[self._last]), self._terms[self._last]
        tau0, tau2, tau4 = (float(tau(power, c)) for power in (0, 2, 4))
        third = terms[3] + _edge(c) * c**2 * self._selecting_location
        third -= 3 * tau2 * self._location
        fourth = terms[4] - tau4 / tau0 * terms[0] - 4 * tau4 * self._scale
        fourth += _edge(c) * (c**4 - tau4 / tau0) * self._threshold
        return NormalityConstants(
            lambda3=tau4 / tau0,
            lambda6=self._variance(third) / tau0**2,
            lambda24=self._variance(fourth) / tau0**2,
            cutoff=c if c < _ENDLESS else math.inf,
            scale_factor=math.sqrt(tau0 / tau2),
        )


@functools.lru_cache(maxsize=64)
def _term_covariance(*cutoffs: float) -> Floats:
    """The matrices (4.5) and (4.6), for powers 0 to 4 at each cut-off."""
    powers, cuts = np.tile(np.arange(5), len(cutoffs)), np.repeat(cutoffs, 5)
    means = tau(powers, cuts)
    joint = tau(np.add.outer(powers, powers), np.minimum.outer(cuts, cuts))
    return joint - np.outer(means, means)


def _iterate(
    start: Floats, own: Floats, carried: float, steps: int | None
) -> tuple[Floats, Floats]:
    """The last two of ``steps`` iterates of e ← own + carried · e."""
    limit = own / (1 - carried)
    before = (
        limit if steps is None else limit + carried ** (steps - 1) * (start - limit)
    )
    return before, own + carried * before


def normality_constants(
    retained: float,
    estimator: str = "rls",
    *,
    steps: int | None = 1,
    initial: str = "ols",
    initial_retained: float = 0.5,
) -> NormalityConstants:
    """The constants of the normality test after outliers are removed.

    These are equations (4.5) to (4.11) and Table 1 of Berenguer-Rico and Nielsen
    (2017), extended to more steps and other starts. The paper's ``lambda24`` for LTS
    is corrected: it is 1.6066 at a retained share of 0.95, not 2.0489.

    Parameters
    ----------
    retained : float
        The share of normal errors within the cut-off: one minus the gauge, or h/n.
    estimator : {"rls", "lts"}
        Robustified least squares or least trimmed squares.
    steps : int or None
        For "rls", the number of steps; None is the fixed point.
    initial : {"ols", "lts", "split"}
        For "rls", the start.
    initial_retained : float
        The share h/n that an LTS start keeps.

    Returns
    -------
    NormalityConstants
        With attributes ``lambda3``, ``lambda6``, ``lambda24``, ``cutoff`` and
        ``scale_factor``.

    References
    ----------
    Berenguer-Rico, V. and Nielsen, B. (2017). Marked and weighted empirical
    processes of residuals with applications to robust regressions. University of
    Oxford, Department of Economics Discussion Paper 841.

    Examples
    --------
    >>> from semirobust.outliers import normality_constants
    >>> constants = normality_constants(0.99)
    >>> print(f"{constants.lambda3:.4f} {constants.lambda6:.4f}")
    2.2750 2.4986
    """
    retained = check_number("retained", retained, 0, 1, "(]")
    check_choice("estimator", estimator, ("rls", "lts"))
    check_choice("initial", initial, STARTS)
    share = check_number("initial_retained", initial_retained, 0, 1, "(]")
    if steps is not None:
        steps = check_integer("steps", steps, 1)
    if estimator == "lts":
        if (steps, initial) != (1, "ols"):
            raise ValueError("steps and initial apply only to estimator='rls'.")
        return Expansion(retained, np.inf, 0).constants()
    start = share if initial == "lts" else 1.0
    return Expansion(start, cutoff_of(retained), steps).constants()
