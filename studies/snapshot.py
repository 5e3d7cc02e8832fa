"""Every real application's numbers and warnings, to show what a change has moved.

python -m studies.snapshot before.json            # on the commit before
python -m studies.snapshot after.json before.json # lists the differences
"""

import argparse
import functools
import json
import warnings
from pathlib import Path

import numpy as np

import semirobust as sr
from studies import (
    continuous,
    iv_applications,
    outliers_checks,
    panel_extensions,
    selection_applications,
)

# What is asked of each fit that offers it, besides its own numbers.
CALLS = {
    "get_margeff": [{}, {"at": "overall"}, {"at": "mean"}, {"dummy": True}],
    "test_specification": [{}],
    "test_exogeneity": [{}],
    "test_normal_model": [{}],
    "test_rho": [{}],
    "test_robustness": [{"method": "asymptotic"}],
}
# A smaller relative change is rounding.
SAME = 1e-6


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}


def applications():
    """(name, the function that builds the model, the options of its fit)."""

    def case(name, kind, formula, data, covariance, **options):
        build = functools.partial(kind.from_formula, formula, data, **options)
        return f"{name}: {kind.__name__}", build, covariance

    for name, (load, formula, _, groups) in iv_applications.APPLICATIONS.items():
        data = load()
        for kind in (*iv_applications.MODELS, sr.RobustifiedLS):
            yield case(name, kind, formula, data, clustered(groups))
    for name, found in selection_applications.APPLICATIONS.items():
        common = found.formula, found.data(), clustered(found.cluster)
        if found.selection is None:
            yield case(name, sr.KleinSpady, *common, normalize=found.normalize)
            continue
        second = {"selection": found.selection}
        yield case(name, sr.BinarySelection, *common, normalize="auto", **second)
        yield case(name, sr.HeckProbit, *common, **second)
    for name, data, formula, selection, _, groups in continuous.real_data():
        common, second = (formula, data, clustered(groups)), {"selection": selection}
        yield case(name, sr.Heckman, *common, **second)
        yield case(f"{name}, 2 steps", sr.Heckman, *common, method="two-step", **second)
        yield case(name, sr.ContinuousSelection, *common, **second)
    for name, data, formula, _, options in panel_extensions.real_panels():
        time = "year" if "year" in data else None
        for kind in (sr.PanelTLS, sr.PanelTLAD):
            yield case(name, kind, formula, data, {}, time=time, **options)
    resistant = {"initial": "lts", "steps": None}
    for name, data, formula, _, groups in outliers_checks.applications():
        yield case(f"{name}, default", sr.RobustifiedLS, formula, data, {})
        robust = clustered(groups) or {"cov_type": "sandwich"}
        yield case(f"{name}, LTS", sr.RobustifiedLS, formula, data, robust, **resistant)
    for name, formula in outliers_checks.CLASSICS.items():
        for kind in (sr.RobustifiedLS, sr.LTS):
            yield case(name, kind, formula, outliers_checks.load(name), {})


def listen(call, *attributes):
    """What a call returns, and a record of its numbers and warnings or its refusal."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = call()
        except ValueError as error:
            return None, {"refused": [str(error)]}
    record = {"warnings": sorted(f"{w.category.__name__}: {w.message}" for w in caught)}
    for name in attributes:
        if hasattr(found, name):
            record[name] = np.ravel(getattr(found, name)).tolist()
    return found, record


def examine(build, options):
    results, record = listen(lambda: build().fit(**options), "params", "bse", "fvalue")
    records = {"fit": record}
    if results is None:
        return records
    for name, variants in CALLS.items():
        for keywords in variants if hasattr(results, name) else ():
            call = functools.partial(getattr(results, name), **keywords)
            numbers = "names", "margeff", "margeff_se", "statistic", "pvalue"
            records[f"{name}({keywords or ''})"] = listen(call, *numbers)[1]
    if hasattr(results, "first_stage"):
        records["first_stage"] = listen(lambda: results.first_stage, "F")[1]
    return records


def differences(before, after):
    """Lines for the texts that came or went, and for the numbers that moved."""
    for key in sorted(before.keys() | after.keys()):
        old, new = before.get(key, []), after.get(key, [])
        if any(isinstance(value, str) for value in old + new):
            yield from (f"{key} - {text}" for text in old if text not in new)
            yield from (f"{key} + {text}" for text in new if text not in old)
        elif len(old) != len(new):
            yield f"{key}: {len(old)} numbers became {len(new)}"
        elif not (same := np.isclose(old, new, SAME, 0, equal_nan=True)).all():
            j = int(same.argmin())
            yield f"{key}[{j}]: {old[j]:.7g} became {new[j]:.7g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("before", type=Path, nargs="?")
    arguments = parser.parse_args()
    found = {
        f"{name}, {call}": record
        for name, build, options in applications()
        for call, record in examine(build, options).items()
    }
    arguments.output.write_text(json.dumps(found))
    if arguments.before:
        before = json.loads(arguments.before.read_text())
        for name, record in before.items():
            for line in differences(record, found.get(name, {})):
                print(f"{name}: {line}")


if __name__ == "__main__":
    main()
