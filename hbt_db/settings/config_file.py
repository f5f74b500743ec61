"""Reads a TOML file of settings, however an editor saved it."""

import tomllib
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from hbt_db.errors import HbtError

MAX_BYTES = 1 << 20
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]


def read_config(path: Path) -> dict[str, Any]:
    """Flat keys. Tables such as [physics] only group them."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise HbtError(f"{path}: {error.strerror}.\nGive the path of a TOML file of settings.") from None
    if len(content) > MAX_BYTES:
        raise HbtError(f"{path}: is over 1 MB, too large for settings.\nGive a TOML file of settings.")
    try:
        document = tomllib.loads(_decode(content))
    except (ValueError, RecursionError) as error:
        cause = "nested too deeply" if isinstance(error, RecursionError) else error
        raise HbtError(
            f"{path}: is not valid TOML: {cause}.\n"
            "Write one setting per line, such as min_bound = 20, with text in single quotes: groups = 'fof'."
        ) from None
    values: dict[str, Any] = {}
    for name, entry in document.items():
        for key, value in entry.items() if isinstance(entry, dict) else [(name, entry)]:
            if key in values:
                raise HbtError(f"{path}: sets {key} twice.\nRemove one of them.")
            values[key] = value
    return values


def _decode(content: bytes) -> str:
    text = str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=1).best())
    # TOML allows neither old line endings, pasted non-breaking spaces nor DOS's end-of-file mark.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
