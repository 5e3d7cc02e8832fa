"""New data for ``predict``."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semirobust.base.data.columns import is_labelled
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted


class Matrices(Mapping[str, Floats]):
    """Design matrices by role, each built only if a prediction asks for it.

    ``data`` serves every role, unless ``options`` has an entry under the role's
    name, which is taken out of it. With no data these are the rows fitted. Without
    ``transform`` the data are finished matrices.
    """

    def __init__(
        self, sample: Sample, data: Any, transform: bool, options: dict[str, Any]
    ) -> None:
        self._sample, self._transform = sample, transform
        given = {role: options.pop(role, None) for role in sample.designs}
        given["exog"] = data
        self._given = {role: d for role, d in given.items() if d is not None}
        self._built: dict[str, Floats] = {}
        self._index: pd.Index | None = None

    @classmethod
    def finished(cls, sample: Sample, matrices: Mapping[str, Floats]) -> "Matrices":
        """New data that are already a design matrix for each role."""
        return cls(sample, matrices.get("exog"), False, dict(matrices))

    @property
    def is_new(self) -> bool:
        """False if these are the rows the model was fitted on."""
        return bool(self._given)

    @property
    def roles_read(self) -> list[str]:
        """The roles whose new data a prediction has asked for."""
        return list(self._built)

    def __iter__(self) -> Iterator[str]:
        return iter(self._sample.designs)

    def __len__(self) -> int:
        return len(self._sample.designs)

    def __getitem__(self, role: str) -> Floats:
        if not self.is_new:
            return self._sample[role]
        if role not in self._built:
            self._built[role] = self._build(role)
        return self._built[role]

    def _build(self, role: str) -> Floats:
        design = self._sample.designs[role]
        data = self._given.get(role, self._given.get("exog"))
        named = (
            is_labelled(data) or isinstance(data, dict) or hasattr(data, "to_pandas")
        )
        if data is None or not (role in self._given or (named and self._transform)):
            raise ValueError(f"This prediction also needs new data as {role}=.")
        if self._transform:
            frame = design.frame(data)
            self._index = frame.index if named else None
            return design.evaluate(frame)
        self._index = data.index if isinstance(data, pd.DataFrame) else None
        matrix = np.array(data, dtype=float, order="C", ndmin=1)
        if matrix.ndim == 1:
            matrix = matrix[:, None] if len(design.names) == 1 else matrix[None, :]
        if matrix.shape[1:] != (len(design.names),):
            raise ValueError(f"{role} must have the columns {quoted(design.names)}.")
        return matrix

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows, if they have any; known once a matrix is built."""
        if not self.is_new and self._sample.labelled:
            return self._sample.index
        return self._index

    def label(self, values: Floats) -> Any:
        """Predictions as a Series on the data's index, if the data had one."""
        return values if self.index is None else pd.Series(values, self.index)
