"""Branch-free exp and log for kernels; the C library's are calls that stop vectorisation.

Each function runs once, on `_Number`s that write its steps straight into the calling kernel.
Having Numba compile them would cost more than most of those kernels do.
"""

import math
from collections.abc import Callable
from functools import partialmethod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = float(np.finfo(float).tiny)
_E = tuple(1 / math.factorial(k) for k in range(14))
_L = tuple(2 / (2 * k + 1) for k in range(11))
_FLOAT, _INTEGER = ir.DoubleType(), ir.IntType(64)


class _Number:
    """A double or a 64-bit integer in the kernel that is being compiled."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _operand(self, other: Any) -> Any:
        return other.value if isinstance(other, _Number) else self.value.type(other)

    def _apply(self, for_floats: str, for_integers: str, other: Any) -> "_Number":
        emit = getattr(self.builder, for_floats if self.value.type == _FLOAT else for_integers)
        return _Number(self.builder, emit(self.value, self._operand(other)))

    __add__ = __radd__ = partialmethod(_apply, "fadd", "add")
    __sub__ = partialmethod(_apply, "fsub", "sub")
    __mul__ = __rmul__ = partialmethod(_apply, "fmul", "mul")
    __truediv__ = partialmethod(_apply, "fdiv", "")
    __lshift__ = partialmethod(_apply, "", "shl")
    __rshift__ = partialmethod(_apply, "", "ashr")

    def recast(self) -> "_Number":
        """The bits of a double as an integer, or the reverse."""
        kind = _INTEGER if self.value.type == _FLOAT else _FLOAT
        return _Number(self.builder, self.builder.bitcast(self.value, kind))

    def choose(self, relation: str, bound: float, then: Any, otherwise: Any) -> "_Number":
        """`then` if this number stands in the relation to the bound, which NaN never does."""
        holds = self.builder.fcmp_ordered(relation, self.value, self._operand(bound))
        chosen = self.builder.select(holds, self._operand(then), self._operand(otherwise))
        return _Number(self.builder, chosen)


def _in_kernels(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let kernels call the function on a real number."""

    @type_callable(function)
    def infer(typing_context: Any) -> Any:
        return lambda x: types.float64(types.float64)

    @lower_builtin(function, types.float64)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return function(_Number(builder, arguments[0])).value

    return function


@_in_kernels
def exp(x: Any) -> Any:
    """exp(x) to about 2e-16; zero below -708 and infinite above 709."""
    shifted = x * _LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    r = x - power * _LN2_HIGH - power * _LN2_LOW
    s = r * r
    even = _E[2] + s * (_E[4] + s * (_E[6] + s * (_E[8] + s * (_E[10] + s * _E[12]))))
    odd = _E[3] + s * (_E[5] + s * (_E[7] + s * (_E[9] + s * (_E[11] + s * _E[13]))))
    scale = ((shifted.recast() + 1023) << 52).recast()
    value = (1.0 + (r + s * (even + r * odd))) * scale
    value = x.choose("<", -708.0, 0.0, value)
    return x.choose(">", 709.0, math.inf, value)


@_in_kernels
def log(x: Any) -> Any:
    """log(x) to about 2e-16; subnormal numbers count as zero."""
    bits = x.recast()
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = (bits - (exponent << 52)).recast()
    power = (exponent + _ROUNDER_BITS).recast() - _ROUNDER
    z = (mantissa - 1.0) / (mantissa + 1.0)
    s = z * z
    f = s * s
    odd = _L[1] + f * (_L[3] + f * (_L[5] + f * (_L[7] + f * _L[9])))
    even = _L[2] + f * (_L[4] + f * (_L[6] + f * (_L[8] + f * _L[10])))
    value = power * _LN2_HIGH + (2.0 * z + (z * s * (odd + s * even) + power * _LN2_LOW))
    value = x.choose("<", _SMALLEST_NORMAL, -math.inf, value)
    value = x.choose("==", math.inf, x, value)
    return x.choose(">=", 0.0, value, math.nan)


@_in_kernels
def log1p(x: Any) -> Any:
    """log(1 + x) for finite x above -1, accurate near zero."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded
