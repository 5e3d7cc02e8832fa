"""The one row mask: which rows every role of a model can use."""

import numpy as np

from semirobust.base.data import columns
from semirobust.base.data.factors import Value
from semirobust.base.data.parts import Part
from semirobust.base.exceptions import MissingValueError
from semirobust.base.numerics import Bools
from semirobust.base.report import Report

# Dropping rows distorts selection if it moves the selected share by this many of its
# standard errors under random loss, and by this much in all.
_CHANCE, _NEGLIGIBLE_SHIFT = 4, 0.02


def lacking_rows(values: dict[str, Value], nobs: int) -> Bools:
    """The rows in which any of these values is missing."""
    flags = np.zeros(nobs, dtype=bool)
    for value in values.values():
        flags |= value.missing()
    return flags


def complete_rows(
    parts: dict[str, Part],
    values: dict[str, dict[str, Value]],
    missing: str,
    wanted: Bools,
) -> tuple[Bools, dict[str, int], Report]:
    """The ``wanted`` rows that all roles can use, the counts lacking, and checks."""
    lacking: dict[str, Bools] = {}
    gates: dict[str, tuple[Bools, Bools]] = {}
    for key, part in parts.items():
        for name, value in values[key].items():
            flags = value.missing() & wanted
            if gate := getattr(part.role, "observed_where", None):
                if gate not in gates:
                    gates[gate] = _observed(values[gate], name, flags, wanted)
                flags = flags & gates[gate][0]
            lacking[name] = lacking.get(name, False) | flags
    dropped = {name: int(flags.sum()) for name, flags in lacking.items() if flags.any()}
    kept = wanted & ~np.logical_or.reduce(list(lacking.values()))
    listing = ", ".join(f"{name!r} ({count})" for name, count in dropped.items())
    if dropped and missing != "drop":
        raise MissingValueError(
            f"Missing values in {listing}. Fill them in, or pass missing='drop'."
        )
    if not kept.any():
        raise MissingValueError(
            f"No row is complete: there are missing values in {listing}. Remove the "
            "variables that are mostly missing."
        )
    report = Report()
    for sides in gates.values():
        _check_loss(report, *sides, kept, lacking)
    return kept, dropped, report


def _check_loss(
    report: Report,
    selected: Bools,
    unselected: Bools,
    kept: Bools,
    lacking: dict[str, Bools],
) -> None:
    """Whether dropping rows moves the selected share by more than chance."""
    sides = selected, unselected
    rates = [1 - kept[side].mean() for side in sides]
    worse = sides[int(np.argmax(rates))]
    culprit = max(lacking, key=lambda name: (lacking[name] & worse).sum())
    if rates[1] == 1:
        raise MissingValueError(
            f"No unselected row is complete, mostly for lack of {culprit!r}. The "
            "model needs it in unselected rows too: remove it, or fill it in."
        )
    known = selected | unselected
    before, after = selected[known].mean(), selected[kept].mean()
    noise = np.sqrt(before * (1 - before) * (1 / kept.sum() - 1 / known.sum()))
    report.check(
        "uneven_loss",
        abs(after - before),
        above=max(_CHANCE * noise, _NEGLIGIBLE_SHIFT),
        subject=culprit if after != before else "",
        before=before,
        after=after,
    )


def _observed(
    values: dict[str, Value], outcome: str, lacks: Bools, wanted: Bools
) -> tuple[Bools, Bools]:
    """The rows in which a binary response is a success, and a failure."""
    ((name, value),) = values.items()
    known = wanted & ~value.missing()
    success = np.zeros(len(known), dtype=bool)
    success[known], labels = columns.code_binary(value.data[known], name)
    if lacks[success].all():
        raise MissingValueError(
            f"{outcome!r} is missing wherever {name!r} is {labels[1]!r}, the value "
            f"read as selected. Recode {name!r} so that 1 marks rows with an outcome."
        )
    return success, known & ~success
