"""Output files that appear only when they are whole, so that a failed write keeps the old one."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

DRAFT = ".hbt-db-draft"


@contextmanager
def replacing(output: Path | None) -> Iterator[Path]:
    """A file to write in the block. It then replaces `output`, or is fed to a pipe or to standard output."""
    if output is None or (output.exists() and not output.is_file()):
        with tempfile.TemporaryDirectory() as folder:
            yield (draft := Path(folder, DRAFT))
            with draft.open("rb") as content, output.open("wb") if output else nullcontext() as pipe:
                shutil.copyfileobj(content, pipe or sys.stdout.buffer)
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
