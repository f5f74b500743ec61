"""Snapshots built from arrays, and choosing among snapshots."""

import weakref

import numpy as np
import pytest
from scipy.integrate import quad

from hbt_db.errors import HbtError
from hbt_db.model.particles import is_uniform
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.snapshots import open_run, select_snapshots


def build(number=0, **changes):
    arguments = {
        "ids": [5, 2**63 + 1, 7],
        "positions": [[-0.5, 1, 2], [10, 3, 4], [5, 6, 7]],
        "velocities": np.zeros((3, 3)),
        "masses": 1e9,
        "softening": 0.01,
        "groups": [3, -5, 3],
        "box_size": 10,
        "scale_factor": 0.5,
        "omega_m": 0.3,
        "hubble_param": 0.7,
    }
    return Snapshot.from_arrays(number, **arguments | changes)


def test_arrays_are_converted_wrapped_and_copied():
    positions = np.array([[-0.5, 1, 2], [10, 3, 4], [-1e-9, 6, 7]], "f4")
    snapshot = build(positions=positions, masses=[1e9] * 3)
    particles = snapshot.particles
    assert particles.ids.tolist() == [5, 2**63 + 1, 7] and particles.groups.tolist() == [3, -1, 3]
    assert particles.positions[:, 0].tolist() == [9.5, 0, 0] and positions[0, 0] == -0.5
    assert is_uniform(particles.masses) and snapshot.simulation.particle_masses[1] == 1e9
    assert snapshot.simulation.omega_lambda == 0.7 and snapshot.epoch.softenings[1] == 0.005


@pytest.mark.parametrize(("matter", "constant"), [(1, 0), (0.3, 0), (0.3, 0.7), (0.4, 0.9)])
def test_age_and_expansion_rate_with_curvature(matter, constant):
    def rate(a):
        return np.sqrt(matter / a**3 + (1 - matter - constant) / a**2 + constant)

    epoch = build(omega_m=matter, omega_lambda=constant).epoch
    assert epoch.hubble == pytest.approx(100 * rate(0.5))
    assert epoch.time == pytest.approx(977.7922 / 70 * quad(lambda a: 1 / (a * rate(a)), 0, 0.5)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ids": [1.0, 2.0, 3.0]}, "ids must be integers"),
        ({"ids": [1, -2, 3]}, "negative"),
        ({"positions": np.zeros((3, 2))}, "shape"),
        ({"positions": np.full((3, 3), 1e4)}, "far outside"),
        ({"velocities": np.full((3, 3), 1e300)}, "infinite"),
        ({"masses": [1, 0, 1]}, "zero or negative"),
        ({"types": [0, 1, 300]}, "0 to 255"),
        ({"softening": 0}, "softening above 0"),
        ({"softening": [0.1, 0.1], "types": 4}, "type 4 needs"),
        ({"scale_factor": None}, "needs scale_factor or"),
        ({"omega_m": None}, "needs omega_m"),
        ({"box_size": np.nan}, "box_size"),
    ],
)
def test_bad_arrays(change, cause):
    with pytest.raises(HbtError, match=f"snapshot 0 .*{cause}"):
        build(**change)


def test_run_orders_its_snapshots_and_slices_them():
    run = open_run([build(7, scale_factor=1), build(2)])
    assert run.numbers == (2, 7) and run.has_groups and run.epoch(7).scale_factor == 1
    assert [run.read(2, piece, 2).particles.ids.tolist() for piece in (0, 1)] == [[5], [2**63 + 1, 7]]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"number": 0}, "twice"),
        ({"scale_factor": 0.4}, "backwards"),
        ({"box_size": 20}, "another simulation"),
        ({"groups": None}, "only some"),
    ],
)
def test_snapshots_that_do_not_make_a_run(second, cause):
    with pytest.raises(HbtError, match=cause):
        open_run([build(), build(**{"number": 1, "scale_factor": 1} | second)])


