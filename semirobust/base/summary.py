"""Summary tables, as text, HTML and LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib import summary, summary2, table

from semirobust.base.numerics import Floats

_WIDTH = 78
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\\": r"\textbackslash{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
)


# A spreadsheet runs a cell that starts with one of these signs, unless it is a number.
_SPREADSHEET_FORMULA = re.compile(r"(?!-(inf|\d[\d.]*(e[-+]?\d+)?)$)[-=+@]")


def _as_csv(rows: Sequence[Sequence[str]]) -> str:
    """Quoted CSV, with an apostrophe before any text that would run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    for row in rows:
        cells = [cell.strip() for cell in row]
        writer.writerow(
            [f"'{c}" if _SPREADSHEET_FORMULA.match(c) else c for c in cells]
        )
    return text.getvalue()


def number(value: float) -> str:
    """Four decimals, or four significant digits where that would hide the value."""
    plain = value == 0 or 0.01 <= abs(value) < 1e5 or not np.isfinite(value)
    return f"{value:.4f}" if plain else f"{value:#.4g}"


class TextTable(table.SimpleTable):
    """Rows of text in which names stay text, whatever signs they hold."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        headers: Sequence[str] | None = None,
        title: str = "",
    ) -> None:
        body = [list(row) for row in rows]
        super().__init__(body, headers and list(headers), title=title)
        self._rows = [list(headers), *body] if headers else body
        self._aligns, self._headed = aligns, bool(headers)

    def natural_width(self) -> int:
        """The fewest characters a line of the text form needs."""
        return sum(self._widths()) + 2 * (len(self._aligns) - 1)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._rows, strict=True)]

    def as_text(self, width: int = _WIDTH, **_: Any) -> str:
        """The table in fixed-width type."""
        width = max(width, self.natural_width())
        widths = self._widths()
        right = [j for j, side in enumerate(self._aligns) if side == "r"]
        for extra in range(width - self.natural_width()):
            widths[right[extra % len(right)]] += 1
        lines = [
            "  ".join(
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(row, widths, self._aligns, strict=True)
            ).rstrip()
            for row in self._rows
        ]
        if self._headed:
            lines.insert(1, "-" * width)
        title = [self.title.center(width).rstrip()] if self.title else []
        return "\n".join([*title, "=" * width, *lines, "=" * width])

    def as_csv(self, **_: Any) -> str:
        """The table as CSV."""
        return _as_csv([[self.title], *self._rows] if self.title else self._rows)

    def as_html(self, **_: Any) -> str:
        """The table as HTML."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for place, row in enumerate(self._rows):
            top = self._headed and place == 0
            tags = ["th" if top or side == "l" else "td" for side in self._aligns]
            cells = zip(tags, map(html.escape, row), strict=True)
            lines.append(f"<tr>{''.join(f'<{t}>{c}</{t}>' for t, c in cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """The table as LaTeX; it needs the booktabs package."""
        rows = [" & ".join(c.translate(_LATEX) for c in r) + r" \\" for r in self._rows]
        if self._headed:
            rows.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\toprule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if self.title:
            lines.insert(0, rf"\textbf{{{self.title.translate(_LATEX)}}}\par")
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)


class Summary(summary.Summary):
    """Tables followed by notes."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(notes) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        """The summary in fixed-width type."""
        width = max(_WIDTH, *(part.natural_width() for part in self.tables))
        rule = "=" * width
        text = "\n".join(part.as_text(width) for part in self.tables)
        notes = [textwrap.fill(n, width, subsequent_indent="  ") for n in self._notes()]
        return "\n".join([text.replace(f"{rule}\n{rule}", rule), *notes])

    def as_csv(self) -> str:
        """The summary as CSV, with a row for each note."""
        tables = "".join(part.as_csv() for part in self.tables)
        return tables + _as_csv([[note] for note in self._notes()])

    def as_html(self) -> str:
        """The summary as HTML."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join([*(part.as_html() for part in self.tables), *notes])

    def as_latex(self) -> str:
        """The summary as LaTeX; it needs the booktabs package."""
        notes = [note.translate(_LATEX) for note in self._notes()]
        return "\n\n".join([*(part.as_latex_tabular() for part in self.tables), *notes])


class FrameSummary(summary2.Summary):
    """statsmodels' summary of DataFrames, in whose HTML and LaTeX names stay text."""

    def _as_summary(self) -> Summary:
        tables: list[TextTable] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            shown = frame.map(
                lambda v, s=settings: (
                    s["float_format"] % v if isinstance(v, float) else v
                )
            )
            shown = shown.reset_index(names="") if settings["index"] else shown
            headers = list(map(str, shown.columns)) if settings["header"] else None
            rows = shown.astype(str).to_numpy().tolist()
            aligns = "l" + "r" * (shown.shape[1] - 1)
            tables.append(
                TextTable(rows, aligns, headers, "" if tables else self.title)
            )
        return Summary(tables, self.extra_txt)

    def as_html(self) -> str:
        """The summary as HTML."""
        return self._as_summary().as_html()

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX; it needs the booktabs package."""
        text = self._as_summary().as_latex()
        return rf"\label{{{label}}}" + "\n" + text if label else text


def facts_table(title: str, facts: Sequence[tuple[str, str]]) -> TextTable:
    """``label: value`` entries, down one column and then down a second."""
    cells = [(f"{label}:", value) for label, value in facts]
    half = (len(cells) + 1) // 2
    pairs = zip_longest(cells[:half], cells[half:], fillvalue=("", ""))
    rows = [(*left, right[0] and f" {right[0]}", right[1]) for left, right in pairs]
    return TextTable(rows, "lrlr", title=title)


def estimates_table(
    names: Sequence[str],
    columns: Sequence[Floats],
    *,
    label: str,
    use_t: bool,
    alpha: float,
    fixed: Sequence[tuple[str, float | None, str, int]] = (),
    title: str = "",
) -> TextTable:
    """Rows from ``columns``: estimate, error, statistic, p-value, lower and upper."""
    rows = [
        [name, number(value), number(se), f"{z:.3f}", f"{p:.3f}", *map(number, bounds)]
        for name, (value, se, z, p, *bounds) in zip(
            names, np.column_stack(columns), strict=True
        )
    ]
    for name, value, remark, before in sorted(fixed, key=lambda row: row[3])[::-1]:
        shown = "" if value is None else number(value)
        rows.insert(before, [name, shown, f"({remark})", "", "", "", ""])
    z = "t" if use_t else "z"
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return TextTable(
        rows, "lrrrrrr", ["", label, "std err", z, f"P>|{z}|", *bounds], title
    )
