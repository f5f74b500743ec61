"""Passes over a host's members that add something up by candidate. Threads share a giant host in slices.

The slices depend on the host alone, so sums are rounded alike on any number of threads.
"""

from collections.abc import Callable
from typing import Any, Concatenate

from hbt_db.compute.arrays import F64
from hbt_db.compute.chunks import Arguments, Helpers
from hbt_db.compute.jit import ZERO, bare_kernel, with_serial_twin
from hbt_db.compute.threads import SERIAL
from hbt_db.engine.host.host import Host

MOST_SLICES = 64  # each has its own tally for every candidate


@bare_kernel
def _clear(tally: F64, n_quantities: int, n_candidates: int) -> None:
    for quantity in range(n_quantities):
        for c in range(n_candidates):
            tally[quantity, c] = 0


@bare_kernel
def _add_up(host: Host, n_quantities: int) -> None:
    """Each slice's tally is left with the sum of those before it."""
    _clear(host.totals, n_quantities, len(host.candidates))
    for tally in host.tallies:
        for quantity in range(n_quantities):
            for c in range(len(host.candidates)):
                before = host.totals[quantity, c]
                host.totals[quantity, c] += tally[quantity, c]
                tally[quantity, c] = before


def tallied(
    function: Callable[Concatenate[int, int, F64, Host, Arguments], None],
) -> Callable[Concatenate[Helpers, int, Host, Arguments], None]:
    """Turn `function(start, stop, tally, host, ...)` into `function(team, n_quantities, host, ...)`.

    That sets the host's totals. A pass with no quantities of its own finds in its tally
    what the last one counted in earlier slices, and so knows where in a list its members go.
    """
    one_slice: Callable[..., None] = bare_kernel(function)

    def in_turn(team: None, n_quantities: int, host: Host, *arguments: Any) -> None:
        _clear(host.tallies[0], n_quantities, len(host.candidates))
        one_slice(ZERO, host.record.n_members, host.tallies[0], host, *arguments)
        _add_up(host, n_quantities)

    in_turn.__qualname__ = f"{function.__qualname__}_in_turn"  # compiled code is linked by name

    @with_serial_twin(in_turn)
    def on_threads(team: Helpers, n_quantities: int, host: Host, /, *arguments: Any, **_: Any) -> None:
        count, n_slices = host.record.n_members, len(host.tallies)

        def tally(k: int) -> None:
            _clear(host.tallies[k], n_quantities, len(host.candidates))
            one_slice(count * k // n_slices, count * (k + 1) // n_slices, host.tallies[k], host, *arguments)

        (team or SERIAL).map(tally, range(n_slices))
        _add_up(host, n_quantities)

    return on_threads
