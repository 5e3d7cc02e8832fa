"""Bias and coverage of PanelTLS and PanelTLAD on panels of 1000 units.

The within estimator and the covariance formulas of Honoré (1992) stand beside them.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from semirobust import simulate
from semirobust.base.numerics import hall_sheather
from semirobust.panel import PanelTLAD, PanelTLS
from studies.common import publish_coverage, publish_table, replicate, run_study

UNITS = 1000
DRAWS = 199
SLOPES = {"0": (0.0, 0.0), "1, -0.5": (1.0, -0.5)}
PERIODS = {"2": 2, "2 to 6": (2, 6)}


def sandwich_errors(hessian, scores, transform):
    return np.linalg.norm(scores @ np.linalg.solve(hessian, transform.T), axis=0)


def within(pairs):
    """The within estimator, and its errors clustered by unit."""
    params = pairs.x @ pairs.y / len(pairs.y)
    scores = pairs.sum_by_unit(pairs.y - params @ pairs.x)
    hessian = pairs.x @ pairs.x.T
    return pairs.transform @ params, sandwich_errors(hessian, scores, pairs.transform)


def uncorrected_errors(model, params, truth):
    """The sandwich with the Hessian formulas as first published.

    For TLS that is the formula at the true slopes, where a pair with d = 0 counts only
    if both rows are uncensored. For TLAD, pairs censored once never count.
    """
    pairs, point = model._pairs, model._standard(params)
    first, second = pairs.sampled
    y1, y2 = pairs.down[first], pairs.down[second]
    change = pairs.x[:, first] - pairs.x[:, second]
    if isinstance(model, PanelTLS):
        d = model._standard(np.array(truth)) @ change
        curvature = 2.0 * ((-y2 < d) & (d < y1))
    else:
        d = point @ change
        both = (y1 > 0) & (y2 > 0)
        width = pairs.residual_scale(point) * hall_sheather(both.sum()) / 2
        curvature = both * (np.abs(y1 - y2 - d) < width) / width
    hessian = change * (curvature * pairs.weights[pairs.unit[first]]) @ change.T
    scores = pairs.unit_scores(model._loss, point)
    return sandwich_errors(hessian, scores, pairs.transform)


def replication(rng, estimator, sample, **design):
    data = simulate.panel(UNITS, sample=sample, rng=rng, **design)
    arrays = (data[name].to_numpy() for name in ("y", ["x1", "x2"], "unit"))
    model = estimator(*arrays, time=data.period.to_numpy(), sample=sample)
    truth = design["params"]
    if (estimator, sample) == (PanelTLS, "censored"):
        results = model.fit(check=False)
        errors = {"default": results.bse}
    else:
        results = model.fit(
            cov_kwds={"reps": DRAWS, "progress": False}, rng=rng, check=False
        )
        # A fit that is not identified has no draws and no interval: a miss.
        draws = getattr(results, "bootstrap_params", np.full((1, 2), np.nan))
        quartiles = stats.iqr(draws, axis=0, scale="normal")
        errors = {"default": results.bse, "interquantile": quartiles}
        errors["sandwich"] = results.get_robustcov_results("sandwich").bse
    if sample == "censored":
        errors["1992"] = uncorrected_errors(model, results.params, truth)
    naive, naive_errors = within(model._pairs)
    row = {"error": results.params[0] - truth[0], "se": results.bse[0]}
    row["within error"] = naive[0] - truth[0]
    row["within"] = abs(row["within error"]) < 1.96 * naive_errors[0]
    row["rival"] = bool(results._estimate.extras["rivals"])
    covered = {k: abs(results.params - truth) < 1.96 * se for k, se in errors.items()}
    return row | {k: v[0] for k, v in covered.items()} | {"x2": covered["default"][1]}


def summarize(runs, sample):
    def percent(column):
        return f"{100 * runs[column].mean():.1f}"

    # Truncated TLS has a few wild estimates under heavy tails, so that table is robust.
    if sample == "truncated":
        spread = stats.iqr(runs.error, scale="normal")
        row = {"Median bias": runs.error.median(), "IQR/1.35": spread}
        row["Median se"] = runs.se.median()
    else:
        row = {"Bias": runs.error.mean(), "sd": runs.error.std()}
        row["Mean se"] = runs.se.mean()
    row |= {"Cover x1": percent("default"), "Cover x2": percent("x2")}
    others = [name for name in ("interquantile", "sandwich", "1992") if name in runs]
    row |= {name.capitalize(): percent(name) for name in others}
    if sample == "truncated":
        row |= {"Rival": percent("rival"), "Warned": percent("warned")}
    return row


def simulated_rows(estimator, sample, designs, reps, jobs):
    rows = []
    for slopes, periods, share, errors in designs:
        design = {"params": SLOPES[slopes], "periods": PERIODS[periods]}
        run = partial(replication, estimator=estimator, sample=sample, **design)
        run = partial(run, censored=share, errors=errors)
        name = f"{sample} {slopes} {periods} {share} {errors}"
        runs = replicate(run, name, reps, jobs)
        row = {"θ": slopes, "T": periods, "Cut off": f"{share:.0%}", "Errors": errors}
        row |= summarize(runs, sample)
        if estimator is PanelTLS:
            row["Within bias"] = runs["within error"].mean()
            row["Within cover"] = f"{100 * runs.within.mean():.1f}"
        rows.append(row)
    return rows


# The columns of coverage, which are plotted, and their names in the legend.
PLOTTED = {
    "Cover x1": "default, x1",
    "Cover x2": "default, x2",
    "Interquantile": "interquantile scale",
    "Sandwich": "sandwich",
    "1992": "Hessian of 1992",
}


def publish(name, title, rows, reps):
    """A plot of every coverage, and a table of the default's with the rest."""
    frame = pd.DataFrame(rows)
    frame.index = [
        f"θ = {row['θ']}; T = {row['T']}; {row['Cut off']}; {row['Errors']}"
        for row in rows
    ]
    coverage = frame.filter(list(PLOTTED)).astype(float).rename(columns=PLOTTED) / 100
    publish_coverage(name, coverage, reps)
    others = ["Interquantile", "Sandwich", "1992", "Within cover", "Rival"]
    shown = frame.drop(columns=others, errors="ignore").to_dict("records")
    publish_table(name, f"{title}: {UNITS:,} units, {reps:,} samples a design.", shown)


