import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from semirobust.base.data.reading import read_sample
from semirobust.base.data.roles import Regressors, Response
from semirobust.shared.effects.points import Variables

NAMES = ["x", "count", "flag", "two"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "count": rng.poisson(2, 200)})
    frame["flag"], frame["two"] = rng.integers(2, size=200), rng.choice([1, 3], 200)
    frame["copies"] = 1 + 3 * frame.flag + 2 * (frame.x > 0)
    return frame.assign(one=1.0, y=1.0 * (frame.x + frame.flag > rng.normal(size=200)))


def variables(frame, weights=None):
    roles = {"endog": Response(frame.y), "exog": Regressors(frame[["one", *NAMES]])}
    return Variables(read_sample(roles, missing="drop", weights=weights))


def effects(found, at, dummy, coefficients):
    contrasts = found.contrasts(at, dummy)
    return [c.multipliers @ special.ndtr(c.points @ coefficients) for c in contrasts]


@pytest.mark.parametrize("at", ["mean", "overall"])
@pytest.mark.parametrize("dummy", [False, True])
def test_effects_are_those_of_statsmodels(frame, at, dummy):
    probit = smf.probit(f"y ~ {' + '.join(NAMES)}", frame).fit(disp=0)
    ours = effects(variables(frame), at, dummy, probit.params.to_numpy())
    # statsmodels takes only a 0/1 column for a dummy.
    same = slice(3 if dummy else 4)
    assert_allclose(ours[same], probit.get_margeff(at, dummy=dummy).margeff[same], 1e-3)


@pytest.mark.parametrize("at", ["median", "mean", "overall"])
def test_whole_weights_are_repeated_rows(frame, at):
    weighted = variables(frame, frame.copies)
    repeated = variables(frame.loc[frame.index.repeat(frame.copies)])
    assert weighted.typical == repeated.typical != variables(frame).typical
    slopes = np.array([0.1, 0.8, -0.2, 0.5, 0.1])
    assert_allclose(
        effects(weighted, at, True, slopes), effects(repeated, at, True, slopes)
    )


def test_incomplete_rows_count_in_nothing(frame):
    seen = frame.x > -0.5
    roles = {
        "selection": Response(seen, binary=True),
        "endog": Response(frame.y),
        "exog": Regressors(frame[NAMES].where(seen), observed_where="selection"),
    }
    found = Variables(read_sample(roles, missing="drop"))
    assert (found.rows == seen).all()
    assert found.typical["x"] == frame.x[seen].median()
    assert len(next(found.overall()).points) == 2 * seen.sum()
