"""What a fit has to tell its reader, collected while it is computed."""

from dataclasses import field

from semirobust.base.exceptions import ConvergenceWarning, HessianInversionWarning, warn
from semirobust.base.state import record


@record("report")
class Report:
    """Text for the summary. Keep it ASCII, so that LaTeX can set it."""

    facts: list[tuple[str, str]] = field(default_factory=list)
    fixed: list[tuple[str, float | None, str, int]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Whether a warning has said why there is no convergence, or no standard error.
    explained: bool = False

    def fact(self, label: str, value: object) -> None:
        """Add a short ``label: value`` entry to the head of the summary."""
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        self.facts.append((label, text))

    def fix(self, name: str, value: float | None, remark: str, before: int = 0) -> None:
        """Show a coefficient that is not in ``params``, above ``params[before]``."""
        self.fixed.append((name, value, remark, before))

    def note(self, text: str) -> None:
        """Add a sentence below the summary."""
        self.notes.append(text)

    def warn(
        self, category: type[Warning], message: str, *, explains_failure: bool = False
    ) -> None:
        """Raise a warning now, and repeat it below the summary.

        One that ``explains_failure`` takes the place of the general warnings that the
        search did not converge, and that there are no standard errors. Those of
        the two classes that mean this always do.
        """
        failures = ConvergenceWarning, HessianInversionWarning
        self.explained |= explains_failure or category in failures
        self.warnings.append(message)
        warn(category, message)
