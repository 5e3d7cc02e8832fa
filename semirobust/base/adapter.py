"""The model interface of the marginaleffects package, which is optional."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from semirobust.base.data.columns import to_pandas
from semirobust.base.data.sample import WEIGHTS, Sample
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

    Levels that are numbers stay numbers, since polars would read a number given for
    a text level as its position. Other levels go out as text, and are mapped back.
    """

    def __init__(self, results: Any, options: dict[str, Any]) -> None:
        sample: Sample = results.model._sample
        self._options, self._sample = options, sample
        self._levels: dict[str, dict[str, Any]] = {}
        fitted = Matrices.finished(
            sample, {role: sample[role] for role in sample.designs}
        )
        with limit_threads(None):
            rows = ~np.isnan(results._predict(results.params, fitted, **options))
        self._designs = {role: sample.designs[role] for role in fitted.roles_read}
        needed = {name for d in self._designs.values() for name in d.variables}
        frame, outcome = sample.rows.variables[rows], sample.response_names["endog"]

        columns, coded = {outcome: pl.Series(sample["endog"][rows])}, []
        for role in results.model._predictors:  # an instrument is not one
            for name in (design := sample.designs[role]).variables:
                if name in needed or not frame[name].hasnans:
                    levels = design.levels(name)
                    columns[name] = self._column(frame[name], levels)
                    coded += (
                        [name] if levels and columns[name].dtype.is_numeric() else []
                    )
        names, weights = list(columns), {}
        if sample.weights is not None:
            weights[sample.response_names[WEIGHTS]] = pl.Series(sample.weights[rows])
        vault = ModelVault(
            coef=results.params.copy(),
            coefnames=np.array(results.model.exog_names),
            modeldata=pl.DataFrame(weights | columns),
            variable_names=names,
            formula=_formula(names),
            package="semirobust",
        )
        self.df_resid = results._df  # None makes marginaleffects use the normal
        super().__init__(results, vault)
        for name in coded:
            self.set_variable_type(name, "character")
        # New rows are dropped if they lack a variable of this formula. A prediction
        # needs neither the outcome nor a variable that rows fitted could do without.
        required = [n for n in names[1:] if n in needed and not frame[n].hasnans]
        vault.formula = _formula(["_no_outcome", *required])

    def _column(self, column: pd.Series, levels: list[Any] | None) -> pl.Series:
        if pd.api.types.is_bool_dtype(column.dtype) and not column.hasnans:
            return pl.Series(column.to_numpy(dtype=bool))
        if levels is None and column.dtype.kind in "fb":
            return pl.Series(column.to_numpy(dtype=float, na_value=np.nan))
        levels = levels or column.dropna().unique().tolist()
        if all(isinstance(level, numbers.Real) for level in levels):
            whole = not column.hasnans and all(isinstance(v, int) for v in levels)
            return pl.Series(column.to_numpy(dtype=int if whole else float))
        text = {level: str(level) for level in levels}
        self._levels[column.name] = {shown: level for level, shown in text.items()}
        shown = [text.get(value) for value in column]
        return pl.Series(shown, dtype=pl.Enum(list(text.values())))

    def get_vcov(self, vcov: Any = True) -> Floats | None:
        """The fit's covariance, none, or one of another type."""
        if isinstance(vcov, str):
            return np.asarray(self.model.get_robustcov_results(vcov).cov_params())
        return self.model._covariance.matrix.copy() if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> Floats:
        """The design matrices side by side, since marginaleffects slices the result."""
        frame = to_pandas(newdata)
        for name, levels in self._levels.items():
            if name in frame:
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
    return f"{left} ~ {' + '.join(right) or 1}"
