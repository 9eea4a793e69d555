"""The additive relationship matrix A of a pedigree: inbreeding, and the sparse inverse of A.

A = T D T', where T passes half of each parent's value on, and D holds the variances of Mendelian
sampling. `parents` is (animals, 2): the positions of sire and dam, with -1 for an unknown one.
"""

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array


def ancestors_first(parents: Array) -> Array:
    """An order in which parents precede their offspring, unless the pedigree has a loop."""
    size = len(parents)
    order, stack = np.empty(size, np.int64), np.empty(size, np.int64)
    _list_ancestors(parents, np.arange(size), np.full(size, -1), 0, stack, order, 0)
    return order


def inbreeding(parents: Array, order: Array) -> Array:
    """Each animal's inbreeding coefficient: half the relationship between its parents."""
    size = len(parents)
    rank = np.empty(size, np.int64)
    rank[order] = np.arange(size)
    offspring = np.flatnonzero((parents >= 0).all(axis=1))
    offspring = offspring[np.argsort(rank[parents[offspring, 0]], kind="stable")]
    sires, dams = parents[offspring, 0], parents[offspring, 1]
    starts = np.append(np.flatnonzero(np.diff(sires, prepend=-1)), len(sires))
    # The last entry stands for an unknown parent.
    found, column = np.append(np.zeros(size), -1.0), np.zeros(size + 1)
    work = np.full(size, -1), np.empty(size, np.int64), np.empty(size, np.int64)
    _inbreeding_by_sire(parents, offspring, sires, dams, starts, *work, column, found)
    return found[:-1]


def mendelian_variances(parents: Array, coefficients: Array) -> Array:
    """D, from the inbreeding coefficients."""
    return 0.5 - 0.25 * np.append(coefficients, -1.0)[parents].sum(axis=1)


def inverse_relationship(parents: Array, variances: Array) -> sparse.csr_array:
    """inv(A) = (I - P / 2)' inv(D) (I - P / 2), where P marks each animal's parents."""
    size = len(parents)
    child, side = np.nonzero(parents >= 0)
    halves = np.full(len(child), 0.5), (child, parents[child, side])
    step = sparse.eye_array(size, format="csr") - sparse.csr_array(halves, shape=(size, size))
    return sparse.csr_array(step.T @ sparse.diags_array(1 / variances) @ step)


@kernel
def _list_ancestors(
    parents: Array, animals: Array, marks: Array, mark: int, stack: Array, out: Array, count: int
) -> int:
    """Append the unmarked animals and ancestors to out[:count], parents first; the new count."""
    for animal in animals:
        if marks[animal] == mark:
            continue
        marks[animal], stack[0], depth = mark, animal, 1
        while depth:
            top = stack[depth - 1]
            parent = parents[top, 0]
            if parent < 0 or marks[parent] == mark:
                parent = parents[top, 1]
            if parent < 0 or marks[parent] == mark:
                out[count] = top
                count += 1
                depth -= 1
            else:
                marks[parent], stack[depth] = mark, parent
                depth += 1
    return count


@kernel
def _inbreeding_by_sire(
    parents: Array,
    offspring: Array,
    sires: Array,
    dams: Array,
    starts: Array,
    marks: Array,
    stack: Array,
    kin: Array,
    column: Array,
    found: Array,
) -> None:
    """Form each sire's column of A, over his own ancestors and those of his mates alone."""
    for family in range(len(starts) - 1):
        first, last = starts[family], starts[family + 1]
        n_of_sire = _list_ancestors(parents, sires[first : first + 1], marks, family, stack, kin, 0)
        n_all = _list_ancestors(parents, dams[first:last], marks, family, stack, kin, n_of_sire)
        column[sires[first]] = 1.0
        for k in range(n_of_sire - 1, -1, -1):
            sire, dam = parents[kin[k], 0], parents[kin[k], 1]
            column[sire] += 0.5 * column[kin[k]]
            column[dam] += 0.5 * column[kin[k]]
            column[kin[k]] *= 0.5 - 0.25 * (found[sire] + found[dam])
        column[-1] = 0.0
        for k in range(n_all):
            column[kin[k]] += 0.5 * (column[parents[kin[k], 0]] + column[parents[kin[k], 1]])
        for k in range(first, last):
            found[offspring[k]] = 0.5 * column[dams[k]]
        for k in range(n_all):
            column[kin[k]] = 0.0
