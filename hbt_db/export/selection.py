"""Which forests are exported."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError


@dataclass(frozen=True)
class Selection:
    """A forest must meet every condition given. Its root mass is the bound mass of its heaviest root."""

    min_root_mass: float | None = None
    max_root_mass: float | None = None
    tracks: list[int] | None = None
    max_contamination: float | None = None  # the share of that root's mass in a zoom's boundary particles

    @property
    def takes_all(self) -> bool:
        return self == Selection()


def select_forests(connection: DuckDBPyConnection, catalogue: Path, selection: Selection) -> None:
    """Make export_forests and export_tracks. A track's nodes are numbered from its head, the latest, back."""
    connection.execute(
        """
        CREATE TEMP TABLE export_tracks AS
        SELECT track_id, min(forest_id) AS forest_id, min(latest_id) AS head_id,
               max(last_snapshot) AS snapshot, arg_min_null(descendant_id, latest_id) AS descendant_id,
               sum(n_nodes)::BIGINT AS nodes, false AS redirected
        FROM _stretches GROUP BY track_id;
        CREATE TEMP TABLE export_forests AS
        SELECT t.forest_id, max(s.m_bound) AS root_mass
        FROM subhaloes AS s JOIN export_tracks AS t USING (snapshot, track_id)
        WHERE t.descendant_id IS NULL GROUP BY t.forest_id
        """
    )
    if selection.max_contamination is not None:
        _keep_clean_forests(connection, catalogue, selection.max_contamination)
    if selection.tracks is not None:
        _keep_forests_of(connection, catalogue, selection.tracks)
        if not connection.execute("FROM export_forests LIMIT 1").fetchall():
            raise HbtError(
                f"{catalogue}: the forests of those tracks are contaminated.\nRaise --max-contamination."
            )
    [(lightest, heaviest)] = connection.execute(
        "SELECT min(root_mass), max(root_mass) FROM export_forests"
    ).fetchall()
    connection.execute(
        "DELETE FROM export_forests WHERE root_mass < ?::DOUBLE OR root_mass > ?::DOUBLE",
        [selection.min_root_mass, selection.max_root_mass],
    )
    if lightest is not None and not connection.execute("FROM export_forests LIMIT 1").fetchall():
        which = "Root masses" if selection.tracks is None else "The root masses of those tracks' forests"
        raise HbtError(
            f"{catalogue}: no forest is selected.\n"
            f"{which} run from {_rounded(lightest, ROUND_FLOOR)} "
            f"to {_rounded(heaviest, ROUND_CEILING)} Msun/h; widen the limits."
        )
    connection.execute(
        "DELETE FROM export_tracks WHERE forest_id NOT IN (SELECT forest_id FROM export_forests)"
    )


def _rounded(value: float, direction: str) -> str:
    """Rounded outwards, so that a limit which is typed back selects the forest."""
    return f"{float(Context(prec=4, rounding=direction).create_decimal(value)):.4g}"


def _keep_clean_forests(connection: DuckDBPyConnection, catalogue: Path, limit: float) -> None:
    connection.execute(
        """
        CREATE TEMP TABLE export_shares AS
        SELECT forest_id, arg_max_null(m_boundary / m_bound, (m_bound, track_id)) AS share
        FROM _boundary_masses('hbt-db') AS b
        JOIN export_tracks AS t ON t.snapshot = b.snapshot AND t.track_id = b.subhalo_id
        WHERE descendant_id IS NULL GROUP BY forest_id
        """
    )
    [(unknown, least)] = connection.execute(
        "SELECT bool_or(share IS NULL), min(share) FROM export_shares"
    ).fetchall()
    if unknown:
        raise HbtError(
            f"{catalogue}: an older release traced it, and did not record the mass in boundary particles.\n"
            "Leave out --max-contamination, or trace the run anew."
        )
    if least is not None and least > limit:
        raise HbtError(
            f"{catalogue}: no forest is selected.\n"
            f"The least contamination is {_rounded(least, ROUND_CEILING)}; raise --max-contamination."
        )
    connection.execute(
        "DELETE FROM export_forests WHERE forest_id IN (SELECT forest_id FROM export_shares WHERE share > ?)",
        [limit],
    )


def _keep_forests_of(connection: DuckDBPyConnection, catalogue: Path, tracks: list[int]) -> None:
    connection.execute(
        "CREATE TEMP TABLE export_asked AS SELECT track_id, forest_id FROM export_tracks "
        "WHERE track_id IN (SELECT unnest(?::BIGINT[]))",
        [tracks],
    )
    found = {track for (track,) in connection.execute("SELECT track_id FROM export_asked").fetchall()}
    if unknown := sorted(set(tracks) - found):
        [(first, last)] = connection.execute("SELECT min(track_id), max(track_id) FROM tracks").fetchall()
        valid = "It has no tracks." if first is None else f"Its tracks run from {first} to {last}."
        raise HbtError(f"{catalogue}: has no track {', '.join(map(str, unknown[:5]))}.\n{valid}")
    connection.execute(
        "DELETE FROM export_forests WHERE forest_id NOT IN (SELECT forest_id FROM export_asked)"
    )
