"""What the studies share: options, seeded replications, tables and plots."""

import argparse
import warnings
import zlib
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from semirobust.base.threads import limit_threads

VALIDATION = Path(__file__).parent.parent / "docs" / "validation"


def run_study(description, parts, reps=1000):
    """Run the parts named on the command line, or all of them.

    ``parts`` maps a name to a function of ``(reps, jobs)`` that publishes its tables.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--reps", type=int, default=reps, help="replications")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        parts[name](arguments.reps, arguments.jobs)


def _replication(function, seed):
    with warnings.catch_warnings(record=True) as caught, limit_threads(1):
        warnings.simplefilter("always")
        row = function(np.random.default_rng(seed))
    return {**row, "warned": bool(caught)}


def replicate(function, name, reps, jobs=1):
    """One row for each call of ``function(rng)``, which returns a dict.

    The streams depend only on ``name`` and the replication's number. The column
    ``warned`` marks replications that raised a warning; an exception stops the study.
    """
    key = zlib.crc32(name.encode())
    tasks = (joblib.delayed(_replication)(function, [key, i]) for i in range(reps))
    return pd.DataFrame(joblib.Parallel(n_jobs=jobs)(tasks))


def warned(results):
    """The codes of the checks that warn, for a fit or a table of effects."""
    table = results.diagnostics
    return list(dict.fromkeys(table.check[table.status == "warn"]))


def markdown_table(rows, digits=3):
    """Dicts with the same keys as a Markdown table."""

    def cell(value):
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    header = list(rows[0])
    lines = [header, ["---"] * len(header), *(map(cell, r.values()) for r in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def print_table(title, rows, digits=3):
    """Print a table under its title."""
    print(f"\n{title}\n\n{markdown_table(rows, digits)}", flush=True)


def _output(folder, name):
    (VALIDATION / folder).mkdir(parents=True, exist_ok=True)
    return VALIDATION / folder / name


def publish_table(name, caption, rows, digits=3):
    """Print a table, and write it to docs/validation/tables for a page to include.

    The caption gives the method: the sample size and the number of replications.
    """
    print_table(caption, rows, digits)
    text = f"{caption}\n\n{markdown_table(rows, digits)}\n"
    _output("tables", f"{name}.md").write_text(text, "utf-8")


def publish_coverage(name, coverage, reps, *, nominal=0.95, label="Coverage"):
    """Plot rates against their nominal level, to docs/validation/figures.

    ``coverage`` is a DataFrame with a row for each design and a column for each
    method. The band holds 95% of the rates that ``reps`` exact intervals would give.
    """
    from matplotlib.figure import Figure

    figure = Figure((7, 1.4 + 0.28 * len(coverage)), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(coverage))
    noise = 1.96 * np.sqrt(nominal * (1 - nominal) / reps)
    ax.axvspan(nominal - noise, nominal + noise, color="0.9")
    ax.axvline(nominal, color="0.5", linewidth=0.8)
    for (method, rates), marker in zip(coverage.items(), "osD^vPX", strict=False):
        ax.plot(rates, places, marker, label=method, markersize=5, alpha=0.8)
    ax.set_yticks(places, coverage.index)
    ax.set(ylim=(len(places) - 0.5, -0.5), xlabel=f"{label} ({reps:,} samples each)")
    ax.grid(axis="y", linewidth=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(_output("figures", f"{name}.png"), dpi=130)