def study(name, estimator, sample, designs, reps, jobs):
    if (estimator, sample) == (PanelTLS, "censored"):
        reps *= 10  # there is no bootstrap to pay for
    rows = simulated_rows(estimator, sample, designs, reps, jobs)
    publish(f"panel-{name}", f"{estimator.__name__}, {sample}", rows, reps)


def hardest(reps, jobs):
    """Many more replications, where coverage is furthest from 95%."""
    rows = []
    for estimator, sample, slopes, periods, errors, times in [
        (PanelTLS, "censored", "0", "2", "t3", 100),
        (PanelTLAD, "censored", "1, -0.5", "2 to 6", "t3", 5),
        (PanelTLS, "truncated", "0", "2 to 6", "joint-t3", 5),
        (PanelTLAD, "truncated", "0", "2", "joint-t3", 5),
    ]:
        design = slopes, periods, 0.7, errors
        (row,) = simulated_rows(estimator, sample, [design], times * reps, jobs)
        head = {
            "Fit": f"{estimator.__name__}, {sample}",
            "Samples": f"{times * reps:,}",
        }
        rows.append(head | {k: row[k] for k in ("θ", "T", "Cover x1", "Cover x2")})
    publish_table("panel-hardest", "Heavy tails, with 70% of the rows cut off.", rows)


CENSORED = list(product(SLOPES, PERIODS, (0.25, 0.7), ("normal", "t3")))
TRUNCATED = list(product(SLOPES, PERIODS, (0.25, 0.7), ("normal", "joint-t3")))
STUDIES = {
    "tls": (PanelTLS, "censored", CENSORED),
    "tlad": (PanelTLAD, "censored", CENSORED),
    "truncated-tls": (PanelTLS, "truncated", TRUNCATED),
    "truncated-tlad": (PanelTLAD, "truncated", TRUNCATED),
    # Independent t errors break a truncated sample's assumption of a single peak.
    "two-peaks-tls": (
        PanelTLS,
        "truncated",
        list(product(SLOPES, PERIODS, (0.5, 0.7), ["t3"])),
    ),
    "two-peaks-tlad": (
        PanelTLAD,
        "truncated",
        list(product(SLOPES, PERIODS, [0.7], ["t3"])),
    ),
}
PARTS = {name: partial(study, name, *what) for name, what in STUDIES.items()}
PARTS["hardest"] = hardest

if __name__ == "__main__":
    run_study(__doc__, PARTS)
