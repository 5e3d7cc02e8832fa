"""What MDep and MMD share: the instruments, their distances and the outcome's link."""

import functools
import itertools
from typing import Any

import numpy as np

from semirobust.base.data.checks import check_rows, outside_span
from semirobust.base.data.roles import Regressors, Response, Role
from semirobust.base.data.sample import Sample
from semirobust.base.model import Model
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice, quoted
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.iv.distances import Distances, make_distances, transform_instruments
from semirobust.iv.first_stage import STRONG_F, first_stage_f
from semirobust.iv.links import Link, parse_link


def roles(endog: Any, exog: Any, instruments: Any, intercept: bool) -> dict[str, Role]:
    """The parts of the data; without instruments the regressors serve."""
    parts: dict[str, Role] = {
        "endog": Response(endog),
        "exog": Regressors(exog, intercept=intercept),
    }
    if instruments is not None:
        parts["instruments"] = Regressors(instruments, intercept=False, prefix="z")
    return parts


def plain_link(option: str, link: Any) -> tuple[str, float] | None:
    """The user's link in the form that is saved."""
    parsed = parse_link(option, link)
    return None if parsed is None else (parsed.name, parsed.power)


class DistanceResults(Results):
    """What the results of MDep and MMD share."""

    @property
    def intercept(self) -> float:
        """The additive constant, on the scale of the outcome's link."""
        return float(self._estimate.extras["intercept"])

    @property
    def resid(self) -> Floats:
        """The residuals, on the scale of the outcome's link."""
        return self._row_values("resid")


class DistanceModel(Model):
    """A regression whose instruments enter through the distances between rows."""

    def __init__(self, sample: Sample, **options: Any) -> None:
        transforms = ("standardize", "none", "atan")
        check_choice(
            "instrument_transform", options["instrument_transform"], transforms
        )
        check_choice("method", options["method"], ("auto", "exact", "sliced"))
        super().__init__(sample, **options)
        check_rows(sample.nobs, len(self.exog_names) + 4)
        _ = self._outcome, self._distances

    @property
    def _cov_types(self) -> tuple[str, ...]:
        return ("sandwich", "nonrobust", "cluster", "bootstrap")

    def _link(self, option: str) -> Link | None:
        saved = self._options.get(option)
        return None if saved is None else Link(*saved)

    @functools.cached_property
    def _outcome(self) -> Floats:
        """The outcome on the scale of its link."""
        outcome, link = self._sample["endog"], self._link("outcome_link")
        name = self._sample.response_names["endog"]
        if link is None:
            return outcome
        if count := link.outside(outcome):
            low, high = link.domain
            raise ValueError(
                f"outcome_link={link} needs {name!r} between {low:g} and {high:g}, "
                f"ends excluded, but {count} rows are not. Rescale it, or use "
                "index_link, which leaves the outcome as it is."
            )
        return link(outcome)

    def _to_outcome_scale(self, values: Floats) -> Floats:
        link = self._link("outcome_link")
        return values if link is None else link.inverse(values)

    def _without_constant(self, role: str) -> tuple[list[str], Floats]:
        design, matrix = self._sample.designs[role], self._sample[role]
        if design.constant is None:
            return list(design.names), matrix
        names = [n for j, n in enumerate(design.names) if j != design.constant]
        return names, np.delete(matrix, design.constant, axis=1)

    @property
    def _instruments(self) -> tuple[list[str], Floats]:
        given = "instruments" in self._sample.designs
        return self._without_constant("instruments" if given else "exog")

    @functools.cached_property
    def _distances(self) -> Distances:
        names, instruments = self._instruments
        if not names:
            raise ValueError("The model needs a regressor besides the intercept.")
        points = transform_instruments(
            instruments, self._options["instrument_transform"]
        )
        return make_distances(points, self._options["method"])

    @functools.cached_property
    def _endogenous(self) -> list[str]:
        """The regressors that are not linear in the instruments."""
        names, regressors = self._without_constant("exog")
        outside = outside_span(self._instruments[1], regressors)
        return list(itertools.compress(names, outside))

    @property
    def _advice(self) -> str:
        """What is most likely to help where the instruments seem weak."""
        transform = self._options["instrument_transform"]
        if transform == "none":
            return "Try instrument_transform='standardize': large units swamp small."
        names, instruments = self._instruments
        reach = np.abs(self._distances.points).max(axis=0)
        for column in np.flatnonzero(reach > 10):
            if len(np.unique(instruments[:, column])) > 2:
                return (
                    f"{names[column]!r} has outliers: try instrument_transform='atan'."
                )
        return "Find stronger instruments, or use fewer controls, which dilute them."

    def _describe_first_stage(self, report: Report) -> None:
        """Say so if the estimate cannot rest on linear excluded instruments."""
        names, regressors = self._without_constant("exog")
        inside = np.isin(names, self._endogenous)
        statistic = first_stage_f(
            regressors[:, inside], regressors[:, ~inside], self._instruments[1]
        )
        if statistic is not None:
            report.fact("First-stage F", f"{statistic:.1f}")
        if statistic is None or statistic < STRONG_F:
            report.note(
                "No excluded instrument is clearly correlated with the endogenous "
                "regressors. The estimate rests on nonlinear dependence, perhaps on "
                "the exogenous regressors alone, and so on the equation's exact form."
            )

    def _start_report(self) -> Report:
        report, names = Report(), self._instruments[0]
        report.fact("Method", self._distances.label)
        report.fact("Instrument transform", self._options["instrument_transform"])
        for option in ("outcome_link", "index_link"):
            if (link := self._link(option)) is not None:
                report.fact(option.replace("_", " ").capitalize(), link)
        report.note(f"Endogenous: {quoted(self._endogenous, 12) or 'none'}.")
        report.note(f"Instruments: {quoted(names, 12)}.")
        if self._endogenous:
            self._describe_first_stage(report)
        return report
