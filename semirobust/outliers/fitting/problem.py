"""What a procedure asks of a regression, and the stages that it gets back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.numerics import Bools, Floats
from semirobust.shared.absorb import Absorber
from semirobust.shared.instruments import CovarianceRule

# A column's typical size is read from this many evenly spaced rows.
TYPICAL_ROWS = 1000
# Values this close, as a share of their size, differ by rounding alone.
_NOISE = 1e-14
# A zero that was computed, as sin(πt) is, can be off by this share of the other values.
_COMPUTED_ZERO = 1e-10
# Beyond this size a value may be wild, and says nothing of the others' rounding.
_ORDINARY = 100.0


@dataclass(frozen=True)
class Stage:
    """Least squares on some rows, in the coordinates of the problem."""

    coef: Floats
    kept: Bools
    scale: float  # consistent for σ under normal errors; 0 for an exact fit
    # Rows that can be removed, per degree of freedom. Each takes a whole degree with
    # it, so in a short panel a cut-off costs this many times the usual information.
    exposure: float = field(default=1.0, kw_only=True)


class Linearization(NamedTuple):
    """A stage as the solution of Σ weight · z · resid = 0 over its kept rows.

    Every array covers all rows. Absorbed effects have been taken out.
    """

    x: Floats  # the regressors, rows × coefficients
    z: Floats  # the same, or what the instruments predict of them
    resid: Floats
    weights: Floats | float = 1.0
    spread: Floats | float = 1.0  # a residual's standard deviation over the scale
    # The error's variance over the scale's square; half of it, if the row can cross the
    # cut-off only in a pair.
    crossing: Floats | float = 1.0

    def of_rows(self, rows: slice) -> "Linearization":
        """The same for some rows."""
        parts: Any = (own[rows] if isinstance(own, np.ndarray) else own for own in self)
        return Linearization(*parts)


Search = Callable[[Any, int, Floats | None], tuple[Floats, bool]]
"""From a plain regression, h and one more start to LTS, and whether it settled."""


class Recipe(NamedTuple):
    """What defines a procedure's start."""

    retained: float  # the share of rows that it keeps
    cutoff: float  # of the steps that follow
    small_sample: bool  # whether to correct the scale of LTS
    refined: bool  # with absorbed effects, whether to refine LTS


class Dispute(NamedTuple):
    """A fit of the rows of least leverage, which rejects those that hold a stage."""

    coef: Floats  # with instruments, as if those were regressors too
    direction: Floats  # from the stage to it; along it, ordinary rows have size one
    judged: Floats  # its standardised residuals
    distances: Floats  # the rows' sizes along that direction


