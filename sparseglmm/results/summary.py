"""A report of facts, tables and notes, as plain text and as HTML."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._keywords import check_methods

_WIDTH = 96


@dataclass(frozen=True)
class Summary:
    """A printable report. It shows as a table in a notebook."""

    title: str
    facts: Sequence[tuple[str, str]] = ()
    #: (heading, frame). Numbers are formatted here; a column named "p" or "P>|z|" as p-values.
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """The report as plain text."""
        lines = [self.title, "=" * len(self.title)]
        indent = max((len(name) for name, _ in self.facts), default=0) + 2
        for name, value in self.facts:
            lines.append(_wrap(value, f"{name}:".ljust(indent), " " * indent))
        for heading, frame in self.tables:
            rows = _cells(frame)
            widths = [max(map(len, column)) for column in zip(*rows)]
            lines += ["", heading]
            for first, *rest in rows:
                cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
                lines.append("  ".join(cells).rstrip())
        if self.notes:
            lines += ["", *(_wrap(note, "- ", "  ") for note in self.notes)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """The report as an HTML fragment, with every label escaped."""
        left = ' style="text-align: left"'
        parts = [f"<h4>{_html(self.title)}</h4>", "<table>"]
        for name, value in self.facts:
            parts.append(f"<tr><th{left}>{_html(name)}</th><td{left}>{_html(value)}</td></tr>")
        parts.append("</table>")
        for heading, frame in self.tables:
            parts.append(f"<table><caption{left}>{_html(heading)}</caption>")
            for number, (first, *rest) in enumerate(_cells(frame)):
                tag = "td" if number else "th"
                cells = "".join(
                    f'<{tag} style="text-align: right">{_html(c)}</{tag}>' for c in rest
                )
                parts.append(f"<tr><th{left}>{_html(first)}</th>{cells}</tr>")
            parts.append("</table>")
        parts += [f"<p>{_html(note)}</p>" for note in self.notes]
        return '<div class="sparseglmm">\n' + "\n".join(parts) + "\n</div>"

    def __contains__(self, text: str) -> bool:
        return text in self.as_text()

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class Printed:
    """A result that shows as its summary, and that cannot be changed."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        check_methods(cls)

    def summary(self) -> Summary:
        """A report to print."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result cannot be changed, so '{name}' cannot be set.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def format_number(value: Any) -> str:
    """About four significant digits; a dash for a missing number."""
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "-"
    size = abs(float(value))
    if size == 0:
        return "0"
    if size < 1e-3 or size >= 1e7:
        return f"{value:.3e}"
    return f"{value:.{5 if size < 0.01 else 4 if size < 100 else 2}f}"


def format_pvalue(value: float) -> str:
    """Four decimals, or "<0.0001"."""
    return "-" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _cells(frame: pd.DataFrame) -> list[list[str]]:
    columns = [[str(frame.index.name or ""), *map(str, frame.index)]]
    for position, name in enumerate(map(str, frame.columns)):
        show = format_pvalue if name == "p" or name.startswith("P>") else format_number
        columns.append([name, *map(show, frame.iloc[:, position])])
    return [list(row) for row in zip(*columns)]


def _wrap(text: str, first: str, others: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=others,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _html(text: str) -> str:
    # A span around each dollar sign keeps notebooks from reading labels as mathematics.
    return escape(text).replace("$", "<span>$</span>")
