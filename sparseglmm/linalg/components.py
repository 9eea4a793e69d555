"""The independent blocks of a sparse design: rows and columns that are linked by entries."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array


def connected_components(
    matrices: Sequence[sparse.bsr_array], sets: Array | None = None
) -> tuple[int, Array, list[Array]]:
    """Number the blocks of matrices placed side by side; rows of one set are linked too.

    Returns their count, the block of each row, and the block of each matrix's block columns.
    In a nested design the blocks are the top-level clusters. A row without entries joins block 0.
    """
    counts = [Z.shape[1] // Z.blocksize[1] for Z in matrices]
    if sets is None and len(matrices) == 1 and (np.diff(matrices[0].indptr) == 1).all():
        return (
            counts[0],
            matrices[0].indices.astype(np.int32),
            [np.arange(counts[0], dtype=np.int32)],
        )
    n_sets = 0 if sets is None else int(sets.max()) + 1
    offsets = n_sets + np.cumsum([0, *counts])
    parent = np.arange(offsets[-1], dtype=np.int32)
    anchor = np.full(matrices[0].shape[0], -1, np.int32) if sets is None else sets.astype(np.int32)
    for Z, offset in zip(matrices, offsets, strict=False):
        _link(Z.indptr, Z.indices, offset, anchor, parent)
    count = _number_roots(parent)
    of_columns = [parent[start:stop] for start, stop in zip(offsets, offsets[1:], strict=False)]
    return count, parent.take(anchor, mode="clip"), of_columns


@kernel
def _link(indptr: Array, indices: Array, offset: int, anchor: Array, parent: Array) -> None:
    for row in range(len(anchor)):
        for entry in range(indptr[row], indptr[row + 1]):
            a, b = anchor[row], indices[entry] + offset
            if a < 0:
                anchor[row] = b
                continue
            # Rem's union: a node's parent never has a higher number than the node.
            while parent[a] != parent[b]:
                if parent[a] < parent[b]:
                    a, b = b, a
                above = parent[a]
                parent[a] = parent[b]
                if above == a:
                    break
                a = above


@kernel
def _number_roots(parent: Array) -> int:
    count = 0
    for node in range(len(parent)):
        if parent[node] == node:
            parent[node] = count
            count += 1
        else:
            parent[node] = parent[parent[node]]
    return count
