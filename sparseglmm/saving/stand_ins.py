"""What a loaded fit holds in place of its rows and of its covariance structures.

Every standard error is by the delta method, so a structure is fully described by its value and
its derivatives at the estimate. The file therefore need not know which structures exist.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.covariance.exponential import Exponential
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.structures import Structure
from sparseglmm.design.factors import Factor
from sparseglmm.design.frames import Table
from sparseglmm.design.spec import GroupSpec
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.errors import ModelError
from sparseglmm.families.continuous import Gaussian
from sparseglmm.inference.kenward_roger import KenwardRoger
from sparseglmm.inference.satterthwaite import Satterthwaite
from sparseglmm.results.absent import Absent
from sparseglmm.saving.values import Record

Named = dict[str, tuple[float, Array]]


def needs_rows(what: str = "This", advice: str = "") -> str:
    """Why a loaded fit lacks an output."""
    advice = advice or "Use the original fit, or fit the model again."
    return f"{what} needs the rows of the data, which a saved fit does not hold. {advice}"


def refuse(*arguments: Any, **options: Any) -> NoReturn:
    """Stands for any function that works on the fitted rows."""
    raise ModelError(needs_rows())


def absent(length: int | None = None, **facts: Any) -> Any:
    """Stands for per-row data, of which only some facts are known."""
    return Absent(needs_rows(), length, **facts)


@dataclass(frozen=True, eq=False)
class UnlabelledGroups(GroupSpec):
    """A grouping factor whose labels were left out, so that every group is new."""

    labels: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))

    def recode(self, table: Table) -> Factor:
        return Factor(self.name, np.full(len(table), -1, dtype=np.int32), self.labels)


def describe_named(named: Named) -> list[Record]:
    """Parameters such as correlations, each with its derivatives."""
    return [
        {"name": name, "value": float(value), "slopes": np.asarray(slopes).tolist()}
        for name, (value, slopes) in named.items()
    ]


class _Tangent:
    """Named parameters, to first order about the estimate."""

    def __init__(self, named: Sequence[Record], estimate: Array) -> None:
        self._estimate, self.n_parameters = estimate, len(estimate)
        self._named = {
            one["name"]: (float(one["value"]), np.reshape(one["slopes"], len(estimate)))
            for one in named
        }

    def named_parameters(self, values: Array) -> Named:
        shift = values - self._estimate
        return {name: (v + slopes @ shift, slopes) for name, (v, slopes) in self._named.items()}


class SavedStructure(_Tangent, Structure):
    """A root of G on the user's scale."""

    start = from_coordinates = refuse

    def __init__(self, record: Record, estimate: Array) -> None:
        super().__init__(record["named"], estimate)
        self._root, self.is_free = record["root"], record["unstructured"]
        self._slopes = record["root_slopes"].reshape(len(estimate), *self._root.shape)
        self.dim, self._reduced_rank = len(self._root), record["reduced_rank"]
        self.has_loadings = self._reduced_rank is not None

    @property
    def rank(self) -> int:
        return self._reduced_rank or self.dim

    def factor(self, theta: Array) -> Array:
        return self._root + np.tensordot(theta - self._estimate, self._slopes, 1)

    def derivatives(self, theta: Array) -> Array:
        return self._slopes


class SavedLevels(_Tangent, LevelPrecision):
    """Related levels, of which one stands for those of all rows."""

    values = logdet = refuse

    def __init__(self, record: Record, estimate: Array, locations: Record | None) -> None:
        super().__init__(record["named"], estimate)
        limits, self._locations = record["range_limits"], locations
        self.range_limits = None if limits is None else (limits[0], limits[1])
        self.axes = () if locations is None else tuple(locations["axes"])
        self._variance = np.array([record["mean_variance"]], dtype=float)
        self._slopes = np.reshape(record["mean_variance_slopes"], len(estimate))

    def variances_at(self, rho: Array) -> Array:
        return self._variance + self._slopes @ (rho - self._estimate)

    def interpolation(self, rho: Array, peers: Array, coordinates: Array) -> tuple[Any, Array]:
        assert self._locations is not None
        field = _AtRange(self._locations["sets"], self._locations["coordinates"], self.axes)
        field.distance = self.named_parameters(rho)["range"][0]
        return field.interpolation(field.start(), peers, coordinates)


class _AtRange(Exponential):
    """Locations whose range is given, whatever their parameter."""

    distance: float

    def _range(self, place: float) -> float:
        return self.distance


def describe_locations(precision: LevelPrecision | None) -> Record | None:
    """What predictions at new locations need; None if the levels are no locations."""
    if not isinstance(precision, Exponential):
        return None
    axes, sets, coordinates = list(precision.axes), precision._groups, precision._coordinates
    return {"correlation": "exponential", "axes": axes, "sets": sets, "coordinates": coordinates}


class SavedErrors(_Tangent, CorrelatedErrors, Gaussian):
    """The family of a fit with `residual=`."""

    correlation = between = contains = refuse

    def __init__(self, record: Record, estimate: Array) -> None:
        Gaussian.__init__(self)
        super().__init__(record["named"], estimate)
        self.description = record["description"]
        self.ranges, self.variances = map(_rows, (record["ranges"], record["variances"]))


def _rows(records: Sequence[Record]) -> Mapping[str, Array]:
    return {one["name"]: np.array(one["log_weights"], dtype=float) for one in records}


class SavedSatterthwaite(Satterthwaite):
    """Satterthwaite's degrees of freedom, from the matrices that the rows gave."""

    def __init__(self, record: Record) -> None:
        self._covariance, self._slopes = record["covariance"], record["slopes"]
        self._of_variances = record["covariance_of_variances"]
        self._beta = slice(len(self._covariance))


class SavedKenwardRoger(KenwardRoger):
    """The same for Kenward and Roger's tests."""

    def __init__(self, record: Record) -> None:
        self._root, self._slopes = record["root"], record["slopes"]
        self._beta = slice(len(self._root))


def describe_small_sample(method: Satterthwaite | KenwardRoger) -> Record:
    """The record that one of the two classes above reads."""
    if isinstance(method, KenwardRoger):
        return {"method": "kenward_roger", "root": method._root, "slopes": method._slopes}
    return {
        "method": "satterthwaite",
        "covariance": method._covariance,
        "slopes": method._slopes,
        "covariance_of_variances": method._of_variances,
    }


SMALL_SAMPLE = {"satterthwaite": SavedSatterthwaite, "kenward_roger": SavedKenwardRoger}
