"""Passes over many elements, written once to run inside a kernel or on a team of threads.

Chunks are cut the same way in either case, so sums are rounded alike.
"""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeAlias

from hbt_db.compute.arrays import I64, Array
from hbt_db.compute.jit import bare_kernel, inline, span, with_serial_twin
from hbt_db.compute.threads import SERIAL, Team

CHUNK = 1 << 15

Helpers: TypeAlias = Team | None  # None inside a kernel, which has only its own thread
Arguments = ParamSpec("Arguments")


def in_chunks(
    function: Callable[Concatenate[int, int, Arguments], None],
) -> Callable[Concatenate[Helpers, int, Arguments], None]:
    """Turn `function(start, stop, ...)` into `function(team, count, ...)`, which covers range(count)."""
    one_chunk: Callable[..., None] = bare_kernel(function)

    def in_turn(team: None, count: int, *arguments: Any) -> None:
        for start in range(0, count, CHUNK):
            one_chunk(start, min(start + CHUNK, count), *arguments)

    in_turn.__qualname__ = f"{function.__qualname__}_in_turn"  # compiled code is linked by name

    @with_serial_twin(in_turn)
    def on_threads(team: Helpers, count: int, /, *arguments: Any, **_: Any) -> None:
        (team or SERIAL).over(lambda start, stop: one_chunk(start, stop, *arguments), count, CHUNK)

    return on_threads


@inline
def count_chunks(count: int) -> int:
    return (count + CHUNK - 1) // CHUNK


@bare_kernel
def total_length(lengths: I64, count: int) -> int:
    total = 0
    for chunk in range(count_chunks(count)):
        total += lengths[chunk]
    return total


@bare_kernel
def close_up(values: Array, lengths: I64, count: int) -> int:
    """Join the lists that a pass over `count` elements began at each chunk's start; return their length."""
    total = 0
    for chunk in range(count_chunks(count)):
        joined, listed = values[total:], values[chunk * CHUNK :]
        for i in span(0, lengths[chunk] if total < chunk * CHUNK else 0):
            joined[i] = listed[i]
        total += lengths[chunk]
    return total
