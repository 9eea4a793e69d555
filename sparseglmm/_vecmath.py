"""Branch-free exp and log for kernels; the C library's are calls that stop vectorisation."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sparseglmm._jit import inline

_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = float(np.finfo(float).tiny)
_E = tuple(1 / math.factorial(k) for k in range(14))
_L = tuple(2 / (2 * k + 1) for k in range(11))


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(typing_context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _bitcast


@inline
def exp(x: float) -> float:
    """exp(x) to about 2e-16; zero below -708 and infinite above 709."""
    shifted = x * _LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    r = x - power * _LN2_HIGH - power * _LN2_LOW
    s = r * r
    even = _E[2] + s * (_E[4] + s * (_E[6] + s * (_E[8] + s * (_E[10] + s * _E[12]))))
    odd = _E[3] + s * (_E[5] + s * (_E[7] + s * (_E[9] + s * (_E[11] + s * _E[13]))))
    scale = _from_bits((_to_bits(shifted) + 1023) << 52)  # type: ignore[call-arg]
    value = (1.0 + (r + s * (even + r * odd))) * scale
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inline
def log(x: float) -> float:
    """log(x) to about 2e-16; subnormal numbers count as zero."""
    bits = _to_bits(x)  # type: ignore[call-arg]
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (exponent << 52))  # type: ignore[call-arg]
    power = _from_bits(exponent + _ROUNDER_BITS) - _ROUNDER  # type: ignore[call-arg]
    z = (mantissa - 1.0) / (mantissa + 1.0)
    s = z * z
    f = s * s
    odd = _L[1] + f * (_L[3] + f * (_L[5] + f * (_L[7] + f * _L[9])))
    even = _L[2] + f * (_L[4] + f * (_L[6] + f * (_L[8] + f * _L[10])))
    value = power * _LN2_HIGH + (2.0 * z + (z * s * (odd + s * even) + power * _LN2_LOW))
    value = -math.inf if x < _SMALLEST_NORMAL else value
    value = x if x == math.inf else value
    return value if x >= 0.0 else math.nan


@inline
def log1p(x: float) -> float:
    """log(1 + x) for finite x above -1, accurate near zero."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded
