"""The order in time of periods' labels."""

import re

import numpy as np
import pandas as pd

from semirobust.base.data.sample import Identifiers
from semirobust.base.numerics import Ints

# A minus is a sign only where it does not join two parts, as it does in "wave-1".
_NUMBER = re.compile(r"((?:(?<!\w)-)?\d+)")
_YEAR_DIGITS = 4
# Dates that look like numbers, but end with the year: 3.2020, 03.20 and 31032020.
_YEAR_LAST = (
    re.compile(r"(0?[1-9]|1[0-2])\.?((?:19|20)\d\d)"),
    re.compile(r"(0[1-9]|1[0-2])\.(\d\d)"),
    re.compile(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)"),
)


def period_ranks(time: Identifiers, *, strict: bool = False) -> Ints | None:
    """Each row's place among the periods; None if their labels have no clear order.

    With ``strict``, categories give the order only if they are declared as ordered.
    """
    labels = time.levels.tolist()
    if len(labels) <= 2 or not any(isinstance(label, str) for label in labels):
        return time.codes
    texts = [str(label).strip() for label in labels]
    if isinstance(time.levels, pd.CategoricalIndex):
        chosen = time.levels.ordered or (not strict and texts != sorted(texts))
        if chosen:  # alphabetical categories are only what astype("category") gives
            return time.codes
    keys = _as_numbers(texts) or _number_fields(texts)
    if keys is None or len(set(keys)) < len(keys) or _year_comes_last(texts):
        return None
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return np.argsort(order)[time.codes]


def _year_comes_last(texts: list[str]) -> bool:
    """Whether the labels are dates that would be out of order as numbers."""
    for pattern in _YEAR_LAST:
        matches = filter(None, map(pattern.fullmatch, texts))
        dates = sorted(tuple(map(int, found.groups())) for found in matches)
        if len(dates) == len(texts) and dates != sorted(dates, key=lambda d: d[::-1]):
            return True
    return False


def _as_numbers(texts: list[str]) -> list[tuple[float, ...]] | None:
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    return None if numbers.isna().any() else [(number,) for number in numbers]


def _number_fields(texts: list[str]) -> list[tuple[float, ...]] | None:
    """The numbers in labels of one pattern, such as "wave 7" or "2020-3-15".

    Where several of them change, the first must be a year: "1/2/2020" has two readings.
    """
    parts = [_NUMBER.split(text) for text in texts]
    if len({tuple(own[::2]) for own in parts}) > 1:
        return None
    fields = list(zip(*(own[1::2] for own in parts), strict=True))
    changing = sum(len(set(map(int, field))) > 1 for field in fields)
    if changing > 1 and any(len(digits) != _YEAR_DIGITS for digits in fields[0]):
        return None
    return [tuple(map(int, own[1::2])) for own in parts]
