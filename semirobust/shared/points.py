"""The values of the user's variables between which an effect is taken."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.data.columns import factorize, is_numeric
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted, suggestion


class Contrast(NamedTuple):
    """Σ multiplier × P(outcome | point), over rows of the outcome's design matrix."""

    name: str
    points: Floats
    multipliers: Floats
    remark: str = ""


def shown(value: Any) -> str:
    """A variable's value for a table."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Variables:
    """The variables behind the outcome equation, before any formula transform."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._design = sample, sample.designs["exog"]
        if mixed := [k for k, f in self._design.factors.items() if not f.rowwise]:
            raise ValueError(
                f"{quoted(mixed)} depends on the other rows, so it has no value at a "
                "chosen point. Use center() or standardize() in the formula."
            )
        self.frame = sample.rows.variables[self._design.variables]
        self.levels = {name: self._levels(name) for name in self.frame}
        self.typical = {name: self._typical(name) for name in self.frame}

    def _levels(self, name: str) -> list[Any] | None:
        """The values of a categorical or two-valued variable; None for a number."""
        column, declared = self.frame[name], self._design.levels(name)
        if declared is not None and column.isin(declared).all():
            return declared
        if not is_numeric(column):
            return factorize(column)[1].tolist()
        ends = [float(column.min()), float(column.max())]
        return ends if column.isin(ends).all() else None

    def _typical(self, name: str) -> Any:
        column, levels = self.frame[name], self.levels[name]
        if levels is None:
            return float(column.median())
        counts = column.value_counts().to_dict()
        return max(levels, key=counts.__getitem__)

    def check(self, values: Any, argument: str) -> dict[str, Any]:
        """A user's point as a dict of single values of known variables."""
        if not isinstance(values, Mapping | pd.Series):
            example = next(iter(self.typical))
            raise TypeError(f"{argument} must be a dict such as {{{example!r}: 1}}.")
        for name, value in values.items():
            if name not in self.typical:
                raise ValueError(
                    f"{name!r} is not a variable of the outcome equation."
                    f"{suggestion(name, self.typical)} Use {quoted(self.typical)}."
                )
            if np.ndim(value) or pd.isna(value):
                raise ValueError(f"{argument} must give one value for {name!r}.")
        return dict(values)

    def matrix(self, changes: list[dict[str, Any]]) -> Floats:
        """Design rows, each at the typical values but for some changes."""
        points = [self.typical | change for change in changes]
        return self._evaluate(pd.DataFrame(points))

    def _evaluate(self, frame: pd.DataFrame) -> Floats:
        matrix = self._design.evaluate(frame)
        if (undefined := np.isnan(matrix).any(axis=1)).any():
            point = frame[undefined].iloc[0].to_dict()
            raise ValueError(f"The formula is not defined at {point}.")
        return matrix

    def _changes(self) -> Iterator[tuple[str, str, Any, Any]]:
        """(label, variable, from, to) for each effect; no values for a number."""
        for name, levels in self.levels.items():
            if levels is None:
                yield name, name, None, None
                continue
            for level in levels[1:]:
                label = name if levels == [0, 1] else f"{name}[{shown(level)}]"
                yield label, name, levels[0], level

    def _quartiles(self, name: str) -> tuple[float, float]:
        """The quartiles; if they tie, that value and the median of those beyond it."""
        values = self.frame[name].to_numpy()
        low, high = np.quantile(values, [0.25, 0.75], method="inverted_cdf")
        if low == high and (values > high).any():
            high = np.quantile(values[values > high], 0.5, method="inverted_cdf")
        elif low == high:
            low = -np.quantile(-values[values < low], 0.5, method="inverted_cdf")
        return float(low), float(high)

    def at_median(self) -> Iterator[Contrast]:
        """Each variable's change, with the others at their typical values."""
        for label, name, low, high in self._changes():
            size, per = 1.0, ""
            if low is None:
                low, high = self._quartiles(name)
                size, per = high - low, ", per unit"
            points = self.matrix([{name: low}, {name: high}])
            remark = f"{name} from {shown(low)} to {shown(high)}{per}"
            yield Contrast(label, points, np.array([-1, 1]) / size, remark)

    def overall(self) -> Iterator[Contrast]:
        """Each variable's change or derivative, averaged over the rows."""
        nobs = len(self.frame)
        for label, name, low, high in self._changes():
            if low is None:
                points, size, remark = self._derivative(name)
            else:
                points, size = self._moved(name, low, high), np.ones(nobs)
                remark = f"{name} from {shown(low)} to {shown(high)}"
            yield Contrast(label, points, np.append(-1 / size, 1 / size) / nobs, remark)

    def _moved(self, name: str, *values: Any) -> Floats:
        frames = (self.frame.assign(**{name: value}) for value in values)
        return np.vstack([self._evaluate(frame) for frame in frames])

    def _derivative(self, name: str) -> tuple[Floats, Floats, str]:
        """A narrow central difference; a wide one if the formula has a jump."""
        values, spread = self.frame[name].to_numpy(), np.diff(self._quartiles(name))[0]

        def difference(share: float) -> tuple[Floats, Floats]:
            low = np.maximum(values - share * spread, values.min())
            high = np.minimum(values + share * spread, values.max())
            high = np.maximum(high, np.nextafter(low, np.inf))
            return self._moved(name, low, high), high - low

        narrow, wide = difference(1e-4), difference(0.25)
        steep, usual = (
            np.abs(np.subtract(*np.split(points, 2)) / size[:, None]).max(axis=0)
            for points, size in (narrow, wide)
        )
        if ((steep > 20 * usual) | (steep < usual / 20)).any():
            return *wide, f"{name} over a range of {0.5 * spread:.4g}, per unit"
        return *narrow, ""
