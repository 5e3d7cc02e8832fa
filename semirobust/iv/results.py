"""What the results of the four models share, and those of MDep and MMD beyond that."""

import numpy as np
import pandas as pd

from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice
from semirobust.base.threads import serial_blas
from semirobust.iv.controls import linear_fit
from semirobust.iv.estimator import InstrumentEstimator
from semirobust.shared.effects.driver import EffectResults
from semirobust.shared.effects.rows import Links, RowTarget
from semirobust.shared.first_stage import FirstStageResults
from semirobust.shared.instruments import first_stage

# An estimate whose variance is under this share of its partial form's takes most of its
# information from the controls.
_OWN_SHARE = 0.5
# Chance puts two estimates of one coefficient this many errors apart once in 370 fits.
_APART = 3.0


class InstrumentResults(EffectResults, FirstStageResults):
    """The results of a regression with instruments."""

    model: InstrumentEstimator

    @property
    def resid(self) -> Floats:
        """The residuals, on the scale of the outcome's link."""
        return self._row_values("resid")

    def _first_stage(self, classical: bool) -> pd.DataFrame:
        model, net, cells = self.model, self.model._net, self.model._cells
        excluded = net.controls.residuals(net.data.excluded)

        def rule(rows: Floats) -> Floats:
            return cells.covariance(rows / net.mass[:, None], self._covariance)

        return first_stage(
            model._endogenous,
            net.endogenous,
            excluded,
            net.mass,
            None if classical else rule,
            self.nobs - net.controls.rank - excluded.shape[1],
        )

    @serial_blas
    def compare(self) -> pd.DataFrame:
        """OLS and 2SLS beside this estimate, on the same rows and with its weights.

        Their standard errors are of the fit's covariance type; after a bootstrap, the
        sandwich with the same clusters.

        Returns
        -------
        DataFrame
            A row for each parameter, and the columns "OLS", "OLS se", "2SLS",
            "2SLS se" and the same pair for this model. 2SLS is NaN where it has too
            few instruments.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.iv(nobs=20_000, rng=0)  # the truth is 0.5
        >>> fit = sr.PartialMMD.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
        >>> fit.compare().loc["x1", ["OLS", "2SLS", "PartialMMD"]].round(1).tolist()
        [0.8, 0.5, 0.5]
        """
        model = self.model
        if model._link("index_link") is not None:
            raise ValueError(
                "With an index_link the coefficients are not those of a linear "
                "regression. Set get_margeff() beside a linear fit instead."
            )
        net, df_within = model._net, self.nobs - model._absorbed_rank
        excluded = net.controls.residuals(net.data.excluded)
        fits = {
            name: linear_fit(net, columns, model._cells, self._covariance, df_within)
            for name, columns in {"OLS": net.endogenous, "2SLS": excluded}.items()
        }
        fits[type(model).__name__] = self.params, self.bse
        table = {}
        for name, (params, errors) in fits.items():
            table[name], table[f"{name} se"] = params, errors
        return pd.DataFrame(table, model.exog_names)

    def get_margeff(
        self, at: str = "overall", *, statistic: str = "mean", dummy: bool = True
    ) -> MarginalEffects:
        """The average or median partial effect of each variable on the outcome.

        A row's partial effect is the change in its outcome, on the outcome's own scale,
        with its error held fixed. It passes through the formula's transforms and both
        links. The standard errors allow for the coefficients and for the rows drawn.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            The regressors are each row's own, or at their means. With "median", a
            number moves from its lower to its upper quartile, and the change is divided
            by that distance; the others stay at their median or mode. The errors are
            always those of the rows.
        statistic : {"mean", "median"}
            How the rows' effects are summed up. The median needs no moments.
        dummy : bool
            Give a category's effect as the change from the first level, and not as a
            derivative.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``summary()`` and ``summary_frame()``.

        Examples
        --------
        >>> import numpy as np
        >>> import semirobust as sr
        >>> data = sr.simulate.iv(nobs=5000, rng=0).assign(y=lambda d: np.exp(d.y))
        >>> model = sr.PartialMMD.from_formula("y ~ x2 + [x1 ~ z]", data,
        ...                                    outcome_link="log")
        >>> model.fit().get_margeff(statistic="median").margeff.round(1).tolist()
        [-0.5, 0.5]
        """
        check_choice("statistic", statistic, ("mean", "median"))
        model, curves = self.model, None
        if model._link("index_link") or model._link("outcome_link"):
            curves = Links(model._outcome, model._from_index, model._to_outcome_scale)
        return self._margeff(RowTarget(self, statistic, curves), at, dummy)


class DistanceResults(InstrumentResults):
    """The results of a model that counts its controls among the instruments."""

    @property
    def intercept(self) -> float:
        """The additive constant, on the scale of the outcome's link."""
        return float(self._estimate.extras["intercept"])

    def _review(self, influence: Floats | None) -> None:
        model = self.model
        if not model._endogenous:
            return
        if model._has_partial_form:
            self._check_first_stage("distance")
        else:
            self._covariance.report.flag("first_stage", variant="distance")
        comparable = model._link("index_link") is None and model._net.controls.rank > 1
        if comparable and model._has_partial_form and np.isfinite(self.bse).all():
            self._check_against_partial_form(influence)

    def _check_against_partial_form(self, influence: Floats | None) -> None:
        """Whether the controls supply most of the precision, or move the estimate."""
        model, criterion = self.model, self.model._criterion
        try:
            problem = model._partial_problem()
            direction = criterion.minimize(problem).direction
            parts = criterion.linearize(problem, direction)
            theirs = model._cells.influence(problem.influence(direction, parts))
        except (
            np.linalg.LinAlgError
        ):  # no partial form; the first stage's note says why
            return
        if influence is None:
            influence = self._influence_rows()
        if influence is None:
            return
        columns = model._regression.split.endogenous
        ours, partial = influence[:, columns], problem.theta(direction)
        own, alone, between = (
            np.sqrt(np.abs(np.diag(self._covariance.of_influence(rows))))
            for rows in (ours, theirs, ours - theirs)
        )
        gaps = np.abs(self.params[columns] - partial)
        borrowed = own**2 < _OWN_SHARE * alone**2
        moved = gaps > np.maximum(_APART * between, own)
        failed, shares = borrowed | moved, (own / alone) ** 2
        place = int(failed.argmax() if failed.any() else shares.argmin())
        self._covariance.report.check(
            "rests_on_controls",
            shares[place],
            below=_OWN_SHARE,
            failed=failed[place],
            subject=model._endogenous[place],
            how="supplies most of its precision" if borrowed[place] else "moves it",
            partial=partial[place],
            error=alone[place],
            other=criterion.name,
        )
