"""Least trimmed squares."""

import math
from typing import Any

import numpy as np

from semirobust.base.data.reading import read_sample
from semirobust.base.data.roles import Regressors, Response, Role
from semirobust.base.model import Model
from semirobust.base.numerics import Bools, Floats
from semirobust.base.report import Report
from semirobust.outliers.fitting.procedure import Fit, Procedure
from semirobust.outliers.model import (
    LTS_LIMIT,
    OutlierModel,
    check_h,
    count_and_share,
)
from semirobust.outliers.robustified_ls import RobustifiedLS


class LTS(OutlierModel):
    r"""Least trimmed squares: the fit to the h rows that it suits best.

    .. math:: \hat\beta = \arg\min_\beta \sum_{i=1}^h r_{(i)}^2(\beta),

    the sum of the h smallest squared residuals. Up to n - h rows may be arbitrarily
    wrong, in the outcome or the regressors. ``params`` is this raw fit; the results'
    ``reweighted()`` gives a far more precise one that is just as resistant.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The regressors, at most 500. No constant is added.
    h : int, optional
        The rows to keep, at least half. The default, (n + p + 1) // 2 with p
        coefficients, resists the most outliers.
    retained : float, optional
        The same as a share, from 0.5 to 1. h is the nearest whole number.
    weights : None
        Sampling weights are refused. `RobustifiedLS` takes them, with an LTS start too.
    missing : {"drop", "raise"}
        What to do about rows with missing values.

    Notes
    -----
    The search is FAST-LTS followed by local moves, and costs O(n p²). ``fit`` takes
    ``n_starts``, the number of random starts (500; fewer beyond 40 regressors), and
    uses ``start_params`` as one more. The default covariance is "nonrobust", whose
    ``cov_kwds={"calibrate": True}`` scales it by simulation for the sample's size.

    References
    ----------
    Rousseeuw, P. J. (1984). Least median of squares regression. *Journal of the
    American Statistical Association* 79, 871-880.

    Rousseeuw, P. J. and Van Driessen, K. (2006). Computing LTS regression for large
    data sets. *Data Mining and Knowledge Discovery* 12, 29-45.

    Examples
    --------
    >>> from semirobust import simulate
    >>> from semirobust.outliers import LTS
    >>> data = simulate.outliers(1000, rng=0)
    >>> data.loc[:399, "x"] += 20
    >>> results = LTS.from_formula("y ~ x", data).fit()
    >>> print(round(results.params["x"]), results.outliers[:400].all())
    2 True
    """

    _has_jackknife = False
    _title = "Least Trimmed Squares Results"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        h: int | None = None,
        retained: float | None = None,
        weights: None = None,
        missing: str = "drop",
    ) -> None:
        if weights is not None:
            raise ValueError(
                "LTS counts rows, and takes no weights. For a resistant weighted fit, "
                "use RobustifiedLS with initial='lts'."
            )
        roles: dict[str, Role] = {
            "endog": Response(endog),
            "exog": Regressors(exog, limit=LTS_LIMIT),
        }
        sample = read_sample(roles, missing=missing)
        super().__init__(sample, h=check_h(sample, h, retained))

    @property
    def h(self) -> int:
        """The number of rows kept."""
        return self._options["h"]

    @property
    def _procedure(self) -> Procedure:
        return Procedure("lts", self.h / self.nobs, math.inf, 0)

    def _objective(self, params: Floats) -> float:
        squares = (self._sample["endog"] - self._sample["exog"] @ params) ** 2
        return np.partition(squares, self.h - 1)[: self.h].sum()

    def _describe(self, fit: Fit, removed: Bools, report: Report) -> None:
        report.fact("h", self.h)
        report.fact("Rows trimmed", count_and_share(removed))

    def _reweighted(self, params: Floats, gauge: float, steps: int | None) -> Model:
        return RobustifiedLS._from_lts(self._sample, self.h, params, gauge, steps)
