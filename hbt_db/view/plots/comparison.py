"""Finders side by side: the cross-match, sizes and profiles of the paper's 3.3 to 3.5."""

from typing import Annotated, Any, Literal

import numpy as np
from matplotlib.axes import Axes

from hbt_db.compute.arrays import Array
from hbt_db.store import coverage
from hbt_db.store.choosing import require_subhalo
from hbt_db.store.fetching import OURS
from hbt_db.view.plots.style import BLUE, GREEN, GREY, KPC, MSUN, RED, finder_style, plain, plain_log_ticks
from hbt_db.view.source import Finders, NothingToDraw, Redshift, Snapshot, Source

_RADII = {"r_eq": r"$R_\mathrm{eq}$", "r_eq_002": r"$R_\mathrm{eq,0.02}$"}
_MANY = 2000  # more points than this are stored as an image, even in a PDF


def cross_match(source: Source, ax: Axes, **query: Any) -> None:
    """Each subhalo's mass against that of its correspondence. Unmatched ones lie on the axes."""
    pairs, chosen = source.answer("cross_match", query, "No subhaloes")
    label, number = chosen["finder"], chosen["snapshot"]
    ax.set(xscale="log", yscale="log", title=source.when(number), box_aspect=1)
    ax.set(xlabel=f"Bound mass in {plain(label)} [{MSUN}]", ylabel=f"Bound mass in {OURS} [{MSUN}]")
    masses = np.concatenate([pairs["m_own"], pairs["m_external"]])
    floor, top = np.nanmin(masses) / 1.8, np.nanmax(masses) * 1.8
    x, y = (np.nan_to_num(pairs[side], nan=floor) for side in ("m_external", "m_own"))
    ax.plot([floor, top], [floor, top], color=GREY, lw=0.8, zorder=1)
    own = pairs["side"] == "own"
    both = own & (pairs["category"] == "bilateral")
    style: dict[str, Any] = {"rasterized": len(x) > _MANY}
    ax.scatter(x[both], y[both], 9, BLUE, lw=0, label=f"bilateral ({both.sum():,})", **style)
    for side, name, colour, marker in ((own, OURS, RED, "o"), (~own, plain(label), GREEN, "s")):
        for category, options in (
            ("unilateral", {"marker": marker, "facecolors": "none", "edgecolors": colour}),
            ("unmatched", {"marker": "x", "color": colour, "clip_on": False}),
        ):
            if (rows := side & (pairs["category"] == category)).any():
                text = f"{name}, {category} ({rows.sum():,})"
                ax.scatter(x[rows], y[rows], 20, lw=0.8, label=text, **style | options)
    ax.set(xlim=(floor, top), ylim=(floor, top))
    ax.legend(loc="upper left", handletextpad=0.2)


def sizes(
    source: Source,
    ax: Axes,
    *,
    radius: Annotated[
        Literal["r_eq", "r_eq_002"], "where bound density falls to the background (r_eq), or to 0.02 of it"
    ] = "r_eq_002",
    min_n_bound: Annotated[int, "fewest particles in a satellite"] = 100,
    finder: Finders = None,
    snapshot: Snapshot = None,
    redshift: Redshift = None,
) -> None:
    """Satellites' radius of equality against their tidal radius, with medians; limits are open marks."""
    number = source.measured_snapshot("sizes", snapshot, redshift)
    ax.set(xscale="log", xlabel=rf"$R_\mathrm{{tidal}}$ [{KPC}]")
    ax.set(yscale="log", ylabel=f"{_RADII[radius]} [{KPC}]")
    ax.set_title(f"Satellites of {min_n_bound:,} particles or more, {source.when(number)}")
    radii: list[float] = []  # the axes may hold the user's own data too
    for index, name in enumerate(_measured_finders(source, "sizes", finder, number)):
        x, y, is_limit = source.table(
            f"""SELECT 1000 * r_tidal, 1000 * {radius}, coalesce(r_tidal_is_limit OR {radius}_is_limit, false)
                FROM sizes JOIN _subhaloes($1) USING (snapshot, subhalo_id)
                WHERE finder = $1 AND snapshot = $2 AND n_bound >= $3 AND r_tidal > 0 AND {radius} > 0""",
            [name, number, min_n_bound],
        ).values()
        _draw_sizes(ax, x, y, is_limit, plain(name), finder_style(index))
        radii += [*x, *y]
    if not radii:
        raise NothingToDraw("No such satellites")
    limits = min(radii) / 1.4, max(radii) * 1.4
    ax.plot(limits, limits, color=GREY, lw=0.8, zorder=0)
    ax.set(xlim=limits, ylim=limits)
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
    ax.legend(loc="lower right", handletextpad=0.2)


