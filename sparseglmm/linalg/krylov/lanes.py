"""A row of eight numbers as one value in a kernel, held in vector registers.

Numba's own vectoriser keeps so short a running sum in memory, and checks for overlap at each row.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from sparseglmm._types import Array

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


def as_block(vectors: Array) -> Array:
    """A copy padded to WIDTH columns, each row in one cache line, as `load` and `store` expect."""
    size = len(vectors) * WIDTH
    room = np.zeros(size + WIDTH)
    start = -room.ctypes.data // 8 % WIDTH
    block = room[start : start + size].reshape(-1, WIDTH)
    block[:, : vectors.shape[1]] = vectors
    return block


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("sparseglmm_lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def zeros(typing_context: Any) -> Any:
    """A row of zeros."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def load(typing_context: Any, block: Any, row: Any) -> Any:
    """block[row]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(block, types.int64), generate


@intrinsic
def store(typing_context: Any, block: Any, row: Any, lanes: Any) -> Any:
    """block[row] = lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(block, types.int64, _LANES), generate


@intrinsic
def add_multiple(typing_context: Any, base: Any, weight: Any, lanes: Any) -> Any:
    """base + weight * lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[1], _INDEX(0))
        product = builder.fmul(_pick(builder, first, [0] * WIDTH), arguments[2], flags=_FUSED)
        return builder.fadd(arguments[0], product, flags=_FUSED)

    return _LANES(_LANES, types.float64, _LANES), generate


@intrinsic
def dot(typing_context: Any, left: Any, right: Any) -> Any:
    """The inner product."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, width = builder.fmul(*arguments), WIDTH
        while width > 1:
            halves = range(width // 2), range(width // 2, width)
            total = builder.fadd(*(_pick(builder, total, list(half)) for half in halves))
            width //= 2
        return builder.extract_element(total, _INDEX(0))

    return types.float64(_LANES, _LANES), generate


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)
