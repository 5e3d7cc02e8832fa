"""What BinarySelection and KleinSpady share: one or two indices and an unknown link."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from semirobust.base.bootstrap import Refit
from semirobust.base.data.checks import outside_span
from semirobust.base.data.roles import ColumnLimit
from semirobust.base.data.sample import Sample
from semirobust.base.estimator import Estimate
from semirobust.base.model import Model
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import check_choice, check_number
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.selection import equations
from semirobust.selection.effects.functionals import (
    AveragedKernelOutcome,
    KernelOutcome,
    OutcomeFunction,
)
from semirobust.selection.index import curves, diagnostics, two_stage
from semirobust.selection.index.high_probability import HighProbabilitySet, LocalAverage
from semirobust.selection.index.normalization import (
    Normalization,
    choose_normalizer,
    refit,
)
from semirobust.selection.index.pilot import (
    Pilot,
    pilot_elongation,
    pilot_probits,
    starting_directions,
)
from semirobust.selection.index.two_stage import Equation, Prepared, Tuning

# A second stage costs time in the square of the regressors.
REGRESSOR_LIMIT = ColumnLimit(
    200,
    "{count} regressors are past the limit of 200. Merge categories, or use HeckProbit "
    "or statsmodels' Probit.",
)
_LEAST_ROWS = 30
# The options that the pilot probits set, unless they are given.
_PILOTED = ("bandwidth_scale", "elongation")


def check_tuning(**options: Any) -> dict[str, Any]:
    """The constructor's tuning options, checked."""
    check_choice("correction", options["correction"], ("paper", "extrapolate"))
    check_choice("decorrelate", options.get("decorrelate", False), (False, True))
    for name, low, high, ends in [
        ("bandwidth_scale", 0.1, 10, "[]"),
        ("elongation", 0.1, 10, "[]"),
        ("pseudo_count", 1e-3, 10, "[]"),
        ("effect_bandwidth_scale", 0.1, 10, "[]"),
        ("epsilon", 0, 0.1, "(]"),
        ("trim", 0, 0.25, "[]"),
        ("density_quantile", 0, 0.5, "[)"),
    ]:
        if name not in _PILOTED or options.get(name) is not None:
            options[name] = check_number(name, options[name], low, high, ends)
    return options


