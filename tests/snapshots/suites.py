"""The example run, rewritten in the conventions of each public suite. Each returns its settings."""

import shutil
import warnings

import h5py
import hdf5plugin
import numpy as np
import pytest

from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.snapshots.model import BOX, H, Output
from tests.snapshots.writers import COSMOLOGY, MPC, MSUN, WRITERS, Style, write_records

NUMBERS = (9, 10)  # near z = 2, where a wrong power of a shows
SOFTENING = 0.00625
KPC = Style(length=1e-3, floats="f8", ids="u8", parts=3)
BARE = {"length_unit": "kpc/h", "mass_unit": "1e10 Msun/h", "velocity_unit": "km/s", "softening": 6.25}


def example_outputs(numbers=NUMBERS):
    run, outputs = open_run(EXAMPLE_RUN), []
    for snapshot in map(run.read, numbers):
        p = snapshot.particles
        positions, velocities, masses = (a.astype("f8") for a in (p.positions, p.velocities, p.masses))
        centres = positions[np.unique(p.groups, return_index=True)[1][1:]]
        columns = (p.ids, positions, velocities, masses, p.types, p.groups, 0 * masses)
        outputs.append(Output(snapshot.epoch.number, snapshot.epoch.scale_factor, *columns, centres))
    return outputs


def snapshot_files(folder, pattern="snap*.hdf5"):
    for path in sorted(folder.rglob(pattern)):
        with h5py.File(path, "r+") as file:
            yield file


def replace_dataset(group, name, values=None, **options):
    old = group.pop(name)
    group.create_dataset(name, data=old[...] if values is None else values, **options).attrs.update(old.attrs)


def add_type(file, kind, count, total=None, mass=0.0, **datasets):
    header = file["Header"].attrs
    total = count * int(np.ravel(header["NumFilesPerSnapshot"])[0]) if total is None else total
    for name, value in (("NumPart_ThisFile", count), ("NumPart_Total", total), ("MassTable", mass)):
        values = np.pad(header[name], (0, max(0, kind + 1 - len(header[name]))))
        values[kind] = value
        header[name] = values
    for name, values in datasets.items():
        file[f"PartType{kind}/{name}"] = values


def strip_to_header(file):
    """As GADGET-3 and the codes descended from it write."""
    file.pop("Parameters", None)
    for name in KPC.units():
        file["Header"].attrs.pop(name, None)
    for group in (file[name] for name in file if name.startswith("PartType")):
        for dataset in group.values():
            dataset.attrs.clear()


def _set_softening(file, prefixes, size):
    for name in file["Parameters"].attrs:
        if name.startswith(prefixes) or name.endswith(prefixes):
            file["Parameters"].attrs[name] = size


def illustris_tng(folder, outputs):
    WRITERS["arepo"](folder / "output", outputs, KPC)
    for file in snapshot_files(folder):
        _set_softening(file, ("SofteningComoving", "SofteningMaxPhys"), SOFTENING * 1e3)
        add_type(file, 3, 50, mass=1e-3, TracerID=np.arange(50), ParentID=np.arange(50))
    return {}


def illustris(folder, outputs):
    illustris_tng(folder, outputs)
    for file in snapshot_files(folder):
        strip_to_header(file)
    for path in folder.rglob("fof_subhalo_tab_*"):
        path.rename(path.with_name(path.name.replace("fof_subhalo_tab", "groups")))
    return BARE


def _without_catalogues(folder, outputs):
    WRITERS["arepo"](folder, [output.shuffled() for output in outputs], KPC)
    for path in folder.glob("groups_*"):
        shutil.rmtree(path)
    for file in snapshot_files(folder):
        strip_to_header(file)


def fire(folder, outputs):
    _without_catalogues(folder / "output", outputs)
    for file in snapshot_files(folder):
        file["PartType1/ParticleChildIDsNumber"] = np.zeros(len(file["PartType1/ParticleIDs"]), "u4")
    return BARE


