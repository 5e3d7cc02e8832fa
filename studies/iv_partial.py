"""Monte Carlo evidence for the partial estimators: python -m studies.iv_partial."""

import functools
import warnings

import numpy as np
import pandas as pd
from ivmodels.tests import anderson_rubin_test
from scipy import special, stats

from semirobust import MMD, MDep, PartialMDep, PartialMMD
from semirobust.iv.partial.results import PartialResults
from studies.common import publish_coverage, publish_table, replicate, run_study

ROWS, TRUTH = 600, 1.0
CRITICAL = stats.norm.isf(0.025)
PARTIAL = ("PartialMMD", "PartialMDep")
# The first-stage slope of each design. An F is about 1 + 600 slope².
DESIGNS = {
    "strong": 0.45,
    "12 controls": 0.45,
    "weak": 0.08,
    "irrelevant": 0.0,
    "heteroskedastic": 0.45,
    "heteroskedastic, irrelevant": 0.0,
    "t2 errors": 0.45,
    "omitted square": 0.45,
    "nonlinear first stage": 0.45,
    "50 clusters": 0.45,
    "50 clusters, weak": 0.08,
    "5 instruments, weak": 0.08,
    "absorbed groups of 3": 0.45,
    "2 regressors, one weak": 0.45,
}


class Unreviewed(PartialResults):
    """Results without the summary's set, which is most of the time of a fit."""

    def _review(self, influence):
        pass


def partial_fits(y, exog, instruments, fit_options, **options):
    """Each partial estimator's name and results, from one reading of the data."""
    first = PartialMMD(y, exog, instruments, **options)
    second = PartialMDep.__new__(PartialMDep)
    vars(second).update(vars(first))
    del second._problem
    for model in (first, second):
        model._results_class = Unreviewed
        yield type(model).__name__, model.fit(**fit_options)


def sample(design, rng):
    """y, the endogenous regressors, the controls, the instruments, and options."""
    width = 5 if design.startswith("5 ") else 2 if design.startswith("2 ") else 1
    draws, groups = rng.standard_normal((ROWS, 4 + width)), None
    if "clusters" in design:  # half of every variance is shared within a cluster
        groups = np.arange(ROWS) % 50
        draws = (draws + rng.standard_normal((50, 4 + width))[groups]) / np.sqrt(2)
    (x, u, v, other), z = draws[:, :4].T, draws[:, 4:]
    controls = np.c_[x, rng.random((ROWS, 11 if design == "12 controls" else 1)) < 0.3]
    signal = (z[:, 0] ** 2 - 1) / np.sqrt(2) if "nonlinear" in design else z[:, 0]
    d = (DESIGNS[design] * signal + 0.5 * x + 0.6 * u + 0.8 * v)[:, None]
    if design.startswith("2 "):
        d = np.c_[d, 0.08 * z[:, 1] + 0.6 * u + 0.8 * other]
    if "heteroskedastic" in design:
        u = u * np.exp(0.4 * z[:, 0] - 0.16)
    elif "t2" in design:
        u = special.stdtrit(2, special.ndtr(u))
    elif "square" in design:
        d, u = d + 0.5 * x[:, None] ** 2, u * np.exp(0.3 * x) + 0.5 * x**2
    absorb = None
    if "absorbed" in design:
        absorb = np.arange(ROWS) // 3
        effect = rng.standard_normal(ROWS)[absorb]
        d, z, u = d + effect[:, None], z + effect[:, None], u + effect
    return TRUTH * d.sum(axis=1) + x + u, d, controls, z, groups, absorb


def one_sample(design, rng):
    y, d, controls, z, groups, absorb = sample(design, rng)
    exog = (
        np.c_[d, controls] if absorb is not None else np.c_[d, controls, np.ones(ROWS)]
    )
    options = (
        {}
        if groups is None
        else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    )
    truth, row = np.full(d.shape[1], TRUTH), {}
    wrong = truth + np.eye(len(truth))[0] * (-0.25 if DESIGNS[design] > 0.1 else 1.5)
    for name, fit in partial_fits(y, exog, np.c_[z, controls], options, absorb=absorb):
        row[name], row[f"{name} se"] = fit.params[0], fit.bse[0]
        row[f"{name} size"] = fit.test_coefficient(truth).pvalue < 0.05
        row[f"{name} power"] = fit.test_coefficient(wrong).pvalue < 0.05
        row[f"{name} specification"] = fit.test_specification().pvalue < 0.05
    row["2SLS"], row["2SLS se"] = fit.compare().iloc[0][["2SLS", "2SLS se"]]
    if absorb is None:
        for label, value in (("size", truth), ("power", wrong)):
            pvalue = anderson_rubin_test(z, d, y, value, C=controls)[1]
            row[f"Anderson-Rubin {label}"] = pvalue < 0.05
    return row


def accuracy(frame, name):
    errors = frame[name] - TRUTH
    return {
        "Estimator": name,
        "Median bias": errors.median(),
        "Spread": stats.iqr(errors, scale="normal"),
        "Median se": frame[f"{name} se"].median(),
        "Covers": (errors.abs() <= CRITICAL * frame[f"{name} se"]).mean(),
    }


