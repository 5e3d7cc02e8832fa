"""Minimum mean dependence on the excluded instruments alone."""

import numpy as np

from semirobust.base.estimator import Estimate
from semirobust.base.numerics import Floats
from semirobust.iv.partial.criteria import MEANS
from semirobust.iv.partial.model import PartialModel


class PartialMMD(PartialModel):
    r"""Instrumental variables by minimum mean dependence, net of the controls.

    Like 2SLS, it takes its identification from the excluded instruments alone, but it
    uses any dependence of the regressors' mean on them, linear or not. The errors may
    be discrete or heteroskedastic. With one binary instrument it is 2SLS.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        All the regressors, with a constant column unless effects are absorbed.
    instruments : array_like
        The whole instrument set: the controls and the excluded instruments. A
        regressor that is not linear in these is endogenous.
    absorb : str, list or array_like, optional
        Identifiers whose fixed effects are controlled for but not reported.
    drop_absorbed : bool, optional
        Whether to drop the columns that the fixed effects absorb, or raise an error.
        By default only an interaction's lower terms and base levels are dropped, and
        redundant instruments.
    weights : str or array_like, optional
        Sampling weights.
    instrument_transform : {"standardize", "none", "atan"}
        Divide each excluded instrument by its standard deviation, leave it as it is,
        or bound it by the arctangent of its robust standard score.
    features : {"net", "raw"}
        The functions of the instruments to use. "net" takes the instruments of 2SLS,
        and adds only those curves of them that no curve of the controls can stand for.
        "raw" frees the curves of the controls linearly. That is biased if an instrument
        is related to a control whose square, say, is omitted.
    outcome_link : str, tuple or statsmodels link, optional
        As for `MDep`. The model is linear on the scale of the link.
    missing : {"drop", "raise"}
        What to do about rows with missing values.

    Notes
    -----
    The raw features :math:`F` give the centred distances between the excluded
    instruments as :math:`-2FF'`. With :math:`\tilde F` the features in use, a tilde for
    the residual on the controls, and :math:`e = \tilde y - \tilde d'\theta`, the
    estimate minimises

    .. math:: \|\tilde F'e / n\|^2 \,/\, (e'e / n),

    which is an eigenvalue problem. The controls' coefficients are those of least
    squares of :math:`y - d'\theta`, and ``objective`` does not depend on them.

    ``fit`` defaults to ``cov_type="sandwich"``; "nonrobust" assumes errors of constant
    variance. The estimator is this package's own, and rests on simulation.

    Examples
    --------
    >>> from semirobust import PartialMMD, simulate
    >>> data = simulate.iv("strong", 5000, rng=0)
    >>> fit = PartialMMD.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
    >>> fit.params[["x1", "x2"]].round(1).to_dict()
    {'x1': 0.5, 'x2': -0.5}
    """

    _title = "Partial Minimum Mean Dependence Results"
    _criterion = MEANS

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        return self._conclude(MEANS.minimize(self._problem))
