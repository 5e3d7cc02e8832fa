"""What a fit has to tell its reader, collected while it is computed.

A report only records. Its warnings are raised when the `public_call` around it ends.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import field
from typing import Any

import pandas as pd

from semirobust.base import exceptions
from semirobust.base.codes import CHECKS, VARIANTS
from semirobust.base.state import builder, record
from semirobust.base.threads import limit_threads

LEGACY = "legacy"  # the code of a warning that was saved as text alone
SKIPPED = "Skipped by check=False."
_COLUMNS = ["check", "subject", "statistic", "threshold", "status", "message", "cure"]


@record("finding")
class Finding:
    """The outcome of a check: a row of ``diagnostics``, and how it is passed on."""

    check: str
    status: str
    message: str
    cure: str = ""
    subject: str = ""
    statistic: float = math.nan
    threshold: float = math.nan
    category: str = ""
    explains: bool = False
    doubt: str = ""

    @property
    def text(self) -> str:
        """What a summary and a warning say."""
        return f"{self.message} {self.cure}".rstrip()


def not_run(code: str, reason: str = "") -> Finding:
    """The row of a check that does not apply, or was skipped for a ``reason``."""
    check = CHECKS[code]
    return Finding(code, "not run", f"{reason} {check.about}".lstrip(), check.cure)


def as_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Findings as ``diagnostics`` shows them."""
    rows = [[getattr(found, name) for name in _COLUMNS] for found in findings]
    numbers = {"statistic": float, "threshold": float}
    return pd.DataFrame(rows, columns=_COLUMNS).astype(numbers)


@record("report")
class Report:
    """Text for the summary. Keep it ASCII, so that LaTeX can set it."""

    facts: list[tuple[str, str]] = field(default_factory=list)
    fixed: list[tuple[str, float | None, str, int]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    # The warnings of an earlier call, which are shown again but not raised again.
    inherited: list[Finding] = field(default_factory=list)
    # False if it was saved before format 4, which kept no check that passed.
    itemized: bool = True

    def fact(self, label: str, value: object) -> None:
        """Add a short ``label: value`` entry to the head of the summary."""
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        self.facts.append((label, text))

    def fix(self, name: str, value: float | None, remark: str, before: int = 0) -> None:
        """Show a coefficient that is not in ``params``, above ``params[before]``."""
        self.fixed.append((name, value, remark, before))

    def note(self, text: str) -> None:
        """Add a sentence below the summary that describes, and judges nothing."""
        self.notes.append(text)

    def check(
        self,
        code: str,
        statistic: Any = math.nan,
        *,
        above: Any = math.nan,
        below: Any = math.nan,
        failed: Any = None,
        subject: str = "",
        variant: str | None = None,
        **words: Any,
    ) -> bool:
        """Record a check of the registry, and say whether it failed.

        It fails if the statistic is ``above`` or ``below`` that threshold, unless
        ``failed`` decides. With neither a statistic nor ``failed`` it is not run.
        """
        check = CHECKS[code] if variant is None else VARIANTS[code, variant]
        if failed is None and math.isnan(statistic):
            self.skip(code)
            return False
        threshold = float(below if math.isnan(above) else above)
        row = subject, float(statistic), threshold
        if not (statistic > above or statistic < below if failed is None else failed):
            self.findings.append(Finding(code, "pass", check.about, check.cure, *row))
            return False
        words.update(zip(("subject", "statistic", "threshold"), row, strict=True))
        cure = check.cure if check.advice is None else check.advice.format(**words)
        told = check.status, check.message.format(**words), cure
        passed_on = check.category, check.explains, check.doubt.format(**words)
        self.extend([Finding(code, *told, *row, *passed_on)])
        return True

    def flag(self, code: str, statistic: Any = math.nan, **details: Any) -> None:
        """Record a check that has failed."""
        self.check(code, statistic, failed=True, **details)

    def skip(self, code: str, reason: str = "") -> None:
        """Record that a check was not run."""
        self.findings.append(not_run(code, reason))

    def extend(self, findings: Iterable[Finding]) -> None:
        """Add findings, but no warning twice."""
        for found in findings:
            if found.status != "warn" or found.text not in self.warnings:
                self.findings.append(found)

    def has(self, code: str) -> bool:
        """Whether a check has been recorded."""
        return any(found.check == code for found in self.findings)

    @property
    def alarms(self) -> list[Finding]:
        """The findings that warn, inherited or not."""
        return [f for f in self.inherited + self.findings if f.status == "warn"]

    @property
    def warnings(self) -> list[str]:
        """Their texts."""
        return [found.text for found in self.alarms]

    @property
    def explained(self) -> bool:
        """Whether one says why there is no convergence, or no standard error."""
        return any(found.explains for found in self.alarms)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A test or a table of effects is pickled with its report's own attributes.
        vars(self).update(vars(_restore_report(**fields)))


@builder("report")
def _restore_report(
    warnings: list[str] | None = None, explained: bool = False, **fields: Any
) -> Report:
    if warnings is None:
        return Report(**fields)
    texts = [Finding(LEGACY, "warn", text, explains=explained) for text in warnings]
    return Report(**fields, findings=texts, itemized=False)


def closing_notes(*reports: Report) -> list[str]:
    """The notes of some reports, then their mild findings, then their warnings."""
    notes = [note for report in reports for note in report.notes]
    notes += [f.text for r in reports for f in r.findings if f.status == "note"]
    return notes + [f"Warning: {w}" for report in reports for w in report.warnings]


_CURRENT: ContextVar[Report | None] = ContextVar("semirobust_call", default=None)


@contextmanager
def public_call(n_jobs: int | None = None) -> Iterator[Report]:
    """The scope of a user's call, with its limit on threads and its report.

    That report's warnings are raised at the end, each once. A call within another
    hands them to the outer one instead.
    """
    outer, report = _CURRENT.get(), Report()
    token = _CURRENT.set(report)
    try:
        with limit_threads(n_jobs):
            yield report
    finally:
        _CURRENT.reset(token)
        fresh = [found for found in report.findings if found.status == "warn"]
        if outer is not None:
            outer.extend(fresh)
        else:
            for found in fresh:
                exceptions.warn(getattr(exceptions, found.category), found.text)


def caution(code: str, statistic: Any = math.nan, **details: Any) -> None:
    """Flag a check in the call under way, from code that has no report at hand."""
    with public_call() as report:
        report.flag(code, statistic, **details)
