"""Further fields, in each code's own names and units, and the types that rows really have."""

import operator
import struct

import h5py
import numpy as np
import pytest
from scipy.integrate import quad

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.snapshots.formats.gadget_binary import BinaryPart
from tests.snapshots.model import H, make_output
from tests.snapshots.saved import Saved, save
from tests.snapshots.suites import add_type, example_outputs, gizmo, snapshot_files
from tests.snapshots.writers import write_records

CANONICAL = ["sfr", "metallicity", "formation_time", "initial_mass", "black_hole_mass"]
YEARS_PER_MPC_PER_KMS = 9.77792e11
# The stored names of CANONICAL, for a gas cell that forms 2 Msun/yr and masses of 1e8 and 1e7 Msun/h.
GADGET_VALUES = (2.0, 0.02, 0.25, 1e-2, 1e-3)
STORED = {
    "arepo": (
        ("StarFormationRate", "GFM_Metallicity", "GFM_StellarFormationTime", "GFM_InitialMass", "BH_Mass"),
        GADGET_VALUES,
    ),
    "gadget2-hdf5": (
        ("StarFormationRate", "Metallicity", "StellarFormationTime", "InitialMass", "BH_Mass"),
        (2.0, [0.02, 0.25, 0.001], 0.25, 1e-2, 1e-3),
    ),
    "swift": (
        ("StarFormationRates", "MetalMassFractions", "BirthScaleFactors", "InitialMasses", "SubgridMasses"),
        (2 * YEARS_PER_MPC_PER_KMS / 1e10, 0.02, 0.25, 1e-2 / H, 1e-3 / H),
    ),
}


def age(a):
    return 977.792 / 70 * quad(lambda x: (0.3 / x + 0.7 * x**2) ** -0.5, 0, a)[0]


def with_black_holes():
    output = make_output(1, 0.5)
    output.types[-3:] = 5
    return output


@pytest.mark.parametrize("code", STORED)
def test_canonical_fields_have_one_unit_whatever_the_code(tmp_path, code):
    saved = save(tmp_path, code, [with_black_holes()])
    with h5py.File(saved.files(1)[0], "r+") as file:
        for name, value, kinds in zip(*STORED[code], ([0], [0, 4], [4], [4], [5]), strict=True):
            for group in (file[f"PartType{kind}"] for kind in kinds):
                group[name] = np.array([value] * len(group["ParticleIDs"]), "f4")
    run = saved.open()
    assert set(run.field_names(1)[:6]) == {*CANONICAL, "temperature"} and run.simulation.boundary_types == (
        2,
    )
    particles = run.read(1, fields=CANONICAL, velocities=False).particles
    expected = zip(CANONICAL, (2, 0.02, age(0.25), 1e8, 1e7), ([0], [0, 4], [4], [4], [5]), strict=True)
    for name, value, kinds in expected:
        truth = np.where(np.isin(particles.types, kinds), value, np.nan)
        np.testing.assert_allclose(particles.fields[name], truth, rtol=1e-4, err_msg=name)


def test_stored_fields_follow_the_rows_of_any_slice(tmp_path):
    output = make_output(1, 0.5)
    run = save(tmp_path, outputs=[output], parts=4, empty_parts=(0,)).open()
    with Team(3) as team:
        pieces = [
            run.read(1, k, 5, fields=["InternalEnergy", "ParticleIDs"], team=team).particles for k in range(5)
        ]
    energies = np.concatenate([piece.fields["InternalEnergy"] for piece in pieces])
    np.testing.assert_allclose(energies, np.where(output.types == 0, output.energies, np.nan), rtol=1e-6)
    for piece in pieces:
        np.testing.assert_array_equal(piece.fields["ParticleIDs"], piece.ids)
    with pytest.raises(HbtError, match=r"(?s)no field 'sfr'.*Coordinates, InternalEnergy"):
        run.read(1, fields=["sfr"])


def test_labelled_binary_blocks_are_fields(tmp_path):
    output = make_output(1, 0.5)
    saved = save(tmp_path, "gadget4-format2-little", [output])
    metals = np.linspace(0, 0.02, np.isin(output.types, (0, 4)).sum(), dtype="<f4")
    write_records(tmp_path / "extra", [("Z", metals.tobytes())], "<", labelled=True)
    with saved.files(1)[0].open("ab") as file:
        file.write((tmp_path / "extra").read_bytes())
    found = saved.open().read(1, fields=["metallicity"]).particles.fields["metallicity"]
    np.testing.assert_array_equal(found[np.isin(output.types, (0, 4))], metals)


