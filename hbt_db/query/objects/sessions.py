"""Read-only sessions, in which a walk along a branch costs two queries, however long it is."""

from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import ORMExecuteState, Session, joinedload
from sqlalchemy.orm.attributes import set_committed_value

from hbt_db.errors import HbtError
from hbt_db.query.objects import driver
from hbt_db.query.objects.classes import Subhalo, links, subhaloes
from hbt_db.query.objects.owner import Owner
from hbt_db.query.objects.tables import TABLES


class ReadOnlySession(Session):
    def __init__(self, catalogue: Owner) -> None:
        super().__init__(
            _engine(catalogue.path), autoflush=False, expire_on_commit=False, info={"catalogue": catalogue}
        )

    def __exit__(self, *failure: Any) -> None:
        """Closing would free no lock, and would stop the block's objects from finding their relatives."""


@lru_cache(maxsize=16)
def _engine(path: Path) -> sa.Engine:
    """Sessions share an engine for its cache of compiled statements."""
    return sa.create_engine("duckdb://", creator=lambda: driver.Connection(path), poolclass=sa.NullPool)


@sa.event.listens_for(ReadOnlySession, "before_flush")
def _refuse_changes(session: Session, *_: Any) -> None:
    raise HbtError(
        f"{session.info['catalogue'].path}: a session is read-only, and its objects were changed.\n"
        "Undo that with session.rollback(). To store values of your own, use add_property."
    )


@sa.event.listens_for(ReadOnlySession, "do_orm_execute")
def _load_branch_for_one_step(execution: ORMExecuteState) -> sa.Result[Any] | None:
    """Answers SQLAlchemy's query for one subhalo's descendant or progenitors by loading its whole branch."""
    if not execution.is_select or execution.lazy_loaded_from is None:
        return None
    relationship = execution.loader_strategy_path.prop  # type: ignore[union-attr]
    is_forward = relationship is Subhalo.descendant.property
    if not is_forward and relationship is not Subhalo.progenitors.property:
        return None

    start: Any = execution.lazy_loaded_from.object
    query = _branch_query(execution.session, start.track_id)
    rows: sa.FrozenResult = execution.session.execute(query).freeze()
    descendants, progenitors = _connect(rows().all(), start.track_id)
    found = [descendants.get(start)] if is_forward else progenitors[start]
    answer: list[Any] = [(subhalo, None, None) for subhalo in found if subhalo is not None]
    return rows.with_new_rows(answer)()


def _branch_query(session: Session, track_id: int) -> sa.Executable:
    """A track's subhaloes and their direct relatives, each with the key of its descendant if that is one."""
    edges = (
        sa.select(TABLES["links"])
        .where(
            links.kind != "splinter", (links.track_id == track_id) | (links.descendant_track_id == track_id)
        )
        .cte("edges")
    )
    keys = sa.union(
        sa.select(subhaloes.snapshot, subhaloes.track_id).where(subhaloes.track_id == track_id),
        sa.select(edges.c.snapshot, edges.c.track_id),
        sa.select(edges.c.descendant_snapshot, edges.c.descendant_track_id),
    ).subquery("wanted")
    # With the tracks spelt out, DuckDB reads only their rows, and not all subhaloes.
    relatives = session.scalars(sa.union(sa.select(edges.c.track_id), sa.select(edges.c.descendant_track_id)))
    return (
        sa.select(Subhalo, edges.c.descendant_snapshot, edges.c.descendant_track_id)
        .join(keys, (keys.c.snapshot == subhaloes.snapshot) & (keys.c.track_id == subhaloes.track_id))
        .outerjoin(edges, (edges.c.snapshot == subhaloes.snapshot) & (edges.c.track_id == subhaloes.track_id))
        .where(subhaloes.track_id.in_([track_id, *relatives]))
        .order_by(edges.c.kind, subhaloes.m_bound.desc(), subhaloes.track_id)  # as Subhalo.progenitors is
        .options(joinedload(Subhalo.epoch), joinedload(Subhalo.host))
    )


def _connect(rows: Any, track_id: int) -> tuple[dict[Subhalo, Subhalo], dict[Subhalo, list[Subhalo]]]:
    """Tells the subhaloes of `_branch_query` their descendants and progenitors, as far as it shows them."""
    by_key = {(subhalo.snapshot, subhalo.track_id): subhalo for subhalo, *_ in rows}
    descendants = {}
    progenitors = defaultdict(list)
    for subhalo, snapshot, track in rows:
        if snapshot is not None:
            descendants[subhalo] = by_key[snapshot, track]
            progenitors[by_key[snapshot, track]].append(subhalo)
    for subhalo in by_key.values():
        if subhalo.track_id == track_id:
            set_committed_value(subhalo, "progenitors", progenitors[subhalo])
        if subhalo.track_id == track_id or subhalo in descendants:
            set_committed_value(subhalo, "descendant", descendants.get(subhalo))
    return descendants, progenitors
