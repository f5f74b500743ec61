"""Calls functions on workers over Dask's own connections, as its shuffle does.

An exchange among P workers is then P calls, rather than P² tasks for the scheduler to keep.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import wait
from typing import Any, NamedTuple, TypeVar

from distributed.protocol.serialize import ToPickle

from hbt_db.errors import Setback

Result = TypeVar("Result")
Request = tuple[str, tuple[Any, ...]]  # a worker's address, and the arguments for it

HANDLER = "hbt_db_call"
_POLL_SECONDS = 0.1


class Outcome(NamedTuple):
    """Errors travel as values, or Dask would log each bad input with a traceback."""

    value: Any
    error: Exception | None = None

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def worker_lost(address: str) -> Setback:
    return Setback(f"Lost the Dask worker at {address}")


def unpacked(message: Any) -> Any:
    """Within one process Dask hands messages over as they were sent."""
    return message.data if isinstance(message, ToPickle) else message


class Courier:
    """For any thread but the event loop's. `check` raises once an answer is no longer worth waiting for."""

    def __init__(self, node: Any, token: str, check: Callable[[], None]) -> None:
        """`node` is a Dask client or worker."""
        self.loop, self._pool, self._token, self._check = node.loop.asyncio_loop, node.rpc, token, check

    def begin(self, work: Callable[[], Awaitable[Result]]) -> Callable[[], Result]:
        """Start a coroutine on the loop, and return a function that waits for its result."""

        async def guarded() -> Outcome:
            try:
                return Outcome(await work())
            except Exception as error:
                return Outcome(None, error)

        self._check()
        future = asyncio.run_coroutine_threadsafe(guarded(), self.loop)

        def finish() -> Result:
            try:
                while not future.done():
                    self._check()
                    wait([future], _POLL_SECONDS)
                if future.cancelled():
                    raise Setback("Dask cancelled a call to its workers")
                return future.result().unwrap()
            finally:
                future.cancel()

        return finish

    async def _call(self, address: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            handler = getattr(self._pool(address), HANDLER)
            reply = unpacked(await handler(token=self._token, call=ToPickle((function, arguments))))
        except (OSError, RuntimeError):  # the second is how a closing pool refuses
            raise worker_lost(address) from None
        if not isinstance(reply, Outcome):  # a new worker has taken over the address
            raise worker_lost(address)
        return reply.unwrap()

    def start(
        self, function: Callable[..., Result], requests: Iterable[Request]
    ) -> Callable[[], list[Result]]:
        """Have each worker call `function(its station, *arguments)`."""
        listed = list(requests)
        return self.begin(lambda: asyncio.gather(*(self._call(to, function, given) for to, given in listed)))

    def ask(self, function: Callable[..., Result], requests: Iterable[Request]) -> list[Result]:
        return self.start(function, requests)()