@pytest.mark.parametrize(
    ("selection", "chosen"),
    [(None, [1, 2, 3, 5, 9]), ("2:5", [2, 3, 5]), (":3", [1, 2, 3]), ("3:99", [3, 5, 9]), ("::4", [1, 5, 9]),
     ("9, 1:2", [1, 2, 9]), (5, [5]), (np.array([9, 1]), [1, 9])],
)  # fmt: skip
def test_selection(selection, chosen):
    assert select_snapshots((1, 2, 3, 5, 9), selection) == chosen


@pytest.mark.parametrize("selection", ["4", "6:8", "5:2", "1:5:0", "-1", "a:b", "", [1, 4], [1.5], []])
def test_bad_selection_lists_the_snapshots(selection):
    with pytest.raises(HbtError, match="snapshots 1-3,5,9"):
        select_snapshots((1, 2, 3, 5, 9), selection)


def test_dark_energy_that_evolves():
    def rate(a):
        density = np.exp(3 * quad(lambda x: (1 - 0.8 + 0.3 * (1 - x)) / x, a, 1)[0])
        return np.sqrt(0.3 / a**3 + 0.7 * density)

    epoch = build(w0=-0.8, wa=0.3).epoch
    assert epoch.hubble == pytest.approx(100 * rate(0.5))
    assert epoch.time == pytest.approx(977.7922 / 70 * quad(lambda a: 1 / (a * rate(a)), 0, 0.5)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("types", "masses", "options", "boundary"),
    [
        ([1, 2, 5], [1, 8, 64], {}, (2, 5)),
        ([1, 2, 3], [1, 0.01, 8], {}, (3,)),
        ([0, 1, 4], [1, 1, 8], {}, ()),
        ([1, 2, 3], [1, 8, 8], {"scale_factor": None, "time": 1}, ()),
        ([1, 2, 3], [1, 8, 8], {"boundary_types": [3]}, (3,)),
    ],
)
def test_boundary_types(types, masses, options, boundary):
    assert build(types=types, masses=masses, **options).simulation.boundary_types == boundary


def test_heavy_black_holes_are_no_boundary():
    n = 1000
    arrays = {
        "ids": np.arange(n),
        "positions": np.ones((n, 3)),
        "velocities": np.ones((n, 3)),
        "groups": None,
    }
    assert (
        build(types=[1] * (n - 1) + [5], masses=[1] * (n - 1) + [5], **arrays).simulation.boundary_types == ()
    )


def test_fields_and_ignored_types():
    snapshot = build(types=[0, 1, 0], fields={"sfr": [1.0, np.nan, 3.0], "B": np.eye(3)})
    run = open_run([snapshot], InputSettings(ignore_types=(1,)))
    assert run.field_names(0) == ["sfr", "B"] and run.epoch(0).n_particles == 2
    assert run.read(0, 1, 2, fields=["sfr"]).particles.fields["sfr"].tolist() == [3]
    with pytest.raises(HbtError, match=r"(?s)no field 'age'.*sfr, B"):
        run.read(0, fields=["age"])
    with pytest.raises(HbtError, match="field sfr have shape"):
        build(fields={"sfr": [1.0]})


class OnDemand:
    """Builds three snapshots, and notes how many were alive whenever one was asked for."""

    def __init__(self):
        self.built = []
        self.most_alive = 0

    def __len__(self):
        return 3

    def __getitem__(self, index):
        self.most_alive = max(self.most_alive, sum(each() is not None for each in self.built))
        snapshot = build(index, scale_factor=0.5 + 0.1 * index, ids=[index, 10, 11])
        self.built.append(weakref.ref(snapshot.particles.ids))
        return snapshot


@pytest.mark.parametrize("is_generator", [False, True])
def test_lazy_snapshots_are_never_held_together(tmp_path, is_generator):
    source = OnDemand()
    run = open_run((source[k] for k in range(3)) if is_generator else source, scratch=tmp_path)
    assert [run.read(number).particles.ids[0] for number in (2, 0, 1)] == [2, 0, 1]
    assert source.most_alive == 0
    del run
    assert not any(tmp_path.iterdir())
