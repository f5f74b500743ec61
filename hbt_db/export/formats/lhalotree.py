"""The three formats whose links are rows within a forest. SAGE must see the same numbers in each.

They are the Millennium Simulation's binary LHaloTree, IllustrisTNG's HDF5 form of it, and GADGET-4's trees.
"""

import h5py
import numpy as np

from hbt_db.export import hdf5
from hbt_db.export.forests import Array, Forests
from hbt_db.export.formats import sage
from hbt_db.export.formats.sage import MASS_UNIT
from hbt_db.export.trees import Fields, Trees

_KPC_PER_MPC = 1000.0
_MORE_FILES = "Use more --files"
_IN_GADGET4 = {
    **{name: f"Tree{name}" for name in ("Descendant", "FirstProgenitor", "NextProgenitor")},
    **{name: name for name in ("SnapNum", "SubhaloLen", "Group_M_Crit200", "SubhaloPos", "SubhaloVel")},
    **{name: name for name in ("SubhaloSpin", "SubhaloVelDisp")},
    "FirstHaloInFOFGroup": "TreeFirstHaloInFOFgroup",
    "NextHaloInFOFGroup": "TreeNextHaloInFOFgroup",
    "SubhaloNumber": "SubhaloNr",
    "SubhaloVMax": "SubhaloVmax",
    "SubhaloIDMostBound": "SubhaloIDMostbound",
}


def _begin(trees: Trees, tree_type: str) -> dict[str, object]:
    """Write SAGE's parameters, and return the cosmology in GADGET's words."""
    run = trees.run
    if not run.equal_masses:
        trees.job.summary.notes.append(
            "Particle masses differ, so each particle count is the bound mass "
            f"over {run.particle_mass:.6g} Msun/h: SAGE derives masses from counts."
        )
    sage.write_parameters(trees, tree_type)
    trees.note_rounding()
    return {
        "BoxSize": run.box_size,
        "Omega0": run.omega_m,
        "OmegaLambda": run.omega_lambda,
        "HubbleParam": run.hubble_param,
    }


def _fields(trees: Trees, forests: Forests, id_type: str) -> Fields:
    """Under the names of the HDF5 form, in the order and the units of the binary one."""
    job, run = trees.job, trees.run
    counts = forests["n_bound"] if run.equal_masses else np.rint(forests["m_bound"] / run.particle_mass)
    ids = forests["track_id" if job.options.track_ids else "most_bound_id"]
    remedy = "Add --track-ids to write track numbers there, or use lhalotree-hdf5, which has 64 bits"
    job.summary.changes["unknown_masses"] += forests.count_unknown("m200c")
    # Spins are rounded as SAGE rounds those it reads in kpc/h; its galaxies feel the last bit.
    spins = forests.vector("j") * np.float32(_KPC_PER_MPC) * np.float32(1 / _KPC_PER_MPC)
    return {
        "Descendant": ("<i4", forests.in_forest(forests.descendant)),
        "FirstProgenitor": ("<i4", forests.in_forest(forests.first_progenitor)),
        "NextProgenitor": ("<i4", forests.in_forest(forests.next_progenitor)),
        "FirstHaloInFOFGroup": ("<i4", forests.in_forest(forests.central)),
        "NextHaloInFOFGroup": ("<i4", forests.in_forest(forests.next_in_group)),
        "SubhaloLen": ("<i4", counts.clip(min=1)),
        "Group_M_Mean200": ("<f4", _host_masses(forests, "m200m")),
        "Group_M_Crit200": ("<f4", _host_masses(forests, "m200c")),
        "Group_M_TopHat200": ("<f4", _host_masses(forests, "m_vir")),
        "SubhaloPos": ("<f4", trees.single_positions(forests)),
        "SubhaloVel": ("<f4", forests.vector("v")),
        "SubhaloVelDisp": ("<f4", forests["sigma_v"]),
        "SubhaloVMax": ("<f4", forests["v_max"]),
        "SubhaloSpin": ("<f4", spins),
        "SubhaloIDMostBound": (id_type, trees.fit("the most bound particle's ID", id_type, ids, remedy)),
        "SnapNum": ("<i4", forests["step"]),
        "FileNr": ("<i4", np.full(len(forests), forests.part.file)),
        "SubhaloNumber": ("<i4", np.where(forests["filled"], -1, forests["track_id"])),
    }


def _host_masses(forests: Forests, name: str) -> Array:
    """An overdensity mass; 0 for satellites. A central without one gets its bound mass.

    No special value would suit both models: SAGE forms no stars at 0, and L-Galaxies takes -1 literally.
    """
    masses = forests.host_value(name)
    return np.where(np.isnan(masses), forests["m_bound"] * forests.is_central, masses) / MASS_UNIT


def write_binary(trees: Trees) -> None:
    """Its half-mass radius is physical."""
    for_ytree = _begin(trees, "lhalo_binary") | {"PeriodicBoundariesOn": 1, "ComovingIntegrationOn": 1}
    trees.write_lines("simulation.param", sage.name_value_lines({**for_ytree, **sage.UNITS}))
    for part, batches in trees.read():
        with (trees.job.draft / f"trees.{part.file}").open("wb") as file:
            file.write(trees.fit("a file's node count", "<i4", [part.forests, part.nodes], _MORE_FILES).data)
            next_size = file.tell()
            next_record = next_size + 4 * part.forests
            for forests in batches:
                radii = forests["r_half"] * trees.run.scale_factors[forests["step"]]
                fields = trees.fit_all(_fields(trees, forests, "<i8") | {"SubHalfMass": ("<f4", radii)})
                kinds = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
                file.seek(next_size)
                next_size += file.write(forests.sizes.astype("<i4").data)
                file.seek(next_record)
                next_record += file.write(np.rec.fromarrays(list(fields.values()), np.dtype(kinds)).data)


