import numpy as np
import pytest

import hbt_db
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.engine.unbinding.ordering import put_in_order
from hbt_db.engine.unbinding.workspace import Workspace
from hbt_db.model.constants import G
from tests import direct
from tests.story import PARTICLE_MASS, SOFTENING, directions, plummer


def contaminated(seed=0, count=400):
    """A halo with a warm fringe, beside a stream that drags the centre of mass away."""
    rng = np.random.default_rng(seed)
    x, v = plummer(rng, count, 0.02)
    v[count // 2 :] *= rng.uniform(1, 4, (count // 2, 1))
    x = np.vstack([x, rng.normal(0.1, 0.1, (count // 2, 3))])
    v = np.vstack([v, rng.normal(250, 100, (count // 2, 3))])
    return x, v, PARTICLE_MASS * rng.uniform(0.5, 1.5, len(x))


FRAMES = ["gradual", "core", "centre_of_mass", "centre_of_potential", "minimum_potential"]


def by_direct_summation(x, v, m, softening, frame, hubble=0.0):
    if frame == "gradual":
        return direct.unbind_gradually(x, v, m, softening)
    return direct.unbind(x, v, m, softening, frame, hubble)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_trace_s_compiled_loop_agrees_with_direct_summation(story, frame):
    halo = story.add_halo(600)
    halo.offsets, halo.motions, halo.masses = contaminated()
    story.snapshot(scale_factor=0.5)
    [found] = story.trace(frame=frame, phase_space_search=False).rows("FROM bound_particles")
    expected = by_direct_summation(
        halo.offsets, halo.motions, halo.masses, 0.5 * SOFTENING, frame, 100 * np.sqrt(0.3 * 8 + 0.7)
    )
    assert len(expected) > 200
    assert len(set(found.particle_ids) ^ set(expected + 1)) <= 3


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", range(3))
def test_the_threaded_loop_agrees_with_direct_summation(frame, seed):
    x, v, m = contaminated(seed)
    found = hbt_db.unbind(x, v, m, softening=SOFTENING, frame=frame)
    expected = by_direct_summation(x, v, m, SOFTENING, frame)
    assert len(expected) > 200
    assert len(set(found.bound) ^ set(expected)) <= 3
    assert len(set(found.bound[:20]) & set(expected[:20])) >= 19
    assert found.m_bound == pytest.approx(m[found.bound].sum())


def test_hubble_flow_scale_factor_and_wrapping():
    x, v, m = contaminated()
    a, hubble, bulk = 0.25, 900.0, np.array([500.0, 0, -80])
    found = hbt_db.unbind(
        x / a % 7, v - hubble * x + bulk, m, softening=SOFTENING, scale_factor=a, hubble=hubble, box_size=7
    )
    assert len(set(found.bound) ^ set(direct.unbind_gradually(x, v, m, SOFTENING))) <= 3
    assert np.abs(found.velocity - bulk).max() < 25
    assert np.abs((found.centre + 3.5) % 7 - 3.5).max() < 0.01 / a


def test_history_shows_each_iteration():
    found = hbt_db.unbind(*contaminated(), softening=SOFTENING, history=True)
    counts = [step.n_bound for step in found.history]
    assert len(counts) > 1
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] == found.n_bound >= 0.995 * counts[-2]
    assert (np.diff(found.energies) >= 0).all()
    assert found.energies[-1] <= 0


def test_nothing_is_bound_in_a_hot_cloud_or_in_too_few():
    x, v, m = contaminated()
    assert (
        hbt_db.unbind(x, 3000 * directions(np.random.default_rng(0), len(x)), m, softening=SOFTENING).n_bound
        == 0
    )
    assert hbt_db.unbind(x[:19], v[:19], m[:19], softening=SOFTENING).n_bound == 0
    assert hbt_db.unbind(x[:0], v[:0], 1.0, softening=SOFTENING).n_bound == 0


@pytest.mark.parametrize(
    "change, message",
    [
        ({"velocities": np.zeros((3, 3))}, "shapes"),
        ({"masses": np.nan}, "NaN"),
        ({"softening": -1}, "softening"),
        ({"fram": "core"}, "frame"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = dict(zip(("positions", "velocities", "masses"), contaminated(), strict=True)) | {
        "softening": 0.01
    }
    with pytest.raises(hbt_db.HbtError, match=message):
        hbt_db.unbind(**arguments | change)


def test_one_thread_per_source_and_many_take_the_same_steps(story, monkeypatch):
    giant, dwarf = story.add_halo(3000), story.add_halo(600)
    story.snapshot()
    story.fall_in(dwarf, into=giant)
    story.strip(dwarf, 0.55, speed=420)
    story.snapshot()
    query = "FROM subhaloes JOIN bound_particles USING (snapshot, track_id) ORDER BY ALL"
    small = story.trace().rows(query)
    monkeypatch.setattr(sat_of_sat, "LARGE_SOURCE", 100)
    monkeypatch.setattr(sat_of_sat, "_PARTICLES_PER_TASK", 50)
    assert len(small) == 4
    assert story.trace(threads=2).rows(query) == small


def test_stored_properties_match_their_definitions(story):
    halo = story.add_halo(700, velocity=(120, -40, 10))
    halo.offsets *= [1, 0.8, 0.5]
    halo.motions += np.cross([0, 0, 800], halo.offsets)
    halo.masses *= story.rng.uniform(0.5, 1.5, 700)
    story.snapshot(scale_factor=0.5)
    outcome = story.trace()
    found, [host] = outcome.find(halo, 0), outcome.rows("FROM hosts")
    rows = np.array(found.particle_ids) - 1
    x, v, m = halo.offsets[rows], halo.motions[rows], halo.masses[rows]
    radii = np.linalg.norm(x - x[0], axis=1)
    inside, radii = np.cumsum(m[np.argsort(radii)]), np.sort(radii)
    speeds = np.sqrt(G * inside / np.maximum(radii, 0.5 * SOFTENING)) * (np.arange(len(rows)) >= 4)
    dx, dv = x - np.average(x, axis=0, weights=m), v - np.average(v, axis=0, weights=m)
    j, kinetic = (
        np.average(np.cross(dx, dv), axis=0, weights=m),
        np.average(0.5 * (dv**2).sum(axis=1), weights=m),
    )
    potential = -0.5 * G * np.average(direct.depths(x, m, 0.5 * SOFTENING), weights=m)
    axes = np.sqrt(np.linalg.eigvalsh(np.cov(x.T, aweights=m)))
    peculiar = halo.velocity + halo.motions - 100 * np.sqrt(0.3 * 8 + 0.7) * halo.offsets
    expected = {
        "m_bound": m.sum(),
        "x": halo.centre[0] + x[0, 0] / 0.5,
        "vy": np.average(peculiar[rows, 1], weights=m),
        "v_max": speeds.max(),
        "r_max": radii[speeds.argmax()] / 0.5,
        "r_half": radii[np.searchsorted(inside, m.sum() / 2)] / 0.5,
        "jz": j[2],
        "sigma_v": np.sqrt(2 * kinetic / 3),
        "kinetic_energy": kinetic,
        "b_to_a": axes[1] / axes[2],
        "c_to_a": axes[0] / axes[2],
    }
    assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, rel=1e-4)
    assert found.potential_energy == pytest.approx(potential, rel=0.006)
    assert found.spin == pytest.approx(
        np.linalg.norm(j) * np.sqrt(-kinetic - potential) / (G * m.sum()), rel=0.006
    )
    assert (host.m_fof, host.vx) == pytest.approx(
        (halo.masses.sum(), np.average(peculiar[:, 0], weights=halo.masses))
    )
    critical = 2.775e11 * (0.3 * 8 + 0.7)
    assert host.m200c / (4 / 3 * np.pi * (0.5 * host.r200c) ** 3) == pytest.approx(200 * critical, rel=1e-3)
    assert host.m200m / (4 / 3 * np.pi * host.r200m**3) == pytest.approx(200 * 0.3 * 2.775e11, rel=1e-3)
    excess = 2.4 / 3.1 - 1
    virial = (18 * np.pi**2 + 82 * excess - 39 * excess**2) * critical
    assert host.m_vir / (4 / 3 * np.pi * (0.5 * host.r_vir) ** 3) == pytest.approx(virial, rel=1e-3)


def test_particles_that_share_a_spot_are_ordered_by_id_and_not_by_row():
    x, v, m = contaminated(count=1000)
    x[:700] = x[np.arange(700) % 3]
    order = np.random.default_rng(0).permutation(len(x))
    found = hbt_db.unbind(x, v, m, softening=SOFTENING)
    shuffled = hbt_db.unbind(x[order], v[order], m[order], ids=order, softening=SOFTENING)
    assert found.n_bound > 700
    assert np.array_equal(order[shuffled.bound], found.bound)
    assert np.array_equal(shuffled.energies, found.energies)


def test_a_nucleus_far_smaller_than_a_cell_of_the_curve_is_still_put_in_order():
    rng = np.random.default_rng(0)
    nuclei = [
        rng.random((count, 3)) * 1e-5 + centre for count, centre in ((3000, 0.2), (700, 0.5), (1500, 0.7))
    ]
    x = np.vstack([*nuclei, np.full((1200, 3), 0.3), rng.uniform(-3, 3, (2000, 3))])
    one = np.ones(1, np.float32)
    table = ParticleTable(
        rng.permutation(len(x)).astype(np.uint64), x, np.float32(x), one, np.ones(1, np.uint8), one, one,
        *np.ones((3, 2), bool), 0.0, 1.0, 0.0, 0.0,
    )  # fmt: skip
    orders = np.empty((2, len(x)), np.int32)
    for ordered in orders:
        put_in_order(None, table, rng.permutation(len(x)).astype(np.int32), ordered, Workspace.up_to(len(x)))
    assert np.array_equal(*orders)
    assert np.array_equal(np.sort(orders[0]), np.arange(len(x)))
    steps = np.linalg.norm(np.diff(x[orders[0][orders[0] < 3000]], axis=0), axis=1)
    assert np.median(steps) < 1.5e-6  # 7e-6 in random order
