"""The estimators: a start, then rounds of removing outliers and refitting."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.outliers import starts
from semirobust.outliers.expansions import Expansion, cutoff_of
from semirobust.outliers.extended import Arrays, ExtendedRegression
from semirobust.outliers.problem import Problem, Stage
from semirobust.outliers.regression import Regression, smallest, sorting_order
from semirobust.outliers.search import trimmed_search

_MOST_STEPS = 1000  # a fixed point takes about ten
# The rows of one level can take turns at being removed. After this many returns a
# row stays out, which ends such cycles.
_MOST_RETURNS = 2
# With several factors, the resistant start takes out all but the largest by least
# squares. Each round does so without the outliers that the last one found.
_START_ROUNDS = 3
_QUIET_SECONDS = 1.0  # before a simulation shows its progress
_expansion = functools.lru_cache(maxsize=64)(Expansion)


@dataclass(frozen=True)
class Procedure:
    """Everything that defines an estimator. LTS is the LTS start and no steps."""

    initial: str  # "ols", "lts", "split" or "given"
    retained: float  # the share of rows that the start keeps
    cutoff: float
    steps: int | None
    n_starts: int = 0
    seed: int = 0
    small_sample: bool = False  # whether to correct the scale of an LTS start
    given: tuple[float, ...] = ()  # the user's starting coefficients
    given_scale: float | None = None
    maxiter: int = _MOST_STEPS

    @property
    def theory_steps(self) -> int | None:
        """The steps that inference assumes.

        A given start has no known distribution, but a fixed point forgets its start.
        """
        return None if self.initial == "given" else self.steps

    @property
    def trims(self) -> bool:
        """False if this is least squares on all rows."""
        return math.isfinite(self.cutoff) or (self.steps == 0 and self.retained < 1)

    def expansion(self, probe: float = np.inf) -> Expansion:
        return _expansion(self.retained, self.cutoff, self.theory_steps, probe)

    def variance_factors(self) -> tuple[float, float]:
        """The v of the start and of the estimate: their variance over that of OLS."""
        start = _expansion(self.retained, np.inf, 0).coefficient_variance()
        return start, self.expansion().coefficient_variance()

    def fit(self, problem: Problem, start: Floats | None = None) -> "Fit":
        """Run the procedure; ``start`` is one more start for an LTS search."""
        h = starts.rows_retained(self.retained, problem.nobs, problem.width)
        if h == problem.nobs:
            return self.resume(problem, np.ones(problem.nobs, dtype=bool))
        rng = np.random.default_rng(self.seed)
        if isinstance(problem, ExtendedRegression):
            return self._iterate(problem, self._resistant_stage(problem, rng), True)
        assert isinstance(problem, Regression)
        start = None if start is None else problem.coef(start)
        coef, converged = trimmed_search(
            problem, h, self.n_starts, rng, start, self.maxiter
        )
        return self._iterate(problem, trimmed_stage(problem, coef, h), converged)

    def resume(self, problem: Problem, kept: Bools) -> "Fit":
        """Run the procedure from the rows that its start keeps."""
        cutoff = cutoff_of(kept.mean())
        if isinstance(problem, ExtendedRegression) and self.retained < 1:
            cutoff = self.cutoff
        return self._iterate(
            problem, problem.refit(kept, np.zeros(len(kept)), cutoff), True
        )

    def _resistant_stage(
        self, problem: ExtendedRegression, rng: np.random.Generator
    ) -> Stage:
        """The fit of the rows that lie within the cut-off of an LTS start."""

        def search(regression: Regression, h: int) -> Floats:
            return trimmed_search(regression, h, self.n_starts, rng)[0]

        several = problem.absorber is not None and len(problem.absorber.codes) > 1
        stage = starts.opening_stage(problem, problem.untrimmed)
        for _ in range(_START_ROUNDS if several else 1):
            sizes = abs(
                starts.resistant_residuals(problem, stage, self.retained, search)
            )
            stage = problem.refit(sizes <= self.cutoff, sizes, self.cutoff)
        return stage

    def _first_residuals(self, problem: Problem, first: Stage) -> Floats:
        if self.initial == "given":
            return starts.given_residuals(
                problem, np.array(self.given), self.given_scale
            )
        if self.initial == "split":
            assert isinstance(problem, Regression)
            return _split_residuals(problem)
        return problem.standardize(first)

    def _iterate(self, problem: Problem, first: Stage, converged: bool) -> "Fit":
        plain = isinstance(problem, Regression)
        if self.small_sample and plain and first.scale:
            h = int(np.count_nonzero(first.kept))
            factor = starts.small_sample_factor(problem.nobs, problem.width, h)
            first = replace(first, scale=first.scale * factor)
        stages, judged = [first], self._first_residuals(problem, first)
        within, returns, done = first.kept, np.zeros(problem.nobs, dtype=np.int8), 0
        for done in range(1, 1 + (self.maxiter if self.steps is None else self.steps)):
            if done > 1:
                judged = problem.standardize(stages[-1])
            sizes = np.abs(judged)
            before, within = within, sizes <= self.cutoff
            if not plain:
                within &= before | (returns < _MOST_RETURNS)
                returns += within & ~before
            stages.append(problem.refit(within, sizes, self.cutoff))
            if self.theory_steps is None:
                del stages[1:-2]  # nothing depends on the way to a fixed point
            if done > 1 and np.array_equal(stages[-1].kept, stages[-2].kept):
                break
        else:
            converged = converged and self.steps is not None
        restored = stages[-1].kept & ~within
        return Fit(self, problem, stages, done, judged, restored, converged)

    def resample(self, arrays: Arrays, start: Floats, counts: Ints) -> Floats | None:
        """A bootstrap draw: the whole search for outliers, on the rows drawn."""
        drawn = arrays.drawn(counts.astype(np.intp))
        if len(drawn.endog) <= len(start):
            return None
        try:
            return self.fit(drawn.problem(), start).params
        except np.linalg.LinAlgError:
            return None


@dataclass(frozen=True)
class Fit:
    """A procedure's path through one sample. Rows are in the problem's order."""

    procedure: Procedure
    problem: Problem
    stages: list[Stage]  # on the way to a fixed point, the first and the last two
    n_steps: int
    judged: Floats  # the standardised residuals that chose the last stage's rows
    restored: Bools  # beyond the cut-off, but kept to identify a coefficient
    converged: bool

    @property
    def last(self) -> Stage:
        return self.stages[-1]

    @property
    def params(self) -> Floats:
        return self.problem.params(self.last.coef)

    def standardized(self) -> Floats:
        return self.problem.standardize(self.last)

    def rerun(self, **changes: Any) -> "Fit":
        """The same start, followed by another cut-off or number of steps."""
        procedure = replace(self.procedure, **changes)
        return procedure.resume(self.problem, self.stages[0].kept)

    def untrimmed(self) -> "Fit":
        """Least squares, or 2SLS, on all rows."""
        return Procedure("ols", 1.0, math.inf, 0).fit(self.problem)

    def simulate(self, reps: int, rng: np.random.Generator) -> Iterator["Fit"]:
        """The procedure on these regressors, with β = 0 and standard normal errors.

        Every procedure is equivariant, so no other β or σ would give different
        standardised residuals or t statistics. A given start cannot be run again, so
        the fixed point from OLS stands in for it.
        """
        procedure = self.procedure
        if procedure.initial == "given":
            procedure = Procedure("ols", 1.0, procedure.cutoff, None)
        draws = self.problem.with_normal_outcomes(reps, rng)
        with tqdm(
            draws, "Simulation", reps, leave=False, delay=_QUIET_SECONDS
        ) as shown:
            yield from map(procedure.fit, shown)


def trimmed_stage(regression: Regression, coef: Floats, h: int) -> Stage:
    """The search's fit to full precision. An exact fit keeps every row on its plane."""
    cutoff = cutoff_of(h / regression.nobs)
    for _ in range(len(coef) + 1):
        sizes = np.abs(regression.resid(coef))
        stage = regression.refit(smallest(sizes, h), sizes, cutoff)
        if not stage.scale:
            return replace(stage, kept=regression.standardize(stage) == 0)
        # Rows added for a coefficient that had none are fitted exactly, and so
        # displace others in the next round.
        if np.count_nonzero(stage.kept) == h:
            break
        coef = stage.coef
    return stage


def _split_residuals(regression: Regression) -> Floats:
    """Each half's residuals, standardised by least squares on the other half.

    Rows sorted by the regressors are dealt out in the pattern ABBA, so both halves
    hold every level of a factor and the whole range of a trend.
    """
    nobs = regression.nobs
    columns = map(regression.sort, regression.exog.T)
    first = np.empty(nobs, dtype=bool)
    first[sorting_order([*columns, np.arange(nobs)], nobs)] = np.isin(
        np.arange(nobs) % 4, (0, 3)
    )
    judged = np.empty(nobs)
    for half in (first, ~first):
        other = regression.refit(~half, np.zeros(nobs), np.inf)
        judged[half] = regression.standardize(other)[half]
    return judged
