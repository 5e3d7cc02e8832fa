"""Our models beside OLS in the usual table tools."""

import re

import maketables
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from tests.models import CASES, clean_fit, fit, standard_data


@pytest.fixture(scope="module")
def fits():
    ols = smf.ols("y ~ x + age + flag + g", standard_data()).fit()
    return [ols, *(clean_fit(case.from_formula) for case in CASES)]


def test_summary_col(fits):
    info = {"N": lambda r: f"{r.nobs:.0f}", "AIC": lambda r: f"{r.aic:.0f}"}
    table = summary_col(fits, info_dict=info).tables[0]
    row = list(table.index).index("age")
    assert list(table.iloc[row]) == [f"{r.params['age']:.4f}" for r in fits]
    assert list(table.iloc[row + 1]) == [f"({r.bse['age']:.4f})" for r in fits]
    assert set(table.loc["N"]) == {"800"}
    assert (table.loc["AIC"] != "").sum() == 3  # OLS, HeckProbit and Heckman


@pytest.mark.parametrize("form", ["render_html", "render_latex"])
def test_stargazer(fits, form):
    text = getattr(Stargazer(fits), form)()
    for results in fits:
        assert f"({results.bse['age']:.3f})" in text


def test_maketables(fits):
    table = maketables.ETable(fits, coef_fmt="b:.3f (se:.3f)")
    row = table.df.xs("age", level=-1).iloc[0]
    for cell, results in zip(row, fits, strict=True):
        numbers = [float(n.replace(",", "")) for n in re.findall(r"-?[\d,.]+", cell)]
        expected = [results.params["age"], results.bse["age"]]
        assert numbers == pytest.approx(expected, abs=6e-4)


@pytest.mark.filterwarnings("ignore:The excluded regressors .* disagree")
def test_names_stay_text(case, frame):
    name = r"<b>R&D_$ 100% {a}^~\ #"
    model = case.from_arrays(frame.rename(columns={"g": name}), ("x", "age", name))
    summary = fit(model).summary()
    assert "&lt;b&gt;R&amp;D" in summary.as_html()
    assert "<b>" not in summary.as_html()
    escaped = (
        r"R\&D\_\$ 100\% \{a\}\textasciicircum{}\textasciitilde{}\textbackslash{} \#"
    )
    assert escaped in summary.as_latex()
