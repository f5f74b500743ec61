"""Statistics of haloes and galaxies: each plot draws a named query."""

from typing import Annotated, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from hbt_db.store.fetching import OURS
from hbt_db.view.plots.style import BLUE, GREY, MSUN, ORANGE, RED, finder_style, plain, plain_log_ticks
from hbt_db.view.source import Finders, NothingToDraw, Redshift, Snapshot, Source, Table

_APERTURES = {
    "bound": "bound",
    "30kpc": "within 30 kpc",
    "50kpc": "within 50 kpc",
    "2r_half": "within two half-mass radii",
}


def mass_function(
    source: Source,
    ax: Axes,
    *,
    finder: Finders = None,
    definition: Annotated[
        Literal["vir", "200c", "200m", "fof"] | None,
        "mass and radius of a host: vir, 200c, 200m or fof; by default vir, or fof in a static run",
    ] = None,
    per_host_mass: Annotated[bool, "divide by the hosts' total mass, not by their number"] = True,
    snapshot: Snapshot = None,
    redshift: Redshift = None,
    **query: Any,
) -> None:
    """The query subhalo_mass_function, for every finder, with Poisson errors."""
    number = source.snapshot(snapshot, redshift)
    definition = definition or ("vir" if source.expanding else "fof")
    query |= {"snapshot": number, "definition": definition, "per_host_mass": per_host_mass}
    drawn = {}
    for index, name in enumerate(source.finders(finder, number)):
        bins, chosen = source.answer("subhalo_mass_function", query | {"finder": name})
        if len(bins["n"]):
            drawn[name] = bins
            label = f"{plain(name)} ({bins['n'].sum():,} satellites)"
            points = bins["mean_mass"], bins["f_a"], bins["f_a_error"]
            ax.errorbar(*points, ms=4, lw=1.2, elinewidth=0.7, label=label, **finder_style(index))

    radius, host = chosen["radius"], rf"M_\mathrm{{{definition}}}"
    ax.set(xscale="log", yscale="log")
    ax.set_xlabel(f"$m / {host}$" if chosen["relative"] else f"Bound mass $m$ [{MSUN}]")
    slope = r"\mathrm{d}N / \mathrm{d}\ln m"
    per_mass = rf"${host}^{{-1}}\ {slope}$ [$h\,\mathrm{{M}}_\odot^{{-1}}$]"
    ax.set_ylabel(per_mass if per_host_mass else f"${slope}$ per host")
    is_whole_group = definition == "fof" or radius == float("inf")
    sphere = rf"within ${'' if radius == 1 else f'{radius:g}'}\,R_\mathrm{{{definition}}}$"
    ax.set_title(f"Satellites {'in FoF groups' if is_whole_group else sphere}, {source.when(number)}")
    if not drawn:
        raise NothingToDraw("No such satellites")
    if definition == "vir" and radius == 1:
        bins = drawn.get(OURS) or next(iter(drawn.values()))
        ax.plot(bins["mean_mass"], bins["power_law"], "k--", lw=1, label=r"Giocoli et al. (2010), $m^{-0.9}$")
    ax.legend(loc="upper right")


def merger_rate(source: Source, ax: Axes, **query: Any) -> None:
    """Mergers per halo, redshift and mass ratio, beside the fit of Fakhouri, Ma and Boylan-Kolchin."""
    bins, _ = source.answer("merger_rate", query)
    ax.set(xscale="log", yscale="log", xlabel=r"Mass ratio $\xi$", title="Halo merger rate")
    ax.set_ylabel(r"$\mathrm{d}N / \mathrm{d}\xi\,\mathrm{d}z$ per halo")
    seen = bins["n"] > 0
    if not seen.any():
        raise NothingToDraw("No such mergers")
    ratios = np.sqrt(bins["bin_low"] * bins["bin_high"])
    points = ratios[seen], bins["rate"][seen], bins["rate_error"][seen]
    ax.errorbar(*points, marker="o", ls="", ms=4, color=BLUE, label=f"{bins['n'].sum():,} mergers")
    ax.plot(ratios, bins["fit"], "k--", lw=1, label="Fakhouri, Ma & Boylan-Kolchin (2010)")
    ax.legend(loc="upper right")


def infall_circularities(source: Source, ax: Axes, **query: Any) -> None:
    """The distribution of circularity at the first crossing of each host's R200m."""
    bins, _ = source.answer("infall_circularities", query, "No such infalls")
    ax.set(xlim=(0, 1), xlabel=r"Circularity $J / J_\mathrm{circ}(E)$", ylabel="Share per unit circularity")
    middles = (bins["bin_low"] + bins["bin_high"]) / 2
    widths = bins["bin_high"] - bins["bin_low"]
    ax.bar(middles, bins["density"], widths, yerr=bins["density_error"], color=BLUE, alpha=0.6, ec="white")
    ax.set_title(rf"{bins['n'].sum():,} infalls through $R_\mathrm{{200m}}$")


