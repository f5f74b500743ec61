"""Words of a command line: KEY=VALUE pairs, and names that may be misspelt."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from hbt_db.errors import HbtError

Assignments = Mapping[str, Any] | Iterable[str] | None  # a dict, or texts like "box_size=62.5"


def split_assignments(given: Assignments, *, last_wins: bool = False) -> dict[str, Any]:
    """KEY=VALUE words as a mapping. A repeated key is refused unless the `last_wins`."""
    if isinstance(given, Mapping):
        return dict(given)
    pairs = {}
    for word in [given] if isinstance(given, str) else given or ():
        key, equals, value = word.partition("=")
        if not equals:
            raise HbtError(f"{word!r} gives no value.\nWrite KEY=VALUE, with no spaces.")
        if key in pairs and not last_wins:
            raise HbtError(f"{word}: {key} is given twice.\nWrite each once, as KEY=VALUE.")
        pairs[key] = value
    return pairs


def did_you_mean(wrong: object, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> str:
    """A sentence that starts with a space, or nothing if no name or alias is close."""
    known = {**(aliases or {}), **{name.lower(): name for name in names}}
    nearest = get_close_matches(str(wrong).lower(), known, n=1)
    return f" Did you mean {known[nearest[0]]}?" if nearest else ""
