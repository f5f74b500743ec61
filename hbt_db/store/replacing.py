"""Output files that appear only when they are whole, so that a failed write keeps the old one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

DRAFT = ".hbt-db-draft"


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """A file to write in the block, which then replaces `output`, or is fed to that pipe or device."""
    if output.exists() and not output.is_file():
        with tempfile.TemporaryDirectory() as folder:
            yield (draft := Path(folder, DRAFT))
            with draft.open("rb") as content, output.open("wb") as sink:
                shutil.copyfileobj(content, sink)
        return
    target = Path(os.path.realpath(output))
    draft = target.with_name(f"{DRAFT}-{os.urandom(4).hex()}")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
