"""The model interface of the marginaleffects package, which is optional."""

from typing import Any

import numpy as np
import pandas as pd

from semirobust.base.data.columns import to_pandas
from semirobust.base.numerics import Floats
from semirobust.base.prediction import Matrices
from semirobust.base.threads import limit_threads

try:
    import polars as pl
    from marginaleffects.classes import ModelAbstract, ModelVault
except ImportError:
    raise ImportError(
        "This needs marginaleffects: pip install 'marginaleffects<0.7' 'polars<2'"
    ) from None


class Adapter(ModelAbstract):
    """Shows marginaleffects the raw variables, and applies the formula itself.

    marginaleffects takes categories only as text, so the levels of a variable that
    enters as categories go out as text and are mapped back.
    """

    def __init__(self, results: Any, options: dict[str, Any]) -> None:
        sample = results.model._sample
        self._options, self._sample = options, sample
        # An instrument has no part in a prediction.
        self._designs = {r: sample.designs[r] for r in results.model._predictors}
        self._levels: dict[str, dict[str, Any]] = {}
        outcome = sample.response_names["endog"]
        columns = {outcome: pl.Series(sample["endog"])}
        for design in self._designs.values():
            for name in design.variables:
                columns[name] = self._column(name, design.levels(name))
        vault = ModelVault(
            coef=results.params.copy(),
            coefnames=np.array(results.model.exog_names),
            modeldata=pl.DataFrame(columns),
            variable_names=list(columns),
            formula=_formula(list(columns)),
            package="semirobust",
        )
        self.df_resid = results._df  # None makes marginaleffects use the normal
        super().__init__(results, vault)

    def _column(self, name: str, levels: list[Any] | None) -> pl.Series:
        column = self._sample.rows.variables[name]
        if pd.api.types.is_bool_dtype(column.dtype):
            return pl.Series(column.to_numpy(dtype=bool))
        if levels is None and column.dtype.kind == "f":
            return pl.Series(column.to_numpy())
        levels = levels or column.unique().tolist()
        text = {level: str(level) for level in levels}
        self._levels[name] = {shown: level for level, shown in text.items()}
        return pl.Series([text[v] for v in column], dtype=pl.Enum(list(text.values())))

    def get_vcov(self, vcov: Any = True) -> Floats | None:
        """The fit's covariance, none, or one of another type."""
        if isinstance(vcov, str):
            return np.asarray(self.model.get_robustcov_results(vcov).cov_params())
        return self.model.cov_params() if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> Floats:
        """The design matrices side by side, since marginaleffects slices the result."""
        frame = to_pandas(newdata)
        for name, levels in self._levels.items():
            frame[name] = [levels.get(str(v), v) for v in frame[name]]
        return np.hstack([design.evaluate(frame) for design in self._designs.values()])

    def get_predict(self, params: Floats, newdata: Floats) -> pl.DataFrame:
        """Predictions at any parameters."""
        ends = np.cumsum([len(design.names) for design in self._designs.values()])
        parts = dict(zip(self._designs, np.hsplit(newdata, ends[:-1]), strict=True))
        matrices = Matrices.finished(self._sample, parts)
        with limit_threads(None):
            values = self.model._predict(np.asarray(params), matrices, **self._options)
        rows = np.arange(len(values), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": values})


def _formula(names: list[str]) -> str:
    """A formula that only lists the variables, which is all that is read from it."""
    left, *right = (name if name.isidentifier() else f"`{name}`" for name in names)
    return f"{left} ~ {' + '.join(right)}"
