import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semirobust.shared.ties import ties


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 3)), min_size=2))
def test_the_share_of_tied_pairs_is_that_of_a_count(rows):
    values, weights = np.array(rows, dtype=float).T
    pairs = list(itertools.combinations(rows, 2))
    tied, mass = [a[0] == b[0] for a, b in pairs], [a[1] * b[1] for a, b in pairs]
    assert ties(values).pair_share == pytest.approx(np.mean(tied))
    weighted = ties(values, weights).pair_share
    assert weighted == pytest.approx(np.average(tied, weights=mass))


def test_one_heavy_row_is_no_mode():
    found = ties(np.array([1.0, 2, 2, 3]), np.array([9.0, 1, 1, 1]))
    assert found.values[found.mode] == 2
    assert found.shares[found.mode] == pytest.approx(2 / 12)
