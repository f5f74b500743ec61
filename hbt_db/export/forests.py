"""The forest model behind every tree format."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbt_db.compute.arrays import follow
from hbt_db.export.plan import Span
from hbt_db.store.numbering import depth_first

Rows = NDArray[np.int64]  # rows of the batch; -1 for none
Array = NDArray[Any]


class InconsistentTrees(Exception):
    """The catalogue's tables contradict each other."""


class Forests:
    """Whole forests, one row per node, with the catalogue's names and units. Unknown host masses are NaN.

    Every link spans exactly one step. Each tree is stored depth-first, main progenitor first, and a
    forest opens with its latest, heaviest central root.
    """

    def __init__(self, columns: dict[str, Array], span: Span, part: Span) -> None:
        """The columns' rows come track by track, each from late to early. `part` is the file of the span."""
        self.span, self.part = span, part
        self.first_forest = span.forests_before - part.forests_before  # counted within the file
        self.first_node = span.nodes_before - part.nodes_before
        self.rows = rows = np.arange(span.nodes)

        descendant, central = _descendants(columns), _centrals(columns)
        relinked = (descendant < 0) & (descendant[central] >= 0)
        descendant = np.where(relinked, descendant[central], descendant)
        siblings = _in_order_of_precedence(columns, descendant, central != rows, relinked)
        place, size = depth_first(descendant, columns["step"], siblings, length=np.ones_like(rows))
        order = np.empty_like(place)
        order[place] = rows

        self.columns = {name: values[order] for name, values in {**columns, "relinked": relinked}.items()}
        self.starts = np.flatnonzero(opens_run(self["forest_id"]))
        self.sizes = np.diff(self.starts, append=len(rows))
        self.forest = np.repeat(np.arange(len(self.starts)), self.sizes)  # counted within the batch
        self.central = place[central[order]]  # its own row for a central
        self.is_central = self.central == rows
        self.descendant = descendant = follow(place, descendant[order])
        self.root = np.maximum.accumulate(np.where(descendant < 0, rows, 0))
        self.is_main_progenitor = (descendant >= 0) & (descendant == rows - 1)
        self.last_progenitor = rows + size[order] - 1
        self.first_progenitor = np.where(self.last_progenitor > rows, rows + 1, -1)
        after = self.last_progenitor + 1
        self.next_progenitor = np.where(
            (follow(descendant, after) == descendant) & (descendant >= 0), after, -1
        )

    def __len__(self) -> int:
        return len(self.descendant)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def vector(self, prefix: str) -> Array:
        return np.column_stack([self[prefix + axis] for axis in "xyz"])

    @cached_property
    def main_leaf(self) -> Rows:
        leaves = np.flatnonzero(self.first_progenitor < 0)
        return leaves[np.searchsorted(leaves, self.rows)]

    @cached_property
    def group_order(self) -> Rows:
        """The rows group by group: the central, its satellites by rank, then filled nodes."""
        return np.lexsort((self["rank"], self.central))

    @cached_property
    def next_in_group(self) -> Rows:
        order = self.group_order
        chain = np.full(len(self), -1)
        follows = ~opens_run(self.central[order])[1:]
        chain[order[:-1][follows]] = order[1:][follows]
        return chain

    def in_forest(self, rows: Rows) -> Rows:
        """Links counted from the start of their forest."""
        return np.where(rows >= 0, rows - self.starts[self.forest], -1)

    def host_value(self, name: str) -> Array:
        """A column of `hosts` for resolved centrals; NaN for other nodes, and where it is unknown."""
        return np.where(self.is_central & ~self["filled"] & (self[name] > 0), self[name], np.nan)

    def count_unknown(self, name: str) -> int:
        """The centrals that lack that column."""
        return int(np.sum(self.is_central & np.isnan(self.host_value(name))))

    def changes(self) -> dict[str, int]:
        branch_starts = np.flatnonzero(~self.is_main_progenitor)
        counted = {
            "nodes_filled": self["filled"],
            "filled_without_host": self["filled"] & self.is_central,
            "satellites_relinked": self["relinked"],
            "quasi_haloes": ~self["filled"] & (self["host_id"] < 0),
            "never_central": ~np.logical_or.reduceat(self.is_central, branch_starts),
        }
        return {name: int(marks.sum()) for name, marks in counted.items()}


def _in_order_of_precedence(
    columns: dict[str, Array], descendant: Rows, is_satellite: Array, relinked: Array
) -> Rows:
    """The roots, and then the progenitors of each node."""
    roots, progenitors = np.flatnonzero(descendant < 0), np.flatnonzero(descendant >= 0)
    precedence = (-columns["m_bound"], is_satellite, -columns["step"], columns["forest_id"])
    roots = roots[np.lexsort([key[roots] for key in precedence])]
    is_stranger = relinked | (columns["redirected"] & opens_run(columns["head_id"]))  # never the main one
    return np.append(roots, progenitors[np.lexsort((is_stranger[progenitors], descendant[progenitors]))])


def opens_run(values: Array) -> NDArray[np.bool_]:
    """True where a value differs from the one before."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def by_step(steps: Array) -> list[Rows]:
    """The rows of each step in turn."""
    order = np.argsort(steps, kind="stable")
    return np.split(order, np.flatnonzero(opens_run(steps[order]))[1:])


def _descendants(columns: dict[str, Array]) -> Rows:
    """The row before, except at the head of a track, where descendant_id names a node of tree_nodes."""
    step, forest, wanted = columns["step"], columns["forest_id"], columns["descendant_id"]
    resolved = np.flatnonzero(~columns["filled"])
    head, count = columns["head_id"][resolved], np.arange(len(resolved))
    node_id = head + count - np.maximum.accumulate(np.where(opens_run(head), count, 0))
    is_head, named = opens_run(columns["head_id"]), follow(resolved, pd.Index(node_id).get_indexer(wanted))
    descendant = np.where(is_head, named, np.arange(len(step)) - 1)
    sound = (descendant >= 0) & (step[descendant] == step + 1) & (forest[descendant] == forest)
    if not np.all(sound | (is_head & (wanted < 0))):
        raise InconsistentTrees("a descendant in tree_nodes does not match links")
    return descendant


def rows_of_tracks(columns: dict[str, Array], name: str) -> Rows:
    """For a column of track IDs, their resolved nodes in the same step and forest; else -1."""
    step, forest, resolved = columns["step"], columns["forest_id"], np.flatnonzero(~columns["filled"])
    keys, wanted = (columns[each] * (int(step.max()) + 1) + step for each in ("track_id", name))
    found = follow(resolved, pd.Index(keys[resolved]).get_indexer(wanted))
    return np.where(forest[found] == forest, found, -1)


def _centrals(columns: dict[str, Array]) -> Rows:
    """A node with no central in its forest is its own."""
    rows = np.arange(len(columns["step"]))
    central = rows_of_tracks(columns, "central_track_id")
    central = np.where(central >= 0, central, rows)
    if np.any(((central == rows) != (columns["rank"] == 0)) & ~columns["filled"]):
        raise InconsistentTrees("a host's central is not the subhalo of rank 0 in its forest")
    return central
