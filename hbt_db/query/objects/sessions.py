"""Read-only sessions, in which a walk along a branch costs a few queries, however long it is."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import ORMExecuteState, Session, subqueryload
from sqlalchemy.orm.attributes import set_committed_value

from hbt_db.errors import HbtError
from hbt_db.query.objects.classes import Host, Subhalo, load_branch
from hbt_db.query.objects.driver import Driver
from hbt_db.query.statements import querying
from hbt_db.store.choosing import require_subhalo, whole_number

# By way of rowid, DuckDB reads the other columns only of the blocks that hold these hosts.
_HOSTS_OF_TRACKS = sa.text(
    """rowid IN (SELECT hosts.rowid FROM hosts SEMI JOIN (FROM subhaloes WHERE track_id IN :tracks)
                 USING (snapshot, host_id))"""
)


class ReadOnlySession(Session):
    def __init__(self, catalogue: Any) -> None:
        info = {"catalogue": catalogue}
        super().__init__(_engine(catalogue.path), autoflush=False, expire_on_commit=False, info=info)

    def __exit__(self, *failure: Any) -> None:
        """Closing would free no lock, and would stop the block's objects from finding their relatives."""


def find_subhalo(catalogue: Any, track_id: int, snapshot: int | None) -> Subhalo:
    track_id = whole_number("track_id", track_id)
    with querying(catalogue.path) as connection:
        wanted = None if snapshot is None else whole_number("snapshot", snapshot)
        snapshot = require_subhalo(connection, catalogue.path, track_id, wanted)
    key = sa.text(f"subhaloes.snapshot = {snapshot:d} AND subhaloes.track_id = {track_id:d}")
    return ReadOnlySession(catalogue).scalars(sa.select(Subhalo).where(key)).one()


@lru_cache(maxsize=16)
def _engine(path: Path) -> sa.Engine:
    """Sessions share an engine for its cache of compiled statements."""
    return sa.create_engine("duckdb://", creator=lambda: Driver(path), poolclass=sa.NullPool)


@sa.event.listens_for(ReadOnlySession, "before_flush")
def _refuse_changes(session: Session, *_: Any) -> None:
    raise HbtError(
        f"{session.info['catalogue'].path}: a session is read-only, and its objects were changed.\n"
        "Undo that with session.rollback(). To store values of your own, use add_property."
    )


@sa.event.listens_for(ReadOnlySession, "do_orm_execute")
def _load_for_whole_branch(execution: ORMExecuteState) -> None:
    """Before one subhalo's descendant, progenitors or host are read, read those of all its branch."""
    if not execution.is_select or execution.lazy_loaded_from is None:
        return
    start: Any = execution.lazy_loaded_from.object
    step = execution.loader_strategy_path.prop.class_attribute  # type: ignore[union-attr]
    if step is Subhalo.descendant or step is Subhalo.progenitors:
        track = sa.select(Subhalo).filter_by(track_id=start.track_id)
        load_branch(execution.session, track.options(subqueryload(step)))
    elif step is Subhalo.host and start._branch:
        tracks = {"tracks": list({subhalo.track_id for subhalo in start._branch})}
        found = execution.session.scalars(sa.select(Host).where(_HOSTS_OF_TRACKS), tracks)
        hosts = {tuple(host._key().values()): host for host in found}
        for subhalo in start._branch:
            set_committed_value(subhalo, "host", hosts.get((subhalo.snapshot, subhalo.host_id)))
