"""Writing a page or a picture."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.store.replacing import replacing


def save_file(output: Path, endings: Sequence[str], content: Callable[[], bytes]) -> None:
    """Any other ending is refused, so that a slip cannot replace a catalogue."""
    if output.suffix.lower() not in endings:
        raise HbtError(f"{output}: not a name for this kind of file.\nEnd it with {' or '.join(endings)}.")
    made = content()
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with replacing(output) as draft:
            draft.write_bytes(made)
    except OSError as error:
        raise HbtError(f"{output}: cannot be written ({error.strerror}).\nWrite it elsewhere.") from None
