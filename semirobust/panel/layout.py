"""From a sample's rows to checked pairs."""

from typing import Any

import numpy as np

from semirobust._ext.unit_rows import demean
from semirobust.base.data.checks import check_rank, check_rows
from semirobust.base.data.sample import Identifiers, Sample
from semirobust.base.numerics import Floats, Ints, is_positive_definite
from semirobust.base.options import quoted
from semirobust.panel.identification import unbounded_coefficients
from semirobust.panel.pairs import Pairs, count_pairs
from semirobust.shared.whitening import (
    whitening,
)

_MOST_PERIODS = 10_000


def _row_order(sample: Sample, groups: Identifiers, lengths: Ints) -> Ints:
    """Rows by unit and time; without times, in an order that only their values set."""
    time = sample.rows.labels.get("time")
    if time is None:
        if lengths.max() <= 2:
            return np.argsort(groups.codes, kind="stable")
        return np.lexsort((*sample["exog"].T[:2], sample["endog"], groups.codes))
    key = groups.codes.astype(np.int64) * len(time.levels) + time.codes
    order = np.argsort(key, kind="stable")
    if (repeats := np.flatnonzero(np.diff(key[order]) == 0)).size:
        row = order[repeats[0]]
        raise ValueError(
            f"{groups.name!r} {quoted([groups.levels[groups.codes[row]]])} has more "
            f"than one row for {time.name!r} {quoted([time.levels[time.codes[row]]])} "
            f"({len(repeats)} repeated in all). Drop or combine the repeated rows."
        )
    return order


def _check_size(groups: Identifiers, lengths: Ints, adjacent: bool, most: int) -> None:
    count = int(count_pairs(lengths, adjacent).sum())
    if count == 0:
        raise ValueError(
            f"No value of {groups.name!r} has two complete rows, so there is no pair "
            "to compare. groups must name the unit that is followed over time."
        )
    if not adjacent and (count > most or lengths.max() > _MOST_PERIODS):
        raise ValueError(
            f"{groups.name!r} makes {count:,} pairs, with up to {lengths.max():,} rows "
            f"in a unit; this model's limits are {most:,} and {_MOST_PERIODS:,}. Use "
            "pairs='adjacent'."
        )


def _checked_outcome(y: Floats, name: str, limit: float, side: str) -> Floats:
    """The outcome, with a limit computed in single precision read as the limit."""
    edge = y.min() if side == "left" else y.max()
    if 0 < abs(edge - limit) <= 2**-22 * abs(limit) < 1e30 and np.float32(edge) == edge:
        y = np.where(y == edge, limit, y)
    beyond, word = (y < limit, "below") if side == "left" else (y > limit, "above")
    if beyond.any():
        raise ValueError(
            f"{name!r} is {word} the limit {limit:g} in {beyond.sum()} rows, as far as "
            f"{edge:.10g}. Set limit= and side= to "
            "where the outcome is cut off, or correct those rows."
        )
    return y


def _check_within(within: Floats, sizes: Floats, names: list[str], unit: str) -> None:
    """Raise unless the demeaned regressors have full rank."""
    moments = within @ within.T / within.shape[1]
    if (np.diag(moments) > (1e-8 * sizes) ** 2).all() and is_positive_definite(
        moments, 1e-6
    ):
        return  # clearly so; the checks below take longer
    if (fixed := np.abs(within).max(axis=1) <= 1e-14 * sizes).any():
        raise ValueError(
            f"{quoted(names[j] for j in np.flatnonzero(fixed))} never varies within a "
            f"unit of {unit!r}, so the fixed effects absorb it. Remove it from the "
            "model, or interact it with a variable that changes over time."
        )
    check_rank(within.T, names, constant=False, where=f" within units of {unit!r}")


def build_pairs(sample: Sample, options: dict[str, Any], most_pairs: int) -> Pairs:
    """The sample's pairs, or an error that says why they cannot be fitted."""
    if "groups" not in sample.rows.labels:
        raise ValueError(
            "A panel model needs groups=, the unit of each row, or data with a "
            "two-level (unit, time) index."
        )
    adjacent = options["pairs"] == "adjacent"
    if adjacent and "time" not in sample.rows.labels:
        raise ValueError(
            "pairs='adjacent' needs time=, to put each unit's rows in order."
        )
    groups, names = sample.rows.labels["groups"], sample.designs["exog"].names
    outcome = sample.response_names["endog"]
    lengths = np.bincount(groups.codes)
    _check_size(groups, lengths, adjacent, most_pairs)
    check_rows(
        int((lengths - 1).sum()), len(names) + 1, "rows beyond each unit's first"
    )
    order = _row_order(sample, groups, lengths)
    unit, starts = groups.codes[order], np.append(0, np.cumsum(lengths))
    y = sample["endog"][order]
    y = _checked_outcome(y, outcome, options["limit"], options["side"])
    if not ((y[1:] != y[:-1]) & (unit[1:] == unit[:-1])).any():
        raise ValueError(
            f"{outcome!r} never varies within a unit of {groups.name!r}, so there is "
            "nothing to explain. Check the outcome, groups= and limit=."
        )
    within, sizes = demean(sample["exog"], order, starts)
    _check_within(within, sizes, list(names), groups.name)
    pairs = Pairs.standardize(
        y,
        within,
        whitening(within.T),
        unit,
        starts,
        limit=options["limit"],
        right=options["side"] == "right",
        adjacent=adjacent,
        truncated=options["truncated"],
    )
    if not pairs.truncated and (unbounded := unbounded_coefficients(pairs)):
        raise ValueError(
            f"The coefficient of {quoted(names[j] for j in unbounded)} is not "
            f"identified: it changes only rows in which {outcome!r} is censored, and "
            "an infinite value fits them as well as any. A dummy or category whose "
            "rows are all censored does this. Drop those rows and that term, or merge "
            "the category with another."
        )
    return pairs
