"""Honoré's trimmed least absolute deviations."""

from semirobust.panel.model import _TrimmedModel


class PanelTLAD(_TrimmedModel):
    r"""Trimmed least absolute deviations for a censored or truncated panel.

    The model and the arguments are those of :class:`PanelTLS`. This estimator is the
    more precise one under heavy tails, but needs a continuous outcome.

    Parameters
    ----------
    endog, exog, groups, time, sample, limit, side, pairs
        See :class:`PanelTLS`.
    drop_absorbed, weights, missing
        See :class:`PanelTLS`.

    Notes
    -----
    For two rows of a unit, with outcomes :math:`y_1, y_2` measured from the limit, let
    :math:`r = y_1 - y_2 - (x_1 - x_2)'\theta`. The censored loss,
    :math:`1\{y_1 > 0\} \max(r, 0) + 1\{y_2 > 0\} \max(-r, 0)`, is minimised exactly.
    The truncated loss, :math:`|r|` with :math:`r` clipped to :math:`[-y_2, y_1]`, is
    searched from many starts, as is the loss between two limits. If the minimum is
    flat, the estimate is its midpoint.

    The default covariance is the bootstrap over units. The sandwich estimates a
    density, and takes ``cov_kwds={"bandwidth": h}``, in the outcome's units.

    Examples
    --------
    >>> from semirobust import simulate
    >>> data = simulate.panel(2000, 3, params=(1.0, -0.5), errors="t3", rng=0)
    >>> results = PanelTLAD.from_formula("y ~ x1 + x2", data, groups="unit").fit()
    >>> results.params.round(1).to_dict()
    {'x1': 1.0, 'x2': -0.5}
    """

    _has_jackknife = False
    _title = "Trimmed Least Absolute Deviations Results"
    _loss = "absolute"
    _most_pairs = 20_000_000
