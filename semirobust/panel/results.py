"""The results of a trimmed panel estimator."""

from typing import Any

import numpy as np

from semirobust.base.data.design import Design
from semirobust.base.estimator import Estimator
from semirobust.base.exceptions import SpecificationWarning
from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice, check_integer, quoted
from semirobust.base.plotting import figure_and_axes
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.base.threads import limit_threads
from semirobust.panel.pairs import Pairs


class PairedEstimator(Estimator):
    """What the results may ask of a panel model, beyond what every model gives."""

    @property
    def _pairs(self) -> Pairs:
        raise NotImplementedError

    def _standard(self, params: Floats) -> Floats:
        """Coefficients in the coordinates of the pairs."""
        raise NotImplementedError


def _in_several_terms(design: Design) -> list[str]:
    """The variables that have powers or interactions."""
    uses = {(v, t) for j, t in enumerate(design.terms) for v in design.variables_of(j)}
    return [v for v in design.variables if sum(v == name for name, _ in uses) > 1]


class PanelResults(Results):
    """The results of PanelTLS or PanelTLAD.

    The fixed effects are not estimated. So ``predict`` and ``fittedvalues`` give the
    index x'θ alone, whose differences within a unit are changes in the latent outcome,
    and rows have no residuals.
    """

    model: PairedEstimator
    _row_attributes = ("fittedvalues",)

    @property
    def n_groups(self) -> int:
        """The units with at least one pair of rows."""
        return self._estimate.extras["n_groups"]

    @property
    def n_pairs(self) -> int:
        """The pairs of rows in the objective."""
        return self._estimate.extras["n_pairs"]

    def get_margeff(self, at: str = "overall", method: str = "dydx") -> MarginalEffects:
        """Average effects on the observed, censored outcome.

        Each is the coefficient times the share of rows that are not censored: the
        derivative in one column of the design, averaged over the rows used. For a
        dummy that approximates the effect of a switch. The standard errors allow for
        the error in the share, and are of the fit's covariance type.

        Parameters
        ----------
        at : {"overall"}
            Effects at a point would need the fixed effects.
        method : {"dydx"}
            Derivatives.

        Returns
        -------
        MarginalEffects
            With ``summary`` and ``summary_frame``.
        """
        check_choice("at", at, ("overall",))
        check_choice("method", method, ("dydx",))
        model, cov, params = self.model, self._covariance, self.params
        pairs = model._pairs
        if pairs.truncated:
            raise ValueError(
                "A truncated sample does not show how many rows were cut off, so the "
                "effect on the observed outcome is not identified. The coefficients "
                "are the effects on the latent outcome."
            )
        free, share = np.bincount(pairs.unit, pairs.free), pairs.free.mean()
        if np.isnan(cov.matrix).all():
            matrix = cov.matrix.copy()
        elif cov.draws is not None:
            draws = [c @ free / (c @ pairs.lengths) * p for c, p in cov.draws.replay()]
            matrix = cov.of_draws(np.array(draws))
        else:
            with limit_threads(None):
                influence = model._influence(self._estimate, Report(), **cov.options)
            assert influence is not None
            of_share = (free - share * pairs.lengths) / self.nobs
            matrix = cov.of_influence(share * influence + np.outer(of_share, params))
        report = Report(warnings=self._estimate.report.warnings + cov.report.warnings)
        report.fact("Dep. Variable", model.endog_names)
        report.fact("Share uncensored", f"{share:.1%}")
        report.note(
            "Each effect is the average derivative of the observed outcome in one "
            "column, holding the others fixed, even its own powers and interactions."
        )
        if shared := _in_several_terms(model._sample.designs["exog"]):
            report.warn(
                SpecificationWarning,
                f"{quoted(shared)} enters several terms, so no single row here is its "
                "effect. Add up the rows, each times its column's derivative.",
            )
        return MarginalEffects(
            model.exog_names,
            share * params,
            matrix,
            title="Average Marginal Effects",
            report=report,
            df=self._df,
        )

    def plot_trimmed_residuals(self, ax: Any = None, *, bins: int | None = None) -> Any:
        """Plot the symmetry that the estimator rests on.

        Each pair is ordered so that its first row has the index further from the
        limit, and both rows are cut off at the same error. Under the model the
        difference of their residuals is then symmetric about zero, so its histogram
        should match its mirror image. The untrimmed difference, drawn for comparison,
        need not. Pairs trimmed away entirely are left out, and a large panel is
        represented by 20,000 pairs.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        bins : int, optional
            Bins on each side of zero.

        Returns
        -------
        Figure
        """
        pairs = self.model._pairs
        y1, y2, d = pairs.examples(self.model._standard(self.params))
        y1, y2, d = np.where(d < 0, y2, y1), np.where(d < 0, y1, y2), np.abs(d)
        size = pairs.scale * (-1 if self.model._options["side"] == "right" else 1)
        untrimmed = size * (y1 - y2 - d)[np.maximum(y1, y2) > 0]
        kept = y1 > d if pairs.truncated else (y1 > d) | (y2 > 0)
        trimmed = size * (np.maximum(y1 - d, 0) - y2)[kept]
        if bins is None:
            bins = int(np.clip(len(trimmed) ** (1 / 3) * 1.5, 4, 25))
        bins = check_integer("bins", bins, 1)
        # One bin is centred on zero, where exact fits and ties fall.
        edge = np.quantile(np.abs(untrimmed), 0.98) or pairs.scale
        edges = np.linspace(-edge, edge, 2 * bins + 2)
        counts = np.histogram(trimmed, edges)[0]
        figure, (axes,) = figure_and_axes(ax)
        axes.stairs(counts, edges, fill=True, alpha=0.45, label="Trimmed")
        axes.stairs(counts[::-1], edges, color="black", label="Trimmed, mirrored")
        before = np.histogram(untrimmed, edges)[0]
        axes.stairs(before, edges, color="C3", linestyle=":", label="Untrimmed")
        axes.set_xlabel("Difference of residuals within a pair")
        axes.set_ylabel("Pairs")
        axes.legend(frameon=False)
        return figure
