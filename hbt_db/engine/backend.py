"""The two operations against which the step is written. pipeline/backends has them for threads and Dask."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from hbt_db.compute.arrays import I32, Array, joined_records
from hbt_db.compute.sorting import group_by
from hbt_db.compute.threads import SERIAL

Parts: TypeAlias = Sequence[Any]  # one item per partition: a value, or the backend's handle on one


class Backend(Protocol):
    @property
    def n_partitions(self) -> int: ...

    def map(self, function: Callable[..., Any], *arguments: Parts, **shared: Any) -> list[Any]:
        """Call `function(*arguments, **shared, team=team)` for each partition, where its data lies.

        The calls may be put off until a `gather` needs them, so their arguments must not change meanwhile.
        """

    def exchange(
        self, split: Callable[..., list[Any]], join: Callable[[list[Any]], Any], parts: Parts, **shared: Any
    ) -> list[Any]:
        """Regroup data: `split(part, **shared, team=team)` cuts each part into a piece for every partition,
        and `join` makes a partition's pieces one. A single partition is left as it is.
        """

    def gather(self, parts: Parts) -> list[Any]:
        """The values themselves, in this process."""

    def require_room_for_hosts(self, group_ids: Array, sizes: Array) -> None:
        """Refuse a host that no partition could hold. Those beyond `group_ids` are quasi-haloes."""


class Questions:
    """Shared out among the partitions that can answer them."""

    def __init__(self, questions: Array, partition_of: Callable[[Array], I32], n_partitions: int) -> None:
        self.shares = [questions]
        if n_partitions > 1:
            self._order, offsets = group_by(partition_of(questions), n_partitions, SERIAL)
            self.shares = np.split(questions.take(self._order), offsets[1:-1])

    def in_order(self, answers: Sequence[Array]) -> Array:
        """From the answers to each share, those to the questions as they were given."""
        if len(answers) == 1:
            return answers[0]
        joined = joined_records(list(answers))
        ordered = np.empty_like(joined)
        ordered[self._order] = joined
        return ordered


def ask(
    backend: Backend,
    function: Callable[..., Array],
    parts: Parts,
    questions: Array,
    partition_of: Callable[[Array], I32],
) -> Array:
    """Send each question to the partition in which `function(part, questions)` can answer it."""
    asked = Questions(questions, partition_of, backend.n_partitions)
    return asked.in_order(backend.gather(backend.map(function, parts, asked.shares)))
