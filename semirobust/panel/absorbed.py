"""Regressors that the unit effects absorb, alone or together with others."""

from collections import Counter

import numpy as np

from semirobust.base.data.checks import check_rank
from semirobust.base.data.design import Design
from semirobust.base.numerics import (
    Bools,
    Floats,
    is_positive_definite,
    triangular_factor,
)
from semirobust.base.options import quoted

# As in check_rank: the share of a column's length that the others may leave over.
_COLLINEAR = 1e-6
# Changes within a unit below this share of a column's size are rounding error.
_ROUNDING = 1e-14
# A column takes part in a relation if it gives this share of the dependent one.
_PARTNER = 1e-4


def _never_varies(within: Floats, sizes: Floats) -> Bools:
    return np.abs(within).max(axis=1) <= _ROUNDING * sizes


def check_within(within: Floats, sizes: Floats, names: list[str], unit: str) -> None:
    """Raise unless the demeaned regressors (by rows) have full rank."""
    moments = within @ within.T / within.shape[1]
    varying = np.diag(moments) > (1e-8 * sizes) ** 2
    if varying.all() and is_positive_definite(moments, 1e-6):
        return  # clearly so; the checks below take longer
    if (fixed := _never_varies(within, sizes)).any():
        cure = "Remove it from the model."
        if not fixed.all():
            cure = "Pass drop_absorbed=True to fit the rest, its interactions included."
        raise ValueError(
            f"{quoted(names[j] for j in np.flatnonzero(fixed))} never varies within a "
            f"unit of {unit!r}, so the fixed effects absorb it. {cure}"
        )
    try:
        check_rank(within.T, names, constant=False, where=f" within units of {unit!r}")
    except ValueError as error:
        raise ValueError(f"{error} Or pass drop_absorbed=True.") from None


def find_absorbed(
    within: Floats, sizes: Floats, design: Design
) -> dict[str, dict[str, float]]:
    """The columns to drop, each as a combination of kept ones plus a unit constant.

    Wide terms are kept before narrow ones, so that a trend gives way to period dummies
    and not one dummy to the trend. A term that must lose a column loses its first,
    which becomes the base category.
    """
    widths = Counter(design.terms)
    place = {design.terms[j]: at for at, j in enumerate(design.written_order)}
    fixed = _never_varies(within, sizes)
    varying = np.flatnonzero(~fixed).tolist()
    if not varying:
        return {}  # nothing would be left, which check_within explains
    varying.sort(key=lambda j: (-widths[design.terms[j]], place[design.terms[j]], -j))
    relations: dict[int, dict[str, float]] = {
        j: {} for j in np.flatnonzero(fixed).tolist()
    }
    factor = triangular_factor(within[varying].T)
    lengths = np.linalg.norm(factor, axis=0)
    factor /= lengths
    while True:
        factor = triangular_factor(factor)
        left_over = np.zeros(len(varying))  # columns beyond the rows leave nothing
        left_over[: len(factor)] = np.abs(factor.diagonal())
        if not (dependent := np.flatnonzero(left_over < _COLLINEAR)).size:
            return {design.names[j]: relations[j] for j in sorted(relations)}
        at = int(dependent[0])
        shares = np.linalg.solve(factor[:at, :at], factor[:at, at])
        partners = {
            varying[i]: float(shares[i] * lengths[at] / lengths[i])
            for i in np.flatnonzero(np.abs(shares) > _PARTNER)
        }
        named = {design.names[j]: partners[j] for j in sorted(partners)}
        relations[varying.pop(at)] = named
        factor, lengths = np.delete(factor, at, axis=1), np.delete(lengths, at)


def kept_columns(design: Design, absorbed: dict[str, dict[str, float]]) -> list[int]:
    """The columns of the design that have a coefficient."""
    return [j for j, name in enumerate(design.names) if name not in absorbed]


def unseen_directions(design: Design, absorbed: dict[str, dict[str, float]]) -> Floats:
    """Changes (columns) of the whole design's coefficients that the effects offset."""
    directions = np.zeros((len(design.names), len(absorbed)))
    for column, (name, partners) in enumerate(absorbed.items()):
        for other, multiple in ({name: -1.0} | partners).items():
            directions[design.names.index(other), column] = multiple
    return directions
