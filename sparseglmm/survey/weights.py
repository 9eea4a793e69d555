"""Sampling weights at each level of a nested design, each conditional on the level above."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparseglmm._types import Array


@dataclass(frozen=True)
class LevelWeights:
    """The weights of the groups of each factor, outermost first, and last those of the rows."""

    weights: Sequence[Array]
    #: For each level but the first, the group above each of its members.
    parents: Sequence[Array]
    #: How many units each row stands for: its trials, or its share of a matched set.
    counts: Array

    def made_conditional(self, is_given: Sequence[bool]) -> "LevelWeights":
        """From weights of which the given ones are overall weights."""
        weights, overall = [self.weights[0]], self.weights[0]
        for level_weights, parent, given in zip(
            self.weights[1:], self.parents, is_given[1:], strict=True
        ):
            above = overall[parent]
            overall = level_weights if given else above
            weights.append(overall / above)
        return replace(self, weights=weights)

    def scaled(self, scale: str, mean: float | None = None) -> "LevelWeights":
        """The outermost weights with mean 1, and the others scaled within their groups.

        They then add up to the group's "size", or its "effective" size, or are left as they are.
        `mean` is that of the outermost weights in a larger sample, of which this is a part.
        """
        weights = [self.weights[0] / (mean or self.weights[0].mean())]
        for level, (level_weights, parent) in enumerate(zip(self.weights[1:], self.parents), 1):
            if scale != "none":
                counts = (level_weights > 0) * (self.counts if level == len(self.parents) else 1.0)
                power = level_weights if scale == "effective" else 1.0
                sums = (
                    np.bincount(parent, counts * power * factor) for factor in (1.0, level_weights)
                )
                level_weights = level_weights * _ratio(*sums)[parent]
            weights.append(level_weights)
        return replace(self, weights=weights)

    def with_overall(self, overall: Array) -> "LevelWeights":
        """Changed as by `times`, so that their products are these overall row weights."""
        product = self.weights[0]
        for level_weights, parent in zip(self.weights[1:], self.parents, strict=True):
            product = product[parent] * level_weights
        return self.times(_ratio(overall, product))

    def times(self, ratios: Array) -> "LevelWeights":
        """The weights of a replicate, which multiplies each row's overall weight by a ratio.

        A group takes the weighted mean ratio of its rows, and its members take what is left.
        """
        weights = list(self.weights)
        sizes: Array = np.ones(len(ratios))
        for level in range(len(self.parents), 0, -1):
            parent, shares = self.parents[level - 1], sizes * weights[level]
            sizes = np.bincount(parent, shares)
            above = _ratio(np.bincount(parent, shares * ratios), sizes)
            weights[level] = weights[level] * _ratio(ratios, above[parent])
            ratios = above
        weights[0] = weights[0] * ratios
        return replace(self, weights=weights)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.ones(len(numerator)), where=denominator > 0)
