"""From the records of cells to the entries of a table."""

import numpy as np

from benchmarks.harness import markdown_table

LEAST_COVERAGE, MOST_LEVEL = 92, 8


def _marked(percent, is_off, cell, flag):
    """In bold if it is off, and then with the share of samples that had a note matching `flag`."""
    if not is_off:
        return f"{percent}"
    return f"**{percent}**" + (f" [{warned(flag)(cell)}]" if flag else "")


def coverage(column, flag=None):
    """The entry that gives the percentage of intervals that covered."""

    def entry(cell):
        percent = round(100 * cell[column].astype(float).mean(), 1)
        return _marked(percent, percent < LEAST_COVERAGE, cell, flag)

    return entry


def level(column="p", flag=None):
    """The entry that gives the percentage of p-values up to 0.05."""

    def entry(cell):
        percent = round(100 * (cell[column].dropna() <= 0.05).mean(), 1)
        return _marked(percent, percent > MOST_LEVEL, cell, flag)

    return entry


def bias(column):
    """The entry that gives the mean of some errors in percent, with its Monte Carlo error."""

    def entry(cell):
        errors = 100 * cell[column].replace([-np.inf, np.inf], np.nan)
        return f"{errors.mean():+.1f} ({errors.sem():.1f})"

    return entry


def warned(pattern):
    """The entry that gives the percentage of samples with a note or warning that matches."""
    return lambda cell: f"{100 * cell['said'].str.contains(pattern).mean():.0f}"


def by_design(cells, corner, rows):
    """A table with a column for each design. A row is (label, analysis, entry, ...)."""
    designs = list(dict.fromkeys(design for design, _ in cells))

    def text(design, analysis, *entries):
        cell = cells.get((design, analysis))
        return "-" if cell is None else " / ".join(entry(cell) for entry in entries)

    lines = [[label, *(text(design, *rest) for design in designs)] for label, *rest in rows]
    return markdown_table([corner, *designs], lines)
