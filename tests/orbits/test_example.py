"""Orbits in a real run, against what its snapshots show."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import hbt_db
from hbt_db.resources import EXAMPLE_RUN

OFFSETS = ", ".join(
    f"periodic_offset(a.{axis}, b.{axis}, box_size) * scale_factor AS {axis}" for axis in "xyz"
)
SITES = """(SELECT snapshot, track_id, x, y, z, vx FROM subhaloes
            UNION ALL SELECT snapshot, track_id, x, y, z, vx FROM orphan_states)"""


def test_any_pair_passes_through_its_snapshots_with_a_velocity_to_match(example):
    pairs = example.sql(
        """(SELECT DISTINCT track_id, host_track_id FROM infalls ORDER BY ALL LIMIT 4)
           UNION ALL (SELECT a.track_id, b.track_id FROM tracks AS a, tracks AS b
                      WHERE a.first_infall_snapshot < b.first_infall_snapshot ORDER BY hash(a, b) LIMIT 4)"""
    )
    for track_id, about in pairs:
        seen = example.sql(
            f"""SELECT time, {OFFSETS}, a.vx - b.vx AS peculiar, hubble
                FROM {SITES} AS a JOIN {SITES} AS b USING (snapshot)
                JOIN snapshots USING (snapshot), simulation
                WHERE a.track_id = ? AND b.track_id = ? ORDER BY time""",
            [track_id, about],
        )
        path = example.orbit(track_id, about=about, times=seen["time"])
        for axis in "xyz":
            assert path[axis] == pytest.approx(seen[axis], abs=1e-9)
        assert path["vx"] == pytest.approx(seen["peculiar"] + seen["hubble"] * seen["x"], abs=1e-3)

        close = example.orbit(track_id, about=about, times=seen["time"][-1] - np.array([0.3001, 0.3, 0.2999]))
        assert (close["y"][2] - close["y"][0]) / 0.0002 * 977.792 / 0.7 == pytest.approx(
            close["vy"][1], abs=0.5
        )


def test_every_crossing_that_the_snapshots_show_is_an_infall(example):
    crossings = example.sql(
        """WITH depths AS (
               SELECT s.snapshot, s.track_id, c.track_id AS host_track_id,
                      s.m_bound < c.m_bound AS is_lighter,
                      periodic_distance(s, h, box_size) / r200m AS x
               FROM subhaloes AS s JOIN hosts AS h USING (snapshot)
               JOIN subhaloes AS c ON c.snapshot = s.snapshot AND c.track_id = h.central_track_id, simulation)
           SELECT EXISTS (FROM infalls AS i WHERE (i.snapshot, i.track_id, i.host_track_id)
                                                = (b.snapshot, b.track_id, b.host_track_id)) AS found
           FROM depths AS a JOIN depths AS b USING (track_id, host_track_id)
           WHERE b.snapshot = a.snapshot + 1 AND a.x > 1 AND b.x < 1 AND b.is_lighter"""
    )
    assert len(crossings) > 20 and crossings["found"].all()


def test_passages_lie_on_the_path(example):
    events = (
        "SELECT track_id, host_track_id, time, physical_distance FROM passages ORDER BY hash(time) LIMIT 6"
    )
    for track_id, host, time, distance in example.sql(events):
        state = np.array(example.orbit(track_id, about=host, times=time).fetchone()[1:])
        assert np.linalg.norm(state[:3]) == pytest.approx(distance, rel=1e-5)
        assert state[:3] @ state[3:] / distance == pytest.approx(0, abs=0.5)


@pytest.mark.slow
def test_measuring_an_extended_trace_gives_the_same_tables(example, tmp_path):
    extended = hbt_db.trace(EXAMPLE_RUN, tmp_path / "extended.duckdb", snapshots="0:18")
    extended.measure(only="infalls")
    assert 0 < len(extended.sql("FROM infalls")) < len(example.sql("FROM infalls"))
    hbt_db.trace(EXAMPLE_RUN, extended.path, snapshots="0:19").measure(only="infalls")
    hbt_db.trace(EXAMPLE_RUN, extended.path).measure(only="infalls", snapshots="22:23")
    extended.measure(only="infalls")
    for table in ("infalls", "passages", "orphan_cores", "orphan_states", "mock_haloes"):
        rows = f"FROM {table} ORDER BY ALL"
        assert extended.sql(rows).fetchall() == example.sql(rows).fetchall()


def test_pre_processing_is_told_from_the_last_infall(story):
    cluster, group, dwarf = (
        story.add_halo(n, at=(x, 25, 25)) for n, x in ((4000, 20), (800, 22), (60, 22.6))
    )
    story.snapshot()
    story.fall_in(dwarf, into=group, offset=(0.08, 0, 0))
    story.snapshot()
    story.fall_in(group, into=cluster, offset=(0.2, 0, 0), carrying=[dwarf])
    story.snapshot()
    result = story.trace()
    result.catalogue.measure(only="infalls", run=story.snapshots)

    cluster, group, dwarf = (result.find(halo, 0).track_id for halo in (cluster, group, dwarf))
    infalls = result.rows(f"FROM infalls WHERE track_id = {dwarf} ORDER BY time")
    assert [(i.host_track_id, i.snapshot, i.is_first, i.is_last_host) for i in infalls] == [
        (group, 1, True, False),
        (cluster, 2, False, True),
    ]
    [site] = result.rows(f"FROM mock_haloes WHERE track_id = {dwarf} AND snapshot = 2")
    assert (site.central_track_id, site.infall_time) == (cluster, result.rows("FROM snapshots")[0].time)


def test_the_last_host_is_the_one_that_still_holds_it(story):
    cluster, small, dwarf = (
        story.add_halo(n, at=at) for n, at in ((8000, (20, 25, 25)), (300, (20, 26, 25)), (60, (22, 25, 25)))
    )
    story.snapshot()
    story.fall_in(dwarf, into=cluster, offset=(0.15, 0, 0))
    story.snapshot()
    small.centre = dwarf.centre + np.array([0.05, 0, 0])  # a group of its own, inside the cluster's sphere
    story.snapshot()
    result = story.trace()
    result.catalogue.measure(only="infalls", run=story.snapshots)
    cluster, small, dwarf = (result.find(halo, 0).track_id for halo in (cluster, small, dwarf))
    infalls = result.rows(f"FROM infalls WHERE track_id = {dwarf} ORDER BY time")
    assert [(i.host_track_id, i.is_last_host) for i in infalls] == [(cluster, True), (small, False)]


def test_backsplash_tells_a_passage_from_a_touch(story):
    host, diver, grazer = (story.add_halo(n, at=(x, 25, 25)) for n, x in ((3000, 20), (80, 21), (60, 19)))
    story.snapshot()
    story.fall_in(diver, into=host, offset=(0.1, 0, 0))
    story.fall_in(grazer, into=host, offset=(-0.7, 0, 0))
    story.snapshot()
    story.leave(diver, offset=(0.7, 0, 0))
    story.leave(grazer, offset=(-0.2, 0, 0))
    story.snapshot()
    result = story.trace()
    diver, grazer = (result.find(halo, 0).track_id for halo in (diver, grazer))
    catalogue = result.catalogue
    assert catalogue.query("backsplash")["n_infalls"].mask.all()

    catalogue.measure(only="infalls", run=story.snapshots)
    found = catalogue.query("backsplash")
    assert dict(zip(found["track_id"], found["n_infalls"], strict=True)) == {diver: 1, grazer: 0}
    assert list(catalogue.query("backsplash", boundary="r200m")["track_id"]) == [diver]


def test_backsplash_beyond_r200m_may_still_be_in_the_group(story):
    host, diver = story.add_halo(3000, at=(20, 25, 25)), story.add_halo(80, at=(21, 25, 25))
    story.snapshot()
    for distance in (0.1, -0.7):
        story.fall_in(diver, into=host, offset=(distance, 0, 0))
        story.snapshot()
    result = story.trace()
    with pytest.raises(hbt_db.HbtError, match="not been measured"):
        result.catalogue.query("backsplash", boundary="r200m")
    result.catalogue.measure(only="infalls", run=story.snapshots)
    [found] = result.catalogue.query("backsplash", boundary="r200m").arrow().to_pylist()
    assert (found["former_central_track_id"], found["n_ejections"], found["n_infalls"]) == (0, 0, 1)


def test_the_merger_rate_counts_a_returning_halo_once(story):
    host, visitor = story.add_halo(1000), story.add_halo(200)
    story.snapshot(0.5)
    story.fall_in(visitor, into=host)
    story.snapshot(0.6)
    story.leave(visitor)
    story.snapshot(0.8)
    story.fall_in(visitor, into=host)
    story.snapshot(1.0)
    bins = story.trace().catalogue.query("merger_rate", bin_width=1, min_host_mass=5e11)
    assert bins["n"].tolist() == [1]
    assert bins["rate"][0] == pytest.approx(1 / 0.9)  # one halo, from z = 1 to 0, and ratios from 0.1 to 1


def test_the_example_merges_at_the_published_rate(example):
    bins = example.query("merger_rate", bin_width=1, min_n_bound=25)
    assert bins["rate"][-1] == pytest.approx(bins["fit"][-1], abs=2.5 * bins["rate_error"][-1])


def test_circularities_and_tidal_tracks_bin_what_the_tables_hold(example):
    circularities = example.sql("SELECT circularity FROM infalls WHERE number = 1 AND circularity > 0")
    density, _ = np.histogram(circularities["circularity"], 3, (0, 1), density=True)
    assert example.query("infall_circularities", n_bins=3)["density"] == pytest.approx(density)

    sites = example.sql("FROM mock_haloes WHERE galaxy_type = 1 AND m_bound < m_infall")
    stripped = example.query("tidal_tracks", min_n_infall=0, bin_width=10)
    assert stripped["median_v_max_fraction"][0] == pytest.approx(
        np.median(sites["v_max"] / sites["v_infall"])
    )


@pytest.mark.parametrize("kind", ["orbit", "stream", "merger_rate", "infall_circularities", "tidal_tracks"])
def test_the_plots_have_something_to_draw(example, kind):
    ax = example.plot(kind, ax=Figure().subplots())
    assert ax.has_data() and not ax.texts
