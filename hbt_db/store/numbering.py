"""Depth-first numbering of merger trees, one array element per track.

A track's nodes are consecutive, latest first. The trees that merge into it follow: earliest merger first,
and among simultaneous ones the heaviest first. So only the graph of tracks is held in memory.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class TrackGraph:
    """Tracks in order of ID. A descendant is an index into these arrays, or -1."""

    n_nodes: Integers
    birth_snapshot: Integers
    last_snapshot: Integers
    last_mass: NDArray[np.float64]
    descendant: Integers
    descendant_snapshot: Integers


def number_tracks(graph: TrackGraph, neighbours: tuple[Integers, Integers]) -> dict[str, Integers]:
    """Node IDs for each track's last node; `neighbours` pairs tracks that must share a forest."""
    n = len(graph.n_nodes)
    descendant, merges = graph.descendant, graph.descendant >= 0
    # A descendant outlives what merges into it, so tracks that end together do not depend on each other.
    by_end = np.flatnonzero(merges)[np.argsort(graph.last_snapshot[merges], kind="stable")]
    generations = np.split(by_end, np.flatnonzero(np.diff(graph.last_snapshot[by_end])) + 1)

    size = graph.n_nodes.copy()
    for tracks in generations:
        np.add.at(size, descendant[tracks], size[tracks])
    root = _ends(np.where(merges, descendant, np.arange(n)))
    forest = _components(n, root[neighbours[0]], root[neighbours[1]])[root]

    roots = np.flatnonzero(~merges)
    roots = roots[np.lexsort((-graph.last_mass[roots], -graph.last_snapshot[roots], forest[roots]))]
    head = np.zeros(n, np.int64)
    head[roots] = np.cumsum(size[roots]) - size[roots]
    forest_start = np.full(n, np.iinfo(np.int64).max)
    np.minimum.at(forest_start, forest[roots], head[roots])

    branches = np.flatnonzero(merges)
    branches = branches[
        np.lexsort((-graph.last_mass[branches], graph.descendant_snapshot[branches], descendant[branches]))
    ]
    into, when = descendant[branches], graph.descendant_snapshot[branches]
    is_first = np.diff(into, prepend=-1) != 0
    before = np.cumsum(size[branches]) - size[branches]
    head[branches] = graph.n_nodes[into] + before - np.maximum.accumulate(np.where(is_first, before, 0))
    for tracks in reversed(generations):
        head[tracks] += head[descendant[tracks]]

    has_next = np.zeros(n, np.int64)
    has_next[branches[:-1]] = (into[1:] == into[:-1]) & (when[1:] == when[:-1])
    # A track born of a merger has no main link: its main branch goes on in the heaviest progenitor.
    adopts = is_first & (when == graph.birth_snapshot[into])
    continuation = np.arange(n)
    continuation[into[adopts]] = branches[adopts]
    return {
        "head_id": head,
        "tree_size": size,
        "has_next": has_next,
        "main_leaf_id": (head + graph.n_nodes - 1)[_ends(continuation)],
        "root_id": head[root],
        "forest_id": forest_start[forest],
    }


def _ends(pointer: Integers) -> Integers:
    """Where each chain of pointers comes to rest."""
    while not np.array_equal(further := pointer[pointer], pointer):
        pointer = further
    return pointer


def _components(n: int, a: Integers, b: Integers) -> Integers:
    """The lowest index in each element's connected component, given the edges a - b."""
    label = np.arange(n)
    while (apart := a != b).any():
        a, b = a[apart], b[apart]
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        label = _ends(label)
        a, b = label[a], label[b]
    return label
