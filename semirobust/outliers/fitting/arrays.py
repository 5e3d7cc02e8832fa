"""From a sample to the arrays of a regression, with errors that name the columns."""

from typing import NamedTuple

import numpy as np

from semirobust.base.bootstrap import has_trace
from semirobust.base.data.checks import check_rows
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Counts, Floats, Ints
from semirobust.base.options import quoted
from semirobust.outliers.fitting.extended import Instruments
from semirobust.outliers.fitting.problem import Problem
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.fitting.resistant import ResistantRegression
from semirobust.shared.absorbed import FixedEffects, absorber_of, drop_absorbed_columns
from semirobust.shared.instruments import Split, split_columns


class Arrays(NamedTuple):
    """A sample in the user's units and order."""

    endog: Floats
    exog: Floats
    weights: Floats | None = None
    instruments: Instruments | None = None
    factors: tuple[Ints, ...] = ()  # the codes of the absorbed effects
    error_sizes: Floats | float = 1.0  # as precision weights have them

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's regression."""
        return self.weights is None and self.instruments is None and not self.factors

    def problem(self) -> Problem:
        """Raises LinAlgError if the regressors are collinear."""
        if self.is_plain:
            return Regression.build(self.endog, self.exog)
        return ResistantRegression.build(*self)

    def drawn(self, counts: Counts) -> "Arrays":
        """Each row ``counts`` times. A level drawn whole twice becomes two levels."""
        if has_trace(counts):
            return self._with_trace(counts)
        rows = np.repeat(np.arange(len(counts)), counts)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        factors = []
        for codes in self.factors:
            of_level = np.zeros(codes.max() + 1, dtype=np.intp)
            of_level[codes] = counts
            drawn_whole = np.array_equal(of_level[codes], counts)
            labels = codes[rows] + len(of_level) * copy * drawn_whole
            factors.append(np.unique(labels, return_inverse=True)[1])
        weights, instruments = self.weights, self.instruments
        if weights is not None:
            weights = weights[rows]
        if instruments is not None:
            instruments = instruments._replace(excluded=instruments.excluded[rows])
        endog, exog = self.endog[rows], self.exog[rows]
        sizes = self.error_sizes
        sizes = sizes[rows] if isinstance(sizes, np.ndarray) else sizes
        return Arrays(endog, exog, weights, instruments, tuple(factors), sizes)

    def _with_trace(self, counts: Floats) -> "Arrays":
        """The rows with a trace stay only as far as a coefficient needs them."""
        if not self.is_plain:
            traced = np.where(counts < 1, counts, 1.0)
            weights = traced if self.weights is None else traced * self.weights
            return self._replace(weights=weights).drawn(np.ceil(counts).astype(np.intp))
        # Weights would change the procedure. A row that is fitted exactly does not.
        whole = Regression.build(self.endog, self.exog)
        rows = whole.span(whole.sort(counts >= 1), whole.sort(1.0 * (counts == 0)))[0]
        return self.drawn(np.maximum(counts.astype(np.intp), whole.unsort(rows)))


def instrument_split(sample: Sample) -> Split | None:
    """Which columns are endogenous, controls and excluded; None without instruments."""
    if "instruments" not in sample.designs:
        return None
    return split_columns(sample["exog"], sample["instruments"])


def read_arrays(sample: Sample, weights: Floats | None, precision: bool) -> Arrays:
    """Raises ValueError if there are too few instruments."""
    instruments = None
    if split := instrument_split(sample):
        excluded = sample["instruments"][:, split.excluded]
        own, given = sample.designs["exog"], sample.designs["instruments"]
        if given.constant is not None and own.constant is None:
            controls = sample["exog"][:, split.controls]
            ones = np.ones((sample.nobs, 1))
            if np.linalg.matrix_rank(np.hstack([controls, ones])) > len(split.controls):
                excluded = np.hstack([excluded, ones])
        if excluded.shape[1] < len(split.endogenous):
            raise ValueError(
                f"{quoted(own.names[j] for j in split.endogenous)} need at least "
                f"{len(split.endogenous)} excluded instruments; there are "
                f"{excluded.shape[1]}. Add instruments, or treat fewer regressors as "
                "endogenous."
            )
        instruments = Instruments(excluded, split.controls)
    factors = tuple(factor.codes for factor in sample.absorbed)
    sizes = 1 / np.sqrt(weights) if precision and weights is not None else 1.0
    return Arrays(sample["endog"], sample["exog"], weights, instruments, factors, sizes)


def identified_problem(
    sample: Sample, drop_absorbed: bool | None, precision: bool
) -> tuple[Arrays, Problem | None]:
    """Drop the sample's absorbed columns, and raise unless the fit of all rows exists.

    The paper's own regression needs no such look, and its problem is left unbuilt.
    """
    weights, absorber = sample.uneven_weights, absorber_of(sample)
    effects, problem = FixedEffects.of(sample, absorber), None
    rank = absorber.rank if absorber else 0
    check_rows(sample.nobs, rank + 2)
    if absorber and "instruments" not in sample.designs:
        # The fit needs the columns less their effects too, so those are found once.
        arrays = read_arrays(sample, weights, precision)
        problem = ResistantRegression.build(*arrays, absorber)
        within = problem.within[0][:, :-1] * problem.spreads[:-1]
        effects = effects._replace(residuals=lambda _: within)
    drop_absorbed_columns(sample, effects, drop_absorbed)
    if (arrays := read_arrays(sample, weights, precision)).is_plain:
        return arrays, None
    if problem is None or sample.designs["exog"].dropped:
        problem = ResistantRegression.build(*arrays, absorber)
    check_rows(problem.nobs, rank + problem.columns.shape[1])
    try:
        _ = problem.untrimmed
    except np.linalg.LinAlgError:
        raise ValueError(
            "The instruments do not identify the coefficients: some combination of the "
            "endogenous regressors is unrelated to them. Use other instruments."
        ) from None
    return arrays, problem
