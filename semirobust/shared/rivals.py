"""One rule for a rival: an optimum that the intervals exclude, and the data do not.

A search lists the other optima that it found in ``extras["optima"]``, each as its
parameters and the estimate's *lead* over it: the z statistic of a test that the two fit
equally well.
"""

from typing import Any

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats
from semirobust.base.results import Results

# Both are judged at 5%: an optimum is apart if it is outside some coefficient's 95%
# interval, and close if the test does not reject it.
_CRITICAL = special.ndtri(0.975)

Optimum = tuple[Floats, float]


def likelihood_lead(gap: float) -> float:
    """The lead for a gap in a log-likelihood: the root of the likelihood ratio."""
    return float(np.sqrt(2 * max(gap, 0.0)))


def widest_gap(own: Floats, other: Floats, errors: Floats) -> tuple[int, float]:
    """The parameter on which two estimates differ most, and by how many errors."""
    gaps = np.nan_to_num(np.abs(other - own) / np.where(errors > 0, errors, np.inf))
    return int(gaps.argmax()), float(gaps.max())


def check_rivals(
    results: Results,
    influence: Floats | None,
    variant: str,
    most: Floats | float = np.inf,
    **words: Any,
) -> None:
    """Judge the other optima by the fit's own standard errors.

    A gap of over ``most`` is apart however large those are. ``words`` fill the variant.
    """
    optima: list[Optimum] | None = results._estimate.extras.get("optima")
    params, errors, report = results.params, results.bse, results._covariance.report
    if optima is None or not (errors > 0).any():
        return
    rivals = []
    for other, lead in optima:
        column, distance = widest_gap(params, other, np.fmin(errors, most / _CRITICAL))
        if influence is not None:
            # A lead takes units as independent. Clusters blur it as they do the error.
            lead *= min(np.linalg.norm(influence[:, column]) / errors[column], 1)
        if distance > _CRITICAL:
            rivals.append((lead, column, other[column]))
    if not rivals:
        report.check("rival", below=_CRITICAL, failed=False)
        return
    lead, column, theirs = min(rivals)
    words |= {"theirs": theirs, "own": params[column]}
    subject = results.model.exog_names[column]
    report.check(
        "rival", lead, below=_CRITICAL, subject=subject, variant=variant, **words
    )
