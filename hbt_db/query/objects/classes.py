"""The mapped classes. Their columns are those of the tables; only relationships are written here."""

from typing import TYPE_CHECKING, Any

import sqlalchemy as sa
from sqlalchemy.ext.associationproxy import association_proxy
from sqlalchemy.orm import Session, foreign, joinedload, remote

from hbt_db.errors import HbtError, UnknownNameError
from hbt_db.query.objects.base import Row, related, table
from hbt_db.query.objects.measured import described, measured
from hbt_db.settings.words import did_you_mean
from hbt_db.store.fetching import in_list

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hbt_db.query.result import Result

SNAPSHOTS = table("snapshots")
HOSTS = table("hosts")
SUBHALOES = table("subhaloes")
TRACKS = table("tracks")
LINKS = table("links")
LEVELS = table("sat_of_sat")
EVENTS = table("events")
HALO_PROPERTIES = table("halo_properties")
GALAXIES = table("galaxies")

# A track that is born of a merger has no earlier rows, so its main branch goes on in another.
_MAIN_BRANCH_TRACKS = """
SELECT DISTINCT s.track_id FROM _stretches AS s JOIN tree_nodes AS n USING (main_leaf_id)
WHERE n.track_id = {track_id:d} AND n.snapshot = {snapshot:d} AND s.latest_id + s.n_nodes > n.node_id
"""


def _names_subhalo(snapshot: Any, track_id: Any) -> Any:
    """The join from a subhalo to the columns of another table that name it."""
    return (SUBHALOES.c.snapshot == foreign(snapshot)) & (SUBHALOES.c.track_id == foreign(track_id))


def _epoch(rows: sa.Table, doc: str = "The `Snapshot` that it is in.") -> Any:
    return related("Snapshot", SNAPSHOTS.c.snapshot == foreign(rows.c.snapshot), doc)


def _track(track_id: Any, doc: str) -> Any:
    return related("Track", remote(TRACKS.c.track_id) == foreign(track_id), doc)


def _linked(start: Any, end: Any, doc: str, **options: Any) -> Any:
    return related("Subhalo", start, doc, secondary=LINKS, secondaryjoin=end, **options)


def _nested(start: Any, end: Any, doc: str, order_by: Any = SUBHALOES.c.rank) -> Any:
    return related("Subhalo", start, doc, secondary=LEVELS, secondaryjoin=end, order_by=order_by)


def _measurement(kind: str, rows: sa.Table, doc: str) -> Any:
    return related(kind, _names_subhalo(rows.c.snapshot, rows.c.track_id), doc, uselist=False)


_EARLIER = _names_subhalo(LINKS.c.snapshot, LINKS.c.track_id)
_LATER = _names_subhalo(LINKS.c.descendant_snapshot, LINKS.c.descendant_track_id)
_IN_TREE = LINKS.c.kind != "splinter"
_BELOW = _names_subhalo(LEVELS.c.snapshot, LEVELS.c.track_id)
_ABOVE = _names_subhalo(LEVELS.c.snapshot, LEVELS.c.ancestor_track_id)
_IN_HOST = (HOSTS.c.snapshot == foreign(SUBHALOES.c.snapshot)) & (
    HOSTS.c.host_id == foreign(SUBHALOES.c.host_id)
)