def write_hdf5(trees: Trees) -> None:
    """A group for each forest, and lengths in kpc/h."""
    run, cosmology, counts = trees.run, _begin(trees, "lhalo_hdf5"), trees.nodes_by_step()
    for part, batches in trees.read():
        with hdf5.new_file(trees.job.draft, part.file) as file:
            header = hdf5.describe(
                file,
                "Header",
                NtreesPerFile=part.forests,
                NhalosPerFile=trees.fit("NhalosPerFile", "<i4", part.nodes, _MORE_FILES),
                NumberOfOutputFiles=len(trees.parts),
                FirstSnapshotNr=0,
                LastSnapshotNr=run.last_step,
                SnapSkipFac=1,
                ParticleMass=run.particle_mass / MASS_UNIT,
                **cosmology | {"BoxSize": run.box_size * _KPC_PER_MPC},
            )
            header["Redshifts"] = run.redshifts
            header["TotNsubhalos"] = trees.fit("TotNsubhalos", "<i4", counts)
            for forests in batches:
                hdf5.put(
                    header, {"TreeNHalos": forests.sizes.astype("<i4")}, forests.first_forest, part.forests
                )
                fields = _fields(trees, forests, "<u8") | {
                    "SubhaloMass": ("<f4", forests["m_bound"] / MASS_UNIT),
                    "SubhaloPos": ("<f4", trees.single_positions(forests, _KPC_PER_MPC)),
                    "SubhaloSpin": ("<f4", forests.vector("j") * np.float32(_KPC_PER_MPC)),
                }
                _write_groups(file, forests, trees.fit_all(fields))


def _write_groups(file: h5py.File, forests: Forests, fields: dict[str, Array]) -> None:
    """Nearly all the time goes into making small datasets, so this uses h5py's low-level calls."""
    untimed = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    untimed.set_obj_track_times(False)
    typed = [(name.encode(), h5py.h5t.py_create(values.dtype), values) for name, values in fields.items()]
    for number, (start, size) in enumerate(zip(forests.starts, forests.sizes, strict=True)):
        group = h5py.h5g.create(file.id, b"Tree%d" % (forests.first_forest + number))
        spaces = {1: h5py.h5s.create_simple((size,)), 2: h5py.h5s.create_simple((size, 3))}
        for name, kind, values in typed:
            dataset = h5py.h5d.create(group, name, kind, spaces[values.ndim], untimed)
            dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, values[start : start + size], kind)


def write_gadget4(trees: Trees) -> None:
    """In the types that SAGE reads. Positions are comoving, but radii physical."""
    run, summary, cosmology = trees.run, trees.job.summary, _begin(trees, "gadget4_hdf5")
    for part, batches in trees.read():
        with hdf5.new_file(trees.job.draft, part.file) as file:
            hdf5.describe(
                file,
                "Header",
                Ntrees_ThisFile=np.uint64(part.forests),
                Ntrees_Total=np.uint64(summary.forests),
                Nhalos_ThisFile=np.uint64(part.nodes),
                Nhalos_Total=np.uint64(summary.nodes),
                NumFiles=len(trees.parts),
                LastSnapShotNr=run.last_step,
            )
            hdf5.describe(file, "Parameters", **cosmology, **sage.UNITS)
            file["TreeTimes/Redshift"] = run.redshifts
            file["TreeTimes/Time"] = run.scale_factors
            table, halos = file.create_group("TreeTable"), file.create_group("TreeHalos")
            for forests in batches:
                index = {
                    "Length": trees.fit("Length", "<i4", forests.sizes),
                    "StartOffset": forests.span.nodes_before + forests.starts,
                    "TreeID": forests.span.forests_before + forests.forest[forests.starts],
                }
                hdf5.put(table, index, forests.first_forest, part.forests)
                hdf5.put(halos, _gadget4_fields(trees, forests), forests.first_node, part.nodes)


def _gadget4_fields(trees: Trees, forests: Forests) -> dict[str, Array]:
    shared, scale_factors = _fields(trees, forests, "<u4"), trees.run.scale_factors[forests["step"]]
    heir = np.where(forests.is_main_progenitor, forests.descendant, -1)
    return trees.fit_all(
        {
            **{name: shared[other] for other, name in _IN_GADGET4.items()},
            "TreeMainProgenitor": shared["FirstProgenitor"],
            "TreeProgenitor": shared["FirstProgenitor"],
            "TreeFirstDescendant": ("<i4", forests.in_forest(heir)),
            "TreeNextDescendant": ("<i4", np.full(len(forests), -1)),
            "TreeID": ("<i8", forests.span.forests_before + forests.forest),
            "TreeIndex": ("<i4", forests.in_forest(forests.rows)),
            "GroupNr": ("<i8", np.where(forests["filled"] & forests.is_central, -1, forests["host_id"])),
            "SubhaloMass": ("<f4", forests["m_bound"] / MASS_UNIT),
            "SubhaloVmaxRad": ("<f4", forests["r_max"] * scale_factors),
            "SubhaloHalfmassRad": ("<f4", forests["r_half"] * scale_factors),
        }
    )
