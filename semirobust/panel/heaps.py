"""Heaps of outcomes at an end of their range, where the call declares no limit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.data.columns import factorize
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.report import Report
from semirobust.panel.limits import declared_ends
from semirobust.panel.pairs import Pairs
from semirobust.shared.ties import ties

# Ignoring a heap shrinks the slopes by about its share of the rows.
_LEAST_SHARE, _LEAST_ROWS = 0.01, 5
# Rounded outcomes tie everywhere, so a heap must be over twice as high as the nearest
# few values.
_HEIGHT, _NEIGHBOURS = 2, 5
# A category with more levels than this is not taken for the period.
_MOST_LEVELS = 200


class _Heap(NamedTuple):
    """What was seen in how many rows, its limit, and how to make that if a column."""

    seen: str
    rows: int
    limit: float | str
    recipe: str = ""


def _heap_at_foot(values: Floats, declared: Bools) -> int:
    """The rows at the least value, if they are a heap that no limit declares."""
    count = int(np.count_nonzero((values == values.min()) & ~declared))
    if count < max(_LEAST_ROWS, _LEAST_SHARE * len(values)):
        return 0
    # The other end may be a heap too.
    nearest = ties(values).counts[1:-1][:_NEIGHBOURS]
    return count if len(nearest) and count > _HEIGHT * nearest.max() else 0


def _moving_heaps(values: Floats, declared: Bools, periods: Ints) -> int:
    """The rows in heaps at their period's least value, if that value moves."""
    least = np.full(periods.max() + 1, np.inf)
    np.minimum.at(least, periods, values)
    tied = np.bincount(
        periods[(values == least[periods]) & ~declared], minlength=len(least)
    )
    heaps = np.zeros(len(least), dtype=int)
    for period in np.flatnonzero(tied >= _LEAST_ROWS):
        heaps[period] = _heap_at_foot(
            values[periods == period], declared[periods == period]
        )
    moving = heaps[least > least.min()].sum() >= _LEAST_SHARE * len(values)
    return int(heaps.sum()) if moving else 0


def _possible_periods(sample: Sample) -> Iterator[tuple[str, Ints]]:
    """The time, or without one each category of the formula."""
    if (time := sample.rows.labels.get("time")) is not None:
        yield time.name, time.codes
        return
    design = sample.designs["exog"]
    for name in design.variables:
        if 0 < len(design.levels(name) or ()) <= _MOST_LEVELS:
            yield name, factorize(sample.rows.variables[name])[0] + 1


def _find_heap(sample: Sample, declared: Bools, lower: bool) -> _Heap | None:
    """The heap at one end of the outcome, by period if it moves."""
    y, outcome = sample["endog"], sample.response_names["endog"]
    values, word = (y, "least") if lower else (-y, "greatest")
    for name, codes in _possible_periods(sample):
        if count := _moving_heaps(values, declared, codes):
            column, extreme = ("low", "min") if lower else ("high", "max")
            code = f"data.groupby({name!r})[{outcome!r}].transform({extreme!r})"
            seen = f"{count} rows share the {word} value of their {name!r}"
            return _Heap(
                seen, count, column, f", where the column {column!r} is {code}"
            )
    if count := _heap_at_foot(values, declared):
        return _Heap(
            f"{count} rows share its {word} value", count, float(y[values.argmin()])
        )
    return None


def check_heaps(
    report: Report, sample: Sample, options: dict[str, Any], pairs: Pairs
) -> None:
    """Look for an undeclared heap, and give the ``limit`` that declares it."""
    y, outcome = sample["endog"], sample.response_names["endog"]

    def record(count: int, **words: Any) -> None:
        report.check(
            "undeclared_limit",
            count / len(y),
            above=_LEAST_SHARE,
            failed=count,
            subject=outcome,
            count=count,
            **words,
        )

    # Most outcomes have too few ties for any heap, which one sort shows.
    repeats = np.count_nonzero(np.diff(np.sort(pairs.y[pairs.free])) == 0)
    if repeats < max(_LEAST_ROWS, _LEAST_SHARE * len(pairs.y)) / 2:
        record(0)
        return
    at_limits = pairs.sample_room() == 0
    if pairs.truncated:
        counts = [_heap_at_foot(v, np.zeros(len(y), dtype=bool)) for v in (y, -y)]
        for end in np.flatnonzero(counts) if any(counts) else [0]:
            variant = "truncated" if at_limits[end].any() else "truncated_elsewhere"
            record(counts[end], variant=variant)
        return
    ends, heaps = declared_ends(sample, options), []
    for end, declared in enumerate(at_limits):
        if heap := _find_heap(sample, declared, lower=end == 0):
            ends[end] = heap.limit
            heaps.append(heap)
    record(
        sum(heap.rows for heap in heaps),
        ends=", ".join("None" if e in (np.inf, -np.inf) else repr(e) for e in ends),
        seen=", and ".join(heap.seen for heap in heaps),
        recipes="".join(heap.recipe for heap in heaps),
    )
