"""Functions of the parameter vector that intervals are given for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.model import Model
from sparseglmm.families.links import Link


class Quantity(ABC):
    """A smooth g(x) on a scale that suits a search; `reported` takes it to the user's."""

    #: The range of g.
    edges = (-math.inf, math.inf)
    #: Standard deviations at whose zero g has no meaning, and so can take any value.
    rests_on: tuple["Deviation", ...] = ()

    @abstractmethod
    def __call__(self, x: Array) -> tuple[float, Array]:
        """g and its gradient; NaN where it has no meaning."""

    def reported(self, value: Array) -> Array:
        """The user's number for a value of g. It increases with g."""
        return value

    def wald_limits(self, value: float, margin: float) -> Array:
        """Limits of g that stay in its range, from the half-width of symmetric ones."""
        return np.array([value - margin, value + margin])


class Coefficient(Quantity):
    """A linear function of x, reported through the inverse of a link if it has one."""

    def __init__(self, row: Array, link: Link | None = None) -> None:
        self.row, self._link = row, link

    def __call__(self, x: Array) -> tuple[float, Array]:
        return float(self.row @ x), self.row

    def reported(self, value: Array) -> Array:
        return value if self._link is None else self._link.inverse(value)


class _OfTerm(Quantity):
    def __init__(self, model: Model, position: int, first: int, second: int) -> None:
        term = model.terms[position]
        self._structure, self._scaling = term.structure, term.scaling
        self._theta, self._pair = model.layout.theta[position], [first, second]

    def _block(self, x: Array) -> tuple[Array, Array]:
        """The 2 x 2 covariance of the pair, and its derivatives in x."""
        matrix, slopes = self._structure.covariance(x[self._theta], self._scaling)
        derivatives = np.zeros((len(x), 2, 2))
        derivatives[self._theta] = slopes[:, self._pair][:, :, self._pair]
        return matrix[self._pair][:, self._pair], derivatives


class Deviation(_OfTerm):
    """The standard deviation of an effect, reported as a variance."""

    edges = (0.0, math.inf)

    def __init__(self, model: Model, position: int, effect: int) -> None:
        super().__init__(model, position, effect, effect)

    def __call__(self, x: Array) -> tuple[float, Array]:
        matrix, derivatives = self._block(x)
        deviation = math.sqrt(matrix[0, 0])
        return deviation, derivatives[:, 0, 0] / (2 * deviation or 1.0)

    def reported(self, value: Array) -> Array:
        return np.square(value)

    def wald_limits(self, value: float, margin: float) -> Array:
        return value * np.exp(np.array([-margin, margin]) / (value or math.nan))


class _Correlation(Quantity):
    edges = (-1.0, 1.0)

    def wald_limits(self, value: float, margin: float) -> Array:
        if not abs(value) < 1 - 1e-10:
            return np.full(2, np.nan)
        return np.tanh(math.atanh(value) + np.array([-margin, margin]) / (1 - value**2))


class EffectCorrelation(_OfTerm, _Correlation):
    """The correlation of two effects of one level."""

    def __init__(self, model: Model, position: int, first: int, second: int) -> None:
        super().__init__(model, position, first, second)
        self.rests_on = Deviation(model, position, first), Deviation(model, position, second)

    def __call__(self, x: Array) -> tuple[float, Array]:
        matrix, derivatives = self._block(x)
        scale = np.sqrt(matrix[0, 0] * matrix[1, 1])
        if scale == 0:  # an effect that does not vary has no correlation
            return math.nan, np.full(len(derivatives), np.nan)
        value = np.clip(matrix[0, 1] / scale, -1.0, 1.0)
        relative = derivatives[:, 0, 0] / matrix[0, 0] + derivatives[:, 1, 1] / matrix[1, 1]
        return float(value), derivatives[:, 0, 1] / scale - 0.5 * value * relative


class NamedCorrelation(_Correlation):
    """A correlation that a structure names, such as that of AR(1)."""

    def __init__(
        self,
        named: Callable[[Array], dict[str, tuple[float, Array]]],
        name: str,
        span: slice,
        *deviations: Deviation,
    ) -> None:
        self._named, self._name, self._span, self.rests_on = named, name, span, deviations

    def __call__(self, x: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        value, gradient[self._span] = self._named(x[self._span])[self._name]
        return float(value), gradient


class NamedRange(Quantity):
    """The log of a distance that a structure names. Its limits stand for zero and infinity."""

    def __init__(self, named: NamedCorrelation, limits: tuple[float, float]) -> None:
        self._named, self.rests_on = named, named.rests_on
        # A search comes only within a margin of the limits.
        self.edges = math.log(limits[0]) + 0.01, math.log(limits[1]) - 0.01

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._named(x)
        logarithm = math.log(value)
        if not gradient.any():  # at a limit
            logarithm = float(np.clip(logarithm, *self.edges))
        return logarithm, gradient / value

    def reported(self, value: Array) -> Array:
        return np.select([value == edge for edge in self.edges], [0.0, np.inf], np.exp(value))
