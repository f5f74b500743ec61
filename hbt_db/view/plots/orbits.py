"""One subhalo's way through its host: the orbit, and the stream that it leaves."""

from typing import Annotated, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from hbt_db.errors import HbtError
from hbt_db.measure.particles import particles
from hbt_db.model.periodic import separation
from hbt_db.query import orbit as orbits
from hbt_db.store.fetching import box_size_of, stack
from hbt_db.view.plots.style import GREY, RED
from hbt_db.view.source import Plane, Redshift, Run, Snapshot, Source, StrippedTrack

_PHYSICAL_MPC = r"physical $h^{-1}\,\mathrm{Mpc}$"

_SATELLITES = "(FROM subhaloes WHERE rank > 0)"
_MOST_STRIPPED = "m_bound - m_peak"
_MOMENTS = """
SELECT 'snapshot' AS kind, time FROM subhaloes JOIN snapshots USING (snapshot) WHERE track_id = $1
UNION ALL SELECT 'infall', time FROM infalls WHERE track_id = $1 AND host_track_id = $2
UNION ALL SELECT kind, time FROM passages WHERE track_id = $1 AND host_track_id = $2
"""
_MARKS = {"snapshot": ".", "infall": "s", "pericentre": "v", "apocentre": "^"}
_R200M = """
SELECT r200m * scale_factor FROM hosts JOIN snapshots USING (snapshot)
WHERE central_track_id = ? AND time <= ? AND r200m IS NOT NULL ORDER BY snapshot DESC LIMIT 1
"""
_LAST_BOUND = """
SELECT particle_id, max(time) AS time, max(snapshot) AS snapshot
FROM (
    SELECT snapshot, unnest(particle_ids) AS particle_id FROM bound_particles
    WHERE track_id = ? AND snapshot BETWEEN ? AND ?
) JOIN snapshots USING (snapshot) GROUP BY particle_id ORDER BY particle_id
"""


def orbit(
    source: Source,
    ax: Axes,
    *,
    track_id: StrippedTrack = None,
    about: Annotated[int | None, "track at the origin; by default the central of its last host"] = None,
    axes: Plane = "xy",
) -> None:
    """A track's orbit about another, coloured by time, with its infalls, pericentres and apocentres."""
    _label_plane(ax, axes)
    track_id = source.track(track_id, source.snapshot(), _MOST_STRIPPED, _SATELLITES)
    if about is None:
        about = orbits.last_host(source.connection, source.path, track_id)
    path = orbits.orbit(source.path, track_id, about).numpy()
    moments = source.table(_MOMENTS, [track_id, about])
    shown = path["time"] <= max(moments["time"][moments["kind"] == "snapshot"].max(), path["time"][1])
    times = path["time"][shown]
    points = np.column_stack([path[axis][shown] for axis in axes])
    line = LineCollection(list(np.stack([points[:-1], points[1:]], axis=1)), array=times[1:], lw=1.8)
    line.set_capstyle("round")
    ax.add_collection(line)
    ax.figure.colorbar(line, ax=ax, label="Time [Gyr]")

    is_shown = (times[0] <= moments["time"]) & (moments["time"] <= times[-1])
    for kind, marker in _MARKS.items():
        if len(when := moments["time"][is_shown & (moments["kind"] == kind)]):
            colour, size = ("k", 3) if kind == "snapshot" else (RED, 5)
            places = [np.interp(when, times, values) for values in points.T]
            ax.plot(*places, marker, color=colour, ms=size, mfc="none", label=kind)
    _mark_host(source, ax, about, times[-1])
    ax.set_title(f"Track {track_id} about track {about}")
    ax.legend(loc="best")


def stream(
    source: Source,
    ax: Axes,
    *,
    track_id: StrippedTrack = None,
    snapshot: Snapshot = None,
    redshift: Redshift = None,
    axes: Plane = "xy",
    run: Run = None,
) -> None:
    """The particles that a track has lost since its peak mass, coloured by when they were last bound."""
    _label_plane(ax, axes)
    number = source.snapshot(snapshot, redshift)
    track_id = source.track(track_id, number, _MOST_STRIPPED, _SATELLITES)
    sites = "FROM subhaloes_with_orphans JOIN snapshots USING (snapshot) WHERE snapshot = ? AND track_id = ?"
    site = source.table(sites, [number, track_id])
    if not len(site["track_id"]):
        raise HbtError(f"{source.path}: track {track_id} is not in snapshot {number}.\nChoose another one.")
    [peak] = source.column(
        "SELECT arg_max(snapshot, m_bound) FROM subhaloes WHERE track_id = ? AND snapshot <= ?",
        [track_id, number],
    )
    members = particles(source.path, number, track_id=track_id, members_at=peak, run=run)
    history = source.table(_LAST_BOUND, [track_id, peak, number])
    rows = np.searchsorted(history["particle_id"], members["particle_id"])
    is_bound = history["snapshot"][rows] == number

    centrals = source.column(
        "SELECT central_track_id FROM hosts WHERE snapshot = ? AND host_id = ? AND n_subhaloes > 0",
        [number, site["host_id"][0].item()],
    )
    about = centrals[0] if centrals else track_id
    origin = stack(source.table(sites, [number, about]), *axes)
    points = separation(stack(members, *axes), origin, box_size_of(source.connection))
    x, y = site["scale_factor"][0] * points.T
    style: dict[str, Any] = {"s": float(np.clip(8000 / len(points), 0.5, 8)), "lw": 0, "rasterized": True}
    if not is_bound.all():
        lost = ax.scatter(x[~is_bound], y[~is_bound], c=history["time"][rows][~is_bound], **style)
        ax.figure.colorbar(lost, ax=ax, label="Last bound [Gyr]")
    if is_bound.any():
        ax.scatter(x[is_bound], y[is_bound], color=RED, label="still bound", **style)
    _mark_host(source, ax, about, site["time"][0])
    ax.set_title(f"The stream of track {track_id}, {source.when(number)}")
    ax.legend(loc="upper right", scatterpoints=3)


def _label_plane(ax: Axes, plane: str) -> None:
    ax.set(xlabel=f"${plane[0]}$ [{_PHYSICAL_MPC}]", ylabel=f"${plane[1]}$ [{_PHYSICAL_MPC}]")
    ax.set_aspect("equal", adjustable="datalim")


def _mark_host(source: Source, ax: Axes, track_id: int, time: float) -> None:
    ax.plot(0, 0, "k+", ms=9, label=f"track {track_id}")
    for radius in source.column(_R200M, [track_id, float(time)]):
        label = r"its latest $R_\mathrm{200m}$"
        ax.add_patch(Circle((0, 0), radius, fill=False, ls="--", color=GREY, label=label))
    ax.autoscale_view()
