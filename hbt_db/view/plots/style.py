"""What all figures share."""

from typing import Any

from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "xtick.minor.visible": True,
    "ytick.minor.visible": True,
    "pdf.fonttype": 42,  # journals refuse the default Type 3 fonts
    "ps.fonttype": 42,
}

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "0.55"

MSUN = r"$h^{-1}\,\mathrm{M}_\odot$"
KPC = r"comoving $h^{-1}\,\mathrm{kpc}$"
MPC = r"comoving $h^{-1}\,\mathrm{Mpc}$"


def finder_style(index: int) -> dict[str, Any]:
    return {"color": (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)[index % 6], "marker": "osD^v<"[index % 6]}


def plain(text: str) -> str:
    """A user's label as Matplotlib will show it: not as a formula, nor hidden by a leading underscore."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def plain_log_ticks(axis: Any) -> None:
    """Label a short logarithmic axis 1, 2, 5, 10, where powers of ten would be few or crowded."""
    low, high = sorted(axis.get_view_interval())
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else (1, 1.5, 2, 3, 4, 5, 7)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
