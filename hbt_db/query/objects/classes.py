"""The mapped classes. Their columns are those of the tables; only relationships are written here."""

from typing import TYPE_CHECKING, Any

import sqlalchemy as sa
from sqlalchemy.ext.associationproxy import association_proxy
from sqlalchemy.orm import foreign, joinedload, remote
from sqlalchemy.orm.attributes import set_committed_value

from hbt_db.errors import UnknownNameError
from hbt_db.query.objects import stored
from hbt_db.query.objects.base import Row, related
from hbt_db.query.objects.subhalo_display import subhalo_html
from hbt_db.query.objects.tables import TABLES
from hbt_db.settings.words import did_you_mean

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hbt_db.query.result import Result

snapshots = TABLES["snapshots"].c
hosts = TABLES["hosts"].c
subhaloes = TABLES["subhaloes"].c
tracks = TABLES["tracks"].c
links = TABLES["links"].c
sat_of_sat = TABLES["sat_of_sat"].c
events = TABLES["events"].c

# A track that is born of a merger has no earlier rows, so its main branch goes on in another.
_MAIN_BRANCH_TRACKS = sa.text(
    """SELECT list(DISTINCT s.track_id) FROM _stretches AS s JOIN tree_nodes AS n USING (main_leaf_id)
       WHERE n.track_id = :track_id AND n.snapshot = :snapshot AND s.latest_id + s.n_nodes > n.node_id"""
)
# By way of rowid, DuckDB reads the other columns only of the blocks that hold these hosts.
_HOSTS_OF_TRACKS = sa.text(
    """rowid IN (SELECT hosts.rowid FROM hosts SEMI JOIN (FROM subhaloes WHERE track_id IN :track_ids)
                 USING (snapshot, host_id))"""
)


def _is_subhalo(snapshot: sa.Column[Any], track_id: sa.Column[Any]) -> sa.ColumnElement[bool]:
    """The join from a subhalo to the columns of another table that name it."""
    return (subhaloes.snapshot == foreign(snapshot)) & (subhaloes.track_id == foreign(track_id))


_LINK_START = _is_subhalo(links.snapshot, links.track_id)
_LINK_END = _is_subhalo(links.descendant_snapshot, links.descendant_track_id)
_BELOW = _is_subhalo(sat_of_sat.snapshot, sat_of_sat.track_id)
_ABOVE = _is_subhalo(sat_of_sat.snapshot, sat_of_sat.ancestor_track_id)
_IN_HOST = (hosts.snapshot == foreign(subhaloes.snapshot)) & (hosts.host_id == foreign(subhaloes.host_id))


