"""Writing a page or a picture."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.store.drafting import replacing


def save_file(output: Path, endings: Sequence[str], content: Callable[[], bytes]) -> None:
    """Any other ending is refused, so that a slip cannot replace a catalogue."""
    if output.suffix.lower() not in endings:
        raise HbtError(f"{output}: not a name for this kind of file.\nEnd it with {' or '.join(endings)}.")
    made = content()
    with replacing(output) as draft:
        draft.write_bytes(made)
