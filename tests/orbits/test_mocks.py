"""Orphans' cores, the survival rule and mock_haloes."""

import shutil

import duckdb
import numpy as np
import pytest

import hbt_db
from hbt_db.errors import HbtError
from hbt_db.model.constants import G
from hbt_db.model.periodic import separation
from tests.story import BOX, PARTICLE_MASS

BULK = np.array([0, 400.0, 0])


def orphaned(story, n_particles=150, distance=0.3, is_astray=True, **settings):
    """A satellite across the edge of the box that heats up and is lost, its first particle far astray."""
    host = story.add_halo(3000, at=(BOX - distance, 25, 25))
    satellite = story.add_halo(n_particles)
    story.snapshot(0.5)
    story.fall_in(satellite, into=host, offset=(distance, 0, 0), velocity=BULK)
    story.snapshot(0.51)
    most_bound = story.trace().find(satellite, 1).most_bound_id
    satellite.kicks[:] = story.rng.normal(scale=900, size=(n_particles, 3))
    satellite.offsets[satellite.ids == most_bound] = 0.1 * is_astray
    if not is_astray:
        satellite.kicks[satellite.ids == most_bound] = -BULK
    for scale_factor in (0.52, 0.6, 0.8, 1.0):
        story.snapshot(scale_factor)
    result = story.trace(**settings)
    result.catalogue.measure(only="orphan_cores", run=story.snapshots)
    return result, satellite


def test_a_core_is_not_led_astray_by_its_most_bound_particle(story):
    result, satellite = orphaned(story)
    [core] = result.rows("FROM orphan_cores WHERE snapshot = 2")
    [site] = result.rows("FROM mock_haloes WHERE snapshot = 2 AND galaxy_type = 2")
    [particle] = result.rows("FROM orphans WHERE snapshot = 2")
    assert (core.n_core, core.is_intact, core.x) == (32, True, site.x)
    assert min(site.x, BOX - site.x) < 0.01 and site.y == pytest.approx(25, abs=0.01)
    assert particle.y == pytest.approx(25 + 0.1 / 0.52, abs=1e-4)
    assert np.linalg.norm([site.vx, site.vy, site.vz] - BULK) < 900
    innermost = np.linalg.norm(satellite.offsets[16]) / 0.52
    assert core.r_core == pytest.approx(innermost, rel=0.4)


def test_without_particle_lists_an_orphan_stays_one_particle(story):
    result, _ = orphaned(story, particle_lists="last")
    assert not result.rows("FROM orphan_cores")
    assert result.rows("SELECT x FROM orphan_states ORDER BY snapshot") == result.rows(
        "SELECT x FROM orphans ORDER BY snapshot"
    )


def test_an_orphan_merges_after_its_friction_time(story):
    result, _ = orphaned(story, n_particles=600, distance=0.05, is_astray=False)
    decay, earlier, merged = 0.0, np.inf, []
    for row in result.rows(
        """SELECT o.*, c.v_max, c.m_bound, now.scale_factor, now.time - before.time AS step
           FROM orphan_states AS o
           JOIN subhaloes AS c ON (c.snapshot, c.track_id) = (o.snapshot, carrier_track_id)
           JOIN snapshots AS now ON now.snapshot = o.snapshot
           JOIN snapshots AS before ON before.snapshot = o.snapshot - 1 ORDER BY o.snapshot"""
    ):
        mass = 600 * PARTICLE_MASS / 20
        radius = (
            row.scale_factor * row.carrier_distance * np.exp((row.carrier_speed / row.v_max) ** 2 / 2 - 0.5)
        )
        crossing = 1.17 * max(radius, earlier) ** 2 * row.v_max / (G * mass * np.log1p(row.m_bound / mass))
        decay += row.step / (crossing * 977.792 / 0.7)
        earlier = radius
        assert row.orbit_decay == pytest.approx(decay, rel=0.02)
        merged += [row.snapshot] * row.has_merged
    [ending] = result.rows("FROM endings")
    assert (ending.ending, ending.snapshot, ending.merger_track_id) == ("disrupted", 2, 0)
    assert ending.merger_snapshot == merged[0] > 2
    sites = result.rows("FROM mock_haloes WHERE galaxy_type = 2 ORDER BY snapshot")
    assert [site.snapshot for site in sites] == list(range(2, merged[0]))
    assert [site.next_track_id for site in sites] == [1] * (len(sites) - 1) + [0]


def test_every_site_has_one_row_and_a_central(example):
    sites = example.sql("FROM mock_haloes").pandas().set_index(["snapshot", "track_id"])
    assert sites.index.is_unique
    assert set(sites.galaxy_type) == {0, 1, 2}
    assert (sites.galaxy_type < 2).sum() == len(example.sql("FROM subhaloes"))
    centrals = sites.loc[list(zip(sites.index.get_level_values(0), sites.central_track_id, strict=True))]
    is_alone = (sites.galaxy_type == 2) & (sites.central_track_id == sites.index.get_level_values(1))
    assert (centrals.galaxy_type[~is_alone.to_numpy()] == 0).all()
    np.testing.assert_array_equal(sites.host_m200m, centrals.host_m200m)


