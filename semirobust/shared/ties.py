"""How a variable's values are heaped. Each model judges that by its own threshold."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats, Ints


class Ties(NamedTuple):
    """The distinct values in order, with the rows and the share of weight at each."""

    values: Floats
    counts: Ints
    shares: Floats
    pair_share: float  # the chance that two different rows tie

    @property
    def mode(self) -> int:
        """The place of the value with most weight, of those that most rows share."""
        return int((self.shares * (self.counts >= min(self.counts.max(), 2))).argmax())


def ties(values: Floats, weights: Floats | None = None) -> Ties:
    """The profile of at least two values."""
    if weights is None:
        distinct, counts = np.unique(values, return_counts=True)
        mass, own = counts.astype(float), float(len(values))
    else:
        distinct, codes, counts = np.unique(values, False, True, True)
        mass, own = np.bincount(codes, weights), float(weights @ weights)
    total = mass.sum()
    pairs = (mass @ mass - own) / (total**2 - own) if len(values) > 1 else 0.0
    return Ties(distinct, counts, mass / total, float(pairs))
