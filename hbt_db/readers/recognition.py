"""Recognises the format of a snapshot file by its content."""

from pathlib import Path

from hbt_db.readers.formats.eagle import EaglePart
from hbt_db.readers.formats.gadget_binary import BinaryPart
from hbt_db.readers.formats.gadget_hdf5 import ArepoPart, Gadget4Part, GadgetPart
from hbt_db.readers.formats.hdf5_part import Hdf5Part
from hbt_db.readers.formats.swift import SwiftPart
from hbt_db.readers.hdf5 import Hdf5File, is_hdf5
from hbt_db.readers.parts import DamagedFile, NotASnapshot, Part


def open_part(path: Path) -> Part:
    if not is_hdf5(path):
        return BinaryPart(path)
    file = Hdf5File(path)
    try:
        return _recognise(file)(file)
    except BaseException:
        file.close()
        raise


def is_snapshot(path: Path) -> bool:
    try:
        open_part(path).close()
    except DamagedFile:
        return False
    return True


def _recognise(file: Hdf5File) -> type[Hdf5Part]:
    if not file.has("Header", "NumPart_ThisFile"):
        raise NotASnapshot(file.path, "it has no Header/NumPart_ThisFile")
    if file.has("Parameters", "SofteningComovingClass0") or file.has("Parameters", "Hubble"):
        return Gadget4Part
    if file.text("Header", "Code") == "SWIFT" or file.text("Code", "Code") == "SWIFT":
        if file.text("Header", "OutputType") == "FOF":
            raise NotASnapshot(file.path, "it is a FoF catalogue")
        return SwiftPart
    if file.has("RuntimePars") or any(file.has(f"PartType{kind}/GroupNumber") for kind in range(6)):
        return EaglePart
    if file.has("Header", "UnitLength_in_cm") or file.has("Parameters", "SofteningComovingType0"):
        return ArepoPart
    return GadgetPart
