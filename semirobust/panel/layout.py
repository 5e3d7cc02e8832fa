"""From a sample's rows to checked pairs, in the order of their periods."""

from typing import Any

import numpy as np

from semirobust._ext.unit_rows import demean
from semirobust.base.data.checks import check_rows
from semirobust.base.data.periods import period_ranks
from semirobust.base.data.sample import WEIGHTS, Identifiers, Sample
from semirobust.base.numerics import Floats, Ints
from semirobust.base.options import quoted
from semirobust.panel.limits import checked_outcome, row_limits
from semirobust.panel.pairs import Pairs, count_pairs
from semirobust.panel.squares import unbounded_coefficients
from semirobust.shared.whitening import whitening

_MOST_PERIODS = 10_000
# Weights that differ by less than this share were rounded, as in single precision.
_SAME_WEIGHT = 1e-6


def _row_order(
    sample: Sample, groups: Identifiers, lengths: Ints, adjacent: bool
) -> Ints:
    """Rows by unit and time; without times, in an order that only their values set."""
    time = sample.rows.labels.get("time")
    if time is None and adjacent:
        raise ValueError(
            "pairs='adjacent' needs time=, to put each unit's rows in order."
        )
    if time is None:
        if lengths.max() <= 2:
            return np.argsort(groups.codes, kind="stable")
        return np.lexsort((*sample["exog"].T[:2], sample["endog"], groups.codes))
    ranks = period_ranks(time) if adjacent else time.codes
    if ranks is None:
        raise ValueError(
            f"{time.name!r} holds text with no clear order ({quoted(time.levels, 4)}), "
            "and pairs='adjacent' needs one. Convert it to numbers, to dates with "
            "pd.to_datetime, or to an ordered pd.Categorical; or use pairs='all'."
        )
    key = groups.codes.astype(np.int64) * len(time.levels) + ranks
    order = np.argsort(key, kind="stable")
    if (repeats := np.flatnonzero(np.diff(key[order]) == 0)).size:
        row = order[repeats[0]]
        raise ValueError(
            f"{groups.name!r} {quoted([groups.levels[groups.codes[row]]])} has more "
            f"than one row for {time.name!r} {quoted([time.levels[time.codes[row]]])} "
            f"({len(repeats)} repeated in all). Drop or combine the repeated rows."
        )
    return order


def check_size(groups: Identifiers, adjacent: bool, most: int) -> None:
    """Raise if the units make no pair, or too many."""
    lengths = np.bincount(groups.codes)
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


def _unit_weights(sample: Sample, groups: Identifiers) -> Floats | None:
    """Each unit's sampling weight."""
    if (weights := sample.weights) is None:
        return None
    largest = np.zeros(len(groups.levels))
    np.maximum.at(largest, groups.codes, weights)
    if (changed := weights < (1 - _SAME_WEIGHT) * largest[groups.codes]).any():
        label = groups.levels[groups.codes[changed.argmax()]]
        raise ValueError(
            f"The weight {sample.response_names[WEIGHTS]!r} changes within a unit of "
            f"{groups.name!r}, such as {quoted([label])}. Rows are compared within "
            "units, so give all of a unit's rows one weight: the survey's panel "
            "weight, or that of the unit's first period."
        )
    return largest


def build_pairs(sample: Sample, options: dict[str, Any]) -> Pairs:
    """The sample's pairs, or an error that says why they cannot be fitted."""
    groups, names = sample.rows.labels["groups"], sample.designs["exog"].names
    outcome = sample.response_names["endog"]
    lengths, adjacent = np.bincount(groups.codes), options["pairs"] == "adjacent"
    check_rows(
        int((lengths - 1).sum()), len(names) + 1, "rows beyond each unit's first"
    )
    order = _row_order(sample, groups, lengths, adjacent)
    unit, starts = groups.codes[order], np.append(0, np.cumsum(lengths))
    limits = row_limits(sample, options)
    y = checked_outcome(sample, options, limits)[order]
    if not ((y[1:] != y[:-1]) & (unit[1:] == unit[:-1])).any():
        raise ValueError(
            f"{outcome!r} never varies within a unit of {groups.name!r}, so there is "
            "nothing to explain. Check the outcome, groups= and limit=."
        )
    within = demean(sample["exog"], order, starts)
    pairs = Pairs.standardize(
        y,
        within,
        whitening(within.T),
        unit,
        starts,
        limits=limits.take(order),
        adjacent=adjacent,
        truncated=options["truncated"],
        sampling=_unit_weights(sample, groups),
        order=order,
    )
    if not pairs.free.any():
        raise ValueError(
            f"{outcome!r} is at a limit in every row, so it is a binary outcome. "
            "Use a model for binary panels, such as statsmodels' ConditionalLogit."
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
