from semirobust.base.numerics import Floats, Ints

LANES: int
CELLS: int

def euclidean_sums(
    coordinates: Floats, values: Floats, lower: Ints, upper: Ints, n_threads: int
) -> Floats: ...
def line_sums(
    points: Floats,
    ranks: Ints,
    size: int,
    values: Floats,
    lower: Ints,
    upper: Ints,
    n_threads: int,
) -> Floats: ...
def sliced_sums(
    points: Floats,
    directions: Floats,
    edges: Floats,
    values: Floats,
    lower: Ints,
    upper: Ints,
    n_threads: int,
) -> Floats: ...
def table_sums(
    table: Floats, codes: Ints, values: Floats, lower: Ints, upper: Ints
) -> Floats: ...

class SignedSums:
    def __init__(
        self,
        points: Floats,
        weights: Floats,
        offsets: Floats,
        order: Ints,
        sums: Floats,
        budget: float,
    ) -> None: ...
    def move(self, u: Floats) -> bool: ...

def ranked_gap(ordered: Floats, rank: int) -> float: ...
