from semirobust.base.numerics import Floats, Ints

def running_norms(
    residuals: Floats, order: Ints, features: Floats, shares: Floats
) -> tuple[float, Floats]: ...
def mid_sums(
    residuals: Floats,
    order: Ints,
    features: Floats,
    width: int,
    shares: Floats,
    tie: float,
) -> tuple[Floats, Floats]: ...
