"""LHaloTree HDF5, as IllustrisTNG has it: a group for each forest, and lengths in kpc/h."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from hbt_db.export import hdf5
from hbt_db.export.forests import Array, Forests
from hbt_db.export.formats import sage
from hbt_db.export.plan import Part


class LHaloTreeHdf5Writer(sage.PointerWriter):
    tree_type = "lhalo_hdf5"

    def write_part(self, path: Path, part: Part, batches: Iterator[Forests]) -> None:
        run = self.run
        with hdf5.new_file(path) as file:
            header = hdf5.describe(
                file,
                "Header",
                NtreesPerFile=part.forests,
                NhalosPerFile=self.fit("NhalosPerFile", part.nodes, "<i4", "Use more --files."),
                NumberOfOutputFiles=len(self.job.parts),
                FirstSnapshotNr=0,
                LastSnapshotNr=run.last_step,
                SnapSkipFac=1,
                ParticleMass=run.particle_mass / sage.MASS_UNIT,
                **self.cosmology() | {"BoxSize": run.box_size * sage.KPC_PER_MPC},
            )
            header["Redshifts"] = run.redshifts
            header["TotNsubhalos"] = self.fit("TotNsubhalos", self.job.nodes_by_step, "<i4")
            for forests in batches:
                first = forests.first_forest - part.forests_before
                hdf5.put(header, {"TreeNHalos": forests.sizes.astype("<i4")}, first, part.forests)
                _write_groups(file, first, forests, self._fields(forests, part))

    def _fields(self, forests: Forests, part: Part) -> dict[str, Array]:
        links = "Descendant FirstProgenitor NextProgenitor FirstHaloInFOFGroup NextHaloInFOFGroup"
        return self.fit_all(
            {
                **sage.pointers(forests, *links.split()),
                "SubhaloLen": ("<i4", self.lengths(forests)),
                "SnapNum": ("<i4", forests["step"]),
                "FileNr": ("<i4", np.full(len(forests), part.number)),
                "SubhaloNumber": ("<i4", sage.tracks_unless_filled(forests)),
                "Group_M_Mean200": ("<f4", sage.host_masses(forests, "m200m")),
                "Group_M_Crit200": ("<f4", self.m200c(forests)),
                "Group_M_TopHat200": ("<f4", sage.host_masses(forests, "m_vir")),
                "SubhaloMass": ("<f4", forests["m_bound"] / sage.MASS_UNIT),
                "SubhaloVelDisp": ("<f4", forests["sigma_v"]),
                "SubhaloVMax": ("<f4", forests["v_max"]),
                "SubhaloPos": ("<f4", self.single_positions(forests, sage.KPC_PER_MPC)),
                "SubhaloVel": ("<f4", forests.vector("v")),
                "SubhaloSpin": ("<f4", sage.spins_in_kpc(forests)),
                "SubhaloIDMostBound": ("<u8", self.particle_ids(forests, "SubhaloIDMostBound", "<u8")),
            }
        )


def _write_groups(file: h5py.File, first: int, forests: Forests, fields: dict[str, Array]) -> None:
    """Nearly all the time goes into making small datasets, so this uses h5py's low-level calls."""
    untimed = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    untimed.set_obj_track_times(False)
    typed = [(name.encode(), h5py.h5t.py_create(values.dtype), values) for name, values in fields.items()]
    for number, (start, size) in enumerate(zip(forests.starts, forests.sizes, strict=True), first):
        group = h5py.h5g.create(file.id, b"Tree%d" % number)
        spaces = {1: h5py.h5s.create_simple((size,)), 2: h5py.h5s.create_simple((size, 3))}
        for name, kind, values in typed:
            dataset = h5py.h5d.create(group, name, kind, spaces[values.ndim], untimed)
            dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, values[start : start + size], kind)