@dataclass(frozen=True)
class Problem:
    """A regression whose columns are centred and of typical size one.

    The paper's regression is kept sorted and whitened, as the LTS kernel needs it.
    Another class takes weights, instruments and effects. All else works through the
    members declared here.
    """

    # Whether the paper's expansions hold as they are, an LTS start's included.
    follows_paper: ClassVar[bool]

    transform: Floats  # params = transform @ coef + offset
    offset: Floats
    unit: float  # of the outcome
    magnitudes: Floats  # typical absolute values of the user's regressors and outcome
    nobs: int
    absorber: Absorber | None = field(default=None, kw_only=True)  # on all rows
    # Each error's standard deviation over the scale; an array with precision weights.
    error_sizes: Floats | float = field(default=1.0, kw_only=True)

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.offset)

    @property
    def free_rows(self) -> int:
        """The rows, less one for each absorbed effect."""
        return self.nobs - (self.absorber.rank if self.absorber else 0)

    @property
    def counted_rows(self) -> int:
        """The rows, less those that are alone in a level of an effect."""
        return self.nobs

    @property
    def regressors(self) -> Floats:
        """Outside the paper's regression, the regressors less their medians alone."""
        raise NotImplementedError

    def params(self, coef: Floats) -> Floats:
        """Coefficients in the user's units."""
        return self.transform @ coef + self.offset

    def coef(self, params: Floats) -> Floats:
        """The inverse of ``params``."""
        return np.asarray(np.linalg.solve(self.transform, params - self.offset), float)

    def rounding(self, coef: Floats) -> float:
        """The size up to which a residual is zero."""
        terms = self.magnitudes @ np.append(np.abs(self.params(coef)), 1.0)
        return float(1e-11 + 16 * np.finfo(float).eps * terms / self.unit)

    def standardize(self, stage: Stage) -> Floats:
        """Each residual over its scale; after an exact fit, zero or infinite."""
        resid = self.comparable_resid(stage)
        if stage.scale:
            return resid / stage.scale
        on_plane = stage.kept | (np.abs(resid) <= self.rounding(stage.coef))
        return np.where(on_plane, 0.0, np.copysign(np.inf, resid))

    def comparable_resid(self, stage: Stage) -> Floats:
        """The residuals, each with the variance of an error."""
        raise NotImplementedError

    def refit(self, rows: Bools, cost: Floats, cutoff: float) -> Stage:
        """Least squares on ``rows``, which were those within ``cutoff``.

        The rows of least ``cost`` are added where a coefficient needs them.
        """
        raise NotImplementedError

    def linearize(self, stage: Stage) -> Linearization:
        """The equations that a stage solved."""
        raise NotImplementedError

    def trimmed_start(
        self, recipe: Recipe, search: Search, params: Floats | None
    ) -> tuple[Stage, bool]:
        """The LTS start, and whether its search settled; that also tries ``params``."""
        raise NotImplementedError

    def start_from(self, kept: Bools, recipe: Recipe) -> Stage:
        """The start again, from the rows that it kept."""
        raise NotImplementedError

    def rough_residuals(
        self, stage: Stage, search: Search, rng: np.random.Generator
    ) -> Floats:
        """Standardised residuals of a quick LTS fit, which also tries ``stage``."""
        raise NotImplementedError

    def dispute(
        self, stage: Stage, cutoff: float, rng: np.random.Generator | None = None
    ) -> Dispute | None:
        """With absorbed effects, whether far rows hold a stage. ``rng`` draws a few."""
        return None

    def distances_along(self, stage: Stage, direction: Floats) -> Floats:
        """How far each row's regressors lie out in the direction of a dispute."""
        raise NotImplementedError

    def split_residuals(self) -> Floats:
        """Each half's residuals, standardised by least squares on the other half."""
        raise NotImplementedError

    def resid_at(self, coef: Floats) -> tuple[Floats, Floats]:
        """The residuals at any coefficients, and values that show their scale."""
        raise NotImplementedError

    def normal_root(self, stage: Stage, regular: Bools) -> tuple[Floats, bool]:
        """T with T T' the inverse of X'X in the normal-theory covariance.

        The second value says whether the kept rows had to stand for the ``regular``.
        """
        raise NotImplementedError

    def spans_constant(self) -> bool:
        """Whether there is an intercept, be it only a full set of dummies."""
        raise NotImplementedError

    def level_effects(self, stage: Stage) -> list[Floats]:
        """The effect of each level of each absorbed factor, in the user's units."""
        return []

    def left_alone(self, stage: Stage) -> Bools:
        """The rows that the removal of others has left alone in their level."""
        return np.zeros(self.nobs, dtype=bool)

    def first_stage(
        self, stage: Stage, names: list[str], rule: CovarianceRule | None
    ) -> pd.DataFrame:
        """The strength of any instruments among the kept rows."""
        raise NotImplementedError

    def sort(self, values: np.ndarray) -> np.ndarray:
        """Take values from the user's row order to the problem's."""
        return values

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """Put values back in the user's row order."""
        return values

    def with_normal_outcomes(
        self, reps: int, rng: np.random.Generator
    ) -> Iterator["Problem"]:
        """Copies with standard normal outcomes."""
        raise NotImplementedError


def middle(values: Floats) -> Floats:
    """The lower median along the last axis."""
    half = (values.shape[-1] - 1) // 2
    return np.partition(values, half)[..., half]


def rescale_lines(lines: Floats, centred: Bools) -> tuple[Floats, Floats]:
    """In place, take the median from the ``centred`` lines and scale every line.

    Returns the centres, and the median absolute values that were divided by.
    """
    stride = -(-lines.shape[1] // TYPICAL_ROWS)
    centre = np.where(centred, middle(lines[:, ::stride]), 0.0)
    lines -= centre[:, None]
    sizes = np.abs(lines[:, ::stride])
    spread = middle(sizes)
    largest = np.minimum(sizes.max(axis=1), _ORDINARY)
    noise = np.maximum(_NOISE * abs(centre), _COMPUTED_ZERO * largest)
    for j in np.flatnonzero(spread <= noise):  # most rows share a value, as in a dummy
        others = np.abs(lines[j, np.abs(lines[j]) > noise[j]])
        spread[j] = middle(others) if len(others) else 1.0
    lines /= spread[:, None]
    return centre, spread


def restore_origin(transform: Floats, centre: Floats, constant: Floats) -> Floats:
    """Make ``transform`` give the intercept of uncentred columns; return the offset.

    ``centre`` ends with the outcome's. ``constant`` has the value of a constant
    column, and 0 for the others.
    """
    offset = np.zeros(len(transform))
    for j in np.flatnonzero(constant):
        transform[j] -= centre[:-1] @ transform / constant[j]
        offset[j] = centre[-1] / constant[j]
    return offset
