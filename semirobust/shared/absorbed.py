"""Regressors that fixed effects absorb, alone or together with others.

``columns`` (rows × columns) are as the user gave them, and ``within`` is what the
effects leave of them.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from semirobust.base.data.checks import COLLINEAR, PARTNER, ROUNDING
from semirobust.base.data.formula.design import Design
from semirobust.base.numerics import Floats, is_positive_definite, triangular_factor
from semirobust.base.options import quoted

# The spacing of float32 as a share of a value.
_SINGLE = 2.0**-23
# A column that keeps more than these shares of its deviation is only far from the
# origin, as times are. One whose values all fit in float32 was surely rounded. Any
# other may have been computed from such a one, and gets the rounding of a column whose
# mean is some tens of deviations. Whole numbers are exact, but the effects are not.
_STORED, _DERIVED, _SOLVED = 1e-3, 1e-6, 1e-9

Relations = dict[str, dict[str, float]]
"""Each absorbed column as a combination of kept ones, plus effects."""


def _sizes(values: Floats) -> Floats:
    """The root mean square of each column."""
    return np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))


def _rounding(columns: Floats) -> Floats:
    """How much of each column the effects could leave by rounding alone."""
    sizes, deviations = _sizes(columns), columns.std(axis=0)
    with np.errstate(over="ignore"):
        stored = (columns == columns.astype(np.float32)).all(axis=0)
    shares = np.where(stored, _STORED, _DERIVED)
    single = np.minimum(_SINGLE * sizes, shares * deviations)
    whole = (columns == columns.round()).all(axis=0)
    return np.maximum(np.where(whole, _SOLVED * deviations, single), ROUNDING * sizes)


def _clearly_vary(within: Floats, columns: Floats) -> bool:
    """A quick look at second moments, which clears most designs."""
    moments = within.T @ within / len(within)
    slack = np.diag((_SINGLE * _sizes(columns)) ** 2) * len(moments)
    return is_positive_definite(moments - slack, COLLINEAR)


def _relations(
    within: Floats, columns: Floats, names: Sequence[str], order: Sequence[int]
) -> Relations:
    """The columns in ``order`` that the effects and the earlier ones explain."""
    if _clearly_vary(within, columns):
        return {}
    sizes, noise = _sizes(within), _rounding(columns)
    found: dict[int, dict[str, float]] = {j: {} for j in order if sizes[j] <= noise[j]}
    kept = [j for j in order if j not in found]
    factor = np.empty((0, 0))
    if kept:
        factor = triangular_factor(within[:, kept] / sizes[kept]) / np.sqrt(len(within))
    at = 1
    while at < len(kept):
        shares = np.linalg.solve(factor[:at, :at], factor[:at, at])
        # A combination carries the rounding of every column in it.
        blur = np.append(shares, 1) * noise[kept[: at + 1]] / sizes[kept[: at + 1]]
        left_over = abs(factor[at, at]) if at < len(factor) else 0.0
        if left_over >= max(COLLINEAR, float(np.linalg.norm(blur))):
            at += 1
            continue
        own = kept.pop(at)
        found[own] = {
            names[j]: float(share * sizes[own] / sizes[j])
            for j, share in sorted(zip(kept, shares, strict=False))
            if abs(share) > PARTNER
        }
        factor = triangular_factor(np.delete(factor, at, axis=1))
    return {names[j]: found[j] for j in sorted(found)}


def check_within(
    within: Floats,
    columns: Floats,
    names: Sequence[str],
    factors: Sequence[str],
    *,
    can_drop: bool = False,
) -> None:
    """Raise, naming the columns, if the effects of some ``factors`` absorb any.

    ``can_drop`` says that the model has the option ``drop_absorbed``.
    """
    if not (found := _relations(within, columns, names, range(len(names)))):
        return
    cure = "Remove it from the model" + ("." if can_drop else ", or absorb less.")
    if can_drop and len(found) < len(names):
        cure += " Or pass drop_absorbed=True to fit the rest, interactions included."
    where = f"within the levels of {quoted(factors)}"
    if fixed := [name for name, partners in found.items() if not partners]:
        raise ValueError(
            f"{quoted(fixed)} does not vary {where} beyond rounding, so the fixed "
            f"effects absorb it. {cure}"
        )
    name, partners = next(iter(found.items()))
    raise ValueError(f"{name!r} is collinear with {quoted(partners)} {where}. {cure}")


def find_absorbed(within: Floats, columns: Floats, design: Design) -> Relations:
    """The columns that ``drop_absorbed`` drops.

    Wide terms are kept before narrow ones, so that a trend gives way to period dummies
    and not one dummy to the trend. A term that must lose a column loses its first,
    which becomes the base category.
    """
    terms, widths = design.terms, Counter(design.terms)
    place = {terms[j]: at for at, j in enumerate(design.written_order)}
    order = sorted(
        range(len(terms)), key=lambda j: (-widths[terms[j]], place[terms[j]], -j)
    )
    found = _relations(within, columns, design.names, order)
    # If nothing would be left, check_within explains.
    return found if len(found) < len(terms) else {}


def kept_columns(design: Design, absorbed: Relations) -> list[int]:
    """The columns of the design that have a coefficient."""
    return [j for j, name in enumerate(design.names) if name not in absorbed]


def unseen_directions(design: Design, absorbed: Relations) -> Floats:
    """Changes (columns) of the whole design's coefficients that the effects offset."""
    directions = np.zeros((len(design.names), len(absorbed)))
    for column, (name, partners) in enumerate(absorbed.items()):
        for other, multiple in ({name: -1.0} | partners).items():
            directions[design.names.index(other), column] = multiple
    return directions
