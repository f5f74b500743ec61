"""Depth-first numbering of merger trees, for the tree index and for the exports."""

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


def depth_first(
    descendant: Integers, epoch: Integers, siblings: Integers, length: Integers
) -> tuple[Integers, Integers]:
    """The number of each element's first node, and the nodes in its subtree, its own included.

    An element is a chain of `length` nodes. Its `descendant` is the index of an element of a later `epoch`,
    or -1. `siblings` lists all elements: the roots, then those of each descendant together, each in the
    order in which they are to be numbered.
    """
    linked = np.flatnonzero(descendant >= 0)
    linked = linked[np.argsort(epoch[linked], kind="stable")]
    generations = np.split(linked, np.flatnonzero(np.diff(epoch[linked])) + 1)
    size = length.copy()
    for elements in generations:
        np.add.at(size, descendant[elements], size[elements])

    before = np.cumsum(size[siblings]) - size[siblings]
    is_eldest = np.diff(descendant[siblings], prepend=-2) != 0
    first = np.empty_like(size)
    first[siblings] = before - np.maximum.accumulate(np.where(is_eldest, before, 0))
    for elements in reversed(generations):
        first[elements] += first[descendant[elements]] + length[descendant[elements]]
    return first, size


def chain_ends(pointer: Integers) -> Integers:
    """Where each chain of indices comes to rest, at an element that points to itself."""
    while not np.array_equal(further := pointer[pointer], pointer):
        pointer = further
    return pointer


def components(n: int, a: Integers, b: Integers) -> Integers:
    """The lowest index in each element's connected component, given the edges a - b."""
    label = np.arange(n)
    while (apart := a != b).any():
        a, b = a[apart], b[apart]
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        label = chain_ends(label)
        a, b = label[a], label[b]
    return label