class Subhalo(Row, key=("snapshot", "track_id")):
    """One subhalo in one snapshot: a row of `subhaloes`.

    Its attributes are that table's columns, the relationships below, and whatever has been measured for it:
    the columns of `halo_properties`, `galaxies` and `properties`, which are None where there is no value.
    """

    __table__ = SUBHALOES
    _branch: Any = ()  # those that were read with it

    epoch = _epoch(SUBHALOES)
    redshift = association_proxy("epoch", "redshift")
    scale_factor = association_proxy("epoch", "scale_factor")
    time = association_proxy("epoch", "time")
    track = _track(SUBHALOES.c.track_id, "The `Track` of its whole life.")
    host = related("Host", _IN_HOST, "Its `Host`, the FoF group; None for a quasi-halo.")

    descendant = _linked(
        _EARLIER & _IN_TREE, _LATER, "What it becomes, by merging or not; None if nothing.", uselist=False
    )
    progenitors = _linked(
        _LATER & _IN_TREE,
        _EARLIER,
        "The subhaloes whose descendant it is: the main one first, then by falling mass.",
        order_by=(LINKS.c.kind, SUBHALOES.c.m_bound.desc(), SUBHALOES.c.track_id),  # "main" precedes "merger"
    )
    splinters = _linked(
        _EARLIER & ~_IN_TREE, _LATER, "The subhaloes that split off from it.", order_by=SUBHALOES.c.track_id
    )

    parent = related(
        "Subhalo",
        (remote(SUBHALOES.c.snapshot) == foreign(SUBHALOES.c.snapshot))
        & (remote(SUBHALOES.c.track_id) == foreign(SUBHALOES.c.parent_track_id)),
        "The subhalo whose satellite it is; None for a central or a quasi-halo.",
    )
    satellites = _nested(_ABOVE & (LEVELS.c.levels == 1), _BELOW, "Those whose parent it is, heaviest first.")
    all_satellites = _nested(_ABOVE, _BELOW, "Its satellites, their satellites and so on, heaviest first.")
    ancestors = _nested(
        _BELOW, _ABOVE, "Its parent, that one's and so on, up to the central.", LEVELS.c.levels
    )

    halo_properties = _measurement("HaloProperties", HALO_PROPERTIES, "Its `HaloProperties`, if measured.")
    galaxy = _measurement("Galaxy", GALAXIES, "Its `Galaxy`; None if it binds no baryons or is not measured.")

    @property
    def main_progenitor(self) -> "Subhalo | None":
        """Itself when last resolved before; for a track born of a merger, the heaviest progenitor."""
        return self.progenitors[0] if self.progenitors else None

    @property
    def main_branch(self) -> "list[Subhalo]":
        """Itself, its main progenitor, that one's main progenitor and so on, back in time."""
        tracks = self._session.scalars(sa.text(_MAIN_BRANCH_TRACKS.format(**self._key())))
        rows = sa.text(f"subhaloes.track_id {in_list(tracks)} AND subhaloes.snapshot <= {self.snapshot:d}")
        return load_branch(
            self._session, sa.select(Subhalo).where(rows).order_by(SUBHALOES.c.snapshot.desc())
        )

    @property
    def properties(self) -> dict[str, float | None]:
        """Its values of the properties that users have added, by name."""
        return measured(self)["properties"]

    @property
    def particle_ids(self) -> "NDArray[np.uint64]":
        """The IDs of its bound particles, most bound first. They are read from the catalogue alone."""
        row = "FROM bound_particles WHERE snapshot = $snapshot AND track_id = $track_id"
        if not len(lists := self.catalogue.sql(row, self._key())):
            raise HbtError(
                f"{self.catalogue.path}: the particle list of {self} was not kept.\n"
                "Use a traced snapshot with has_all_particle_lists."
            )
        return lists["particle_ids"][0]

    def particles(self, **options: Any) -> "dict[str, NDArray[Any]]":
        """Its bound particles, read from the run. The options are those of `Catalogue.particles`."""
        return self.catalogue.particles(self.snapshot, track_id=self.track_id, **options)

    def __getattr__(self, name: str) -> Any:
        tables = {} if name.startswith("_") else measured(self)
        for values in tables.values():
            if name in values:
                return values[name]
        nearest = did_you_mean(name, dir(self)) if tables else ""
        raise UnknownNameError(f"A Subhalo has no attribute {name!r}.{nearest}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for values in measured(self).values() for name in values)]

    def _values(self) -> Any:
        return [*super()._values(), *described(self)]


def load_branch(session: Session, rows: Any) -> list[Subhalo]:
    branch = session.scalars(rows.options(joinedload(Subhalo.epoch))).all()
    for subhalo in branch:
        subhalo._branch = branch
    return list(branch)


class Track(Row, key=("track_id",)):
    """One subhalo's whole life: a row of `tracks`."""

    __table__ = TRACKS

    subhaloes = related(
        "Subhalo",
        TRACKS.c.track_id == foreign(SUBHALOES.c.track_id),
        "Its `Subhalo` in each snapshot in which it is resolved, earliest first.",
        order_by=SUBHALOES.c.snapshot,
    )
    events = related(
        "Event",
        TRACKS.c.track_id == foreign(EVENTS.c.track_id),
        "Its turning points, each an `Event`, earliest first.",
        order_by=(EVENTS.c.snapshot, EVENTS.c.kind),
    )
    descendant = _track(TRACKS.c.descendant_track_id, "The track that it merged into; None if it did not.")
    progenitors = related(
        "Track",
        TRACKS.c.track_id == remote(foreign(TRACKS.c.descendant_track_id)),
        "The tracks that merged into it, by falling peak mass.",
        order_by=(TRACKS.c.m_peak.desc(), TRACKS.c.track_id),
    )
    origin_track = _track(
        TRACKS.c.origin_track_id, "The track that a splinter split from; None for any other."
    )

    def history(self, columns: list[str] | None = None) -> "Result":
        """Its life as a table: the query `branch_history`, with any further `columns`."""
        return self.catalogue.query("branch_history", **self._key(), columns=columns)


class Host(Row, key=("snapshot", "host_id")):
    """One friends-of-friends group in one snapshot: a row of `hosts`."""

    __table__ = HOSTS

    epoch = _epoch(HOSTS)
    central = related(
        "Subhalo",
        _names_subhalo(HOSTS.c.snapshot, HOSTS.c.central_track_id),
        "Its central `Subhalo`; None if nothing in the group is bound.",
    )
    subhaloes = related(
        "Subhalo", _IN_HOST, "The central, then every satellite by rank.", order_by=SUBHALOES.c.rank
    )
    satellites = related(
        "Subhalo",
        _IN_HOST & (SUBHALOES.c.rank > 0),
        "Its satellites at any depth.",
        order_by=SUBHALOES.c.rank,
    )

    def particles(self, **options: Any) -> "dict[str, NDArray[Any]]":
        """All members of the group, read from the run. The options are those of `Catalogue.particles`."""
        return self.catalogue.particles(**self._key(), **options)


class Snapshot(Row, key=("snapshot",)):
    """One traced snapshot: a row of `snapshots`. For particles in memory, see `hbt_db.Snapshot`."""

    __table__ = SNAPSHOTS

    hosts = related(
        "Host",
        SNAPSHOTS.c.snapshot == foreign(HOSTS.c.snapshot),
        "Every `Host` in it, by `host_id`.",
        order_by=HOSTS.c.host_id,
    )
    subhaloes = related(
        "Subhalo",
        SNAPSHOTS.c.snapshot == foreign(SUBHALOES.c.snapshot),
        "Every `Subhalo` in it, by `track_id`.",
        order_by=SUBHALOES.c.track_id,
    )


class Event(Row, key=("snapshot", "track_id", "kind")):
    """A turning point of a track, such as its birth or an infall: a row of `events`."""

    __table__ = EVENTS

    epoch = _epoch(EVENTS, "The first `Snapshot` that shows it.")
    track = _track(EVENTS.c.track_id, "The `Track` that it happened to.")
    other_track = _track(EVENTS.c.other_track_id, "The other `Track` in it, if there is one.")


class HaloProperties(Row, key=("snapshot", "track_id")):
    """A subhalo's measured structure: a row of `halo_properties`."""

    __table__ = HALO_PROPERTIES


class Galaxy(Row, key=("snapshot", "track_id")):
    """A subhalo's measured baryons: a row of `galaxies`."""

    __table__ = GALAXIES