class IndexModel(Model):
    """A binary outcome whose probability is an unknown function of linear indices."""

    _likelihood_label = "Quasi-Log-Likelihood"
    _added_options: ClassVar = {"pseudo_count": 1e-3, "elongation": 1.0}
    _table_names: tuple[str, ...]
    _predictions: tuple[str, ...]

    def __init__(self, sample: Sample, normalize: list[Any], **tuning: Any) -> None:
        count = sum(len(design.names) for design in sample.designs.values())
        if count > REGRESSOR_LIMIT.most:
            raise ValueError(REGRESSOR_LIMIT.message.format(count=count))
        self._sample = sample
        equations.check_equations(sample, _LEAST_ROWS, absorbed=True)
        parts = zip(sample.designs.items(), self._continuous, normalize, strict=True)
        responses = [
            sample.response_names[r] for r in ("endog", "selection")[: len(normalize)]
        ]
        names = [
            choose_normalizer(design, continuous, name, response)
            for ((_, design), continuous, name), response in zip(
                parts, responses, strict=True
            )
        ]
        if count == len(names):
            raise ValueError(
                "There is nothing to estimate: an index's only coefficient is fixed at "
                "1. Add a regressor."
            )
        super().__init__(sample, normalize=names, **tuning)
        self.df_model = count - len(names)
        _ = self._one_sided

    @functools.cached_property
    def _one_sided(self) -> list[str]:
        """The outcome's regressors at some values of which it never varies."""
        return equations.check_separation(self._sample, lenient=True)

    @functools.cached_property
    def _continuous(self) -> list[Bools]:
        sample = self._sample
        seen = (equations.observed(sample, role)[1] for role in sample.designs)
        return [equations.continuous_columns(exog) for exog in seen]

    @functools.cached_property
    def _normalization(self) -> Normalization:
        designs, names = self._sample.designs.values(), self._options["normalize"]
        columns = (d.names.index(n) for d, n in zip(designs, names, strict=True))
        return Normalization(tuple(len(d.names) for d in designs), tuple(columns))

    @property
    def _arrays(self) -> list[Equation]:
        sample = self._sample
        return [
            Equation(sample[equations.RESPONSES[role]] == 1, sample[role], continuous)
            for role, continuous in zip(sample.designs, self._continuous, strict=True)
        ]

    @functools.cached_property
    def _piloted(self) -> tuple[Prepared, list[Pilot]]:
        sample, options = self._sample, self._options
        fields = {field.name for field in dataclasses.fields(Tuning)} - {*_PILOTED}
        tuning = Tuning(**{name: options[name] for name in fields if name in options})
        data = two_stage.prepare(self._arrays, np.ones(sample.nobs), tuning)
        pilots = pilot_probits(data, shrink=bool(self._one_sided))
        for role, scale, pilot in zip(
            sample.designs, data.standardizers, pilots[::-1], strict=True
        ):
            if pilot.separating is not None:
                along = scale.transform @ pilot.separating
                raise equations.perfect_prediction_along(sample, role, along)
        given, elongation = (options.get(name) for name in _PILOTED)
        if given is None and elongation is None and len(pilots) == 2:
            elongation = pilot_elongation(data, pilots)
        scales = tuple(given or pilot.bandwidth_scale for pilot in pilots)
        return data.with_kernels(scales, elongation or 1.0), pilots

    @property
    def _data(self) -> Prepared:
        return self._piloted[0]

    @functools.cached_property
    def _excluded(self) -> Bools | None:
        if "exog_select" not in self._sample.designs:
            return None
        return outside_span(self._sample["exog"], self._sample["exog_select"])

    @functools.cached_property
    def _second_stage(self) -> tuple[Any, Floats]:
        """The second stage's likelihood and start, from the default first start."""
        return two_stage.first_stage(self._data, starting_directions(*self._piloted))

    def _parameters(self) -> list[tuple[str, str]]:
        names, free = equations.parameter_names(self._sample), self._normalization.free
        return [name for name, kept in zip(names, free, strict=True) if kept]

    @property
    def _cov_types(self) -> tuple[str, ...]:
        return ("nonrobust", "sandwich", "cluster", "bootstrap")

    def _coefficients(self, params: Floats) -> list[Floats]:
        return self._normalization.coefficients(params)

    def _directions(self, params: Floats) -> Floats:
        return self._data.directions(self._coefficients(params))

    def _objective(self, params: Floats) -> float:
        return self._second_stage[0].value(self._directions(params))

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        data, normalization = self._data, self._normalization
        if start is None:
            stage = two_stage.second_stage(data, *self._second_stage)
        else:
            starts = starting_directions(*self._piloted), self._directions(start)
            stage = two_stage.second_stage(data, *two_stage.first_stage(data, *starts))
        params, jacobian = normalization.params(data, stage.corrected)
        report = diagnostics.describe(self._sample, data, stage, normalization)
        fit = self._sample, data, stage, normalization
        diagnostics.warn_of_doubts(report, *fit, self._continuous, self._excluded)
        diagnostics.warn_if_one_sided(report, self._sample, self._one_sided)
        objective = stage.likelihood.value(stage.corrected)
        found = Estimate(params, objective, stage.converged, report, llf=-objective)
        if stage.converged:
            slope = jacobian @ stage.maximum.tangent
            bread = np.linalg.solve(stage.maximum.hessian, slope.T)
            diagnostics.warn_if_biased(report, data, stage, slope, self.exog_names)
            found.extras["inverse_hessian"] = slope @ bread
            found.rows["influence"] = stage.scores @ bread
        return found

    def _model_covariance(self, estimate: Estimate, report: Report) -> Floats | None:
        return estimate.extras.get("inverse_hessian")

    def _influence(self, estimate: Estimate, report: Report) -> Floats | None:
        return estimate.rows.get("influence")

    def _refit(self, estimate: Estimate) -> Refit | None:
        fixed = self._arrays, self._data.tuning, self._normalization, estimate.params
        return functools.partial(refit, *fixed) if estimate.converged else None

    def _smoother(self, params: Floats, counts: Ints | None = None) -> LocalAverage:
        """The estimator of the outcome's probability; rows not drawn are left out."""
        indices, epsilon = (
            self._data.indices(self._directions(params)),
            self._options["epsilon"],
        )
        labels, weight = [e.label for e in self._arrays], self._data.weight
        if counts is not None:
            rows = np.flatnonzero(counts)
            indices, weight = indices[rows], counts[rows].astype(float)
            labels = [label[rows] for label in labels]
        width = self._options["effect_bandwidth_scale"] * weight.sum() ** -(
            0.2 + 3 * epsilon
        )
        if len(labels) == 1:
            return LocalAverage(indices[:, 0], labels[0], weight, width)
        return HighProbabilitySet(indices, labels[0], labels[1], weight, width, epsilon)

    def _outcome_function(
        self, params: Floats, counts: Ints | None = None, averaged: bool = False
    ) -> OutcomeFunction:
        data = self._data
        if averaged and len(data.designs) == 2:
            raise ValueError(
                "An average over all rows is not identified under selection, since "
                "some have an index that no surely selected row has. Use at='median'."
            )
        design = data.designs[0] if counts is None else data.designs[0][counts > 0]
        kind = AveragedKernelOutcome if averaged else KernelOutcome
        smoother, coefficients = (
            self._smoother(params, counts),
            self._coefficients(params),
        )
        return kind(smoother, data.standardizers[0], design, coefficients[0])

    def _in_params(self, gradient: Floats) -> Floats:
        """A gradient in the outcome's coefficients, as one in ``params``."""
        free = self._normalization.free
        return np.append(gradient, np.zeros(len(free) - len(gradient)))[free]

    def _table(self, params: Floats, name: str) -> curves.Table:
        """A table of probabilities, with the maps from regressors to its indices."""
        data, directions = self._data, self._directions(params)
        indices, blocks = data.indices(directions), data.likelihood.blocks
        if name == "outcome":
            used, smoother = [0], self._smoother(params)
            if isinstance(smoother, HighProbabilitySet):
                table = curves.outcome_table(smoother)
            else:
                width = smoother.bandwidth
                table = curves.kernel_table(indices, smoother.label, width, indices)
        else:
            used = [1] if name == "selection" else [0, 1]
            factor, own = data.likelihood.factors[len(used) - 1], indices[:, used]
            width = factor.optimal_bandwidth
            table = curves.kernel_table(own[factor.rows], factor.label, width, own)
        roles, scales = list(self._sample.designs), data.standardizers
        table["indices"] = [
            (roles[j], scales[j].centre, scales[j].transform @ directions[blocks[j][0]])
            for j in used
        ]
        return table

    def _predict(self, params: Floats, matrices: Matrices, **options: Any) -> Floats:
        table = functools.partial(self._table, params)
        return self._read_tables(params, matrices, table, **options)

    def _read_tables(
        self,
        params: Floats,
        matrices: Matrices,
        tables: Callable[[str], curves.Table],
        /,
        *,
        which: str = "outcome",
    ) -> Floats:
        check_choice("which", which, self._predictions)
        if which == "index":
            return matrices["exog"] @ self._coefficients(params)[0]
        if which == "selection_index":
            return matrices["exog_select"] @ self._coefficients(params)[1]
        probability: Any = 1.0
        for name in ("selection", "conditional") if which == "joint" else (which,):
            table = tables(name)
            at = [(matrices[role] - centre) @ b for role, centre, b in table["indices"]]
            if "unselected" in table:
                probability *= curves.read_outcome_table(table, at[0])
            else:
                probability *= curves.read_kernel_table(table, np.column_stack(at))
        return probability
