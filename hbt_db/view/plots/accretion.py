"""Statistics of mergers, infall and stripping, each from the named query of the same name."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hbt_db.view.plots.source import Source
from hbt_db.view.plots.style import BLUE, plain_log_ticks, say_empty


def merger_rate(source: Source, ax: Axes, **query: Any) -> None:
    """Mergers per halo, redshift and mass ratio, beside the fit of Fakhouri, Ma and Boylan-Kolchin."""
    bins, _ = source.answer("merger_rate", **query)
    ax.set(xscale="log", yscale="log", xlabel=r"Mass ratio $\xi$", title="Halo merger rate")
    ax.set_ylabel(r"$\mathrm{d}N / \mathrm{d}\xi\,\mathrm{d}z$ per halo")
    seen = bins["n"] > 0
    if not seen.any():
        return say_empty(ax, "No such mergers")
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
        return say_empty(ax, "No such infalls")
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
        return say_empty(ax, "No such satellites")
    masses = bins["median_mass_fraction"]
    spread = (bins["v_max_fraction_16"], bins["v_max_fraction_84"])
    ax.fill_between(masses, *spread, color=BLUE, alpha=0.2, lw=0, label="16th to 84th percentile")
    label = f"median of {bins['n'].sum():,} satellites in all snapshots"
    ax.plot(masses, bins["median_v_max_fraction"], "o-", ms=4, color=BLUE, label=label)
    plain_log_ticks(ax.xaxis)
    ax.legend(loc="upper left")
