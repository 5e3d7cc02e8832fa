"""Heckman and ContinuousSelection."""

import functools

import numpy as np
import pandas as pd
from statsmodels.api import OLS, Probit
from statsmodels.base.model import GenericLikelihoodModel

from benchmarks.harness import Comparison, PythonPeer, Scaling
from semirobust.selection import ContinuousSelection, Heckman
from tests.reference.heckman import draw

MORE = ["w1", "w2", "w3", "w4"]


def nine_parameters(rows=100_000):
    return draw("normal", rows, 0)


def seventeen_parameters(rows=100_000):
    more = np.random.default_rng(1).standard_normal((rows, len(MORE)))
    data = nine_parameters(rows).join(pd.DataFrame(more, columns=MORE))
    return data.assign(y=data.y + more @ [0.3, 0.5, 0, -0.5])


def shared(data):
    return ["x", "d", *data.columns.intersection(MORE)]


def build(kind, data):
    terms = " + ".join(shared(data))
    return kind.from_formula(f"y ~ {terms}", data, selection=f"s ~ z + {terms}")


def fit(kind, data):
    return build(kind, data).fit().objective


def fit_with_numerical_derivatives(data):
    """One BFGS search from a probit and least squares; a numerical Hessian."""
    model = build(Heckman, data)

    class Numerical(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return model.loglikeobs(
                [*params[:-2], np.exp(params[-2]), np.tanh(params[-1])]
            )

    data, seen, names = data.assign(one=1.0), data.s == 1, shared(data)
    outcome = OLS(data.y[seen], data.loc[seen, ["one", *names]]).fit()
    selection = Probit(data.s, data[["one", "z", *names]]).fit(disp=0)
    start = np.hstack([outcome.params, selection.params, np.log(outcome.scale) / 2, 0])
    peer = Numerical(
        data.s.to_numpy(), np.ones((len(data), len(start))), hasconst=False
    )
    return -peer.fit(start, method="bfgs", maxiter=200, disp=0).llf


COMPARISONS = [
    Comparison(
        f"Heckman, {count} parameters, N = 100,000",
        data,
        functools.partial(fit, Heckman),
        PythonPeer("numerical derivatives", fit_with_numerical_derivatives),
        20,
    )
    for count, data in [(9, nine_parameters), (17, seventeen_parameters)]
]

SCALING = [
    Scaling(kind.__name__, seventeen_parameters, functools.partial(fit, kind))
    for kind in (Heckman, ContinuousSelection)
]

KERNELS = []