def _draw_sizes(ax: Axes, x: Array, y: Array, is_limit: Array, name: str, style: dict[str, Any]) -> None:
    """The medians are those of up to eight equal groups of at least ten points."""
    style |= {"s": 14, "alpha": 0.7, "rasterized": len(x) > _MANY}
    if len(known := np.flatnonzero(~is_limit)):
        text = f"{name}: median ratio {np.median(y[known] / x[known]):.2f} ({len(known):,})"
        ax.scatter(x[known], y[known], lw=0, label=text, **style)
        groups = np.array_split(known[np.argsort(x[known])], np.clip(len(known) // 10, 1, 8))
        ax.plot(*([np.median(values[rows]) for rows in groups] for values in (x, y)), color=style["color"])
    if is_limit.any():
        ax.scatter(
            x[is_limit], y[is_limit], fc="none", lw=0.7, label=f"{name}: limits ({is_limit.sum():,})", **style
        )


def profiles(
    source: Source,
    ax: Axes,
    *,
    track_id: Annotated[int | None, "track to show; by default the heaviest satellite"] = None,
    finder: Finders = None,
    snapshot: Snapshot = None,
    redshift: Redshift = None,
) -> None:
    """Bound and background density of a subhalo and of its matches, against radius."""
    number = source.measured_snapshot("profiles", snapshot, redshift)
    ax.set(xscale="log", yscale="log", xlabel=f"Radius [{KPC}]")
    ax.set_ylabel(r"Density [comoving $h^2\,\mathrm{M}_\odot\,\mathrm{Mpc}^{-3}$]")
    is_disputed = f"""track_id IN (
        SELECT m.track_id FROM matches AS m JOIN external_subhaloes USING (finder, snapshot, subhalo_id)
        WHERE snapshot = {number} AND side = 'own' AND rank = 0)"""
    track_id = source.track(track_id, number, f"rank = 0, {is_disputed}, m_bound DESC")
    require_subhalo(source.connection, source.path, track_id, number)
    matched = f"""SELECT finder, subhalo_id FROM matches
                  WHERE snapshot = {number} AND track_id = {track_id}
                    AND side = 'own' AND category = 'bilateral'"""
    subhaloes = {OURS: track_id, **dict(source.connection.execute(matched).fetchall())}
    for index, name in enumerate(_measured_finders(source, "profiles", finder, number)):
        which = "finder = ? AND snapshot = ? AND subhalo_id = ?"
        key = [name, number, subhaloes.get(name)]
        shells = source.table(
            f"""SELECT 1000 * sqrt(r_inner * r_outer) AS r, nullif(density_bound, 0) AS bound,
                       nullif(density_background, 0) AS background
                FROM profiles WHERE {which} AND bin > 0 ORDER BY bin""",
            key,
        )
        if not len(shells["r"]):
            continue
        colour = finder_style(index)["color"]
        for part, line in (("bound", ".-"), ("background", ".--")):
            ax.plot(shells["r"], shells[part], line, ms=4, color=colour, label=f"{plain(name)}, {part}")
        for r_tidal in source.column(f"SELECT 1000 * r_tidal FROM sizes WHERE {which} AND r_tidal > 0", key):
            ax.axvline(r_tidal, color=colour, ls=":", lw=1, label=rf"{plain(name)}, $R_\mathrm{{tidal}}$")
    if not ax.lines:
        raise NothingToDraw(f"No profile: track {track_id} has too few particles")
    [softening] = source.column(f"SELECT 1000 * softening FROM snapshots WHERE snapshot = {number}")
    if softening:
        ax.axvline(softening, color=GREY, lw=0.8, label="softening")
    ax.set_title(f"Track {track_id}, {source.when(number)}")
    ax.legend(loc="lower left", frameon=True, edgecolor="none", framealpha=0.9)


def _measured_finders(source: Source, table: str, names: str | None, number: int) -> list[str]:
    """By default those that were measured. One that is named must have been."""
    finders = source.finders(names, number)
    if names is None:
        return [name for name in finders if number in coverage.covered(source.connection, table, name)]
    for name in finders:
        coverage.require(source.connection, source.path, table, number, name)
    return finders