def gizmo(folder, outputs):
    fire(folder, outputs)
    for file in snapshot_files(folder):
        header = file["Header"].attrs
        header.update(Omega_Matter=header.pop("Omega0"), Omega_Lambda=header.pop("OmegaLambda"))
        header.update(GIZMO_version=2022, ComovingIntegrationOn=1, Omega_Baryon=0.045, Omega_Radiation=0.0)
        header.update(
            UnitLength_In_CGS=MPC / 1e3 / H, UnitMass_In_CGS=1e10 * MSUN / H, UnitVelocity_In_CGS=1e5
        )
        header["Fixed_ForceSoftening_Keplerian_Kernel_Extent"] = [2.8e3 * SOFTENING] * 6
    return {}


def _compress_by_blosc(folder):
    for file in snapshot_files(folder):
        for group in (file[name] for name in file if name.startswith("PartType")):
            for name in list(group):
                replace_dataset(group, name, **hdf5plugin.Blosc(cname="zstd"))


def camels(folder, outputs):
    """Its N-body and Simba runs are not in group order, so their catalogues list the members."""
    WRITERS["arepo-stored-ids"](folder, outputs, Style(length=1e-3, floats="f8"))
    for file in snapshot_files(folder):
        strip_to_header(file)
    _compress_by_blosc(folder)
    for path in folder.glob("*.hdf5"):
        path.rename(
            path.with_name(path.name.replace("fof_subhalo_tab", "groups").replace("snap", "snapshot"))
        )
    return BARE


def quijote(folder, outputs):
    _without_catalogues(folder, outputs)
    rng = np.random.default_rng(0)
    for index, file in enumerate(snapshot_files(folder)):
        neutrinos = {
            "Coordinates": rng.uniform(0, BOX * 1e3, (4000, 3)),
            "Velocities": rng.normal(0, 3e3, (4000, 3)),
        }
        add_type(file, 2, 4000, mass=1e-3, ParticleIDs=10**6 * (index + 1) + np.arange(4000), **neutrinos)
    _compress_by_blosc(folder)
    return BARE


def write_48_bit(group, name, values, order="little"):
    six_bytes = (h5py.h5t.STD_U64LE if order == "little" else h5py.h5t.STD_U64BE).copy()
    six_bytes.set_precision(48)
    six_bytes.set_size(6)
    stored = h5py.h5d.create(group.id, name.encode(), six_bytes, h5py.h5s.create_simple(values.shape))
    stored.write(h5py.h5s.ALL, h5py.h5s.ALL, values.astype("u8"), mtype=h5py.h5t.NATIVE_UINT64)


def millennium_tng(folder, outputs):
    WRITERS["gadget4"](folder, outputs, Style(parts=3, floats="f8"))
    step = BOX / 2**32
    for file in snapshot_files(folder):
        _set_softening(file, ("SofteningComoving", "SofteningMaxPhys"), SOFTENING)
        dark = file["PartType1"]
        positions = dark.pop("Coordinates")
        dark["IntCoordinates"] = (positions[...] / step).astype("u4")
        dark["IntCoordinates"].attrs.update(dict(positions.attrs) | {"to_cgs": MPC * step})
        write_48_bit(dark, "ParticleIDs", dark.pop("ParticleIDs")[...])
    return {}


def flamingo(folder, outputs):
    """Only links to the virtual files lie in the folder, and the neutrinos are thinned."""
    store = folder / "store"
    WRITERS["swift"](store, outputs, Style(parts=3, floats="f8"))
    for file in snapshot_files(store, "run_*.hdf5"):
        _set_softening(file, ("_softening",), SOFTENING / H)
        file["Header"].attrs.update(OutputType="SubSampled", SubSampleFractions=[1, 1, 1, 1, 1, 1, 0.1])
        add_type(file, 6, 10, Coordinates=np.ones((10, 3)))
    for output in outputs:
        name = f"{output.number:04}"
        link = folder / f"snapshots/flamingo_{name}/flamingo_{name}.hdf5"
        link.parent.mkdir(parents=True)
        link.symlink_to(store / f"run_{name}/run_{name}.hdf5")
    return {}


