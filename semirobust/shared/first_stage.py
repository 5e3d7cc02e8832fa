"""The first stage of any fit with instruments, and its checks."""

import pandas as pd

from semirobust.base.results import Results
from semirobust.base.threads import serial_blas

# Staiger and Stock's rule of thumb for a first-stage F.
STRONG_F = 10.0


class FirstStageResults(Results):
    """The results of a model that may have instruments."""

    def _first_stage(self, classical: bool) -> pd.DataFrame:
        """`instruments.first_stage`, with the classical or the fit's covariance."""
        raise NotImplementedError

    @property
    @serial_blas
    def first_stage(self) -> pd.DataFrame:
        """How strongly the excluded instruments are correlated with each regressor.

        A row for each endogenous regressor gives its "partial R2" and "F", in
        `RobustifiedLS` among the kept rows. With several, "conditional F" (Sanderson
        and Windmeijer's) is for the part of one that the others do not explain, and is
        the one to read. "cov_type" names the covariance behind the F: the fit's own, or
        after a bootstrap the sandwich with the same clusters. Where that cannot measure
        every instrument the F is NaN, and the summary gives the classical one.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.iv(rng=0)
        >>> fit = sr.PartialMMD.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
        >>> bool(fit.first_stage.loc["x1", "F"] > 100)
        True
        """
        classical = self.cov_type == "nonrobust"
        kind = "nonrobust" if classical else self._covariance.formula_type
        table = self._first_stage(classical).assign(cov_type=kind)
        clusters = None if classical else self._covariance.n_independent
        if clusters == 2:  # their scores cancel, and so measure next to nothing
            table[table.columns.intersection(["F", "conditional F"])] = float("nan")
        return table

    def _check_first_stage(self, variant: str | None, remark: str = "") -> bool:
        """Show and judge the F of the weakest regressor; true if it is strong."""
        report, table = self._covariance.report, self.first_stage
        column = "conditional F" if len(table) > 1 else "F"
        label = "Least conditional F" if len(table) > 1 else "First-stage F"
        strength, remark = table[column], remark or table["cov_type"].iloc[0]
        undefined = strength.isna().any()
        shown = "see note" if undefined else f"{strength.min():.1f}"
        report.fact(f"{label} ({remark})", shown)
        # Clusters make an F far too large where an instrument varies in few of them.
        if undefined or self._covariance.n_independent:
            classical = self._first_stage(classical=True)[column]
            if undefined or classical.min() < min(strength.min(), STRONG_F):
                strength, column = classical, f"classical {column}"
        report.check("first_stage_rank", failed=undefined, classical=strength.min())
        report.check(
            "first_stage",
            strength.min(),
            below=STRONG_F,
            subject=strength.idxmin(),
            variant=variant,
            label=column,
        )
        return bool(strength.min() >= STRONG_F)
