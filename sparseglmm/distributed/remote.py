"""What a result holds in place of its rows."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

from sparseglmm.design import Design
from sparseglmm.design.build import data_columns
from sparseglmm.design.formula import parse_formula
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.coding import Blueprint
from sparseglmm.distributed.tasks import DaskFrame, Delayed
from sparseglmm.engine.model import Model
from sparseglmm.errors import ModelError
from sparseglmm.results.absent import Absent

_NEEDS_ROWS = (
    "{} needs all rows in memory, and this model was fitted to a Dask frame. Fit it to "
    "data.compute(), or to a sample of whole clusters."
)


def refuse(what: str = "This") -> NoReturn:
    """Raise for an output that needs all rows in one place."""
    raise ModelError(_NEEDS_ROWS.format(what))


def without_rows(model: Model, n_rows: int, total_weight: float) -> Model:
    """The model of the witness rows, with nothing left that could be mistaken for the data."""
    absent: Any = partial(Absent, _NEEDS_ROWS.format("This"))
    rows = absent(n_rows, total_weight=total_weight)
    terms = tuple(
        replace(term, Z=absent(shape=term.Z.shape, blocksize=term.Z.blocksize))
        for term in model.terms
    )
    return replace(model, observations=rows, X=rows, offset=rows, terms=terms)


@dataclass(frozen=True)
class Remote:
    """The data of a fit and its random effects, which stay with Dask."""

    data: DaskFrame
    blueprint: Blueprint
    #: For each partition of the fit, its conditional modes.
    modes: list[Delayed]
    #: The outermost factor, and whether the modes lie where a shuffle by it puts their rows.
    home: Grouping | None
    is_at_home: bool


class RemoteDesign(Absent):
    """The parts of a `Design` that hold no rows, and the way to those that do."""

    def __init__(
        self, witness: Design, n_dropped: int, nesting: dict[str, list[str]], deviance: float
    ) -> None:
        super().__init__(_NEEDS_ROWS.format("This"))
        self.formula, self.spec, self.n_dropped = witness.formula, witness.spec, n_dropped
        response = list(parse_formula(witness.formula).response)
        self.response_columns = data_columns(witness.frame, response)
        self._nesting, self.deviance = nesting, deviance
        self._remote: Remote | None = None

    def nesting(self) -> dict[str, list[str]]:
        """As `Design.nesting`."""
        return self._nesting

    def holding(self, remote: Remote | None) -> Any:
        """A copy with these data, to stand where a `Design` does."""
        other = copy.copy(self)
        other._remote = remote
        return other

    @property
    def remote(self) -> Remote:
        """The data; an error once they have been left behind."""
        if self._remote is None:
            raise ModelError(
                "A copied or pickled fit from a Dask frame keeps its estimates, but not its data "
                'or random effects. It can predict new rows with effects="zero" or "average".'
            )
        return self._remote

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_remote": None}
