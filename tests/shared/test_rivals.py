import warnings

import numpy as np
import pytest

from semirobust.shared.rivals import check_rivals
from tests.base.toy import Toy, ToyResults


class RivalResults(ToyResults):
    def _review(self, influence):
        check_rivals(self, influence, "maximum")


class Rivalled(Toy):
    _results_class = RivalResults


def judged(frame, distance, lead, **covariance):
    """The check of an optimum so many of the sandwich's errors away in one slope."""
    results = Rivalled.from_formula("y ~ x + age", frame).fit(cov_type="sandwich")
    other = results.params + distance * results.bse * [0, 1, 0]
    results._estimate.extras["optima"] = [(other.to_numpy(), lead)]
    with warnings.catch_warnings(action="ignore"):
        table = results.get_robustcov_results(**covariance).diagnostics
    return table.set_index("check").loc["rival"]


@pytest.mark.parametrize(
    ("distance", "lead", "status"),
    [(2.1, 1.9, "warn"), (1.9, 0.0, "pass"), (30, 2.1, "pass")],
)
def test_a_rival_is_apart_and_close(frame, distance, lead, status):
    found = judged(frame, distance, lead)
    assert found.status == status
    assert found.subject == ("x" if distance > 2 else "")


def test_clusters_widen_the_interval_and_shorten_the_lead(frame):
    copies = frame.loc[frame.index.repeat(4)]
    clusters = {"cov_type": "cluster", "groups": np.arange(len(copies)) // 4}
    assert judged(copies, 3, 0, **clusters).status == "pass"
    assert judged(copies, 30, 3, **clusters).statistic == pytest.approx(1.5)
