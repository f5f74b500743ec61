"""LHaloTree binary, the Millennium Simulation's format. Its half-mass radius is physical."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hbt_db.export.forests import Array, Forests
from hbt_db.export.formats import sage
from hbt_db.export.plan import Part
from hbt_db.export.writer import TREE_NAME


class LHaloTreeWriter(sage.PointerWriter):
    pattern = TREE_NAME + ".{}"
    tree_type = "lhalo_binary"

    def companions(self) -> dict[str, str]:
        for_ytree = {**self.cosmology(), "PeriodicBoundariesOn": 1, "ComovingIntegrationOn": 1, **sage.UNITS}
        return {**super().companions(), "simulation.param": sage.name_value_lines({**for_ytree})}

    def write_part(self, path: Path, part: Part, batches: Iterator[Forests]) -> None:
        counts = np.array([part.forests, part.nodes])
        with path.open("wb") as file:
            file.write(self.fit("a file's node count", counts, "<i4", "Use more --files.").data)
            next_size = file.tell()
            next_record = next_size + 4 * part.forests
            for forests in batches:
                file.seek(next_size)
                next_size += file.write(forests.sizes.astype("<i4").data)
                file.seek(next_record)
                next_record += file.write(self._records(forests, part).data)

    def _records(self, forests: Forests, part: Part) -> Array:
        links = "Descendant FirstProgenitor NextProgenitor FirstHaloInFOFgroup NextHaloInFOFgroup"
        fields = self.fit_all(
            {
                **sage.pointers(forests, *links.split()),
                "Len": ("<i4", self.lengths(forests)),
                "M_Mean200": ("<f4", sage.host_masses(forests, "m200m")),
                "Mvir": ("<f4", self.m200c(forests)),
                "M_TopHat": ("<f4", sage.host_masses(forests, "m_vir")),
                "Pos": ("<f4", self.single_positions(forests)),
                "Vel": ("<f4", forests.vector("v")),
                "VelDisp": ("<f4", forests["sigma_v"]),
                "Vmax": ("<f4", forests["v_max"]),
                "Spin": ("<f4", sage.spins(forests)),
                "MostBoundID": ("<i8", self.particle_ids(forests, "MostBoundID", "<i8")),
                "SnapNum": ("<i4", forests["step"]),
                "FileNr": ("<i4", np.full(len(forests), part.number)),
                "SubhaloIndex": ("<i4", sage.tracks_unless_filled(forests)),
                "SubHalfMass": ("<f4", self.physical(forests, "r_half")),
            }
        )
        records = np.empty(len(forests), [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
        for name, values in fields.items():
            records[name] = values
        return records
