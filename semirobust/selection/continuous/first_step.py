"""ContinuousSelection's first step, and all that it asks of KleinSpady."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.bootstrap import Refit
from semirobust.base.data.sample import Sample
from semirobust.base.estimator import Estimate
from semirobust.base.numerics import Floats, Ints
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.selection.equations import (
    CONTINUOUS_VALUES,
    PREFIXES,
    continuous_columns,
)
from semirobust.selection.index.klein_spady import KleinSpady


class FirstStep(NamedTuple):
    """The selection equation. With one regressor there is nothing to estimate."""

    model: KleinSpady | None
    # KleinSpady's keywords as resolved, with which `build` gives this model again.
    options: dict[str, Any]

    @classmethod
    def build(cls, sample: Sample, options: dict[str, Any]) -> "FirstStep":
        """The model of a sample's selection, with some of KleinSpady's keywords."""
        names, exog = sample.designs["exog_select"].names, sample["exog_select"]
        if len(names) == 1 and continuous_columns(exog)[0]:
            if options["normalize"] not in ("auto", *names):
                raise ValueError(f"normalize must be 'auto' or {quoted(names)}.")
            return cls(None, {"normalize": names[0]})
        if len(names) == 1:
            raise ValueError(
                f"Selection needs a continuous regressor, and {names[0]!r} takes "
                f"fewer than {CONTINUOUS_VALUES} values. Add one, or use Heckman."
            )
        model = KleinSpady(
            pd.Series(sample["selection"], name=sample.response_names["selection"]),
            pd.DataFrame(exog, columns=names, copy=False),
            weights=sample.weights,
            **options,
        )
        model._shown_prefix = PREFIXES["exog_select"]
        (normalizer,) = model._options["normalize"]
        return cls(model, model._options | {"normalize": normalizer})

    def estimate(
        self, start: Floats | None, rng: np.random.Generator, maxiter: int | None
    ) -> Estimate:
        """The free coefficients, with the checks of them."""
        if self.model is None:
            return Estimate(np.empty(0), 0.0, True, Report())
        return self.model._estimate(start, rng, maxiter=maxiter)

    def influence(self, estimate: Estimate, nobs: int) -> Floats | None:
        """Each row's part in their error; None if the search failed."""
        if self.model is None:
            return np.empty((nobs, 0))
        return self.model._influence(estimate, Report())

    def refit(self, estimate: Estimate) -> Refit | None:
        """The function that estimates them in a bootstrap draw."""
        if self.model is None:
            return functools.partial(_unchanged, estimate.params)
        return self.model._refit(estimate)


def _unchanged(params: Floats, counts: Ints) -> Floats:
    return params
