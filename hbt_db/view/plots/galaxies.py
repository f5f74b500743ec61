"""Galaxies and concentrations: each plot draws the named query of its name."""

from typing import Annotated, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from hbt_db.view.plots.style import BLUE, GREY, MSUN, ORANGE, RED, plain_log_ticks
from hbt_db.view.source import NothingToDraw, Source, Table

_M200C = rf"$M_\mathrm{{200c}}$ [{MSUN}]"
_APERTURES = {
    "bound": "bound",
    "30kpc": "within 30 kpc",
    "50kpc": "within 50 kpc",
    "2r_half": "within two half-mass radii",
}


def _draw_spread(ax: Axes, masses: Any, bins: Table, column: str) -> None:
    low, high = bins[f"{column}_16"], bins[f"{column}_84"]
    ax.fill_between(masses, low, high, color=BLUE, alpha=0.2, lw=0, label="16th to 84th percentile")
    ax.plot(masses, bins[column], "o-", color=BLUE, ms=4, label=f"Median of {bins['n'].sum():,} haloes")
    ax.set_xlim(masses.min() / 3.2, masses.max() * 3.2)  # so that a power of ten is in view
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend()


def stellar_mass_function(
    source: Source,
    ax: Axes,
    *,
    population: Annotated[
        str | None, "all, centrals or satellites; by default the first and the last"
    ] = None,
    **query: Any,
) -> None:
    """The abundance of galaxies by stellar mass, with Poisson errors."""
    is_periodic = bool(source.column("SELECT 1 FROM simulation WHERE box_size > 0"))
    for which, colour in [(population, BLUE)] if population else [("all", BLUE), ("satellites", RED)]:
        bins, chosen = source.answer("stellar_mass_function", population=which, **query)
        heights = bins["density"] if is_periodic else bins["n"]
        if len(heights):
            label = f"{which.capitalize()} ({bins['n'].sum():,})"
            errors = heights / np.sqrt(bins["n"])
            ax.errorbar(bins["mean_mass"], heights, errors, marker="o", ms=4, color=colour, label=label)
    if not ax.containers:
        raise NothingToDraw("No galaxies with stars")
    density = r"$\mathrm{d}n / \mathrm{d}\ln M_\star$ [comoving $h^3\,\mathrm{Mpc}^{-3}$]"
    ax.set(xscale="log", yscale="log", title=f"Stellar mass function, {source.when(chosen['snapshot'])}")
    ax.set(xlabel=f"Stellar mass, {_APERTURES[chosen['aperture']]} [{MSUN}]")
    ax.set(ylabel=density if is_periodic else "Galaxies per bin")
    ax.legend()


def stellar_to_halo_mass(source: Source, ax: Axes, **query: Any) -> None:
    """The ratio of a central's stellar mass to its halo's M200c."""
    bins, chosen = source.answer("stellar_to_halo_mass", **query)
    bins = {name: values[bins["ratio"] > 0] for name, values in bins.items()}
    if not len(bins["n"]):
        raise NothingToDraw("No centrals with stars")
    ax.set(xscale="log", yscale="log", xlabel=_M200C, ylabel=r"$M_\star / M_\mathrm{200c}$")
    ax.set_title(f"Centrals' stars, {_APERTURES[chosen['aperture']]}, {source.when(chosen['snapshot'])}")
    _draw_spread(ax, bins["median_m200c"], bins, "ratio")
    plain_log_ticks(ax.yaxis)


def concentration_mass(source: Source, ax: Axes, **query: Any) -> None:
    """Haloes' NFW concentration against their M200c."""
    bins, chosen = source.answer("concentration_mass", **query)
    if not len(bins["n"]):
        raise NothingToDraw("No such haloes")
    ax.set(
        xscale="log", yscale="log", xlabel=_M200C, ylabel=r"Concentration $R_\mathrm{200c} / r_\mathrm{s}$"
    )
    which = "Relaxed haloes" if chosen["relaxed"] else "Haloes"
    ax.set_title(f"{which} of {chosen['min_n_bound']:,} particles or more, {source.when(chosen['snapshot'])}")
    _draw_spread(ax, bins["median_m200c"], bins, "concentration")
    plain_log_ticks(ax.yaxis)


def star_formation_history(
    source: Source,
    ax: Axes,
    *,
    track_id: Annotated[int | None, "track to show; by default the one that ends with most stars"] = None,
) -> None:
    """A galaxy's star-formation rate and stellar mass through its life."""
    if track_id is None:
        track_id = source.track(None, source.measured_snapshot("galaxies"), "m_star DESC", among="galaxies")
    life, _ = source.answer("star_formation_history", track_id=track_id)
    if not np.any(life["m_star"] > 0):
        raise NothingToDraw(f"No stars in track {track_id}")
    ax.set(xlabel="Time [Gyr]", ylabel=f"Stellar mass [{MSUN}]", title=f"The galaxy of track {track_id}")
    lines = ax.plot(life["time"], life["m_star"], color=RED, label="Stellar mass")
    lines += ax.plot(life["time"], life["m_star_ex_situ"], "--", color=ORANGE, label="Formed in other tracks")
    ax.set_ylim(0, 1.35 * life["m_star"].max())  # with room for the legend
    if np.any(life["sfr"] > 0):
        ax.tick_params(right=False, which="both")
        rates = ax.twinx()
        lines += rates.plot(
            life["time"], life["sfr"], "o-", color=BLUE, ms=3, lw=1, label="Star-formation rate"
        )
        rates.set_ylabel(r"Star-formation rate [$\mathrm{M}_\odot\,\mathrm{yr}^{-1}$]", color=BLUE)
        rates.set_ylim(0, 1.35 * np.nanmax(life["sfr"]))
    ax.legend(handles=lines, loc="upper left")


def galaxy_mergers(source: Source, ax: Axes, **query: Any) -> None:
    """Each merger's ratio of stellar masses against its time, coloured by the heavier galaxy's mass."""
    mergers, _ = source.answer("galaxy_mergers", **query)
    if not len(mergers["time"]):
        raise NothingToDraw("No galaxy mergers")
    heavier = np.maximum(mergers["m_star_primary"], mergers["m_star_secondary"])
    marks = ax.scatter(mergers["time"], mergers["mass_ratio"], 18, heavier, norm="log", lw=0)
    ax.figure.colorbar(marks, ax=ax, label=f"Stellar mass of the heavier [{MSUN}]")
    for ratio, kind, style in ((0.25, "major", "--"), (0.1, "minor", ":")):
        count = np.sum(mergers["kind"] == kind)
        ax.axhline(ratio, color=GREY, lw=0.8, ls=style, label=f"{count:,} {kind}, from 1:{1 / ratio:.0f}")
    ax.set(yscale="log", xlabel="Time [Gyr]", ylabel="Ratio of stellar masses")
    ax.set_title(f"{len(heavier):,} galaxy mergers")
    ax.legend()
