"""One frame that every model can fit, and the calls that fit it."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirobust as sr

REGRESSORS = ("x", "age", "flag", "g")
SELECTORS = ("z", "age", "flag")


@functools.cache
def _draw(nobs):
    rng = np.random.default_rng(2014)
    z, v, u, e = rng.standard_normal((4, nobs))
    unit = np.arange(nobs) // 4
    age = rng.integers(20, 61, nobs)
    flag = rng.random(nobs) < 0.5
    level = rng.integers(0, 3, nobs)
    x = 0.6 * z + v
    index = x + (age - 40) / 25 + 0.6 * flag + 0.3 * level - 0.6
    selected = 1.8 * z + (age - 40) / 25 - 0.5 * flag + 1.0 > u
    error = 0.4 * u + 0.9 * e
    outcome = index > error
    effect = rng.standard_normal(nobs)[unit]
    # Whole numbers below 2**24, so that every dtype holds them exactly.
    return pd.DataFrame(
        {
            "y": np.round(1e5 * (index + e)),
            "censored": np.round(1e5 * np.maximum(index + effect + e + 0.5, 0)),
            "choice": outcome.astype(float),
            "seen": np.where(selected, outcome, np.nan),
            "amount": np.where(selected, np.round(1e5 * (index + error)), np.nan),
            "s": selected.astype(float),
            "x": np.round(1e4 * x),
            "z": np.round(1e4 * z),
            "age": age.astype(float),
            "flag": flag,
            "g": pd.Series(np.array(["a", "b", "c"])[level], dtype=object),
            "unit": unit,
            "period": np.arange(nobs) % 4,
            "region": unit // 4,
        }
    )


def standard_data(nobs=800):
    return _draw(nobs).copy()


def quote(name):
    return name if name.isidentifier() else f"Q({name!r})"


@dataclass(frozen=True)
class Case:
    name: str
    outcome: str
    shortcut: str
    options: dict = field(default_factory=dict)
    # How closely a search finds the same point again, in standard errors.
    precision: float = 1e-5
    # The features of tests/test_laws.py that it does not have.
    lacks: tuple = ("effects", "instruments", "LTS start")

    @property
    def cls(self):
        return getattr(sr, self.name)

    @property
    def selects(self):
        return (
            self.name in ("BinarySelection", "HeckProbit") or self.outcome == "amount"
        )

    @property
    def is_binary(self):
        return self.outcome in ("seen", "choice")

    @property
    def is_panel(self):
        return self.name.startswith("Panel")

    @property
    def is_iv(self):
        return self.name in ("MDep", "MMD", "PartialMDep", "PartialMMD")

    @property
    def is_normal(self):
        return self.name in ("HeckProbit", "Heckman")

    @property
    def has_intercept(self):
        without = self.normalizes or self.is_panel
        return not (without or self.name in ("MDep", "ContinuousSelection"))

    @property
    def searches(self):
        return self.name not in ("MMD", "PartialMMD", "RobustifiedLS")

    @property
    def has_jackknife(self):
        return self.name not in ("PanelTLAD", "LTS")

    @property
    def takes_weights(self):
        return "weights" not in self.lacks

    @property
    def normalizes(self):
        return self.name in ("BinarySelection", "KleinSpady")

    def arguments(self, regressors=REGRESSORS, selectors=SELECTORS):
        """The formula and keywords of ``from_formula``."""
        terms = [quote(name) for name in regressors]
        options = dict(self.options)
        if self.is_iv:
            terms[0] = f"[{terms[0]} ~ z]"
        if self.selects:
            options["selection"] = f"s ~ {' + '.join(selectors)}"
        if self.is_panel:
            options |= {"groups": "unit", "time": "period"}
        return f"{self.outcome} ~ {' + '.join(terms)}", options

    def from_formula(self, frame, regressors=REGRESSORS, selectors=SELECTORS, **more):
        formula, options = self.arguments(regressors, selectors)
        return self.cls.from_formula(formula, frame, **options | more)

    def from_arrays(self, frame, regressors=REGRESSORS, selectors=SELECTORS, **more):
        arrays = [frame[self.outcome], with_constant(frame, regressors)]
        options = dict(self.options)
        if self.is_iv:
            arrays.append(frame[["z", *regressors[1:]]])
        if self.selects:
            arrays += [frame["s"], with_constant(frame, selectors)]
        if self.is_panel:
            options |= {"groups": frame["unit"], "time": frame["period"]}
        return self.cls(*arrays, **options | more)


def with_constant(frame, names):
    if isinstance(frame, pd.DataFrame):
        return frame[list(names)].assign(Intercept=1.0)
    import polars

    return frame.select(*names, Intercept=polars.lit(1.0))


CASES = [
    Case("BinarySelection", "seen", "binary_selection", precision=1e-4),
    Case("KleinSpady", "choice", "klein_spady", precision=1e-4),
    Case("HeckProbit", "seen", "heck_probit"),
    Case("MDep", "y", "mdep", precision=1e-2, lacks=("effects", "LTS start")),
    Case("MMD", "y", "mmd", lacks=("effects", "LTS start")),
    Case("PanelTLS", "censored", "panel_tls", lacks=Case.lacks[1:]),
    Case("PanelTLAD", "censored", "panel_tlad", lacks=Case.lacks[1:]),
    Case("RobustifiedLS", "y", "robustified_ls", {"gauge": 0.01}, lacks=()),
    Case("LTS", "y", "lts", {"retained": 0.9}, lacks=("weights", *Case.lacks)),
    Case("PartialMDep", "y", "partial_mdep", precision=1e-2, lacks=("LTS start",)),
    Case("PartialMMD", "y", "partial_mmd", lacks=("LTS start",)),
    Case("Heckman", "amount", "heckman"),
    Case("ContinuousSelection", "amount", "continuous_selection", precision=1e-4),
]


def only(attribute):
    """Run a test on the models for which a property of Case holds."""
    chosen = [case for case in CASES if getattr(case, attribute)]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case.name)


def fit(model):
    """A fit with a covariance that needs no resampling."""
    return model.fit(cov_type="sandwich")


_CLEAN = {}


def clean_fit(build):
    """The fit of the standard frame through a constructor; do not change it."""
    key = (build.__self__.name, build.__name__)
    if key not in _CLEAN:
        _CLEAN[key] = fit(build(standard_data()))
    return _CLEAN[key]


def assert_same_fit(found, expected, precision=1e-10):
    """Estimates within ``precision`` standard errors, and those errors alike."""
    assert found.nobs == expected.nobs
    scale = np.asarray(expected.bse)
    gap = (np.asarray(found.params) - np.asarray(expected.params)) / scale
    assert_allclose(gap, 0, atol=precision)
    assert_allclose(found.bse, scale, rtol=precision)
