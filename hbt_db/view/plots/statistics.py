"""The subhalo mass function."""

from typing import Annotated, Any, Literal

from matplotlib.axes import Axes

from hbt_db.store.fetching import OURS
from hbt_db.view.plots.source import Finders, Redshift, Snapshot, Source
from hbt_db.view.plots.style import FINDER_COLOURS, MSUN, plain, say_empty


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
            style = {"marker": "osD^v<"[index % 6], "color": FINDER_COLOURS[index % 6], "elinewidth": 0.7}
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
        return say_empty(ax, "No such satellites")
    if chosen["definition"] == "vir" and radius == 1:
        bins = drawn.get(OURS) or next(iter(drawn.values()))
        ax.plot(bins["mean_mass"], bins["power_law"], "k--", lw=1, label=r"Giocoli et al. (2010), $m^{-0.9}$")
    ax.legend(loc="upper right")
