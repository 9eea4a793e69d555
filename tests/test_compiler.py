"""Kernels compile without reference counts where they can, and correctly where they cannot."""

import gc
import sys

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numba.core.types.functions import BaseFunction

from sparseglmm._jit import inline


def counts_references(function):
    return any("NRT_" in code for code in function.inspect_llvm().values())


def test_a_plain_loop_counts_no_references():
    @inline
    def clip(table, out):
        row = table[1]
        for i in range(len(out)):
            out[i] = min(row[i], 4.0)

    table, out = np.arange(6.0).reshape(2, 3), np.empty(3)
    clip(table, out)
    held = sys.getrefcount(out)
    clip(table, out)
    assert sys.getrefcount(out) == held
    assert out.tolist() == [3, 4, 4]
    assert not counts_references(clip)


def test_a_kernel_may_allocate_or_return_views():
    x = np.arange(4.0)
    assert inline(lambda x: (x * 2).sum())(x) == 12
    head, tail = inline(lambda x: (x[:1], x[1:]))(x)
    assert (head.tolist(), tail.tolist()) == ([0], [1, 2, 3])


def test_what_a_helper_allocates_is_freed():
    ones = numba.njit(lambda n: np.ones(n))
    ones(1)
    last = inline(lambda n: ones(n)[n - 1])
    assert last(3) == 1 and counts_references(last)


def test_an_error_is_reported_and_numba_is_left_as_it_was():
    resolve = BaseFunction.get_call_type
    with pytest.raises(TypingError):
        inline(lambda x: x[0])(1.0)
    assert BaseFunction.get_call_type is resolve and gc.isenabled()
