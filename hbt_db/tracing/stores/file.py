"""particle_store=file: every list passes through this process, into the catalogue."""

from hbt_db.compute.arrays import I64
from hbt_db.compute.threads import Team
from hbt_db.store.insert import Appender
from hbt_db.tracing import stored_state
from hbt_db.tracing.stores import Listed, list_columns


class FileStore:
    def __init__(self, team: Team) -> None:
        self._team = team

    def prepare(self) -> None:
        """The catalogue is all that it needs."""

    def add_lists(self, appender: Appender, listed: Listed, track_ids: I64) -> None:
        for each in listed.state.lists:
            appender.append("bound_particles", list_columns(listed.number, each.load(), track_ids))

    def save_state(self, appender: Appender, listed: Listed) -> None:
        with_ids = not listed.keeps_all_lists
        stored_state.save_lists(appender, listed.number, listed.state.lists, with_ids, self._team)