def test_sites_are_linked_from_birth_until_they_merge_or_are_lost(example):
    sites = example.sql("SELECT snapshot, track_id, next_track_id FROM mock_haloes").fetchall()
    following = {(snapshot, track): next_track for snapshot, track, next_track in sites}
    births = dict(example.sql("SELECT track_id, birth_snapshot FROM tracks").fetchall())
    for (snapshot, track), next_track in following.items():
        assert snapshot == births[track] or following[snapshot - 1, track] == track
        assert next_track is None or (snapshot + 1, next_track) in following
        assert ((snapshot + 1, track) in following) == (next_track == track)
    mergers = (
        "SELECT merger_snapshot - 1, track_id, merger_track_id FROM endings WHERE merger_track_id NOT NULL"
    )
    assert (
        {site for site in sites if site[2] not in (None, site[1])}
        == set(example.sql(mergers).fetchall())
        != set()
    )


def test_the_past_of_a_site_is_that_of_its_track_and_measure_leaves_it_alone(example, example_catalogue):
    past = """SELECT snapshot, track_id, v_at_m_peak, m_infall, v_infall, infall_time
              FROM mock_haloes ORDER BY ALL"""
    expected = """
        SELECT m.snapshot, track_id, arg_max(s.v_max, (s.m_bound, s.snapshot)),
               arg_max(COLUMNS('^was_'), s.snapshot) FILTER (rank = 0 AND galaxy_type > 0)
        FROM mock_haloes AS m
        JOIN (SELECT *, m_bound AS was_m, v_max AS was_v, time AS was_t
              FROM subhaloes JOIN snapshots USING (snapshot)) AS s USING (track_id)
        WHERE s.snapshot <= m.snapshot GROUP BY ALL ORDER BY ALL"""
    assert example.sql(past).fetchall() == example.sql(expected).fetchall()
    assert example.sql(past).fetchall() == hbt_db.open(example_catalogue).sql(past).fetchall()


def test_snapshot_at_gives_the_nearest_snapshot(example):
    nearest = """SELECT snapshot_at(z), arg_min(snapshot, abs(ln((1 + redshift) / (1 + z))))
                 FROM (SELECT range / 17 - 0.5 AS z FROM range(130)), snapshots GROUP BY z"""
    found, expected = zip(*example.sql(nearest), strict=True)
    assert found == expected


def test_a_mock_passes_through_its_snapshots(example):
    [(redshift,)] = example.sql("SELECT redshift FROM snapshots WHERE snapshot = 20")
    stored = example.sql("FROM mock_haloes WHERE snapshot = 20 ORDER BY track_id")
    assert example.mock(redshift).fetchall() == stored.fetchall()
    for side in (-1e-4, 1e-4):
        moved = example.mock(redshift + side)
        assert list(moved["track_id"]) == list(stored["track_id"]) and moved.units == stored.units
        assert 0 < np.abs(separation(moved["x"], stored["x"], 8)).max() < 2e-3
        assert np.median(np.abs(moved["vx"] - stored["vx"])) < 1


def test_between_snapshots_each_site_is_there_once_and_has_its_central(example):
    for redshift in (0.04, 0.12, 0.5, 1.3):
        sites = example.mock(redshift).pandas().set_index("track_id")
        assert sites.index.is_unique
        centrals = sites.loc[sites.central_track_id]
        assert (centrals.central_track_id == centrals.index).all()


@pytest.mark.parametrize("redshift", [-0.1, -1, 5.5, np.nan, "soon"])
def test_a_mock_outside_the_run_is_refused(example, redshift):
    with pytest.raises(HbtError, match="redshift cannot be"):
        example.mock(redshift)


def test_a_users_rule_lasts_but_cannot_bring_back_the_sunk(example, tmp_path):
    path = shutil.copy(example.path, tmp_path)
    with duckdb.connect(path) as connection:
        connection.execute("CREATE OR REPLACE MACRO orphan_survives(orphan) AS true")
        connection.execute("DROP MACRO _library_digest")  # as after a new release
    catalogue = hbt_db.open(path)
    assert catalogue.migrate()
    with duckdb.connect(path, read_only=True) as connection:
        fates = connection.sql(
            "SELECT fate, count(*) FROM mock_haloes JOIN tracks USING (track_id) "
            "WHERE snapshot = 23 GROUP BY fate"
        ).fetchall()
    followed = "SELECT fate, count(*) FROM subhaloes_with_orphans JOIN tracks USING (track_id)"
    tracks = dict(catalogue.sql(f"{followed} WHERE snapshot = 23 AND fate <> 'sunk' GROUP BY 1").fetchall())
    assert dict(fates) == tracks
    assert len(catalogue.sql("FROM orphan_states WHERE ending = 'sunk'"))
    assert not len(
        catalogue.sql(
            "FROM orphan_states SEMI JOIN mock_haloes USING (snapshot, track_id) WHERE ending = 'sunk'"
        )
    )
    assert catalogue.query("peak_mass_function", orphans=True)["n"].sum() == sum(tracks.values())


def test_a_rule_can_be_tried_on_one_connection(example):
    with example.connect() as connection:
        connection.execute("CREATE TEMP MACRO orphan_survives(orphan) AS false")
        assert connection.sql("SELECT max(galaxy_type) FROM mock_haloes").fetchall() == [(1,)]


def test_mergers_say_how_the_secondary_was_last_seen(story):
    result, _ = orphaned(story)
    [merger] = result.rows("FROM mergers")
    assert merger.last_n_bound == 150
    assert merger.last_separation == pytest.approx(0.3, abs=0.03)
