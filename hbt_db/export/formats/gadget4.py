"""GADGET-4's merger trees, in the types that SAGE reads. Positions are comoving, but radii physical."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hbt_db.export import hdf5
from hbt_db.export.forests import Array, Forests
from hbt_db.export.formats import sage
from hbt_db.export.plan import Part


class Gadget4Writer(sage.PointerWriter):
    tree_type = "gadget4_hdf5"

    def write_part(self, path: Path, part: Part, batches: Iterator[Forests]) -> None:
        with hdf5.new_file(path) as file:
            hdf5.describe(
                file,
                "Header",
                Ntrees_ThisFile=np.uint64(part.forests),
                Ntrees_Total=np.uint64(self.job.summary.forests),
                Nhalos_ThisFile=np.uint64(part.nodes),
                Nhalos_Total=np.uint64(self.job.summary.nodes),
                NumFiles=len(self.job.parts),
                LastSnapShotNr=self.run.last_step,
            )
            hdf5.describe(file, "Parameters", **self.cosmology(), **sage.UNITS)
            file["TreeTimes/Redshift"] = self.run.redshifts
            file["TreeTimes/Time"] = self.run.scale_factors
            table, halos = file.create_group("TreeTable"), file.create_group("TreeHalos")
            for forests in batches:
                index = self.fit_all(
                    {
                        "Length": ("<i4", forests.sizes),
                        "StartOffset": ("<i8", forests.first_node + forests.starts),
                        "TreeID": ("<i8", forests.first_forest + forests.forest[forests.starts]),
                    }
                )
                hdf5.put(table, index, forests.first_forest - part.forests_before, part.forests)
                hdf5.put(halos, self._fields(forests), forests.first_node - part.nodes_before, part.nodes)

    def _fields(self, forests: Forests) -> dict[str, Array]:
        links = "Descendant FirstProgenitor NextProgenitor FirstHaloInFOFgroup NextHaloInFOFgroup"
        main = forests.in_forest(forests.first_progenitor)
        heir = forests.in_forest(np.where(forests.is_main_progenitor, forests.descendant, -1))
        hosted = ~(forests["filled"] & forests.is_central)
        return self.fit_all(
            {
                **sage.pointers(forests, *("Tree" + name for name in links.split())),
                "TreeMainProgenitor": ("<i4", main),
                "TreeProgenitor": ("<i4", main),
                "TreeFirstDescendant": ("<i4", heir),
                "TreeNextDescendant": ("<i4", np.full(len(forests), -1)),
                "TreeID": ("<i8", forests.first_forest + forests.forest),
                "TreeIndex": ("<i4", forests.in_forest(forests.rows)),
                "SnapNum": ("<i4", forests["step"]),
                "GroupNr": ("<i8", np.where(hosted, forests["host_id"], -1)),
                "SubhaloNr": ("<i4", sage.tracks_unless_filled(forests)),
                "SubhaloLen": ("<i4", self.lengths(forests)),
                "SubhaloMass": ("<f4", forests["m_bound"] / sage.MASS_UNIT),
                "Group_M_Crit200": ("<f4", self.m200c(forests)),
                "SubhaloPos": ("<f4", self.single_positions(forests)),
                "SubhaloVel": ("<f4", forests.vector("v")),
                "SubhaloSpin": ("<f4", sage.spins(forests)),
                "SubhaloVelDisp": ("<f4", forests["sigma_v"]),
                "SubhaloVmax": ("<f4", forests["v_max"]),
                "SubhaloVmaxRad": ("<f4", self.physical(forests, "r_max")),
                "SubhaloHalfmassRad": ("<f4", self.physical(forests, "r_half")),
                "SubhaloIDMostbound": ("<u4", self.particle_ids(forests, "SubhaloIDMostbound", "<u4")),
            }
        )
