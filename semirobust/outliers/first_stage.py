"""The strength of the instruments among the kept rows."""

import numpy as np
import pandas as pd

from semirobust.base.data.sample import Sample
from semirobust.base.exceptions import IdentificationWarning
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.outliers.extended import ExtendedRegression, extended
from semirobust.outliers.procedure import Fit
from semirobust.shared import instruments
from semirobust.shared.instruments import STRONG_F, CovarianceRule, Projection


def table(fit: Fit, sample: Sample, rule: CovarianceRule | None) -> pd.DataFrame:
    """The first stage's partial R² and F for each endogenous regressor."""
    problem, last = fit.problem, extended(fit.last)
    assert isinstance(problem, ExtendedRegression)
    assert problem.instruments is not None
    controls = problem.instruments[problem.instruments < problem.width]
    endogenous = np.setdiff1d(np.arange(problem.width), controls)
    if not endogenous.size:
        return pd.DataFrame(columns=["partial R2", "F"])
    weights = np.asarray(last.equations.weights * last.kept, dtype=float)
    on_controls = Projection(last.columns[:, controls], weights)
    removed = problem.nobs - int(np.count_nonzero(last.kept))
    return instruments.first_stage(
        [sample.designs["exog"].names[j] for j in endogenous],
        on_controls.residuals(last.columns[:, endogenous]),
        on_controls.residuals(last.columns[:, problem.width : -1]),
        weights,
        rule,
        problem.free_rows - removed - len(problem.instruments),
    )


def describe(found: pd.DataFrame, report: Report) -> None:
    """Report the least F of a `table`, and warn if it is small."""
    if found.empty:
        report.note("No regressor is endogenous, so the instruments change nothing.")
        return
    strength = found.get("conditional F", found["F"])
    report.fact("First-stage F (kept)", f"{strength.min():.1f}")
    report.note(f"Two-stage least squares; endogenous: {', '.join(found.index)}.")
    if (weak := strength < STRONG_F).any():
        report.warn(
            IdentificationWarning,
            f"Among the kept rows the instruments are weak for "
            f"{quoted(found.index[weak])} (F = {strength.min():.1f}), so the estimates "
            "may be biased and the intervals too short. Use stronger instruments, or "
            "see robust_conf_set() of PartialMMD.",
        )
