"""Statistics of satellites, mergers and infall, each from a named query."""

from typing import Annotated, Any, Literal

import numpy as np
from matplotlib.axes import Axes

from hbt_db.store.fetching import OURS
from hbt_db.view.plots.style import BLUE, MSUN, finder_style, plain, plain_log_ticks
from hbt_db.view.source import Finders, NothingToDraw, Redshift, Snapshot, Source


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
    query["definition"] = definition or ("vir" if source.expanding else "fof")
    drawn = {}
    for index, name in enumerate(source.finders(finder, number)):
        bins, chosen = source.answer(
            "subhalo_mass_function", finder=name, snapshot=number, per_host_mass=per_host_mass, **query
        )
        if len(bins["n"]):
            drawn[name] = bins
            label = f"{plain(name)} ({bins['n'].sum():,} satellites)"
            colour, marker = finder_style(index)
            style: dict[str, Any] = {"marker": marker, "color": colour, "elinewidth": 0.7}
            ax.errorbar(bins["mean_mass"], bins["f_a"], bins["f_a_error"], ms=4, lw=1.2, label=label, **style)

    radius = chosen["radius"]
    host = rf"M_\mathrm{{{chosen['definition']}}}"
    ax.set(xscale="log", yscale="log")
    ax.set_xlabel(f"$m / {host}$" if chosen["relative"] else f"Bound mass $m$ [{MSUN}]")
    slope = r"\mathrm{d}N / \mathrm{d}\ln m"
    per_mass = rf"${host}^{{-1}}\ {slope}$ [$h\,\mathrm{{M}}_\odot^{{-1}}$]"
    ax.set_ylabel(per_mass if chosen["per_host_mass"] else f"${slope}$ per host")
    is_whole_group = chosen["definition"] == "fof" or radius == float("inf")
    sphere = rf"within ${'' if radius == 1 else f'{radius:g}'}\,R_\mathrm{{{chosen['definition']}}}$"
    ax.set_title(f"Satellites {'in FoF groups' if is_whole_group else sphere}, {source.when(number)}")
    if not drawn:
        raise NothingToDraw("No such satellites")
    if chosen["definition"] == "vir" and radius == 1:
        bins = drawn.get(OURS) or next(iter(drawn.values()))
        ax.plot(bins["mean_mass"], bins["power_law"], "k--", lw=1, label=r"Giocoli et al. (2010), $m^{-0.9}$")
    ax.legend(loc="upper right")


def merger_rate(source: Source, ax: Axes, **query: Any) -> None:
    """Mergers per halo, redshift and mass ratio, beside the fit of Fakhouri, Ma and Boylan-Kolchin."""
    bins, _ = source.answer("merger_rate", **query)
    ax.set(xscale="log", yscale="log", xlabel=r"Mass ratio $\xi$", title="Halo merger rate")
    ax.set_ylabel(r"$\mathrm{d}N / \mathrm{d}\xi\,\mathrm{d}z$ per halo")
    seen = bins["n"] > 0
    if not seen.any():
        raise NothingToDraw("No such mergers")
    ratios = np.sqrt(bins["bin_low"] * bins["bin_high"])
    label = f"{bins['n'].sum():,} mergers"
    ax.errorbar(
        ratios[seen], bins["rate"][seen], bins["rate_error"][seen], fmt="o", ms=4, color=BLUE, label=label
    )
    ax.plot(ratios, bins["fit"], "k--", lw=1, label="Fakhouri, Ma & Boylan-Kolchin (2010)")
    ax.legend(loc="upper right")


def infall_circularities(source: Source, ax: Axes, **query: Any) -> None:
    """The distribution of circularity at the first crossing of each host's R200m."""
    bins, _ = source.answer("infall_circularities", **query)
    ax.set(xlim=(0, 1), xlabel=r"Circularity $J / J_\mathrm{circ}(E)$", ylabel="Share per unit circularity")
    if not len(bins["n"]):
        raise NothingToDraw("No such infalls")
    middles = (bins["bin_low"] + bins["bin_high"]) / 2
    widths = bins["bin_high"] - bins["bin_low"]
    ax.bar(middles, bins["density"], widths, yerr=bins["density_error"], color=BLUE, alpha=0.6, ec="white")
    ax.set_title(rf"{bins['n'].sum():,} infalls through $R_\mathrm{{200m}}$")


def tidal_tracks(source: Source, ax: Axes, **query: Any) -> None:
    """Satellites' v_max against their bound mass, both over the values at infall."""
    bins, _ = source.answer("tidal_tracks", **query)
    ax.set(xscale="log", xlabel=r"$m / m_\mathrm{infall}$", title="Tidal tracks")
    ax.set_ylabel(r"$V_\mathrm{max} / V_\mathrm{max,\,infall}$")
    if not len(bins["n"]):
        raise NothingToDraw("No such satellites")
    masses = bins["median_mass_fraction"]
    spread = (bins["v_max_fraction_16"], bins["v_max_fraction_84"])
    ax.fill_between(masses, *spread, color=BLUE, alpha=0.2, lw=0, label="16th to 84th percentile")
    label = f"median of {bins['n'].sum():,} satellites in all snapshots"
    ax.plot(masses, bins["median_v_max_fraction"], "o-", ms=4, color=BLUE, label=label)
    plain_log_ticks(ax.xaxis)
    ax.legend(loc="upper left")
