"""What the results of the four models share."""

import numpy as np
import pandas as pd

from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.base.threads import serial_blas
from semirobust.iv import effects
from semirobust.iv.estimator import InstrumentEstimator
from semirobust.iv.linear import linear_fit
from semirobust.shared.instruments import first_stage
from semirobust.shared.points import Variables


class _Unheard(Report):
    """For a computation on the side, whose failure is not the fit's."""

    def warn(
        self, category: type[Warning], message: str, *, explains_failure: bool = False
    ) -> None:
        pass


class InstrumentResults(Results):
    """The results of a regression with instruments."""

    model: InstrumentEstimator

    @property
    def resid(self) -> Floats:
        """The residuals, on the scale of the outcome's link."""
        return self._row_values("resid")

    @property
    def _formula_type(self) -> str:
        """The covariance type of statistics that are not resampled."""
        if self.cov_type != "bootstrap":
            return self.cov_type
        return "sandwich" if self._covariance.n_independent is None else "cluster"

    def _influence_rows(self) -> Floats | None:
        """The sandwich's influence rows, whatever the covariance type."""
        options = self._covariance.model_options
        return self.model._influence(self._estimate, _Unheard(), **options)

    @property
    @serial_blas
    def first_stage(self) -> pd.DataFrame:
        """How strongly the excluded instruments are correlated with each regressor.

        A row for each endogenous regressor gives its "partial R2" and "F". With
        several, "conditional F" (Sanderson and Windmeijer's) is for the part of one
        that the others do not explain, and is the one to read. "cov_type" names the
        covariance behind the F: the fit's own, or after a bootstrap the sandwich with
        the same clusters.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.iv(rng=0)
        >>> fit = sr.PartialMMD.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
        >>> bool(fit.first_stage.loc["x1", "F"] > 100)
        True
        """
        model, net, cells = self.model, self.model._net, self.model._cells
        excluded = net.controls.residuals(net.data.excluded)

        def rule(rows: Floats) -> Floats:
            return cells.covariance(rows / net.mass[:, None], self._covariance)

        lost = net.controls.rank + excluded.shape[1]
        table = first_stage(
            model._endogenous,
            net.endogenous,
            excluded,
            net.mass,
            None if self.cov_type == "nonrobust" else rule,
            self.nobs - lost,
        )
        return table.assign(cov_type=self._formula_type)

    def _report_first_stage(self) -> float:
        """Put the F of the weakest regressor in the summary; NaN if there is none."""
        if not self.model._has_partial_form:
            return np.nan
        table = self.first_stage
        several = len(table) > 1
        least = float(table["conditional F" if several else "F"].min(skipna=False))
        label = "Least conditional F" if several else "First-stage F"
        self._covariance.report.fact(f"{label} ({self._formula_type})", f"{least:.1f}")
        return least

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

    @serial_blas
    def get_margeff(
        self, at: str = "overall", *, statistic: str = "mean", dummy: bool = True
    ) -> MarginalEffects:
        """The average or median partial effect of each variable on the outcome.

        A row's partial effect is the change in its outcome, on the outcome's own scale,
        with its error held fixed. It passes through the formula's transforms and both
        links. The standard errors allow for the coefficients and for the rows drawn.

        Parameters
        ----------
        at : {"overall"}
            The effects are taken at every row's own values.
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
        if at != "overall":
            raise ValueError(
                f"at must be 'overall'; got {at!r}. For the median of the rows' "
                "effects, use statistic='median'."
            )
        check_choice("statistic", statistic, ("mean", "median"))
        model, variables = self.model, Variables(self.model._sample)
        kept, weights, draws = variables.rows, variables.weights, self._covariance.draws
        outcome, exog = model._outcome[kept], model._sample["exog"][kept]
        report, names, values, gradients, own, drawn = Report(), [], [], [], [], []
        for contrast in variables.contrasts(at, dummy):
            sizes = weights / len(weights) / contrast.multipliers[len(weights) :]
            start, end = np.split(contrast.points, 2)
            curves = model._from_index, model._to_outcome_scale
            rows = effects.RowEffects(outcome, exog, start, end, sizes, *curves)
            found = rows(self.params)
            if not np.isfinite(found).all():
                raise ValueError(
                    f"Changing {contrast.name!r} takes some rows outside the range of "
                    "the link, so its effect is undefined. Read the coefficient, or "
                    "use the 'log' link, which has no such limit."
                )
            names.append(contrast.name)
            values.append(effects.centre(found, weights, statistic))
            if contrast.remark:
                report.note(f"{contrast.remark}.")
            if draws is None:
                own.append(effects.centre_influence(found, weights, statistic))
                at_fit = rows, self.params, self._covariance.matrix, weights, statistic
                gradients.append(effects.centre_gradient(*at_fit))
            else:
                drawn.append(
                    [
                        effects.centre(rows(params), weights * counts[kept], statistic)
                        for counts, params in draws.replay()
                    ]
                )
        if draws is None:
            influence = np.zeros((self.nobs, len(names)))
            influence[kept] = np.transpose(own)
            matrix = self._derived_covariance(np.array(gradients), influence)
        else:
            matrix = self._covariance.of_draws(np.array(drawn).T)
        title = f"{'Average' if statistic == 'mean' else 'Median'} Partial Effects"
        return MarginalEffects(
            names, np.array(values), matrix, title=title, report=report, df=self._df
        )

    def _derived_covariance(self, gradients: Floats, own: Floats) -> Floats:
        """Of statistics that depend on ``params``, and have influence rows ``own``."""
        covariance = self._covariance
        defined = np.isfinite(covariance.matrix).all()
        if defined and self.cov_type != "nonrobust":
            influence = self._influence_rows()
            if influence is not None:
                return covariance.of_influence(own + influence @ gradients.T)
        through_params = gradients @ covariance.matrix @ gradients.T
        return through_params + covariance.of_influence(own)
