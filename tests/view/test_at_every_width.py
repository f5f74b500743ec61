"""The explorer on a desktop, in a notebook's pane and on a phone. Each width has one tab for all tests."""

import shutil

import numpy as np
import pytest

import hbt_db
from tests.view.browser import WIDTHS, Screen, Tab
from tests.view.reading import column, heaviest_satellite, root_track, selected_track, tooltip


@pytest.fixture(scope="module")
def catalogue(example_catalogue, tmp_path_factory):
    measured = hbt_db.open(shutil.copy(example_catalogue, tmp_path_factory.mktemp("widths")))
    measured.measure(only="halo_properties,infalls,passages")
    measured.explore().save(measured.path.with_suffix(".html"))
    return measured


@pytest.fixture(scope="module", params=WIDTHS)
def tab(request, browser, catalogue):
    tab = Tab(browser, "file:", **WIDTHS[request.param])
    tab.page.goto(catalogue.path.with_suffix(".html").as_uri())
    yield tab
    tab.page.close()


@pytest.fixture
def go(tab):
    """Follows a link to a view."""

    def follow(**view):
        screen = Screen(tab.page.main_frame)
        tab.page.evaluate("(view) => location.assign('#' + new URLSearchParams(view))", view)
        screen.settle()
        return screen

    yield follow
    assert tab.errors == []


def preprocessed(catalogue):
    """A final satellite's central, the satellite, and a snapshot in which it belonged to another central."""
    return catalogue.sql(
        """SELECT last.central_track_id, track_id, earlier.snapshot
           FROM (FROM orbits QUALIFY snapshot = max(snapshot) OVER (PARTITION BY track_id)) AS last
           JOIN orbits AS earlier USING (track_id)
           JOIN subhaloes AS c ON c.snapshot = earlier.snapshot AND c.track_id = last.central_track_id
           WHERE earlier.host_id <> c.host_id ORDER BY track_id, earlier.snapshot"""
    ).fetchone()


def test_pointing_at_the_distance_chart_gives_the_plotted_value(go, catalogue):
    central, track, snapshot = preprocessed(catalogue)
    [(time, distance)] = catalogue.sql(
        f"""SELECT time, scale_factor * periodic_distance(s, c, 8)
            FROM subhaloes AS s JOIN subhaloes AS c USING (snapshot) JOIN snapshots USING (snapshot)
            WHERE snapshot = {snapshot} AND s.track_id = {track} AND c.track_id = {central}"""
    )
    screen = go(track=track)

    screen.touch("orbit", time, distance / 2)

    distances = {name: value for name, (value, _) in tooltip(screen).items() if "distance" in name}
    assert distances == {f"distance from {central}": pytest.approx(distance, rel=0.01)}
    assert screen.cut_off() == []


def test_the_card_and_the_tooltip_name_the_same_parent(go, catalogue):
    track, snapshot, time, parent, central = catalogue.sql(
        """SELECT track_id, snapshot, time, parent_track_id, central_track_id
           FROM subhaloes JOIN hosts USING (snapshot, host_id) JOIN snapshots USING (snapshot)
           WHERE depth > 1 ORDER BY snapshot DESC, track_id"""
    ).fetchone()
    screen = go(track=track)

    screen.touch("mass", time, screen.marks("mass.nodes")["y"][-1])

    role = f"satellite of {parent}, in the group of {central}"
    assert snapshot == 23 and role in screen.text("#branch-summary")
    assert "m_bound" in tooltip(screen) and role in screen.text("#tooltip")


def test_the_sql_gives_what_the_page_shows(go, catalogue):
    central, track, _ = preprocessed(catalogue)
    screen = go(track=track, colour="halo_properties.concentration")

    history = catalogue.sql(screen.text("#sql")).pandas()
    screen["#sql-kind"].select_option("events")
    events = catalogue.sql(screen.text("#sql"))
    screen["#sql-kind"].select_option("history")

    assert {"concentration", "distance", "r200c"} <= set(history)
    charted = screen.marks("orbit.nodes")["y"]
    np.testing.assert_allclose(history[f"distance_from_{central}"].dropna(), charted, atol=0.002)
    assert sum(events["kind"] != "merger") == screen["#events li"].filter(has_not_text="Absorbs").count()
    assert "pericentre" in events["kind"]


def test_a_tracks_end_lies_within_its_charts(go, catalogue):
    track, time = catalogue.sql(
        "SELECT track_id, time FROM events JOIN snapshots USING (snapshot) WHERE kind = 'sinking' ORDER BY 1"
    ).fetchone()
    screen = go(track=track)
    assert min(screen.span("mass", "x")[1], screen.span("orbit", "x")[1]) > time


