"""The subhalo mass function."""

from typing import Any

from matplotlib.axes import Axes

from hbt_db.query.files import load_query
from hbt_db.query.running import run_query
from hbt_db.query.values import read_values
from hbt_db.store.fetching import OURS
from hbt_db.view.plots.source import Source
from hbt_db.view.plots.style import FINDER_COLOURS, MSUN, plain, say_empty

_QUERY = "subhalo_mass_function"


def mass_function(
    source: Source,
    ax: Axes,
    *,
    finder: str | None = None,
    definition: str | None = None,
    radius: float = 1,
    min_host_mass: float | None = None,
    max_host_mass: float | None = None,
    relative: bool = False,
    per_host_mass: bool = True,
    min_n_bound: int | None = None,
    bin_width: float | None = None,
    max_contamination: float | None = None,
    snapshot: int | None = None,
    redshift: float | None = None,
) -> None:
    """The query subhalo_mass_function, for every finder, with Poisson errors."""
    number = source.snapshot(snapshot, redshift)
    given: dict[str, Any] = {
        "snapshot": number,
        "definition": definition or ("vir" if source.expanding else "fof"),
        "radius": radius,
        "min_host_mass": min_host_mass,
        "max_host_mass": max_host_mass,
        "relative": relative,
        "per_host_mass": per_host_mass,
        "min_n_bound": min_n_bound,
        "bin_width": bin_width,
        "max_contamination": max_contamination,
    }
    given = {key: value for key, value in given.items() if value is not None}
    chosen = read_values(load_query(_QUERY), given)
    host = rf"M_\mathrm{{{chosen['definition']}}}"
    ax.set(xscale="log", yscale="log")
    ax.set_xlabel(f"$m / {host}$" if chosen["relative"] else f"Bound mass $m$ [{MSUN}]")
    slope = r"\mathrm{d}N / \mathrm{d}\ln m"
    per_mass = rf"${host}^{{-1}}\ {slope}$ [$h\,\mathrm{{M}}_\odot^{{-1}}$]"
    ax.set_ylabel(per_mass if chosen["per_host_mass"] else f"${slope}$ per host")
    is_whole_group = chosen["definition"] == "fof" or radius == float("inf")
    sphere = rf"within ${'' if radius == 1 else f'{radius:g}'}\,R_\mathrm{{{chosen['definition']}}}$"
    ax.set_title(f"Satellites {'in FoF groups' if is_whole_group else sphere}, {source.when(number)}")

    drawn = {}
    for index, name in enumerate(source.finders(finder, number)):
        if len(bins := run_query(source.path, _QUERY, finder=name, **given)):
            drawn[name] = bins
            ax.errorbar(
                bins["mean_mass"],
                bins["f_a"],
                bins["f_a_error"],
                marker="osD^v<"[index % 6],
                ms=4,
                lw=1.2,
                elinewidth=0.7,
                color=FINDER_COLOURS[index % 6],
                label=f"{plain(name)} ({bins['n'].sum():,} satellites)",
            )
    if not drawn:
        return say_empty(ax, "No such satellites")
    if chosen["definition"] == "vir" and radius == 1:
        bins = drawn.get(OURS) or next(iter(drawn.values()))
        ax.plot(bins["mean_mass"], bins["power_law"], "k--", lw=1, label=r"Giocoli et al. (2010), $m^{-0.9}$")
    ax.legend(loc="upper right")