@pytest.mark.parametrize("labelled", [False, True])
def test_gizmos_binary_blocks(tmp_path, labelled):
    output = with_black_holes()
    output.ids[:2] = output.ids[0]  # a split particle
    children = (np.arange(len(output.ids)) == 1).astype("u4")
    arrays = {"POS": output.positions, "VEL": output.velocities / 0.5**0.5, "ID": output.ids.astype("u4")}
    arrays |= {
        "IDch": children,
        "IDgn": children,
        "MASS": output.masses / 1e10,
        "U": output.energies[output.types == 0],
    }
    arrays["AGE"] = np.full(np.isin(output.types, (4, 5)).sum(), 0.25)
    arrays["Z"] = np.tile([0.02, 0.3], (np.isin(output.types, (0, 4, 5)).sum(), 1))
    counts = output.counts()
    header = struct.pack("<6I6d2d2i6I2i4d96x", *counts, *[0] * 6, 0.5, 1, 0, 0, *counts, 0, 1, 8, 0.3, 0.7, H)
    blocks = [
        (name, (each.astype("f4") if each.dtype == float else each).tobytes())
        for name, each in arrays.items()
    ]
    write_records(tmp_path / "snapshot_001", [("HEAD", header), *blocks], "<", labelled)
    units = {"length_unit": "Mpc/h", "mass_unit": "1e10 Msun/h", "velocity_unit": "km/s", "softening": 0.01}
    particles = (
        Saved(tmp_path, units).open().read(1, fields=["metallicity", "formation_time"] * labelled).particles
    )
    np.testing.assert_allclose(particles.masses, output.masses, rtol=1e-6)
    np.testing.assert_allclose(particles.thermal_energies, output.energies, rtol=1e-6)
    assert len(set(particles.ids)) == len(particles)
    if labelled:
        assert particles.fields["formation_time"][output.types == 4] == pytest.approx(age(0.25), rel=1e-4)
        assert particles.fields["metallicity"][np.isin(output.types, (0, 4))] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (3, lambda u: 2 * (1 - u) ** 3 - max(1 - 2 * u, 0) ** 3),
        (7, lambda u: (1 - u) ** 6 * (3 + 18 * u + 35 * u**2)),
    ],
)
def test_gizmos_softening_gives_the_central_potential_of_its_kernel(tmp_path, kernel, shape):
    gizmo(tmp_path, example_outputs()[:1])
    for file in snapshot_files(tmp_path):
        file["Header"].attrs.update(
            Kernel_Function_ID=kernel, Fixed_ForceSoftening_Keplerian_Kernel_Extent=[20] * 6
        )
    plummer = 0.02 * quad(lambda u: shape(u) * u**2, 0, 1)[0] / quad(lambda u: shape(u) * u, 0, 1)[0]
    assert Saved(tmp_path, {}).open().simulation.softening_comoving[1] == pytest.approx(plummer)


def test_swifts_energies_follow_from_pressure_and_density(tmp_path):
    saved = save(tmp_path, "swift", [make_output(1, 0.5)])
    expected = saved.read_all()[0].particles.thermal_energies
    with h5py.File(saved.files(1)[0], "r+") as file:
        gas = file["PartType0"]
        gas["Densities"] = np.linspace(1, 50, len(gas["ParticleIDs"]))
        gas["Pressures"] = 2 / 3 * gas.pop("InternalEnergies")[...] * gas["Densities"]
        gas["Temperatures"] = h5py.SoftLink("/nowhere")  # as HDF5 finds SWIFT's narrowest floats
    assert "Densities" in saved.open().field_names(1)
    np.testing.assert_allclose(saved.read_all()[0].particles.thermal_energies, expected, rtol=1e-6)


@pytest.mark.parametrize(("electrons", "weights"), [(None, [1.2195, 0.5882]), (1.0, [0.6329, 0.6329])])
def test_temperature(tmp_path, electrons, weights):
    output = make_output(1, 0.5)
    output.energies[:2] = 1.5 * 1.380649e-23 * np.array([1e3, 1e6]) / (np.array(weights) * 1.672622e-27) / 1e6
    saved = save(tmp_path, outputs=[output])
    if electrons:
        with h5py.File(saved.files(1)[0], "r+") as file:
            file["PartType0/ElectronAbundance"] = np.full(output.counts()[0], electrons)
    found = saved.open().read(1, fields=["temperature"]).particles.fields["temperature"]
    assert found[:2] == pytest.approx([1e3, 1e6], rel=1e-3)


