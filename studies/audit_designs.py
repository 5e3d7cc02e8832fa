"""Designs drawn at random, and each model's sample from one.

Every sample keeps to its model's assumptions, but that Heckman, which checks them, gets
errors of every shape. The coefficient of interest is that of ``x``, or with instruments
of ``d``, whose instrument is then ``x``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import semirobust as sr

SLOPE = 0.5
FEATURES = {
    "clusters": ("no clusters", "equal clusters", "unequal clusters"),
    "regressor": ("continuous", "dummy", "rare dummy", "constant in clusters"),
    "errors": ("normal errors", "heavy tails", "skewed errors"),
    "weights": ("no weights", "weights"),
    "effects": ("no effects", "effects"),
}
# Only the partial forms may get a formula that is not exact.
FORMS = ("exact form", "omitted square", "omitted product")
# Only the outlier models get wild outcomes: 3% of the rows, moved up by 5 to 20.
OUTCOMES = ("sound outcomes", "wild outcomes")
# Only under selection: whether the regressor of interest and the controls move it as
# much as the outcome, and how many variables are excluded from the outcome.
INDICES = ("indices apart", "indices related")
EXCLUSIONS = ("one exclusion", "two exclusions")
# Each has mean zero and variance one.
ERRORS = {
    "normal errors": stats.norm(),
    "heavy tails": stats.t(5, scale=0.6**0.5),
    "skewed errors": stats.gamma(4, loc=-2, scale=0.5),
}
SELECTION_CORRELATION = 0.5


class Design:
    """The features of one sample, and its rows with their regressors.

    ``fixed`` sets features that are not to be drawn, or the "count" of clusters. With
    ``periods``, the rows are a panel's, and clusters and weights are of its units.
    """

    def __init__(self, rng, periods=1, **fixed):
        self.rng = rng
        self.features = {name: str(rng.choice(own)) for name, own in FEATURES.items()}
        self.features |= fixed
        self.clustered = self.features["clusters"] != "no clusters"
        if not self.clustered and self.features["regressor"] == "constant in clusters":
            self.features["regressor"] = "continuous"
        units = int(300 * 10 ** rng.random()) // periods
        self.n = units * periods
        unit, period = np.divmod(np.arange(self.n), periods)
        cluster = self._clusters(units)[unit]
        # A shock that lasts would be a fixed effect, so a panel's are by period.
        self._cell = cluster * periods + period
        self._error_share = rng.uniform(0.05, 0.4)
        weights = rng.lognormal(0, 0.6, units)[unit]
        self.frame = pd.DataFrame(
            {"unit": unit, "period": period, "cluster": cluster, "weight": weights}
        )
        self.frame["x"] = self._regressor()
        self.controls = [f"c{j}" for j in range(rng.integers(2, 7))]
        for j, name in enumerate(self.controls):
            self.frame[name] = self._control(j)
        slopes = np.append(1.0, rng.uniform(-0.4, 0.4, len(self.controls) - 1))
        self.rest = self.frame[self.controls].to_numpy() @ slopes
        self.terms = " + ".join(self.controls)
        weighted = self.features["weights"] == "weights"
        self.options = {"weights": "weight"} if weighted else {}

    def _clusters(self, units):
        if not self.clustered:
            return np.arange(units)
        count = self.features.get("count") or min(self.rng.integers(20, 61), units // 2)
        if self.features["clusters"] == "equal clusters":
            return np.arange(units) % count
        sizes = self.rng.lognormal(0, 1, count)
        more = self.rng.choice(count, units - count, p=sizes / sizes.sum())
        return np.append(np.arange(count), more)

    def normal(self, share=None):
        """A standard normal for each row, ``share`` of which its cluster shares."""
        share = (self._error_share if share is None else share) * self.clustered
        shock = self.rng.standard_normal(self._cell.max() + 1)[self._cell]
        return share**0.5 * shock + (1 - share) ** 0.5 * self.rng.standard_normal(
            self.n
        )

    def errors(self, normal=None):
        """Errors of the design's distribution, in the ranks of some normals."""
        ranks = special.ndtr(self.normal() if normal is None else normal)
        return self.distribution.ppf(ranks)

    @property
    def distribution(self):
        return ERRORS[self.features["errors"]]

    def _regressor(self):
        kind, rng = self.features["regressor"], self.rng
        values = self.normal(
            1 if kind == "constant in clusters" else rng.uniform(0, 0.5)
        )
        if kind == "rare dummy":
            count = max(self.n * rng.uniform(0.005, 0.04), 4)
            return 1.0 * (values > np.quantile(values, 1 - count / self.n))
        if kind == "dummy" or (kind == "constant in clusters" and rng.random() < 0.5):
            return 1.0 * (values > np.quantile(values, rng.uniform(0.5, 0.85)))
        return values

    def _control(self, position):
        """The first is continuous, for the index models to normalise on."""
        values = self.normal(self.rng.uniform(0, 0.3))
        kind = self.rng.integers(4) if position else 0
        if kind == 1:
            return 1.0 * (values > self.rng.uniform(-0.8, 0.8))
        if kind == 2:
            return np.expm1(values / 2)
        return values if kind == 0 else np.round(values.clip(-2, 2))

    def absorbed(self):
        """The end of a formula with the design's effects, and their values."""
        if self.features["effects"] == "no effects":
            return "", 0.0
        count = self.n // self.rng.integers(4, 40)
        self.frame["level"] = level = self.rng.integers(count, size=self.n)
        return " | level", self.rng.standard_normal(count)[level]

    @property
    def index(self):
        return SLOPE * self.frame["x"] + self.rest

    def select(self):
        """Select some rows; return the outcome's errors and the selection formula."""
        frame, own, rng = self.frame, self.normal(), self.rng
        frame["z"] = self.normal(rng.uniform(0, 0.3))
        index, terms = 1.2 * frame["z"] + 0.7, f"z + {self.terms}"
        if self.features.setdefault("indices", str(rng.choice(INDICES))) == INDICES[0]:
            index += 0.4 * frame["c0"]
        else:
            slope = rng.choice([-1, 1]) * rng.uniform(0.5, 1)
            index, terms = index + slope * self.index, f"{terms} + x"
        count = self.features.setdefault("exclusions", str(rng.choice(EXCLUSIONS)))
        if count == EXCLUSIONS[1]:
            frame["z2"] = self._control(1)
            index, terms = index + rng.uniform(-0.5, 0.5) * frame["z2"], f"{terms} + z2"
        frame["s"] = 1.0 * (index > own)
        rho = SELECTION_CORRELATION
        errors = self.errors(rho * own + (1 - rho**2) ** 0.5 * self.normal())
        return errors, {"selection": f"s ~ {terms}"}


