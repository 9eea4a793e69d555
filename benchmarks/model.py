"""The model of a workload, in the pieces that the peers ask for."""

import re
from dataclasses import dataclass

_RANDOM_TERM = re.compile(r" \+ \(([^()|]+) \| (\w+)\)")


@dataclass(frozen=True)
class Model:
    """A model and its method. Reads only the simple formulas of workloads.py."""

    formula: str
    family: str
    #: None for the default: Laplace, or quadrature where groups have weights.
    method: str | None = None
    nodes: int | None = None
    #: The arguments of `sg.Survey`.
    design: dict | None = None

    @property
    def fixed_formula(self):
        return _RANDOM_TERM.sub("", self.formula)

    @property
    def groups(self):
        return [group for _, group in _RANDOM_TERM.findall(self.formula)]

    @property
    def slopes(self):
        """Each random slope, as (covariate, group)."""
        return [
            (effect, group)
            for effects, group in _RANDOM_TERM.findall(self.formula)
            for effect in effects.split(" + ")
            if effect not in ("0", "1")
        ]
