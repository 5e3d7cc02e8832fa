"""The absorbed effects of the rows of new data."""

from typing import Any

import numpy as np
import pandas as pd

from semirobust.base.data.columns import as_frame, find_column, normalize
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted


def effects_of(data: Any, name: str, levels: pd.Index, values: Floats) -> Floats:
    """One factor's effect in each row of a table; NaN where its label is missing."""
    frame, columns = as_frame(data), []
    for part in name.split(":") if levels.nlevels > 1 else [name]:
        bare = part[2:-1] if part.startswith("C(") else part
        if (column := find_column(frame, bare)) is None:
            raise ValueError(
                f"The prediction includes the effects of {part!r}, so the data need a "
                "column of that name. To leave the effects out, pass effects=False."
            )
        columns.append(normalize(column))
    labels = pd.MultiIndex.from_arrays(columns) if columns[1:] else pd.Index(columns[0])
    places = levels.get_indexer(labels)
    complete = ~np.any([column.isna() for column in columns], axis=0)
    if (unseen := complete & (places < 0)).any():
        raise ValueError(
            f"{name!r} has levels that were not fitted, and so have no effect: "
            f"{quoted(labels[unseen].unique())}. Drop those rows, or pass "
            "effects=False."
        )
    return np.where(complete, values[places], np.nan)
