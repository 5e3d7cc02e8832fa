"""The effects on the observed outcome, and the moves of the design behind them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semirobust.base.data.columns import factorize
from semirobust.base.data.formula.design import Design
from semirobust.base.data.sample import Sample
from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats, Ints
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.panel.effects import (
    Effect,
    Position,
    average_change,
    average_derivative,
)
from semirobust.panel.pairs import Pairs
from semirobust.panel.units import effects_hiding
from semirobust.shared.absorbed import check_hidden_in_part, describe_hidden, is_hidden
from semirobust.shared.effects.points import Variables
from semirobust.shared.effects.target import Estimated, Sensitivity, Target

# The extrapolated part of an effect is warned of above this share, if it also exceeds
# the standard error.
_MUCH_EXTRAPOLATED = 0.25


class Move(NamedTuple):
    """A change in the design's columns.

    For a derivative ``end`` is the direction, in one row or in each. A discrete change
    goes from ``start`` to ``end``, both measured from the row's own design, and
    ``groups`` codes the rows' own levels.
    """

    name: str
    end: Floats
    start: Floats | None = None
    groups: Ints | None = None


def _columns_by_term(design: Design) -> list[list[int]]:
    return [
        [j for j, own in enumerate(design.terms) if own == term]
        for term in dict.fromkeys(design.terms)
    ]


def _are_dummies(columns: Floats) -> bool:
    """Whether columns mark the levels of one category, against a base of all zeros."""
    sums = columns.sum(axis=1)
    return bool(np.isin(columns, (0, 1)).all() and sums.max() == 1 and sums.min() == 0)


def spread_variables(design: Design) -> list[str]:
    """The variables that enter several terms, or several columns of numbers."""
    uses: Counter[str] = Counter()
    for first, *others in _columns_by_term(design):
        curved = bool(others) and not design.is_categorical(first)
        uses.update(dict.fromkeys(design.variables_of(first), 1 + curved))
    return [name for name in design.variables if uses[name] > 1]


def moves(sample: Sample, dummy: bool, by_variable: bool) -> Iterator[Move]:
    """A move for each column that stands alone, then for each other variable."""
    design, matrix = sample.designs["exog"], sample["exog"]
    terms = _columns_by_term(design)
    whole = set(spread_variables(design) if by_variable else ())
    for term in terms if dummy and by_variable else ():
        discrete = (
            design.is_categorical(term[0]) or len(np.unique(matrix[:, term[0]])) == 2
        )
        if discrete and not _are_dummies(matrix[:, term]):
            whole.update(design.variables_of(term[0]))
    tied = [term for term in terms if whole.intersection(design.variables_of(term[0]))]
    for term in terms:
        if term not in tied:
            yield from _column_moves(design, matrix, term, dummy)
    if names := {name for term in tied for name in design.variables_of(term[0])}:
        yield from _variable_moves(sample, names, dummy)


def _column_moves(
    design: Design, matrix: Floats, term: list[int], dummy: bool
) -> Iterator[Move]:
    identity = np.eye(len(design.names))
    if not (dummy and _are_dummies(matrix[:, term])):
        yield from (Move(design.names[j], identity[j]) for j in term)
        return
    to_base = np.zeros(matrix.shape)
    to_base[:, term] = -matrix[:, term]
    levels = (matrix[:, term] @ np.arange(1, len(term) + 1)).astype(np.intp)
    for j in term:
        yield Move(design.names[j], to_base + identity[j], to_base, levels)


def _variable_moves(sample: Sample, names: set[str], dummy: bool) -> Iterator[Move]:
    variables, matrix = Variables(sample), sample["exog"]
    variables.levels = {k: v for k, v in variables.levels.items() if k in names}
    contrasts = variables.overall(dummy)
    rows = variables.rows
    for name, levels in variables.levels.items():
        for _ in range(1 if levels is None else len(levels) - 1):
            contrast = next(contrasts)
            # A row that lacks a variable, as np.where allows, is left where it is.
            start, end = np.zeros((2, *matrix.shape))
            start[rows], end[rows] = np.split(contrast.points, 2) - matrix[rows]
            if dummy and levels is not None:
                own = factorize(sample.rows.variables[name])[0] + 1
                yield Move(contrast.name, end, start, own)
                continue
            # The multipliers are each row's share of the weight, over its step.
            shares = variables.weights / len(variables.weights)
            per_step = np.zeros(len(matrix))
            per_step[rows] = np.split(contrast.multipliers, 2)[1] / shares
            yield Move(contrast.name, (end - start) * per_step[:, None])


class PanelEffects(MarginalEffects):
    """Average effects on the observed outcome of a censored panel.

    Attributes
    ----------
    bounds : ndarray
        The least and the most that each effect can be, at the estimated coefficients,
        however far beyond their limits the censored rows lie. For a derivative both
        are the effect itself.
    """

    bounds: Floats


class PanelTarget(Target):
    """The observed outcome, averaged over the rows."""

    title = "Average Marginal Effects"

    def __init__(self, results: Results, pairs: Pairs, by_variable: bool) -> None:
        self._results, self._pairs, self._by_variable = results, pairs, by_variable

    def refusal(self, at: str) -> str | None:
        if self._pairs.truncated:
            return (
                "A truncated sample does not show how many rows were cut off, so the "
                "effect on the observed outcome is not identified. The coefficients "
                "are the effects on the latent outcome."
            )
        if at != "overall":
            return (
                f"An effect at the {at} depends on the fixed effects, which are not "
                "estimated. Use at='overall'."
            )
        return None

    def effects(self, at: str, dummy: bool, report: Report) -> Iterator[Estimated]:
        """Those that the unit effects do not hide, with their influence by unit."""
        model, params, pairs = self._results.model, self._results.params, self._pairs
        sample, fitted = model._sample.as_written(), model._sample.designs["exog"]
        design, units = sample.designs["exog"], sample.rows.labels["groups"].codes
        down, up = pairs.sample_room()
        position = Position(down, up, pairs.unit_weights[units])
        report.fact("Dep. Variable", model.endog_names)
        report.fact("Share uncensored", f"{position.mean(position.free):.1%}")
        # A term that reads other rows, as a lag does, has no value at a moved point.
        by_variable = self._by_variable and design.rowwise
        if not by_variable and (spread := spread_variables(design)):
            report.flag("split_variable", names=quoted(spread))
        kept, hidden, count = fitted.kept, [], 0
        hiding = {}
        for move in moves(sample, dummy, by_variable):
            count += 1
            if is_hidden(move.end - (0 if move.start is None else move.start), fitted):
                hidden.append(move.name)
                continue
            if move.start is None or move.groups is None:
                effect = average_derivative(position, move.end[..., kept], params)
            else:
                start, end = move.start[:, kept], move.end[:, kept]
                effect = average_change(position, start, end, move.groups, params)
            by_unit = np.bincount(units, effect.influence).astype(float)
            total = Sensitivity(effect.value, effect.gradient, by_unit)
            source = effect._replace(influence=by_unit)
            moved = move.name, move.name.partition("[")[0]  # a column, or a level
            if move.name not in design.names and moved[1] in design.variables:
                hiding[moved[1]] = effects_hiding(sample, moved[1])
            yield Estimated(move.name, total, source=source, moved=moved)
        describe_hidden(hidden, count, report)
        check_hidden_in_part(sample, hiding, report)

    def in_draws(self, found: Sequence[Estimated]) -> Floats:
        """Each draw's effects less the estimate's, to first order.

        The gradients grow with the draw's uncensored share, which makes this exact for
        a coefficient times that share.
        """
        pairs, draws = self._pairs, self._results._covariance.draws
        assert draws is not None
        gradients = np.array([effect.sum.gradient for effect in found])
        influence = np.column_stack([effect.source.influence for effect in found])
        rows = pairs.unit_weights * pairs.lengths
        free = pairs.unit_weights * np.bincount(pairs.unit, pairs.free)
        changes = []
        for counts, drawn in draws.replay():
            moved = gradients @ (drawn - self._results.params)
            total = moved * (counts @ free) / free.sum() + counts @ influence
            changes.append(total * rows.sum() / (counts @ rows))
        return np.array(changes)

    def table(
        self, found: list[Estimated], cov: Floats, report: Report, df: float | None
    ) -> PanelEffects:
        effects: dict[str, Effect] = {effect.name: effect.source for effect in found}
        report.note("Each effect is on the observed outcome, averaged over the rows.")
        values = np.array([effect.value for effect in effects.values()])
        table = PanelEffects(
            list(effects), values, cov, title=self.title, report=report, df=df
        )
        table.bounds = np.array([effect.bounds for effect in effects.values()])
        _describe_extrapolation(report, effects, table.margeff_se)
        return table


def _describe_extrapolation(
    report: Report, effects: dict[str, Effect], errors: Floats
) -> None:
    """Say what discrete changes assume, and whether much of one rests on that."""
    if not any(effect.extrapolated for effect in effects.values()):
        return
    report.note(
        "Dummies and categories change from their base level. How far that brings "
        "censored rows out is extrapolated, by a normal tail; the attribute bounds "
        "has the range of each effect without that assumption."
    )
    shares = {
        name: abs(effect.extrapolated) / max(abs(effect.value), np.finfo(float).tiny)
        for (name, effect), error in zip(effects.items(), errors, strict=True)
        if not abs(effect.extrapolated) <= error
    }
    spans = [
        "{!r} ({:.4g} to {:.4g})".format(name, *effects[name].bounds)
        for name, share in shares.items()
        if share > _MUCH_EXTRAPOLATED
    ]
    report.check(
        "extrapolated_effect",
        max(shares.values(), default=0.0),
        above=_MUCH_EXTRAPOLATED,
        spans=", ".join(spans[:5]),
    )
