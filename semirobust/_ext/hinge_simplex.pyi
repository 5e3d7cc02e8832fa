import numpy as np
from numpy.typing import NDArray

from semirobust.base.numerics import Floats

def minimize_hinges(
    x: Floats,
    first: NDArray[np.intc] | None,
    second: NDArray[np.intc] | None,
    residuals: Floats,
    weights: Floats,
    linear: Floats,
    radius: float,
    horizon: float,
    tolerance: float,
    lookahead: int,
    from_vertex: bool = False,
    maxiter: int = 0,
) -> tuple[Floats, int, int]: ...
