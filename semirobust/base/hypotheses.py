"""Tests of linear hypotheses on ``params``."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from semirobust.base.numerics import is_positive_definite
from semirobust.base.options import quoted

# A correlation matrix with an eigenvalue below this is singular but for rounding, as
# with fewer clusters than slopes.
_SINGULAR = 1e-13


def _listing_names(test: Callable[..., Any]) -> Callable[..., Any]:
    """A statsmodels test whose errors on text say which names a hypothesis may use."""

    @functools.wraps(test)
    def explained(self: Any, r_matrix: Any, *args: Any, **keywords: Any) -> Any:
        try:
            return test(self, r_matrix, *args, **keywords)
        except Exception as error:  # its class depends on the formula engine
            if isinstance(r_matrix, str):
                error.add_note(
                    f"The parameters are {quoted(self.model.exog_names, 30)}."
                )
                for name, _, remark, _ in self._estimate.report.fixed:
                    error.add_note(f"{name!r} ({remark}) has no standard error.")
            raise

    return explained


class HypothesisTests(LikelihoodModelResults):
    """statsmodels' tests, without their need for a patsy design."""

    t_test = _listing_names(LikelihoodModelResults.t_test)
    wald_test = _listing_names(LikelihoodModelResults.wald_test)

    @functools.cached_property
    def _slope_test(self) -> tuple[float, float]:
        design = self.model._sample.designs["exog"]
        names, rows = self.model.exog_names, np.eye(len(self.params))
        slopes = [name for j, name in enumerate(design.names) if j != design.constant]
        restrictions = rows[np.isin(names, slopes)]
        if design.implicit_constant is not None and len(restrictions) == len(slopes):
            restrictions = null_space(design.implicit_constant[None]).T @ restrictions
        used = restrictions.any(axis=0)  # the others may lack a standard error
        restrictions, cov = restrictions[:, used], self.cov_params()[np.ix_(used, used)]
        effects = restrictions @ self.params[used]
        cov = restrictions @ cov @ restrictions.T
        if not (len(effects) and is_positive_definite(cov, _SINGULAR)):
            return np.nan, np.nan
        errors = np.sqrt(np.diag(cov))
        scores = effects / errors
        wald = scores @ np.linalg.solve(cov / np.outer(errors, errors), scores)
        df = len(effects), getattr(self, "df_resid_inference", self.df_resid)
        return float(wald / df[0]), float(stats.f.sf(wald / df[0], *df))

    @property
    def fvalue(self) -> float:
        """Wald's F for all the outcome equation's slopes; NaN if it is undefined."""
        return self._slope_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        return self._slope_test[1]

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that all the coefficients of a term are zero, term by term.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (str, array_like), optional
            More hypotheses, each with its name.
        combine_terms : list of str, optional
            For each, also test together all terms whose name contains it.
        scalar : bool
            Has no effect: the statistics are always scalars.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(500, rng=0)
        >>> results = sr.RobustifiedLS.from_formula("y ~ x", data).fit()
        >>> results.wald_test_terms().table.index.tolist()
        ['Intercept', 'x']
        """
        terms = [term for _, term in self.model._named_terms]
        identity = np.eye(len(terms))
        tests = [(t, identity[np.equal(terms, t)]) for t in dict.fromkeys(terms)]
        tests = [(t, rows) for t, rows in tests if len(rows) > 1 or not skip_single]
        for part in combine_terms or ():
            if not any(chosen := [part in term for term in terms]):
                raise ValueError(f"No term's name contains {part!r}.")
            tests.append((part, identity[chosen]))
        tests += extra_constraints or []
        rows = []
        for _, constraint in tests:
            test = self.wald_test(constraint, scalar=True)
            df = (int(test.df_num), test.df_denom) if self.use_t else (test.df_denom,)
            rows.append((float(test.statistic), float(test.pvalue), *df))
        columns = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * self.use_t
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        table = table.astype({"df_constraint": int})
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    @property
    def t_test_pairwise(self) -> Any:
        """Not available; ``t_test`` compares any two levels."""
        raise AttributeError("Compare levels with t_test('C(g)[T.b] = C(g)[T.c]').")