def tidal_tracks(source: Source, ax: Axes, **query: Any) -> None:
    """Satellites' v_max against their bound mass, both over the values at infall."""
    bins, _ = source.answer("tidal_tracks", query, "No such satellites")
    ax.set(xscale="log", xlabel=r"$m / m_\mathrm{infall}$", title="Tidal tracks")
    ax.set_ylabel(r"$V_\mathrm{max} / V_\mathrm{max,\,infall}$")
    _draw_spread(ax, bins, "median_mass_fraction", "median_v_max_fraction", "satellites in all snapshots")
    plain_log_ticks(ax.xaxis)


def _draw_spread(ax: Axes, bins: Table, x: str, y: str, what: str) -> None:
    low, high = (bins[f"{y.removeprefix('median_')}_{percentile}"] for percentile in (16, 84))
    ax.fill_between(bins[x], low, high, color=BLUE, alpha=0.2, lw=0, label="16th to 84th percentile")
    ax.plot(bins[x], bins[y], "o-", color=BLUE, ms=4, label=f"Median of {bins['n'].sum():,} {what}")
    ax.legend()


def _draw_against_m200c(ax: Axes, bins: Table, y: str, label: str) -> None:
    ax.set(xscale="log", yscale="log", xlabel=rf"$M_\mathrm{{200c}}$ [{MSUN}]", ylabel=label)
    _draw_spread(ax, bins, "median_m200c", y, "haloes")
    ax.set_xlim(bins["median_m200c"].min() / 3.2, bins["median_m200c"].max() * 3.2)  # to show a power of ten
    ax.xaxis.set_minor_formatter(NullFormatter())
    plain_log_ticks(ax.yaxis)


def stellar_mass_function(
    source: Source,
    ax: Axes,
    *,
    population: Annotated[str | None, "all, centrals or satellites; by default all and satellites"] = None,
    **query: Any,
) -> None:
    """The abundance of galaxies by stellar mass, with Poisson errors."""
    is_periodic = bool(source.column("SELECT 1 FROM simulation WHERE box_size > 0"))
    for which, colour in [(population, BLUE)] if population else [("all", BLUE), ("satellites", RED)]:
        bins, chosen = source.answer("stellar_mass_function", query | {"population": which})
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
    bins, chosen = source.answer("stellar_to_halo_mass", query)
    bins = {name: values[bins["ratio"] > 0] for name, values in bins.items()}
    if not len(bins["n"]):
        raise NothingToDraw("No centrals with stars")
    ax.set_title(f"Centrals' stars, {_APERTURES[chosen['aperture']]}, {source.when(chosen['snapshot'])}")
    _draw_against_m200c(ax, bins, "ratio", r"$M_\star / M_\mathrm{200c}$")


def concentration_mass(source: Source, ax: Axes, **query: Any) -> None:
    """Haloes' NFW concentration against their M200c."""
    bins, chosen = source.answer("concentration_mass", query, "No such haloes")
    which = "Relaxed haloes" if chosen["relaxed"] else "Haloes"
    ax.set_title(f"{which} of {chosen['min_n_bound']:,} particles or more, {source.when(chosen['snapshot'])}")
    _draw_against_m200c(ax, bins, "concentration", r"Concentration $R_\mathrm{200c} / r_\mathrm{s}$")


def star_formation_history(
    source: Source,
    ax: Axes,
    *,
    track_id: Annotated[int | None, "track to show; by default the one that ends with most stars"] = None,
) -> None:
    """A galaxy's star-formation rate and stellar mass through its life."""
    if track_id is None:
        track_id = source.track(None, source.measured_snapshot("galaxies"), "m_star DESC", among="galaxies")
    life, _ = source.answer("star_formation_history", {"track_id": track_id})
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
    mergers, _ = source.answer("galaxy_mergers", query, "No galaxy mergers")
    heavier = np.maximum(mergers["m_star_primary"], mergers["m_star_secondary"])
    marks = ax.scatter(mergers["time"], mergers["mass_ratio"], 18, heavier, norm="log", lw=0)
    ax.figure.colorbar(marks, ax=ax, label=f"Stellar mass of the heavier [{MSUN}]")
    for ratio, kind, style in ((0.25, "major", "--"), (0.1, "minor", ":")):
        count = np.sum(mergers["kind"] == kind)
        ax.axhline(ratio, color=GREY, lw=0.8, ls=style, label=f"{count:,} {kind}, from 1:{1 / ratio:.0f}")
    ax.set(yscale="log", xlabel="Time [Gyr]", ylabel="Ratio of stellar masses")
    ax.set_title(f"{len(heavier):,} galaxy mergers")
    ax.legend()
