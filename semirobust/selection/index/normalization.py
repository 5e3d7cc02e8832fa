"""From index directions to coefficients relative to one regressor, and back."""

from typing import Any, NamedTuple

import numpy as np

from semirobust.base.data.design import Design
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import quoted, suggestion
from semirobust.selection.equations import CONTINUOUS_VALUES
from semirobust.selection.index.two_stage import (
    Equation,
    Prepared,
    Tuning,
    estimate,
    prepare,
)


def choose_normalizer(
    design: Design, continuous: Bools, name: Any, response: str
) -> str:
    """The user's choice, checked; or the first continuous regressor as written."""
    able = [design.names[j] for j in design.written_order if continuous[j]]
    if not able:
        raise ValueError(
            f"The equation for {response!r} has no continuous regressor to normalise "
            f"on: none of {quoted(design.names)} takes {CONTINUOUS_VALUES} values. Add "
            "one, or use a probit model."
        )
    if name is None:
        return able[0]
    for spelling in (name, f"Q({name!r})", f'Q("{name}")'):
        if spelling in able:
            return spelling
    problem = "is not continuous" if name in design.names else "is not a regressor"
    raise ValueError(
        f"Cannot normalize on {name!r}: it {problem} in the equation for {response!r}."
        f"{suggestion(name, set(able))} Choose from {quoted(able)}."
    )


class Normalization(NamedTuple):
    """Which coefficient of each index is fixed at one."""

    sizes: tuple[int, ...]
    columns: tuple[int, ...]

    @property
    def free(self) -> Bools:
        """Marks the coefficients, end to end, that are parameters."""
        parts = zip(self.sizes, self.columns, strict=True)
        return np.concatenate([np.arange(size) != column for size, column in parts])

    def coefficients(self, params: Floats) -> list[Floats]:
        """Each index's coefficients, with the ones put back."""
        values = np.ones(sum(self.sizes))
        values[self.free] = params
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def params(self, data: Prepared, directions: Floats) -> tuple[Floats, Floats]:
        """The parameters for whitened directions, and their Jacobian."""
        ratios, slopes = directions.copy(), np.zeros((len(directions),) * 2)
        parts = zip(
            data.standardizers, data.likelihood.blocks, self.columns, strict=True
        )
        for (_, transform), (own, _), column in parts:
            coefficients = transform @ directions[own]
            ratios[own] = coefficients / coefficients[column]
            slope = transform - np.outer(ratios[own], transform[column])
            slopes[own, own] = slope / coefficients[column]
        free = self.free
        return ratios[free], slopes[free]


def refit(
    equations: list[Equation],
    tuning: Tuning,
    normalization: Normalization,
    params: Floats,
    counts: Ints,
) -> Floats | None:
    """Both stages on one bootstrap draw, from the estimate."""
    rows = np.flatnonzero(counts)
    drawn = [Equation(e.label[rows], e.exog[rows], e.continuous) for e in equations]
    data = prepare(drawn, counts[rows].astype(float), tuning)
    for factor, design in zip(data.likelihood.factors, data.designs[::-1], strict=True):
        own = design[factor.rows]
        if factor.label.all() or not factor.label.any():
            return None
        if np.linalg.matrix_rank(own - own.mean(axis=0), 1e-7) < own.shape[1]:
            return None
    stage = estimate(data, data.directions(normalization.coefficients(params)))
    return normalization.params(data, stage.corrected)[0] if stage.converged else None
