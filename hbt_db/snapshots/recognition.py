"""Recognises the format of a snapshot by its content."""

from collections.abc import Sequence
from pathlib import Path

from hbt_db.snapshots.formats.arepo import ArepoPart
from hbt_db.snapshots.formats.eagle import EaglePart
from hbt_db.snapshots.formats.gadget4 import Gadget4Part
from hbt_db.snapshots.formats.gadget_binary import BinaryPart
from hbt_db.snapshots.formats.gadget_hdf5 import GadgetPart
from hbt_db.snapshots.formats.gizmo import GizmoPart
from hbt_db.snapshots.formats.pynbody_bridge import PynbodyPart
from hbt_db.snapshots.formats.swift import SwiftPart
from hbt_db.snapshots.hdf5 import Hdf5File, is_hdf5
from hbt_db.snapshots.parts import DamagedFile, Folder, NotASnapshot, Part
from hbt_db.snapshots.records import BinaryFile

# The first to recognise a file reads it, so the more particular formats come first.
FORMATS: tuple[type[Part], ...] = (
    Gadget4Part,
    SwiftPart,
    EaglePart,
    GizmoPart,
    ArepoPart,
    GadgetPart,
    BinaryPart,
    PynbodyPart,
)


def open_part(path: Path, reader: type[Part] | None = None, formats: Sequence[type[Part]] = FORMATS) -> Part:
    """`reader` spares the recognition, for a file that is known."""
    file = Folder(path) if path.is_dir() else Hdf5File(path) if is_hdf5(path) else BinaryFile(path)
    try:
        reader = reader or next((each for each in formats if each.recognises(file)), None)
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
    return "it is neither HDF5 nor GADGET binary"


def is_snapshot(path: Path) -> bool:
    """Whether it is in a format that needs no bridge, which would take seconds to import."""
    return _reader_of(path, [each for each in FORMATS if each is not PynbodyPart]) is not None


def is_foreign(path: Path) -> bool:
    """Whether it is a snapshot that only pynbody reads."""
    return _reader_of(path, FORMATS) is PynbodyPart


def _reader_of(path: Path, formats: Sequence[type[Part]]) -> type[Part] | None:
    try:
        with open_part(path, formats=formats) as part:
            return type(part)
    except DamagedFile:
        return None