class Subhalo(Row, key=("snapshot", "track_id")):
    """One subhalo in one snapshot: a row of `subhaloes`.

    Its attributes are that table's columns, the relationships below, and whatever has been measured for it:
    the columns of `halo_properties`, `galaxies` and `properties`, which are None where there is no value.
    """

    __table__ = TABLES["subhaloes"]

    epoch = related(
        "Snapshot", snapshots.snapshot == foreign(subhaloes.snapshot), "The `Snapshot` that it is in."
    )
    redshift = association_proxy("epoch", "redshift")
    scale_factor = association_proxy("epoch", "scale_factor")
    time = association_proxy("epoch", "time")
    track = related(
        "Track",
        tracks.track_id == foreign(subhaloes.track_id),
        "The `Track` of its whole life; None until the trace has ended.",
    )
    host = related("Host", _IN_HOST, "Its `Host`, the FoF group; None for a quasi-halo.")

    descendant = related(
        "Subhalo",
        _LINK_START & (links.kind != "splinter"),
        "What it becomes, on its own track or by merging; None if nothing.",
        secondary=TABLES["links"],
        secondaryjoin=_LINK_END,
        uselist=False,
    )
    progenitors = related(
        "Subhalo",
        _LINK_END & (links.kind != "splinter"),
        "The subhaloes whose descendant it is: the main one first, then by falling mass.",
        secondary=TABLES["links"],
        secondaryjoin=_LINK_START,
        order_by=(links.kind, subhaloes.m_bound.desc(), subhaloes.track_id),  # "main" precedes "merger"
    )
    splinters = related(
        "Subhalo",
        _LINK_START & (links.kind == "splinter"),
        "The subhaloes of the next snapshot that split off from it.",
        secondary=TABLES["links"],
        secondaryjoin=_LINK_END,
        order_by=subhaloes.track_id,
    )

    parent = related(
        "Subhalo",
        (remote(subhaloes.snapshot) == foreign(subhaloes.snapshot))
        & (remote(subhaloes.track_id) == foreign(subhaloes.parent_track_id)),
        "The subhalo whose satellite it is; None for a central or a quasi-halo.",
    )
    satellites = related(
        "Subhalo",
        _ABOVE & (sat_of_sat.levels == 1),
        "The subhaloes whose parent it is, heaviest first.",
        secondary=TABLES["sat_of_sat"],
        secondaryjoin=_BELOW,
        order_by=subhaloes.rank,
    )
    all_satellites = related(
        "Subhalo",
        _ABOVE,
        "Its satellites, their satellites and so on, heaviest first.",
        secondary=TABLES["sat_of_sat"],
        secondaryjoin=_BELOW,
        order_by=subhaloes.rank,
    )
    ancestors = related(
        "Subhalo",
        _BELOW,
        "Its parent, that one's parent and so on, up to the central.",
        secondary=TABLES["sat_of_sat"],
        secondaryjoin=_ABOVE,
        order_by=sat_of_sat.levels,
    )

    halo_properties = related(
        "HaloProperties",
        _is_subhalo(TABLES["halo_properties"].c.snapshot, TABLES["halo_properties"].c.track_id),
        "Its `HaloProperties`; None if they have not been measured.",
        uselist=False,
    )
    galaxy = related(
        "Galaxy",
        _is_subhalo(TABLES["galaxies"].c.snapshot, TABLES["galaxies"].c.track_id),
        "Its `Galaxy`; None if it binds no baryons or has not been measured.",
        uselist=False,
    )

    @property
    def main_progenitor(self) -> "Subhalo | None":
        """Itself when last resolved before; for a track born of a merger, the heaviest progenitor."""
        return self.progenitors[0] if self.progenitors else None

    @property
    def main_branch(self) -> "list[Subhalo]":
        """Itself, its main progenitor, that one's main progenitor and so on, back in time."""
        [(track_ids,)] = self._session.execute(_MAIN_BRANCH_TRACKS, self._key())
        branch = self._session.scalars(
            sa.select(Subhalo)
            .where(subhaloes.track_id.in_(track_ids), subhaloes.snapshot <= self.snapshot)
            .order_by(subhaloes.snapshot.desc())
            .options(joinedload(Subhalo.epoch))
        ).all()
        found = self._session.scalars(sa.select(Host).where(_HOSTS_OF_TRACKS), {"track_ids": track_ids})
        by_key = {tuple(host._key().values()): host for host in found}
        for subhalo in branch:
            set_committed_value(subhalo, "host", by_key.get((subhalo.snapshot, subhalo.host_id)))
        return list(branch)

    @property
    def properties(self) -> dict[str, float | None]:
        """Its values of the properties that users have added, by name."""
        return stored.measured(self)["properties"]

    @property
    def particle_ids(self) -> "NDArray[np.uint64]":
        """The IDs of its bound particles, most bound first. They are read from the catalogue alone."""
        return stored.particle_ids(self)

    def particles(self, **options: Any) -> "dict[str, NDArray[Any]]":
        """Its bound particles, read from the run. The options are those of `Catalogue.particles`."""
        return self.catalogue.particles(self.snapshot, track_id=self.track_id, **options)

    def __getattr__(self, name: str) -> Any:
        tables = {} if name.startswith("_") else stored.measured(self)
        for values in tables.values():
            if name in values:
                return values[name]
        nearest = did_you_mean(name, dir(self)) if tables else ""
        raise UnknownNameError(f"A Subhalo has no attribute {name!r}.{nearest}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for values in stored.measured(self).values() for name in values)]

    def _repr_html_(self) -> str:
        return subhalo_html(self)


class Track(Row, key=("track_id",)):
    """One subhalo's whole life: a row of `tracks`."""

    __table__ = TABLES["tracks"]

    subhaloes = related(
        "Subhalo",
        tracks.track_id == foreign(TABLES["subhaloes"].c.track_id),
        "Its `Subhalo` in each snapshot in which it is resolved, earliest first.",
        order_by=TABLES["subhaloes"].c.snapshot,
    )
    events = related(
        "Event",
        tracks.track_id == foreign(TABLES["events"].c.track_id),
        "Its turning points, each an `Event`, earliest first.",
        order_by=(TABLES["events"].c.snapshot, TABLES["events"].c.kind),
    )
    descendant = related(
        "Track",
        remote(tracks.track_id) == foreign(tracks.descendant_track_id),
        "The track that it merged into; None if it did not.",
    )
    progenitors = related(
        "Track",
        tracks.track_id == remote(foreign(tracks.descendant_track_id)),
        "The tracks that merged into it, by falling peak mass.",
        order_by=(tracks.m_peak.desc(), tracks.track_id),
    )
    origin_track = related(
        "Track",
        remote(tracks.track_id) == foreign(tracks.origin_track_id),
        "The track that a splinter split from; None for any other.",
    )

    def history(self, columns: list[str] | None = None) -> "Result":
        """Its life as a table: the query `branch_history`, with any further `columns`."""
        return self.catalogue.query("branch_history", **self._key(), columns=columns)


class Host(Row, key=("snapshot", "host_id")):
    """One friends-of-friends group in one snapshot: a row of `hosts`."""

    __table__ = TABLES["hosts"]

    epoch = related(
        "Snapshot", snapshots.snapshot == foreign(hosts.snapshot), "The `Snapshot` that it is in."
    )
    central = related(
        "Subhalo",
        (TABLES["subhaloes"].c.snapshot == foreign(hosts.snapshot))
        & (TABLES["subhaloes"].c.track_id == foreign(hosts.central_track_id)),
        "Its central `Subhalo`; None if nothing in the group is bound.",
    )
    subhaloes = related(
        "Subhalo", _IN_HOST, "The central, then every satellite by rank.", order_by=TABLES["subhaloes"].c.rank
    )
    satellites = related(
        "Subhalo",
        _IN_HOST & (TABLES["subhaloes"].c.rank > 0),
        "Every satellite at any depth, heaviest first.",
        order_by=TABLES["subhaloes"].c.rank,
    )

    def particles(self, **options: Any) -> "dict[str, NDArray[Any]]":
        """All members of the group, read from the run. The options are those of `Catalogue.particles`."""
        return self.catalogue.particles(**self._key(), **options)


class Snapshot(Row, key=("snapshot",)):
    """One traced snapshot: a row of `snapshots`. For particles in memory, see `hbt_db.Snapshot`."""

    __table__ = TABLES["snapshots"]

    hosts = related(
        "Host",
        snapshots.snapshot == foreign(TABLES["hosts"].c.snapshot),
        "Every `Host` in it, by `host_id`.",
        order_by=TABLES["hosts"].c.host_id,
    )
    subhaloes = related(
        "Subhalo",
        snapshots.snapshot == foreign(TABLES["subhaloes"].c.snapshot),
        "Every `Subhalo` in it, by `track_id`.",
        order_by=TABLES["subhaloes"].c.track_id,
    )


class Event(Row, key=("snapshot", "track_id", "kind")):
    """A turning point of a track, such as its birth or an infall: a row of `events`."""

    __table__ = TABLES["events"]

    epoch = related(
        "Snapshot", snapshots.snapshot == foreign(events.snapshot), "The first `Snapshot` that shows it."
    )
    track = related("Track", tracks.track_id == foreign(events.track_id), "The `Track` that it happened to.")
    other_track = related(
        "Track",
        tracks.track_id == foreign(events.other_track_id),
        "The other `Track` in it, if there is one.",
    )


class HaloProperties(Row, key=("snapshot", "track_id")):
    """A subhalo's measured structure: a row of `halo_properties`."""

    __table__ = TABLES["halo_properties"]


class Galaxy(Row, key=("snapshot", "track_id")):
    """A subhalo's measured baryons: a row of `galaxies`."""

    __table__ = TABLES["galaxies"]
