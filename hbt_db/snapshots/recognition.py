"""Recognises the format of a snapshot by its content."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from hbt_db.snapshots.formats.gadget_binary import BinaryPart
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetPart
from hbt_db.snapshots.formats.ramses import RamsesPart
from hbt_db.snapshots.formats.swift import SwiftPart
from hbt_db.snapshots.formats.tipsy import NchiladaPart, TipsyPart
from hbt_db.snapshots.hdf5 import Hdf5File, is_hdf5
from hbt_db.snapshots.parts import DamagedFile, Part, not_a_snapshot
from hbt_db.snapshots.records import BinaryFile

FOREIGN = (RamsesPart, TipsyPart, NchiladaPart)  # these codes do not name their files as GADGET does
# The first to recognise a file reads it, so the more particular formats come first.
FORMATS = (SwiftPart, GadgetPart, BinaryPart, *FOREIGN)


def _open(path: Path) -> AbstractContextManager[object]:
    return nullcontext(path) if path.is_dir() else Hdf5File(path) if is_hdf5(path) else BinaryFile(path)


@contextmanager
def open_part(path: Path, reader: type[Part] | None = None) -> Iterator[Part]:
    """`reader` spares the recognition, for a file that is known."""
    with _open(path) as file:
        reader = reader or next((each for each in FORMATS if each.recognises(file)), None)
        if reader is None:
            raise not_a_snapshot(path, "it has no header of GADGET's kind, Tipsy, NChilada or RAMSES")
        yield reader(path, file)


def is_snapshot(path: Path, formats: tuple[type[Part], ...]) -> bool:
    """Whether it is in one of these formats, be it whole or not."""
    try:
        with _open(path) as file:
            return next((each for each in FORMATS if each.recognises(file)), None) in formats
    except DamagedFile:
        return False
