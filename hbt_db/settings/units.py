"""Units as people write them: "kpc/h", "1e10 Msun/h", "km/s"."""

import math
import re
from typing import NamedTuple

from hbt_db.errors import HbtError

_SIZES = {
    "length": {"pc": 1e-6, "kpc": 1e-3, "ckpc": 1e-3, "Mpc": 1.0, "cMpc": 1.0, "Gpc": 1e3},
    "mass": {"Msun": 1.0, "Msol": 1.0},
    "velocity": {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5},
}
EXAMPLES = {"length": "kpc/h, Mpc/h, kpc or Mpc", "mass": "1e10 Msun/h or Msun", "velocity": "km/s"}
_PATTERN = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\*?([a-z]+(?:/s)?)(/h)?")


class Unit(NamedTuple):
    size: float  # in Mpc, Msun or km/s
    per_h: bool

    def describe(self, quantity: str) -> str:
        sizes = _SIZES[quantity]
        name = next((name for name, size in sizes.items() if size == self.size), None)
        base = next(name for name, size in sizes.items() if size == 1)
        return (name or f"{self.size:g} {base}") + "/h" * self.per_h


def rounded_unit(size: float) -> float:
    """Codes differ in the fourth digit of the solar mass and the parsec, but mean the same."""
    power = float(f"1e{round(math.log10(size))}") if 0 < size < math.inf else math.nan
    return power if abs(size / power - 1) < 1e-3 else size


def parse_unit(quantity: str, text: str) -> Unit:
    """A bare number is refused: it would not say whether it is in cm or Mpc, with or without h."""
    match = _PATTERN.fullmatch("".join(text.lower().split()).replace("10^", "1e"))
    sizes = {name.lower(): size for name, size in _SIZES[quantity].items()}
    if match and match[2] in sizes and not (match[3] and quantity == "velocity"):
        size = float(match[1] or 1) * sizes[match[2]]
        if 0 < size < math.inf:
            return Unit(size, bool(match[3]))
    raise HbtError(
        f"{quantity}_unit: {text!r} is not a {quantity} unit.\nWrite it like {EXAMPLES[quantity]}."
    )