def tests(reps, jobs):
    frames = {
        design: replicate(functools.partial(one_sample, design), design, reps, jobs)
        for design in DESIGNS
    }
    rates = pd.DataFrame({design: frame.mean() for design, frame in frames.items()}).T
    names = [*PARTIAL, "Anderson-Rubin"]
    method = f"{ROWS} rows, 2 controls unless stated, {reps:,} samples"

    def columns(label, names):
        return rates[[f"{name} {label}" for name in names]].set_axis(names, axis=1)

    def as_rows(table):
        return (
            table.round(3)
            .fillna("")
            .rename_axis("Design")
            .reset_index()
            .to_dict("records")
        )

    size = columns("size", names)
    label = "Rejections of the truth"
    publish_coverage("iv_robust_size", size, reps, nominal=0.05, label=label)
    publish_table("iv_robust_size", f"{label} at 5%: {method}.", as_rows(size))
    caption = (
        "Rejections at 5% of a value 0.25 below the truth, or 1.5 above it where the "
        f"first instrument is weak or irrelevant: {method}."
    )
    publish_table("iv_robust_power", caption, as_rows(columns("power", names)))
    caption = f"Rejections by the specification test at 5%: {method}."
    publish_table(
        "iv_specification", caption, as_rows(columns("specification", PARTIAL))
    )
    rows = [
        {"Design": design, **accuracy(frame, name)}
        for design, frame in frames.items()
        for name in (*PARTIAL, "2SLS")
        if "weak" not in design and design != "heteroskedastic, irrelevant"
    ]
    publish_table(
        "iv_partial_accuracy", f"Estimates and usual 95% intervals: {method}.", rows
    )


def new_warnings(design, rng):
    """Whether each model warns; MDep and MMD only of the controls or of ties."""
    y, d, controls, z, groups, _ = sample(design, rng)
    arrays = y, np.c_[d, controls, np.ones(ROWS)], np.c_[z, controls]
    options = (
        {}
        if groups is None
        else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    )
    row = {}
    for model in (PartialMMD, PartialMDep, MMD, MDep):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model(*arrays).fit(**options)
        texts = [str(warning.message) for warning in caught]
        if model in (MMD, MDep):
            texts = [
                t for t in texts if "rests on the controls" in t or "are tied" in t
            ]
        row[model.__name__] = bool(texts)
    return row


def alarms(reps, jobs):
    designs = ("strong", "12 controls", "t2 errors", "50 clusters", "omitted square")
    rows = []
    for design in designs:
        one = functools.partial(new_warnings, design)
        frame = replicate(one, f"alarms {design}", reps // 10, jobs)
        rows.append({"Design": design, **frame.drop(columns="warned").mean()})
    caption = (
        f"The share of {reps // 10} samples with a warning: any for the partial forms, "
        f"and for MMD and MDep that of the controls or of ties. Each has {ROWS} "
        "rows and, unless stated, 2 controls."
    )
    publish_table("iv_alarms", caption, rows, 2)


def exogenous(slope, rng):
    z, x, u, v = rng.standard_normal((4, ROWS))
    d, row = slope * z + v, {}
    for label, y in (("size", d + u * np.exp(0.3 * x)), ("power", d + u + 0.3 * v)):
        for name, fit in partial_fits(y, np.c_[d, x, np.ones(ROWS)], np.c_[z, x], {}):
            row[f"{name} {label}"] = fit.test_exogeneity().pvalue < 0.05
    return row


def exogeneity(reps, jobs):
    rows = []
    for design in ("strong", "irrelevant"):
        one = functools.partial(exogenous, DESIGNS[design])
        frame = replicate(one, f"exogeneity {design}", reps // 2, jobs)
        rows.append({"Instrument": design, **frame.drop(columns="warned").mean()})
    caption = f"The exogeneity test at 5%: {ROWS} rows, {reps // 2} samples."
    publish_table("iv_exogeneity", caption, rows)


def sampled_on_the_outcome(rng):
    z, x, u, v = rng.standard_normal((4, 1000))
    d = z + 0.6 * u + 0.8 * v
    y = TRUTH * d + 0.5 * x + u
    chance = np.where(np.abs(y) > 1.5, 1.0, 0.3)
    kept, row = rng.random(1000) < chance, {}
    arrays = y[kept], np.c_[d, x, np.ones(1000)][kept], np.c_[z, x][kept]
    for kind in (PartialMMD, PartialMDep, MMD, MDep):
        for label, weights in (("weighted", 1 / chance[kept]), ("unweighted", None)):
            model, name = kind(*arrays, weights=weights), f"{kind.__name__}, {label}"
            if kind.__name__ in PARTIAL:
                model._results_class = Unreviewed
            fit = model.fit()
            row[name], row[f"{name} se"] = fit.params[0], fit.bse[0]
    return row


def weights(reps, jobs):
    frame = replicate(sampled_on_the_outcome, "weights", 2 * reps // 5, jobs)
    names = [name for name in frame if name.endswith("weighted")]
    caption = (
        "Of 1,000 rows, those with an outcome within ±1.5 are kept with probability "
        f"0.3, and the others always: {len(frame)} samples."
    )
    publish_table("iv_weights", caption, [accuracy(frame, name) for name in names])


if __name__ == "__main__":
    parts = (tests, alarms, exogeneity, weights)
    run_study(__doc__, {part.__name__: part for part in parts})
