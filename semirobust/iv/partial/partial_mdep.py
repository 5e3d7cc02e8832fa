"""Minimum dependence on the excluded instruments alone."""

import numpy as np

from semirobust.base.estimator import Estimate
from semirobust.base.numerics import Floats
from semirobust.iv.partial.criteria import DISTRIBUTIONS
from semirobust.iv.partial.model import PartialModel


class PartialMDep(PartialModel):
    r"""Instrumental variables by minimum dependence, net of the controls.

    Like 2SLS, it takes its identification from the excluded instruments alone, but it
    uses any dependence of the regressors on them, and the errors need no moments. They
    must be continuous, and independent of those instruments.

    Parameters
    ----------
    endog, exog, instruments, absorb, drop_absorbed, weights
        As for `PartialMMD`.
    instrument_transform, features, outcome_link, missing
        As for `PartialMMD`.

    Notes
    -----
    With :math:`\tilde F` and :math:`e` as for `PartialMMD`, and :math:`G` the empirical
    distribution of :math:`e`, the estimate minimises

    .. math:: \int \Big\|\frac1n \sum_i \tilde F_i 1\{e_i \le s\}\Big\|^2 ds
        \Big/ \int G(s) (1 - G(s))\, ds,

    for raw features half the distance covariance over the residuals' mean absolute
    difference. The controls' coefficients are those of Huber's regression of
    :math:`y - d'\theta`, and ``objective`` does not depend on them.

    ``fit`` defaults to ``cov_type="sandwich"``; "nonrobust" assumes errors that are
    independent of the controls too. The search uses no random numbers, and
    ``start_params`` adds to its own starts. The estimator is this package's own, and
    rests on simulation.

    Examples
    --------
    >>> from semirobust import PartialMDep, simulate
    >>> data = simulate.iv("2.4", 10_000, rng=0)  # errors with no mean
    >>> fit = PartialMDep.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
    >>> fit.params[["x1", "x2"]].round(1).to_dict()
    {'x1': 0.5, 'x2': -0.5}
    """

    _title = "Partial Minimum Dependence Results"
    _criterion = DISTRIBUTIONS

    def _estimate(
        self,
        start: Floats | None,
        rng: np.random.Generator,
        *,
        maxiter: int | None = None,
    ) -> Estimate:
        starts = [] if start is None else [self._direction(start)]
        estimate = self._conclude(
            DISTRIBUTIONS.minimize(self._problem, starts, maxiter)
        )
        self._check_ties(estimate.report)
        return estimate
