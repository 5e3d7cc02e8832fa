"""What the jackknife and the count of effective groups cost, beside the fit itself."""

import warnings

import numpy as np
import pandas as pd

import semirobust.formula.api as srf
from benchmarks.harness import fastest
from semirobust.base.threads import limit_threads
from semirobust.base.uncertainty.effective_groups import check_groups, count_groups
from studies.common import print_table, publish_table

CLUSTERS, ROWS, MANY_ROWS = 50, 20_000, 1_000_000
CONTROLS = "a + b + c"
SELECTION = {"selection": f"s ~ z + {CONTROLS}"}
UNITS = {"groups": "unit", "time": "period"}
# The formula, its options, and whether a million rows take only seconds.
MODELS = {
    "klein_spady": (f"s ~ z + {CONTROLS}", {}, False),
    "binary_selection": (f"choice ~ x + {CONTROLS}", SELECTION, False),
    "heck_probit": (f"choice ~ x + {CONTROLS}", SELECTION, True),
    "heckman": (f"amount ~ x + {CONTROLS}", SELECTION, True),
    "continuous_selection": (f"amount ~ x + {CONTROLS}", SELECTION, False),
    "partial_mmd": (f"y ~ {CONTROLS} + [d ~ z]", {}, True),
    "partial_mdep": (f"y ~ {CONTROLS} + [d ~ z]", {}, True),
    "mmd": (f"y ~ {CONTROLS} + [d ~ z]", {}, False),
    "mdep": (f"y ~ {CONTROLS} + [d ~ z]", {}, False),
    "panel_tls": (f"censored ~ x + {CONTROLS}", UNITS, True),
    "robustified_ls": (f"y ~ d + {CONTROLS}", {}, True),
}


def sample(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 7)), columns=[*"abcxzuv"])
    data["unit"], data["period"] = np.divmod(np.arange(rows), 4)
    latent = data.x + data.a + 0.5 * data.u + data.v
    selected = 1.5 * data.z + 0.5 * data.a + 1 > data.u
    return data.assign(
        state=data.unit % CLUSTERS,
        d=data.z + data.u,
        y=data.z + data.a + 1.5 * data.u + data.v,
        s=1.0 * selected,
        choice=(1.0 * (latent > 0)).where(selected),
        amount=latent.where(selected),
        censored=latent.clip(0),
    )


def fit(name, data, kind="cluster"):
    formula, options, _ = MODELS[name]
    keywords = {"groups": "state"} | ({} if kind == "cluster" else {"progress": False})
    model = getattr(srf, name)(formula, data, **options)
    return model.fit(cov_type=kind, cov_kwds=keywords)._results


def check_share(results, seconds):
    """What the count and its check add to a fit that took ``seconds`` with them."""
    model, covariance = results.model, results._covariance

    def check():
        pulls = model._pulls(results._estimate)
        check_groups(covariance, model, count_groups(covariance, model, pulls))

    with limit_threads(None):
        own = fastest(check)[0]
    return f"{own / (seconds - own):.1%}"


def measure(name):
    data = sample(ROWS)
    seconds, results = fastest(lambda: fit(name, data))
    jackknife = fastest(lambda: fit(name, data, "cluster-crv3"))[0]
    row = {"Model": type(results.model).__name__, "Seconds": f"{seconds:.3g}"}
    row["Jackknife, in fits"] = f"{jackknife / seconds:.1f}"
    row["Check adds"], row["At a million rows"] = check_share(results, seconds), ""
    if MODELS[name][2]:
        data = sample(MANY_ROWS)
        seconds, results = fastest(lambda: fit(name, data))
        row["At a million rows"] = check_share(results, seconds)
    return row


def run(match):
    """Measure the models whose name contains ``match``; publish only all of them."""
    with warnings.catch_warnings(action="ignore"):
        rows = [measure(name) for name in MODELS if match in name]
    caption = (
        f'A fit of {ROWS:,} rows with `"cluster"` on {CLUSTERS} clusters, from the '
        'formula on; the same call with `"cluster-crv3"`; and what the count of '
        "effective groups adds to the first."
    )
    if not match:
        publish_table("bench_covariances", caption, rows)
    elif rows:
        print_table(caption, rows)
