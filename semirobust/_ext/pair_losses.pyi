import numpy as np
from numpy.typing import NDArray

from semirobust.base.numerics import Floats, Ints

def pair_sums(
    y: Floats,
    x: Floats,
    unit: Ints,
    chunks: Ints,
    lags: Ints,
    weights: Floats,
    params: Floats,
    limit: float,
    loss: int,
    bandwidth: float,
    order: int,
    row_scores: Floats | None,
    n_threads: int,
    room: Floats | None = None,
) -> Floats: ...
def full_newton_steps(
    y: Floats,
    x: Floats,
    unit: Ints,
    chunks: Ints,
    lags: Ints,
    weights: Floats,
    start: Floats,
    limit: float,
    loss: int,
    tolerance: float,
    n_threads: int,
    room: Floats | None = None,
) -> tuple[Floats, bool]: ...
def nearby_hinges(
    y: Floats,
    index: Floats,
    slack: Floats,
    starts: Ints,
    weights: Floats,
    reach: int,
    limit: float,
    truncated: bool,
    capacity: int,
    room: Floats | None = None,
) -> tuple[int, NDArray[np.intc], NDArray[np.intc], Floats, Floats, Floats]: ...
