"""The test that the instruments are relevant in MDep's sense."""

import numpy as np

from semirobust.base.bootstrap import Resampling, run_bootstrap
from semirobust.base.numerics import Floats
from semirobust.iv.dependence import Dependence
from semirobust.iv.equation import Equation, make_equation
from semirobust.iv.refits import NullDraw, inverse_curvature


def relevance_test(
    endogenous: Floats,
    exogenous: Floats,
    dependence: Dependence,
    *,
    reps: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[float, float]:
    """n Q from MDep of one regressor on the others, and its resampled p-value."""
    nobs = len(endogenous)
    if exogenous.shape[1]:
        equation, coordinates = make_equation(endogenous, exogenous)
        inverse, scale = inverse_curvature(equation, dependence), coordinates.scale
    else:
        equation = Equation(endogenous - np.median(endogenous), exogenous.T)
        inverse, scale = np.empty((0, 0)), 1.0
    design = equation.design
    fit = NullDraw(equation.outcome, design, dependence, inverse).minimum(
        equation.outcome
    )
    errors = np.sort(equation.residuals(fit.point))
    draws = run_bootstrap(
        NullDraw(errors, design, dependence, inverse),
        Resampling(int(rng.integers(2**63)), nobs, None),
        1,
        reps=reps,
        n_jobs=n_jobs,
        progress=None,
    ).params
    as_large = np.count_nonzero(draws >= fit.value - 1e-12 * abs(fit.value))
    return nobs * scale * fit.value, float((1 + as_large) / (1 + len(draws)))