def tipsy(folder, outputs):
    """Written by pynbody, in the units of PKDGRAV and ChaNGa: G, the box and the critical density are 1."""
    pynbody = pytest.importorskip("pynbody")
    length_unit = BOX / H  # Mpc
    mass_unit = 2.775366e11 * H**2 * length_unit**3
    speed_unit = 100 * BOX / (8 * np.pi / 3) ** 0.5
    parameters = {
        "dKpcUnit": 1e3 * length_unit,
        "dMsolUnit": mass_unit,
        "bComove": 1,
        "bPeriodic": 1,
        "dHubble0": (8 * np.pi / 3) ** 0.5,
    }
    parameters |= {"dOmega0": COSMOLOGY["Omega0"], "dLambda": COSMOLOGY["OmegaLambda"]}
    folder.mkdir(exist_ok=True)
    (folder / "run.param").write_text("".join(f"{name} = {value}\n" for name, value in parameters.items()))
    for output in outputs:
        snapshot = pynbody.new(dm=len(output.ids))
        snapshot["pos"] = (output.positions / BOX + 0.5) % 1 - 0.5
        snapshot["vel"] = output.velocities / output.a / speed_unit
        snapshot["mass"] = output.masses / H / mass_unit
        snapshot["eps"] = np.full(len(output.ids), 1.4 * SOFTENING / BOX)
        snapshot["iord"] = output.ids.astype("i4")
        snapshot.properties["a"] = output.a
        with warnings.catch_warnings(action="ignore"):
            path = str(folder / f"run.{output.number:06}")
            snapshot.write(fmt=pynbody.snapshot.tipsy.TipsySnap, filename=path, cosmological=True)
    return {}


def ramses(folder, outputs):
    """Particle files of dark matter alone, in units that change with the scale factor."""
    for output in outputs:
        tag = f"{output.number:05}"
        path = folder / f"output_{tag}"
        path.mkdir(parents=True)
        a, n = output.a, len(output.ids)
        length = a * BOX / H * MPC
        time = a**2 * MPC / (1e7 * H)
        density = 0.3 * 1.87834e-29 * H**2 / a**3
        info = {
            "boxlen": 1,
            "time": -1,
            "aexp": a,
            "H0": 100 * H,
            "omega_m": 0.3,
            "omega_l": 0.7,
            "omega_k": 0,
        }
        info |= {"unit_l": length, "unit_d": density, "unit_t": time}
        lines = ["ncpu = 1", "ndim = 3", *(f"{name} = {value:.15e}" for name, value in info.items())]
        (path / f"info_{tag}.txt").write_text("\n".join(lines))
        (path / "namelist.txt").write_text("cosmo=.true.")
        arrays = {f"position_{axis}": output.positions[:, k] / BOX for k, axis in enumerate("xyz")}
        arrays |= {
            f"velocity_{axis}": output.velocities[:, k] * 1e5 * time / length for k, axis in enumerate("xyz")
        }
        arrays |= {"mass": np.full(n, 1 / n), "identity": output.ids.astype("i4"), "family": np.ones(n, "i1")}
        described = (
            f"{k}, {name}, {values.dtype.char}" for k, (name, values) in enumerate(arrays.items(), 1)
        )
        (path / "part_file_descriptor.txt").write_text("\n".join(described))
        header = [*np.int32([1, 3, n]), np.zeros(4, "i4"), np.int32(0), *np.zeros(2), np.int32(0)]
        blocks = [("", values.tobytes()) for values in [*header, *arrays.values()]]
        write_records(path / f"part_{tag}.out00001", blocks, "<", labelled=False)
    return {"softening": SOFTENING / BOX}


SUITES = (illustris_tng, illustris, gizmo, fire, camels, quijote, millennium_tng, flamingo, tipsy, ramses)
