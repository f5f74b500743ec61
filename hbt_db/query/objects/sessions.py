"""Read-only sessions, in which a walk along a branch costs a few queries, however long it is."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import ORMExecuteState, Session, joinedload, subqueryload

from hbt_db.errors import HbtError
from hbt_db.query.objects.classes import Subhalo
from hbt_db.query.objects.driver import Driver
from hbt_db.query.statements import querying
from hbt_db.store.choosing import require_subhalo, whole_number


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
def _load_track_for_one_step(execution: ORMExecuteState) -> None:
    """Before one subhalo's descendant or progenitors are read, read those of its whole track."""
    if execution.is_select and execution.lazy_loaded_from is not None:
        step = execution.loader_strategy_path.prop.class_attribute  # type: ignore[union-attr]
        if step is Subhalo.descendant or step is Subhalo.progenitors:
            start: Any = execution.lazy_loaded_from.object
            track = sa.select(Subhalo).filter_by(track_id=start.track_id)
            loads = subqueryload(step), subqueryload(Subhalo.host), joinedload(Subhalo.epoch)
            start._loaded_with = execution.session.scalars(
                track.options(*loads)
            ).all()  # the session's are weak
