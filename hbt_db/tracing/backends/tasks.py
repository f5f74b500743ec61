"""Turns the step's calls into Dask tasks.

A task costs milliseconds, so calls wait until a result is wanted. Those that follow each other on one
partition then become one task, which the dashboard shows under all their names.
"""

import operator
import pickle
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Client, Future, get_worker
from numba.core import event

from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import Team

COMPILING = "hbt-db-compiling"  # the topic of a worker's event
_BYTES_PER_TASK = 5000  # roughly, in the scheduler's memory


class Place(NamedTuple):
    """A value among the results of a task."""

    key: str
    position: int


@dataclass(eq=False)
class Call:
    """The handle on a value: at first the call that will make it, and then the place where it is kept."""

    partition: int
    function: Callable[..., Any] | None
    arguments: Sequence[Any] = ()  # values, or other Calls
    shared: dict[str, Any] = field(default_factory=dict)
    ends_task: bool = False  # so that it neither waits for later calls, nor keeps their values
    place: Place | None = None
    is_alone: bool = False  # in its task
    future: Future | None = None  # Dask keeps a task's results for as long as one of its Calls is held

    def hand_over(self, futures: dict[str, Future]) -> None:
        """Let go of the arguments, so that Dask may free them once the task has run."""
        assert self.place is not None
        self.future = futures.get(self.place.key)
        self.arguments = ()
        self.shared = {}


@dataclass
class Results:
    """What a task returns: the value of each of its calls."""

    values: list[Any]

    def __sizeof__(self) -> int:
        """Dask decides by this what to spill."""
        return sum(_array_sizes(self.values).values())


def _array_sizes(value: Any) -> dict[int, int]:
    """The bytes of each array that a value holds, by the array's identity."""
    if isinstance(value, np.ndarray):
        return {id(value): value.nbytes if all(value.strides) else value.itemsize}
    if is_dataclass(value) or isinstance(value, IdIndex):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    members = value if isinstance(value, list | tuple) else ()
    return {identity: size for member in members for identity, size in _array_sizes(member).items()}


class _CompileReporter(event.Listener):
    def __init__(self) -> None:
        self._worker = get_worker()  # which only the task's own thread can find

    def on_start(self, happening: Any) -> None:
        self._worker.log_event(COMPILING, None)

    def on_end(self, happening: Any) -> None:
        pass


@dataclass
class _Program:
    """The calls of one task, in order. An argument that is a Place is looked up on the worker."""

    key: str
    threads: int
    calls: list[tuple[Any, list[Any], dict[str, Any]]] = field(default_factory=list)
    input_keys: list[str] = field(default_factory=list)

    def __call__(self, *inputs: Results) -> Results:
        values: list[Any] = []
        known = {key: results.values for key, results in zip(self.input_keys, inputs, strict=True)}
        known[self.key] = values
        with Team(self.threads) as team, event.install_listener("numba:compile", _CompileReporter()):
            for function, arguments, shared in self.calls:
                own = [known[a.key][a.position] if isinstance(a, Place) else a for a in arguments]
                values.append(function(*own, **shared, team=team))
        return Results(values)


def piece(pieces: list[Any], partition: int, team: Team) -> Any:
    return pieces[partition]


def _waiting_calls(last: Call) -> list[Call]:
    """It, after those that lead up to it and are in no task yet, as far back as any that ends a task."""
    calls: list[Call] = []
    for each in last.arguments:
        if isinstance(each, Call) and each.place is None:
            calls += [each] if each.ends_task else _waiting_calls(each)
    return [*dict.fromkeys(calls), last]


class Graph:
    """The tasks that are sent to the scheduler in one message."""

    def __init__(self, threads: list[int]) -> None:
        self._threads = threads  # by partition
        self._tasks: dict[Key, Task] = {}
        self._partitions: dict[str, int] = {}
        self._calls: list[Call] = []
        self.n_bytes = 0

    def add(self, last: Call) -> None:
        """Make one task of this call and of those before it that are in none yet."""
        if last.place is not None:
            return
        for call in _waiting_calls(last)[:-1]:
            if call.ends_task:
                self.add(call)
        calls = _waiting_calls(last)
        names = [call.function.__name__.strip("_") for call in calls if call.function]
        key = f"{'+'.join(dict.fromkeys(names))}-{uuid.uuid4().hex}"
        program = _Program(key, self._threads[last.partition])
        for position, call in enumerate(calls):
            inputs = [each for each in call.arguments if isinstance(each, Call)]
            program.input_keys += [each.place.key for each in inputs if each.place and each not in calls]
            arguments = [each.place if isinstance(each, Call) else each for each in call.arguments]
            program.calls.append((call.function, arguments, call.shared))
            call.place = Place(key, position)
            call.is_alone = len(calls) == 1
        # As bytes, the program passes through a scheduler that has no hbt-db.
        pickled = pickle.dumps(program, pickle.HIGHEST_PROTOCOL)
        unpickled = Task(None, pickle.loads, pickled)
        self._tasks[key] = Task(key, operator.call, unpickled, *map(TaskRef, program.input_keys))
        self._partitions[key] = last.partition
        self._calls += calls
        self.n_bytes += len(pickled) + _BYTES_PER_TASK

    def submit(self, client: Client, addresses: list[str]) -> None:
        if not self._tasks:
            return
        # Without a future, a piece is freed as soon as it has been used.
        keys = [*{call.place.key for call in self._calls if call.place and call.function is not piece}]
        workers = {key: [addresses[partition]] for key, partition in self._partitions.items()}
        graph = HighLevelGraph.from_collections("hbt-db", self._tasks)  # Dask would hash all of a plain dict
        with dask.annotate(workers=workers.get):
            futures = dict(zip(keys, client.get(graph, keys, sync=False), strict=True))
        for call in self._calls:
            call.hand_over(futures)