def test_threads_that_derive_temperatures_do_not_search_a_binary_file(tmp_path, monkeypatch):
    output = make_output(1, 0.5)
    saved = save(tmp_path, "gadget4-format2-little", [output])
    write_records(tmp_path / "extra", [("NE", np.ones(output.counts()[0], "<f4").tobytes())], "<", True)
    with saved.files(1)[0].open("ab") as file:
        file.write((tmp_path / "extra").read_bytes())
    run, find, is_on_team = saved.open(), BinaryPart._find, []

    class Watched(Team):
        def map(self, function, items):
            is_on_team.append(function is operator.call)
            results = super().map(function, items)
            is_on_team.pop()
            return results

    monkeypatch.setattr(
        BinaryPart, "_find", lambda *given: pytest.fail() if any(is_on_team) else find(*given)
    )
    found = run.read(1, fields=["temperature"], team=Watched(1)).particles.fields["temperature"]
    gas = output.types == 0
    assert found[gas] == pytest.approx(output.energies[gas] * 2 / 3 * 0.6329 / 8.2544e-3, rel=1e-3)


def test_wind_is_gas_and_keeps_its_group(tmp_path):
    output = make_output(1, 0.5)
    saved = save(tmp_path, "arepo", [output], parts=2)
    for path in saved.files(1):
        with h5py.File(path, "r+") as file:
            ids = file["PartType4/ParticleIDs"][...]
            file["PartType4/GFM_StellarFormationTime"] = np.where(ids % 2, -0.01, 0.3)
            file["PartType0/StarFormationRate"] = np.ones(len(file["PartType0/Masses"]))
    particles = saved.open().read(1, fields=["sfr", "formation_time"]).particles
    is_wind = (output.types == 4) & (output.ids % 2 == 1)
    assert is_wind.any()
    np.testing.assert_array_equal(particles.types, np.where(is_wind, 0, output.types))
    np.testing.assert_array_equal(particles.groups, output.groups)
    assert particles.fields["sfr"][particles.types == 0].sum() == (output.types == 0).sum()
    np.testing.assert_array_equal(np.isfinite(particles.fields["formation_time"]), particles.types == 4)


@pytest.mark.parametrize("code", ["gadget4", "arepo-stored-ids", "swift", "format2-big"])
def test_ignored_types_leave_the_others_their_groups(tmp_path, code):
    output = make_output(1, 0.5)
    run = save(tmp_path, code, [output], parts=2).open(ignore_types="0,4")
    particles = run.read(1).particles
    kept = output.take(np.flatnonzero(np.isin(output.types, (1, 2))))
    assert run.epoch(1).n_particles == len(kept.ids) and particles.thermal_energies is None
    found = dict(
        zip(particles.ids, particles.groups - (particles.groups > 0) * (code == "swift"), strict=True)
    )
    assert found == dict(zip(kept.ids, kept.groups, strict=True))


@pytest.mark.parametrize(
    ("speed", "settings", "is_kept"), [(3000, {}, False), (140, {}, True), (3000, {"ignore_types": []}, True)]
)
def test_light_particles_are_neutrinos_only_if_fast(tmp_path, speed, settings, is_kept):
    saved = save(tmp_path, outputs=[make_output(1, 0.5)])
    rng = np.random.default_rng(0)
    with h5py.File(saved.files(1)[0], "r+") as file:
        arrays = {"Coordinates": rng.uniform(0, 8, (500, 3)), "Velocities": rng.normal(0, speed, (500, 3))}
        add_type(file, 3, 500, mass=1e-3, ParticleIDs=10**6 + np.arange(500), **arrays)
    run = saved.open(**settings)
    assert (3 in run.read(1).particles.types) == is_kept
    assert any("neutrinos" in source for _, _, source in run.describe()) != is_kept


def test_boundary_types_can_be_set_and_need_expansion(tmp_path):
    saved = save(tmp_path, outputs=[make_output(1, 1.0)])
    assert ("boundary types", "2", "heavier than type 1") in saved.open().describe()
    assert saved.open(boundary_types=[]).simulation.boundary_types == ()
    assert saved.open(boundary_types="4,2").simulation.boundary_types == (2, 4)
    assert saved.open(expanding=False).simulation.boundary_types == ()  # type 2 is then a disc
