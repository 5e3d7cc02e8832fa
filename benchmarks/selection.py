"""BinarySelection, KleinSpady and HeckProbit."""

import functools
from unittest import mock

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete.discrete_model import Probit

from benchmarks.harness import Comparison, Kernel, PythonPeer, Scaling
from semirobust import simulate
from semirobust._ext import gauss_sums
from semirobust.base.threads import limit_threads
from semirobust.selection import BinarySelection, HeckProbit, KleinSpady
from tests.reference import selection as dense

MORE = ["w1", "w2", "w3", "w4"]


def two_parameters(rows=2000):
    return simulate.selection("TNorm", rows, rng=0)


def ten_parameters(rows=2000):
    rng = np.random.default_rng(0)
    x1, x2, x3, u, e = rng.standard_normal((5, rows))
    more = rng.standard_normal((rows, 4))
    s = x2 - x3 + more @ [0.5, -0.5, 0.3, 0] > u
    y = x1 + x3 + more @ [0.3, 0.5, 0, -0.5] > 0.6 * u + 0.8 * e
    columns = {"y": np.where(s, y, np.nan), "s": s, "x1": x1, "x2": x2, "x3": x3}
    return pd.DataFrame(columns).join(pd.DataFrame(more, columns=MORE))


def build(kind, data):
    shared = " + ".join(["x3", *data.columns.intersection(MORE)])
    if kind is KleinSpady:
        return kind.from_formula(f"s ~ x2 + {shared}", data)
    return kind.from_formula(f"y ~ x1 + {shared}", data, selection=f"s ~ x2 + {shared}")


def fit(kind, data):
    return build(kind, data).fit().objective


def fit_on_dense_sums(data):
    """The same search, step for step, with the kernels' NumPy twins."""
    twins = {"label_sums": dense.label_sums, "index_likelihood": dense.index_likelihood}
    with mock.patch.multiple(gauss_sums, **twins):
        return fit(BinarySelection, data)


def fit_with_numerical_derivatives(data):
    """BFGS on the same likelihood from the same two probits; a numerical Hessian."""
    model = build(HeckProbit, data)

    class Numerical(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return model.loglikeobs(np.append(params[:-1], np.tanh(params[-1])))

    data, seen = data.assign(one=1.0), data.s == 1
    outcome = Probit(data.y[seen], data.loc[seen, ["one", "x1", "x3"]]).fit(disp=0)
    selection = Probit(data.s, data[["one", "x2", "x3"]]).fit(disp=0)
    start = np.hstack([outcome.params, selection.params, 0])
    peer = Numerical(
        data.s.to_numpy(), np.ones((len(data), len(start))), hasconst=False
    )
    return -peer.fit(start, method="bfgs", maxiter=200, disp=0).llf


def likelihood_kernel(dims, k, nobs):
    rng = np.random.default_rng(0)
    rows, ones = rng.standard_normal((nobs, dims + k)), np.ones(nobs)
    rows[:, :dims] *= 5
    label = (rng.random(nobs) < 0.5).astype(np.uint8)
    adjustment = np.full(2, 0.1), np.array([[-12.0, 12.0]] * dims), 2.0
    problem = rows, label, ones, ones, k // 2, 0.0, 1e-3, *adjustment
    return functools.partial(gauss_sums.index_likelihood, *problem)


def likelihood_flops(dims, k, nobs):
    """Per row: 3 windows, k + 3 deposits, 2 k + 3 reads, and the Hessian."""
    window, deposit = 32 * 16 * dims, 2 * 16**dims
    read = 3 * deposit + (6 * 32 if dims == 2 else 0)
    reads = 3 * read + 2 * k * (read if dims == 1 else 2 * deposit + 3 * 32)
    return nobs * (3 * window + (k + 3) * deposit + reads + 8 * k**2)


def heckprobit_kernel(nobs):
    likelihood = build(HeckProbit, two_parameters(nobs))._likelihood
    params = np.array([0, 1, 1, 0, 1.4, -1.4, 0.8])

    def run(n_threads):
        with limit_threads(n_threads):
            likelihood.derivatives(params)

    return run


_DENSE = PythonPeer("dense NumPy kernel sums", fit_on_dense_sums)

COMPARISONS = [
    *(
        Comparison(
            f"BinarySelection, {count} free parameters, N = 2,000",
            data,
            functools.partial(fit, BinarySelection),
            _DENSE,
            50,
        )
        for count, data in [(2, two_parameters), (10, ten_parameters)]
    ),
    Comparison(
        "HeckProbit, N = 100,000",
        functools.partial(two_parameters, 100_000),
        functools.partial(fit, HeckProbit),
        PythonPeer("numerical derivatives", fit_with_numerical_derivatives),
        20,
    ),
]

SCALING = [
    Scaling(kind.__name__, ten_parameters, functools.partial(fit, kind))
    for kind in (BinarySelection, KleinSpady, HeckProbit)
]

KERNELS = [
    Kernel(
        f"index_likelihood, {dims}-D, {k} parameters",
        functools.partial(likelihood_kernel, dims, k, nobs),
        flops=likelihood_flops(dims, k, nobs),
    )
    for dims, k, nobs in [(1, 5, 1_000_000), (2, 10, 200_000)]
] + [
    # Half the rows are selected. Those take two Owen's T at about 100 operations, nine
    # other special functions at 20, and 110 more; the rest take three and 40 more.
    Kernel(
        "HeckProbit likelihood, 7 parameters",
        functools.partial(heckprobit_kernel, 1_000_000),
        flops=(490 + 100) * 0.5e6,
    )
]
