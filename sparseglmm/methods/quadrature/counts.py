"""Numbers of nodes: those that a user may give, and those among which a fit chooses."""

import math
from collections.abc import Sequence
from typing import Any

from sparseglmm._checks import check_count
from sparseglmm.engine.layout import Layout
from sparseglmm.errors import ModelError, TooLargeError

#: The counts that are tried in turn. Beyond the last, the outer weights underflow.
LADDER = (3, 5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 201, 301)
MAX_POINTS = 100_000


class Chosen(tuple[int, ...]):
    """The count that a fit chose for each term, which later refits take in place of `nodes`."""


def n_points(counts: Sequence[int], layout: Layout) -> int:
    """The size of the grid."""
    return math.prod(count**each.dim for count, each in zip(counts, layout.structures, strict=True))


def next_count(count: int) -> int:
    """The next rung of the ladder; the count itself if there is none."""
    return next((more for more in LADDER if more > count), count)


def describe(counts: tuple[int, ...], groups: list[list[int]]) -> str:
    """The counts in words, for groups of terms that share one."""
    if len(set(counts)) == 1:
        return f"{counts[0]} node{'s' * (counts[0] != 1)}"
    return " x ".join(str(counts[group[0]]) for group in groups) + " nodes"


def checked_counts(nodes: Any, layout: Layout, adaptive: bool) -> tuple[int, ...]:
    """The count of each term, from the `nodes` option."""
    if isinstance(nodes, Chosen):
        return nodes
    nodes = check_count("nodes", nodes)
    if nodes > LADDER[-1]:
        raise ModelError(f"nodes must be at most {LADDER[-1]}, not {nodes:,}.")
    if nodes == 1 and not adaptive:
        raise ModelError(
            'method="ghq" needs at least 2 nodes: a single one ignores the random effects.'
        )
    dim = sum(structure.dim for structure in layout.structures)
    if nodes**dim > MAX_POINTS:
        most = int(MAX_POINTS ** (1 / dim) + 1e-9)
        fewer = f", or nodes={most} or fewer" if most > 1 else ""
        raise TooLargeError(
            f"Quadrature with {nodes} nodes for each of a row's {dim} random effects needs a grid "
            f'of {nodes**dim:,} points, and the limit is {MAX_POINTS:,}. Use method="laplace"'
            f"{fewer}."
        )
    return (nodes,) * len(layout.structures)
