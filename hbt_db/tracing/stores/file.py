"""particle_store=file: every list passes through this process, into the catalogue."""

from collections.abc import Iterator

from hbt_db.compute.arrays import I64
from hbt_db.engine.backend import Backend
from hbt_db.engine.state import Lists
from hbt_db.store.insert import Appender
from hbt_db.tracing import stored_state
from hbt_db.tracing.stores import Listed, list_columns


class FileStore:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def _pieces(self, listed: Listed) -> Iterator[Lists]:
        """Fetched a partition at a time. Those of a new snapshot come in order of track."""
        for part in listed.state.lists:
            yield from (lists for lists in self._backend.gather([part])[0] if lists.n_tracks)

    def prepare(self) -> None:
        """The catalogue is all that it needs."""

    def add_lists(self, appender: Appender, listed: Listed, track_ids: I64) -> None:
        for lists in self._pieces(listed):
            own_ids = track_ids[lists.first_track : lists.first_track + lists.n_tracks]
            appender.append("bound_particles", list_columns(listed.number, lists, own_ids))

    def save_state(self, appender: Appender, listed: Listed) -> None:
        for piece, lists in enumerate(self._pieces(listed)):
            stored_state.save_lists(appender, listed.number, piece, lists, not listed.keeps_all_lists)
