"""Where the outcome is cut off: the ``limit`` argument, and its values by row."""

from typing import Any, NamedTuple

import numpy as np

from semirobust.base.codes import CHECKS
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Floats
from semirobust.base.options import check_number

# The roles of limits that are columns.
ROLES = ("lower limit", "upper limit")
# Two units in the last place of a float32: the error of a limit computed in it.
_SINGLE_PRECISION = 2.0**-22
# So few rows may be the only ones with a limit, and all be censored by chance.
_BY_CHANCE = 4
# A real limit that binds in this share of its rows leaves them almost no information.
_NEARLY_ALL = 0.95


class Limits(NamedTuple):
    """Each end is a number, infinite if there is none, or has a value for each row."""

    low: float | Floats
    high: float | Floats

    @property
    def is_simple(self) -> bool:
        """Whether there is one limit, the same in every row."""
        fixed = not any(map(np.ndim, self))
        return fixed and bool(self.low == -np.inf or self.high == np.inf)

    def take(self, rows: Any) -> "Limits":
        """The limits of some rows."""
        return Limits(*(e[rows] if isinstance(e, np.ndarray) else e for e in self))


def read_limit(limit: Any, side: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options ``limit`` and ``side`` to save, and the columns to read by role.

    A single fixed limit is saved as a number. Otherwise it is a pair, in which None
    stands for a column.
    """
    # Two values in an array, as quantile([0.1, 0.9]) gives, are too few for a column.
    if not (isinstance(limit, tuple | list) or np.shape(limit) == (2,)):
        if not _is_column(limit):
            return {"limit": check_number("limit", limit), "side": side}, {}
        limit = (limit, None) if side == "left" else (None, limit)
    if len(limit) != 2:
        raise ValueError(
            f"limit must be a number, a column or a pair (low, high); got {len(limit)} "
            "values. Pass a limit for each row as an array or Series."
        )
    ends: list[float | None] = []
    columns = {}
    for role, end, endless in zip(ROLES, limit, (-np.inf, np.inf), strict=True):
        if _is_column(end):
            columns[role] = end
            ends.append(None)
        else:
            given = endless if end is None else end
            ends.append(check_number(f"The {role}", given, ends="[]"))
    low, high = ends
    if low is not None and high is not None:
        if not low < high or np.isinf([low, high]).all():
            raise ValueError(
                f"limit=(low, high) needs low < high, and one of them finite; got "
                f"({low:g}, {high:g})."
            )
        if high == np.inf:
            return {"limit": low, "side": "left"}, {}
        if low == -np.inf:
            return {"limit": high, "side": "right"}, {}
    return {"limit": (low, high), "side": "left"}, columns


def _is_column(end: Any) -> bool:
    return isinstance(end, str) or np.ndim(end) > 0


def check_filled(sample: Sample) -> None:
    """Explain a limit that the censored rows have, while the rest share a filler.

    It is an error where no real limit could look so, and otherwise a warning.
    """
    for role in filter(sample.response_names.__contains__, ROLES):
        limit, name = sample[role], sample.response_names[role]
        reached = np.isclose(sample["endog"], limit, _SINGLE_PRECISION, 0)
        values, counts = np.unique(limit[~reached], return_counts=True)
        values = np.append(values, np.nan)  # for the rows that were dropped
        counts = np.append(counts, sample.dropped.get(name, 0))
        filler = values[counts.argmax()]
        given = reached[limit != filler]
        if 2 * counts.max() <= counts.sum() or given.sum() <= _BY_CHANCE:
            continue
        words: dict[str, Any] = {
            "subject": name,
            "count": given.sum(),
            "filler": "missing" if np.isnan(filler) else f"{filler:g}",
        }
        if given.all() and filler not in limit[reached]:
            check = CHECKS["filled_limit"]
            raise ValueError(f"{check.message} {check.cure}".format(**words))
        if given.mean() > _NEARLY_ALL:
            with sample.checking() as call:
                call.flag("filled_limit", given.mean(), above=_NEARLY_ALL, **words)


def declared_ends(sample: Sample, options: dict[str, Any]) -> list[float | str]:
    """The two ends, each a number or the name of its column."""
    limit = options["limit"]
    if not isinstance(limit, tuple):
        return [limit, np.inf] if options["side"] == "left" else [-np.inf, limit]
    return [
        sample.response_names[role] if end is None else end
        for role, end in zip(ROLES, limit, strict=True)
    ]


def row_limits(sample: Sample, options: dict[str, Any]) -> Limits:
    """The limits of the sample's rows."""
    ends = zip(ROLES, declared_ends(sample, options), strict=True)
    limits = Limits(*(sample[r] if isinstance(e, str) else e for r, e in ends))
    if crossed := np.count_nonzero(limits.low >= limits.high):
        low, high = map(shown, declared_ends(sample, options))
        raise ValueError(
            f"The lower limit {low} is not below the upper limit {high} in {crossed} "
            "rows. Give them as limit=(low, high), or correct those rows."
        )
    return limits


def shown(end: float | str) -> str:
    """An end for a summary or a message."""
    return repr(end) if isinstance(end, str) else f"{end:g}"


def checked_outcome(sample: Sample, options: dict[str, Any], limits: Limits) -> Floats:
    """The outcome, or an error if it is beyond a limit."""
    y, name = sample["endog"], sample.response_names["endog"]
    ends = declared_ends(sample, options)
    for limit, end, sign in zip(limits, ends, (1, -1), strict=True):
        if end == -sign * np.inf:
            continue
        room = sign * (y - limit)
        if np.ndim(limit) or room.min() != 0:
            y = _round_to_limit(y, np.broadcast_to(limit, y.shape), room)
            room = sign * (y - limit)
        if beyond := np.count_nonzero(room < 0):
            raise ValueError(
                f"{name!r} is {'below' if sign > 0 else 'above'} the limit "
                f"{shown(end)} in {beyond} rows, as far as {y[room.argmin()]:.10g}. "
                "Set limit=(low, high) to where the outcome is cut off, with None for "
                "an open end, or correct those rows."
            )
    return y


def _round_to_limit(y: Floats, limit: Floats, room: Floats) -> Floats:
    """Read a limit's most extreme outcome as the limit, if only float32 parts them."""
    near = np.flatnonzero(np.abs(room) < _SINGLE_PRECISION * np.abs(limit))
    if not room[near].any():
        return y
    values, codes = np.unique(limit[near], return_inverse=True)
    least = np.full(len(values), np.inf)
    np.minimum.at(least, codes, room[near])
    near = near[room[near] == least[codes]]
    with np.errstate(over="ignore"):
        single = y[near].astype(np.float32) == y[near]
        # Or the limit was stored in float32, and the outcome was not.
        stored = limit[near].astype(np.float32) == y[near].astype(np.float32)
    rounded = y.copy()
    rounded[near[single | stored]] = limit[near[single | stored]]
    return rounded
