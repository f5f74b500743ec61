"""The forest model behind every tree format."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.compute.arrays import follow
from hbt_db.export.plan import Span
from hbt_db.store.numbering import depth_first

Rows = NDArray[np.int64]  # rows of the batch; -1 for none
Array = NDArray[Any]


@dataclass(frozen=True)
class Forests:
    """Whole forests, one row per node, in the catalogue's units.

    Every link spans exactly one step. Each tree is stored depth-first, main progenitor first, and a
    forest opens with its latest, heaviest central root.
    """

    span: Span
    part: Span  # its file
    first_forest: int  # counted within that file
    first_node: int
    columns: dict[str, Array]  # as the catalogue names them; host masses are NaN if unknown
    descendant: Rows
    central: Rows  # its own row for a central
    last_progenitor: Rows

    def __len__(self) -> int:
        return len(self.descendant)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def vector(self, prefix: str) -> Array:
        return np.column_stack([self[prefix + axis] for axis in "xyz"])

    @cached_property
    def rows(self) -> Rows:
        return np.arange(len(self))

    @cached_property
    def starts(self) -> Rows:
        return np.flatnonzero(opens_run(self["forest_id"]))

    @cached_property
    def sizes(self) -> Rows:
        return np.diff(self.starts, append=len(self))

    @cached_property
    def forest(self) -> Rows:
        """Each node's forest, counted within the batch."""
        return np.repeat(np.arange(len(self.starts)), self.sizes)

    @cached_property
    def is_central(self) -> NDArray[np.bool_]:
        return self.central == self.rows

    @cached_property
    def first_progenitor(self) -> Rows:
        return np.where(self.last_progenitor > self.rows, self.rows + 1, -1)

    @cached_property
    def next_progenitor(self) -> Rows:
        after = self.last_progenitor + 1
        is_sibling = follow(self.descendant, after) == self.descendant
        return np.where(is_sibling & (self.descendant >= 0), after, -1)

    @cached_property
    def is_main_progenitor(self) -> NDArray[np.bool_]:
        return (self.descendant >= 0) & (self.descendant == self.rows - 1)

    @cached_property
    def main_leaf(self) -> Rows:
        leaves = np.flatnonzero(self.first_progenitor < 0)
        return leaves[np.searchsorted(leaves, self.rows)]

    @cached_property
    def root(self) -> Rows:
        return np.maximum.accumulate(np.where(self.descendant < 0, self.rows, 0))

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


class InconsistentTrees(Exception):
    """The catalogue's tables contradict each other."""


def build_forests(columns: dict[str, Array], span: Span, part: Span) -> Forests:
    """Link up a batch of rows, which come track by track, each from late to early."""
    rows = np.arange(len(columns["step"]))
    descendant = _descendants(columns)
    central = _centrals(columns)
    relinked = (descendant < 0) & (descendant[central] >= 0)
    descendant = np.where(relinked, descendant[central], descendant)

    roots = np.flatnonzero(descendant < 0)
    precedence = (-columns["m_bound"], central != rows, -columns["step"], columns["forest_id"])
    roots = roots[np.lexsort([key[roots] for key in precedence])]
    progenitors = np.flatnonzero(descendant >= 0)
    is_stranger = relinked | (columns["redirected"] & opens_run(columns["head_id"]))  # never the main one
    progenitors = progenitors[np.lexsort((is_stranger[progenitors], descendant[progenitors]))]
    siblings = np.concatenate([roots, progenitors])
    place, size = depth_first(descendant, columns["step"], siblings, length=np.ones_like(rows))

    order = np.empty_like(place)
    order[place] = rows
    return Forests(
        span=span,
        part=part,
        first_forest=span.forests_before - part.forests_before,
        first_node=span.nodes_before - part.nodes_before,
        columns={name: values[order] for name, values in {**columns, "relinked": relinked}.items()},
        descendant=follow(place, descendant[order]),
        central=place[central[order]],
        last_progenitor=rows + size[order] - 1,
    )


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
    at = np.searchsorted(node_id, wanted).clip(max=len(resolved) - 1)
    is_head = opens_run(columns["head_id"])
    descendant = np.where(is_head, np.where(wanted >= 0, resolved[at], -1), np.arange(len(step)) - 1)
    sound = (step[descendant] == step + 1) & (forest[descendant] == forest)
    sound &= ~is_head | (node_id[at] == wanted)
    if not np.all(sound | (descendant < 0)):
        raise InconsistentTrees("a descendant in tree_nodes does not match links")
    return descendant


def rows_of_tracks(columns: dict[str, Array], *names: str) -> list[Rows]:
    """For each column of track IDs, their resolved nodes in the same step and forest; else -1."""
    step, forest = columns["step"], columns["forest_id"]
    steps = int(step.max()) + 1
    resolved = np.flatnonzero(~columns["filled"])
    keys = columns["track_id"][resolved] * steps + step[resolved]
    order = np.argsort(keys)
    keys, resolved = keys[order], resolved[order]
    found = []
    for name in names:
        wanted = columns[name] * steps + step
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        found.append(np.where((keys[at] == wanted) & (forest[resolved[at]] == forest), resolved[at], -1))
    return found


def _centrals(columns: dict[str, Array]) -> Rows:
    """A node with no central in its forest is its own."""
    rows = np.arange(len(columns["step"]))
    [central] = rows_of_tracks(columns, "central_track_id")
    central = np.where(central >= 0, central, rows)
    if np.any(((central == rows) != (columns["rank"] == 0)) & ~columns["filled"]):
        raise InconsistentTrees("a host's central is not the subhalo of rank 0 in its forest")
    return central
