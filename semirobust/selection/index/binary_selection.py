"""Klein, Shen and Vella's estimator for a binary outcome under selection."""

from collections.abc import Sequence
from typing import Any

from semirobust.base.data.reading import read_sample
from semirobust.base.options import quoted
from semirobust.selection.equations import roles
from semirobust.selection.index.model import REGRESSOR_LIMIT, IndexModel, check_tuning
from semirobust.selection.index.results import BinarySelectionResults


class BinarySelection(IndexModel):
    r"""A binary outcome seen only in a selected sample, with no assumed distribution.

    The model is

    .. math:: y = 1\{g(x'\beta, \epsilon) > 0\}, \qquad s = 1\{z'\pi > u\},

    with :math:`y` seen where :math:`s = 1`. The function :math:`g` and the joint
    distribution of the errors are unknown, so each index is identified up to location
    and scale: it has no intercept, and one coefficient is fixed at 1. The rest maximise
    a trimmed kernel quasi-likelihood in two bias-corrected stages. Time is linear in
    the number of rows.

    Parameters
    ----------
    endog : array_like
        The binary outcome. It is ignored where ``selection`` is 0.
    exog : array_like
        The outcome's regressors, for every row. A constant is left out.
    selection : array_like
        The binary mark of the selected rows.
    exog_select : array_like
        The regressors of selection. One that is continuous should not be in ``exog``.
    normalize : (str, str), optional
        The regressor whose coefficient is 1, in the outcome and in the selection
        equation. None stands for the first with at least 10 distinct values.
    bandwidth_scale : float, optional
        Multiplies the quasi-likelihood's bandwidths, which are powers of N times an
        index's standard deviation. By default it is between 0.8 and 1.5 in each
        equation, and smaller the steeper a pilot probit is.
    elongation : float, optional
        Multiplies the bandwidths of the outcome's kernel along the selection index.
        By default it is between 1 and 1.25, and larger the less the two indices are
        correlated; or 1 if ``bandwidth_scale`` is given.
    pseudo_count : float
        The successes, and the failures, added to each row's neighbours in the
        quasi-likelihood. They steady it where one outcome is rare.
    effect_bandwidth_scale : float
        Multiplies the bandwidth of marginal effects, :math:`N^{-0.2-3\varepsilon}`.
    correction : {"paper", "extrapolate"}
        The bias correction uses probabilities at a narrower bandwidth, or
        extrapolates them from the two bandwidths to zero.
    decorrelate : bool
        Give the two-dimensional kernel the correlation of the indices.
    trim : float
        The share trimmed in each tail of each continuous regressor in the first
        stage, and of each index in the second.
    density_quantile : float
        The quantile of the densities that sets their adjustment in the tails.
    epsilon : float
        The :math:`\varepsilon` in the bandwidths' rates.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Notes
    -----
    The default covariance, "nonrobust", is the inverse Hessian. ``predict`` takes
    ``which``: "outcome" (the default) is P(y = 1 | x) in the whole population,
    "selection" P(s = 1 | z), "conditional" P(y = 1 | s = 1, x, z), and "joint" the
    product of the last two; "index" and "selection_index" are the indices.

    References
    ----------
    Klein, R., Shen, C. and Vella, F. (2014). Semiparametric selection models with
    binary outcomes. Rutgers University, Department of Economics, Working Paper 2014-03.

    Examples
    --------
    >>> from semirobust import simulate
    >>> from semirobust.selection import BinarySelection
    >>> data = simulate.selection("TNorm", 4000, rng=0)
    >>> model = BinarySelection.from_formula(
    ...     "y ~ x1 + x3", data, selection="s ~ x2 + x3"
    ... )
    >>> results = model.fit()
    >>> results.params.round(1).to_dict()
    {'x3': 1.0, 'select_x3': -1.0}
    >>> effect = results.marginal_effect({"x1": 0, "x3": 0}, {"x1": 1})
    >>> low, high = effect.conf_int()
    >>> bool(low < data.attrs["effect"] < high)
    True
    """

    _title = "Semiparametric Binary Selection Results"
    _results_class = BinarySelectionResults
    _predictors = ("exog", "exog_select")
    _table_names = ("outcome", "selection", "conditional")
    _predictions = (*_table_names, "joint", "index", "selection_index")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        selection: Any = None,
        exog_select: Any = None,
        *,
        normalize: Sequence[str | None] | None = None,
        bandwidth_scale: float | None = None,
        elongation: float | None = None,
        pseudo_count: float = 1.0,
        effect_bandwidth_scale: float = 1.5,
        correction: str = "paper",
        decorrelate: bool = False,
        trim: float = 0.01,
        density_quantile: float = 0.01,
        epsilon: float = 0.01,
        missing: str = "drop",
    ) -> None:
        normalize = (None, None) if normalize is None else normalize
        if not isinstance(normalize, tuple | list) or len(normalize) != 2:
            raise ValueError(
                "normalize must be a pair: a regressor of the outcome equation and one "
                f"of the selection equation, or None for either; got {normalize!r}."
            )
        tuning = check_tuning(
            bandwidth_scale=bandwidth_scale,
            pseudo_count=pseudo_count,
            effect_bandwidth_scale=effect_bandwidth_scale,
            correction=correction,
            decorrelate=decorrelate,
            elongation=elongation,
            trim=trim,
            density_quantile=density_quantile,
            epsilon=epsilon,
        )
        sources = endog, exog, selection, exog_select
        parts = roles(*sources, intercept=False, limit=REGRESSOR_LIMIT)
        sample = read_sample(parts, missing=missing)
        super().__init__(sample, list(normalize), **tuning)
        _ = self._piloted  # refuses bad data now, not at fit
        excluded = self._excluded
        if excluded is not None and not excluded.any():
            raise ValueError(
                "There is no exclusion restriction: every regressor of the selection "
                f"equation ({quoted(sample.designs['exog_select'].names)}) is also in "
                "the outcome equation. Add a continuous one that only affects "
                "selection."
            )
