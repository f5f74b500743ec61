"""Recognises the format of a snapshot by its content."""

from contextlib import closing
from pathlib import Path

from hbt_db.snapshots.formats.arepo import ArepoPart
from hbt_db.snapshots.formats.eagle import EaglePart
from hbt_db.snapshots.formats.gadget4 import Gadget4Part
from hbt_db.snapshots.formats.gadget_binary import BinaryPart
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetPart
from hbt_db.snapshots.formats.gizmo import GizmoPart
from hbt_db.snapshots.formats.ramses import RamsesPart
from hbt_db.snapshots.formats.swift import SwiftPart
from hbt_db.snapshots.formats.tipsy import NchiladaPart, TipsyPart
from hbt_db.snapshots.hdf5 import Hdf5File, is_hdf5
from hbt_db.snapshots.parts import DamagedFile, Folder, NotASnapshot, Part
from hbt_db.snapshots.records import BinaryFile

_FOREIGN = (RamsesPart, TipsyPart, NchiladaPart)
# The first to recognise a file reads it, so the more particular formats come first.
FORMATS: tuple[type[Part], ...] = (
    Gadget4Part,
    SwiftPart,
    EaglePart,
    GizmoPart,
    ArepoPart,
    GadgetPart,
    BinaryPart,
    *_FOREIGN,
)


def _open(path: Path) -> Folder | Hdf5File | BinaryFile:
    return Folder(path) if path.is_dir() else Hdf5File(path) if is_hdf5(path) else BinaryFile(path)


def open_part(path: Path, reader: type[Part] | None = None) -> Part:
    """`reader` spares the recognition, for a file that is known."""
    file = _open(path)
    try:
        reader = reader or next((each for each in FORMATS if each.recognises(file)), None)
        if reader is None:
            raise NotASnapshot(path, _why_not(file))
        return reader(file)
    except BaseException:
        file.close()
        raise


def _why_not(file: Folder | Hdf5File | BinaryFile) -> str:
    if isinstance(file, Hdf5File):
        return "it has no Header/NumPart_ThisFile"
    if isinstance(file, BinaryFile) and not file.size:
        return "it is empty"
    return "it is not HDF5, GADGET binary, Tipsy, NChilada or RAMSES"


def is_snapshot(path: Path) -> bool:
    """Whether it is one, be it whole or not."""
    return _reader_of(path) is not None


def is_foreign(path: Path) -> bool:
    """Whether it is a snapshot of a code that does not name its files as GADGET does."""
    return _reader_of(path) in _FOREIGN


def _reader_of(path: Path) -> type[Part] | None:
    try:
        with closing(_open(path)) as file:
            return next((each for each in FORMATS if each.recognises(file)), None)
    except DamagedFile:
        return None