def test_the_host_keeps_its_zoom_and_pan(go, catalogue):
    screen = go(tree=heaviest_satellite(catalogue)[0])
    screen["#host-fit"].click()
    whole = np.ptp(screen.span("projection", "x"))

    for _ in range(8):  # until the tick labels are longer
        screen["#host-zoom-in"].click()
    screen.drag("projection", 100, 0)
    screen["#earlier"].click()

    left, right = screen.span("projection", "x")
    assert right - left == pytest.approx(whole / 1.6**8, rel=0.15)
    assert (left + right) / 2 < -0.2 * (right - left)
    screen["#host-fit"].click()
    assert np.ptp(screen.span("projection", "x")) == pytest.approx(whole)


def test_the_host_says_where_a_distant_satellite_is(go, catalogue):
    central, track, snapshot = preprocessed(catalogue)
    screen = go(tree=central, track=track, snapshot=snapshot)
    for _ in range(4):
        screen["#host-zoom-in"].click()
    assert f"Track {track} is out of view" in screen.text("#host-notice")
    assert len(screen.marks("projection.arrow")["x"]) == 1 and screen.cut_off() == []

    screen["#show-chosen"].click()

    ring = screen.marks("projection.ring")
    for axis in "xy":
        low, high = screen.span("projection", axis)
        assert low < ring[axis][0] < high
    assert not screen["#host-notice"].is_visible()
    [merged, *_] = column(catalogue, "SELECT track_id FROM mergers")
    assert "not resolved" in go(tree=central, track=merged, snapshot=23).text("#host-notice")


def test_a_satellite_chosen_in_the_host_is_unfolded(go, catalogue):
    central, satellite = heaviest_satellite(catalogue)
    screen = go(tree=central, track=satellite, snapshot=21)
    screen["#host-fit"].click()
    ring = screen.marks("projection.ring")
    go(tree=central, snapshot=21)["#fold"].fill("0")
    assert screen.marks("tree.labels")["text"] == [str(central)]

    screen.touch("projection", ring["x"][0], ring["y"][0])

    screen[f"#branch-title:text-is('Track {satellite}')"].wait_for()
    assert str(satellite) in screen.marks("tree.labels")["text"]
    screen["#fold"].fill("100")


def test_back_and_a_reload_restore_the_view(go, tab, catalogue):
    central, satellite = heaviest_satellite(catalogue)
    screen = go(tree=satellite, snapshot=21)

    def view():
        screen.settle()
        return root_track(screen), selected_track(screen), screen.text("#epoch").split()[-1]

    screen["#earlier"].click()
    screen["#up"].click()
    assert view() == (central, satellite, "20")
    tab.page.go_back()
    assert view() == (satellite, satellite, "20")
    tab.page.go_forward()
    screen["#later"].click()
    tab.page.wait_for_url(f"**/*#tree={central}&track={satellite}&snapshot=21&colour=role")
    tab.page.reload()
    screen = Screen(tab.page.main_frame)
    assert view() == (central, satellite, "21")
    assert root_track(go(tree="nonsense", track=99999, colour="constructor")) == root_track(go())


def test_nothing_is_cut_off(go, catalogue):
    central, satellite = heaviest_satellite(catalogue)
    screen = go(tree=central, track=satellite, colour="subhaloes.jx")
    labels = screen.marks("tree.labels")
    edge = screen.point("tree", screen.span("tree", "x")[0], 0)["x"]
    for x, text in zip(labels["x"], labels["text"], strict=True):
        assert screen.point("tree", x, 0)["x"] - edge > 4 + 7 * len(text)
    assert len(labels["text"]) >= int(screen.text("#fold-count").split()[0])

    screen.frame.page.keyboard.press("/")
    screen["#search"].fill("disrupted")
    assert screen.cut_off() == []
    screen.frame.page.keyboard.press("Escape")
    assert screen.frame.evaluate("document.activeElement.id") == "tree"


def test_a_finger_scrolls_the_page_and_closes_the_drawer(go, tab):
    screen = go()
    if not screen.has_touch:
        pytest.skip("only a phone has a finger")
    screen["#zoom-fit"].tap()
    screen["#show-haloes"].tap()
    tab.page.touchscreen.tap(370, 300)
    assert not screen["#haloes"].is_visible()

    screen.drag("tree", 0, -150)

    tab.page.wait_for_function("scrollY > 50")
