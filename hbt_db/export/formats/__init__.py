"""One module for each format that other programs read."""

from hbt_db.export.formats.consistent_trees import ConsistentTreesWriter
from hbt_db.export.formats.gadget4 import Gadget4Writer
from hbt_db.export.formats.galacticus import GalacticusWriter
from hbt_db.export.formats.lhalotree import LHaloTreeWriter
from hbt_db.export.formats.lhalotree_hdf5 import LHaloTreeHdf5Writer
from hbt_db.export.formats.shark import SharkWriter
from hbt_db.export.writer import TreeWriter

TREE_WRITERS: dict[str, type[TreeWriter]] = {
    "lhalotree": LHaloTreeWriter,
    "lhalotree-hdf5": LHaloTreeHdf5Writer,
    "gadget4": Gadget4Writer,
    "consistent-trees": ConsistentTreesWriter,
    "galacticus": GalacticusWriter,
    "shark": SharkWriter,
}