class Trial(NamedTuple):
    """A model, and how to read from its results whether the interval covers."""

    design: Design
    model: object
    coefficient: str = "x"
    read: Callable | None = None  # to an interval and the truth, if not the slope's


def regression(rng, estimator=sr.RobustifiedLS, options=(), **fixed):
    plain = {"weights": "no weights", "effects": "no effects"}
    design = Design(rng, **fixed | (plain if estimator is sr.LTS else {}))
    bar, effects = design.absorbed()
    frame = design.frame.assign(y=design.index + effects + design.errors())
    if design.features.setdefault("outcomes", str(rng.choice(OUTCOMES))) == OUTCOMES[1]:
        frame["y"] += (rng.random(design.n) < 0.03) * rng.uniform(5, 20, design.n)
    formula = f"y ~ x + {design.terms}{bar}"
    return Trial(
        design, estimator.from_formula(formula, frame, **design.options | dict(options))
    )


def _omitted_curve(design):
    """A term that the formula leaves out, of controls that the instrument follows.

    A dummy instrument stays apart from them, since it could not follow them linearly,
    as 2SLS needs.
    """
    frame = design.frame
    kind = design.features.setdefault("form", str(design.rng.choice(FORMS)))
    if kind == "exact form":
        return 0.0
    if frame["x"].nunique() > 2:
        frame["x"] += frame[["c0", "c1"]].to_numpy() @ design.rng.uniform(0.3, 0.8, 2)
    return 0.4 * frame["c0"] * frame["c0" if kind == "omitted square" else "c1"]


def instrumented(rng, estimator, **fixed):
    absorbs = estimator in (sr.PartialMDep, sr.PartialMMD)
    design = Design(rng, **fixed | ({} if absorbs else {"effects": "no effects"}))
    (bar, effects), frame, shared = design.absorbed(), design.frame, design.normal()
    omitted = _omitted_curve(design) if absorbs else 0.0
    frame["d"] = frame["x"] / frame["x"].std() + 0.3 * frame["c0"] + omitted + shared
    errors = design.errors(0.5 * shared + 0.75**0.5 * design.normal())
    frame["y"] = SLOPE * frame["d"] + design.rest + effects + omitted + errors
    formula = f"y ~ {design.terms} + [d ~ x]{bar}"
    return Trial(design, estimator.from_formula(formula, frame, **design.options), "d")


def panel(rng, estimator, **fixed):
    design = Design(rng, periods=int(rng.integers(2, 6)), **fixed)
    frame, formula = design.frame, f"y ~ x + {design.terms}"
    latent = design.index + design.errors() + 0.7
    latent += 0.5 * frame.groupby("unit")["x"].transform("mean")
    latent += rng.standard_normal(design.n)[frame["unit"]]
    if design.features["effects"] == "effects":
        latent, formula = latent + 0.1 * frame["period"], f"{formula} + C(period)"
    frame["y"] = np.maximum(latent, 0)
    options = design.options | {"groups": "unit", "time": "period"}
    return Trial(design, estimator.from_formula(formula, frame, **options))


def _effect_reader(design):
    """The change in probability as ``x`` goes from 0 to 1, with the controls at 0."""
    point = dict.fromkeys(design.controls, 0.0)
    truth = design.distribution.cdf(SLOPE) - design.distribution.cdf(0)

    def read(results):
        effect = results.marginal_effect(
            baseline=point | {"x": 0}, evaluation=point | {"x": 1}
        )
        return np.ravel(effect.conf_int()), truth, effect

    return read


def selection(rng, estimator, **fixed):
    fixed["effects"] = "no effects"
    if estimator is sr.HeckProbit:
        fixed["errors"] = "normal errors"
    design = Design(rng, **fixed)
    frame, options, read = design.frame, dict(design.options), None
    if estimator is sr.KleinSpady:
        errors, frame["s"] = design.errors(), 1.0
    else:
        errors, equation = design.select()
        options |= equation
    outcome = design.index + errors
    if estimator not in (sr.Heckman, sr.ContinuousSelection):
        outcome, read = 1.0 * (design.index > errors), _effect_reader(design)
    frame["y"] = outcome.where(frame["s"] == 1)
    model = estimator.from_formula(f"y ~ {design.terms} + x", frame, **options)
    return Trial(design, model, read=read)
