"""The explorer as a file, driven as a user would, and compared with SQL on the same catalogue."""

import shutil
from dataclasses import replace

import duckdb
import numpy as np
import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.view import explorer
from tests.story import BOX
from tests.view.reading import column, heaviest_satellite, listed_tracks, root_track, selected_track, tooltip


def test_choosing_a_halo_draws_its_whole_tree(show, example):
    screen = show(example.explore())
    centrals = column(
        example, "SELECT track_id FROM subhaloes WHERE snapshot = 23 AND rank = 0 ORDER BY m_bound DESC"
    )
    assert root_track(screen) == centrals[0]
    assert sorted(listed_tracks(screen)) == sorted(centrals)
    screen["[data-sort=trackId]"].click()
    assert listed_tracks(screen) == sorted(centrals)
    screen["[data-sort=trackId]"].click()
    assert listed_tracks(screen) == sorted(centrals, reverse=True)

    screen[f"#halo-rows td:first-child:text-is('{centrals[1]}')"].click()
    screen["#fold"].fill("100")

    # The trees of the host's subhaloes, by their depth-first numbers, and the splinters that left them.
    expected = column(
        example,
        f"""WITH members AS (
                SELECT DISTINCT n.track_id FROM tree_nodes AS n
                JOIN tree_nodes AS root ON root.node_id = n.root_id
                JOIN subhaloes AS s ON s.snapshot = root.snapshot AND s.track_id = root.track_id
                WHERE s.host_id IN (SELECT host_id FROM hosts
                                    WHERE snapshot = 23 AND central_track_id = {centrals[1]})
                  AND s.snapshot = 23)
            SELECT snapshot FROM subhaloes JOIN tracks USING (track_id)
            WHERE track_id IN (FROM members) OR origin_track_id IN (FROM members)""",
    )
    dots = screen.marks("tree.nodes")
    assert root_track(screen) == centrals[1]
    assert sorted(dots["x"]) == sorted(expected)
    assert len(set(zip(dots["x"], dots["y"], strict=True))) == len(expected), "two dots coincide"

    [merged, *_] = column(example, "SELECT track_id FROM mergers ORDER BY track_id")
    screen["#search"].fill(str(merged))
    screen["#search"].press("Enter")
    assert root_track(screen) == merged
    screen["#up"].click()
    assert [root_track(screen)] == column(
        example, f"SELECT descendant_track_id FROM mergers WHERE track_id = {merged}"
    )


def test_zooming_panning_and_folding(show, example):
    screen = show(example.explore())
    mouse = screen.frame.page.mouse
    whole = screen.span("tree", "y")

    screen.hover("tree", 15, 0)
    mouse.wheel(0, -400)
    screen.frame.wait_for_function(
        "(top) => Bokeh.documents.some((each) => each.get_model_by_name('tree')?.y_range.end < top)",
        arg=whole[1],
    )
    zoomed = screen.span("tree", "y")
    assert np.ptp(zoomed) < 0.8 * np.ptp(whole)
    box = screen["#tree"].bounding_box()
    mouse.down()
    mouse.move(box["x"] + 300, box["y"] + box["height"] - 30, steps=4)
    mouse.up()
    panned = screen.span("tree", "y")
    assert panned[0] > zoomed[0] and np.ptp(panned) == pytest.approx(np.ptp(zoomed))
    screen["#zoom-fit"].click()
    assert screen.span("tree", "y") == whole

    screen["#fold"].fill("0")
    assert screen.marks("tree.labels")["text"] == [str(root_track(screen))]
    assert screen.text("#fold-count").startswith("1 of ")


def test_hovering_clicking_and_stepping(show, example):
    central, satellite = heaviest_satellite(example)
    screen = show(example.explore(central))
    here = f"snapshot = 20 AND track_id = {satellite}"
    [truth] = (
        example.sql(f"FROM subhaloes JOIN orbits USING (snapshot, track_id) WHERE {here}").arrow().to_pylist()
    )

    screen.hover("tree", 20, screen.height_of(satellite))
    values = tooltip(screen)
    assert f"Track {satellite}, satellite of {central}" in screen.text("#tooltip")
    for name, unit in {
        "m_bound": "M☉/h",
        "v_max": "km/s",
        "r_half": "comoving Mpc/h",
    }.items():
        assert values[name] == (pytest.approx(truth[name], rel=0.006), unit)
    assert values[f"distance from {central}"] == (
        pytest.approx(truth["distance"], rel=0.006),
        "physical Mpc/h",
    )
    assert values["n_bound"] == (truth["n_bound"], "")

    screen.click("tree", 20, screen.height_of(satellite))
    screen[f"#branch-title:text-is('Track {satellite}')"].wait_for()
    history = example.sql(screen.text("#sql"))
    assert set(history["track_id"]) == {satellite}
    masses = screen.marks("mass.nodes")
    np.testing.assert_allclose(masses["x"], history["time"])
    np.testing.assert_allclose(masses["y"], history["m_bound"], rtol=1e-4)
    assert [screen["#events li"].filter(has_not_text="Absorbs").count()] == column(
        example, f"SELECT count(*) FROM events WHERE track_id = {satellite}"
    )
    distances = column(example, f"SELECT distance FROM orbits WHERE track_id = {satellite} ORDER BY snapshot")
    np.testing.assert_allclose(screen.marks("orbit.nodes")["y"][-4:], distances[-4:], atol=0.002)

    assert screen.text("#epoch").endswith("snapshot 20")
    screen["#later"].click()
    screen["#plane"].select_option("xz")
    assert screen.text("#epoch").endswith("snapshot 21")
    members = example.sql(
        f"""SELECT periodic_offset(s.x, h.x, 8) AS x, periodic_offset(s.z, h.z, 8) AS z, r200c
            FROM subhaloes AS s JOIN hosts AS h USING (snapshot, host_id)
            WHERE snapshot = 21 AND central_track_id = {central} ORDER BY m_bound DESC, track_id"""
    )
    dots = screen.marks("projection.nodes")
    solid = np.array(dots["alpha"]) > 0.5
    np.testing.assert_allclose(np.sort(np.array(dots["x"])[solid]), np.sort(members["x"]), atol=0.002)
    np.testing.assert_allclose(np.sort(np.array(dots["y"])[solid]), np.sort(members["z"]), atol=0.002)
    assert screen.marks("projection.sphere")["radius"] == [pytest.approx(members["r200c"][0], rel=1e-4)]

    screen["#play"].click()
    screen["#epoch:has-text('snapshot 23')"].wait_for()


def test_the_keyboard_alone_and_both_themes(show, example):
    screen = show(example.explore(), color_scheme="dark", viewport={"width": 1000, "height": 700})
    press = screen.frame.page.keyboard.press
    root = root_track(screen)
    whole = screen.span("tree", "y")

    press("ArrowLeft")
    assert screen.text("#epoch").endswith("snapshot 22")
    press("+")
    assert np.ptp(screen.span("tree", "y")) < 0.7 * np.ptp(whole)
    press("ArrowUp")
    neighbour = selected_track(screen)
    press("Enter")
    assert root_track(screen) == neighbour != root
    press("Backspace")
    assert root_track(screen) != neighbour
    for key in ("/", "ArrowDown", "ArrowDown", "Enter"):
        press(key)
    assert root_track(screen) == listed_tracks(screen)[1]
    press("ArrowLeft")
    assert "m_bound" in tooltip(screen)

    def brightness():
        return screen.frame.evaluate("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))")

    in_the_dark = screen.marks("tree.labels")["colour"]
    assert brightness() < 50
    screen["#theme"].press("Enter")
    assert brightness() > 200
    assert not set(screen.marks("tree.labels")["colour"]) & set(in_the_dark)


def test_a_users_column_colours_the_tree_and_stays_text(show, example, tmp_path):
    name = '</script><img src=x onerror="alert(1)"> $$\\frac$$ {{7}}'
    unit = "<b>erg</b>/s"
    path = shutil.copy(example.path, tmp_path / "<img src=x>'s & more.duckdb")
    with duckdb.connect(path) as connection:
        quoted = '"' + name.replace('"', '""') + '"'
        connection.execute(
            f"""ALTER TABLE properties ADD COLUMN {quoted} DOUBLE;
                COMMENT ON COLUMN properties.{quoted} IS '<!-- light [{unit}]';
                INSERT INTO properties SELECT snapshot, track_id, if(snapshot < 23, 1e40 * n_bound, NULL)
                FROM subhaloes"""
        )
    screen = show(hbt_db.open(path).explore(colour=name))
    root = root_track(screen)

    screen.hover("tree", 22, 0)
    [count] = column(example, f"SELECT n_bound FROM subhaloes WHERE snapshot = 22 AND track_id = {root}")
    assert tooltip(screen)[name] == (pytest.approx(1e40 * count, rel=0.006), unit)
    assert screen["#colour option:checked"].text_content() == name
    assert unit in screen.text("#colour-key") and path.name in screen.text("#subtitle")
    assert screen["img"].count() == 0

    dots = screen.marks("tree.nodes")
    greens = {
        x: int(colour[3:5], 16)
        for x, y, colour in zip(dots["x"], dots["y"], dots["colour"], strict=True)
        if y == 0
    }
    assert greens[min(greens)] < greens[22]  # viridis grows greener
    missing = {colour for x, colour in zip(dots["x"], dots["colour"], strict=True) if x == 23}
    assert len(missing) == 1 and dots["colour"].count(*missing) == dots["x"].count(23)


def test_zero_and_null_have_their_own_colours_in_every_tree(show, example, tmp_path):
    path = shutil.copy(example.path, tmp_path / "copy.duckdb")
    with duckdb.connect(path) as connection:
        connection.execute(
            """ALTER TABLE properties ADD COLUMN light DOUBLE;
               INSERT INTO properties SELECT snapshot, track_id, if(snapshot = 22, 0, m_bound) FROM subhaloes
               WHERE snapshot < 23"""
        )
    screen = show(hbt_db.open(path).explore(colour="light"))

    seen = []
    for row in (0, 40):
        screen["#halo-rows tr"].nth(row).click()
        dots = screen.marks("tree.nodes")
        seen.append([dots["colour"][dots["x"].index(snapshot)] for snapshot in (22, 23)])
        assert "no value" in screen.text("#colour-key")
    assert seen[0] == seen[1] and len(set(seen[0])) == 2
    screen["#halo-rows tr"].first.click()
    assert "log" in screen.text("#colour-key")
    screen["#colour"].select_option("subhaloes.x")
    assert "log" not in screen.text("#colour-key")


@pytest.mark.slow
def test_a_measured_catalogue_shows_infalls_and_pericentres(show, example, tmp_path):
    catalogue = hbt_db.open(shutil.copy(example.path, tmp_path / "measured.duckdb"))
    catalogue.measure(only="infalls,passages")
    track, central, time, distance = catalogue.sql(
        """SELECT track_id, host_track_id, time, physical_distance FROM passages JOIN tracks USING (track_id)
           WHERE kind = 'pericentre' AND host_track_id = descendant_track_id ORDER BY m_peak DESC"""
    ).fetchone()

    screen = show(catalogue.explore(track))

    assert f"Crosses R200m of {central}" in screen.text("#events")
    assert f"Pericentre about {central}" in screen.text("#events")
    turns = screen.marks("orbit.marks")
    assert turns["y"][turns["x"].index(time)] == pytest.approx(distance)


@pytest.mark.slow
def test_a_splinter_a_gap_and_a_satellite_across_the_box(show, story):
    giant = story.add_halo(600, at=(BOX - 0.02, 1, 1))
    dwarf = story.add_halo(100)
    lump = story.add_halo(60)
    story.fall_in(lump, giant, offset=(-0.03, 0, 0), velocity=(0, 0, 0))
    story.snapshot(number=10)
    story.fall_in(dwarf, giant)
    story.strip(dwarf, 1)
    story.leave(lump)
    story.snapshot(number=20)
    story.strip(dwarf, 0)
    story.leave(dwarf, offset=(0, 0, 2))
    story.snapshot(number=30)
    story.fall_in(dwarf, giant)
    story.snapshot(number=45)
    outcome = story.trace()
    tracks = {
        halo: outcome.find(each, 45).track_id
        for halo, each in {"giant": giant, "dwarf": dwarf, "lump": lump}.items()
    }

    screen = show(outcome.catalogue.explore())

    gaps = screen.marks("tree.gaps")
    assert (gaps["x0"], gaps["x1"], gaps["y0"]) == ([0], [2], [screen.height_of(tracks["dwarf"])])
    assert screen.marks("tree.satellites")["y0"] == [screen.height_of(tracks["dwarf"])]
    assert screen.marks("tree.splinters")["y1"] == [screen.height_of(tracks["lump"])]
    assert screen.marks("projection.nodes")["x"] == pytest.approx([0, 0.1], abs=0.03)
    assert screen.text("#epoch").endswith("snapshot 45")


@pytest.mark.slow
def test_after_an_extension_old_orbits_are_left_out_with_a_notice(show, tmp_path):
    catalogue = hbt_db.trace(EXAMPLE_RUN, tmp_path / "growing.duckdb", snapshots="0:21")
    catalogue.measure(only="infalls,passages")
    [track, *_] = column(catalogue, "SELECT track_id FROM infalls")
    hbt_db.trace(EXAMPLE_RUN, catalogue.path)

    screen = show(catalogue.explore(track))

    assert "infalls, passages" in screen.text("#notice") and "Crosses" not in screen.text("#events")


def test_a_tree_too_large_for_the_page_is_thinned_and_says_so(show, example, monkeypatch):
    small = replace(explorer.LIMITS[0], branches=5, other_subhaloes=0, values=1500)
    monkeypatch.setattr(explorer, "LIMITS", (explorer.LIMITS[0], small))
    monkeypatch.setattr(explorer, "MOST_BYTES", 1_500_000)
    page = example.explore(colour="v_max")
    screen = show(page)

    assert "thinned to the heaviest 5 of" in str(page)
    assert "thinned to the heaviest 5 of" in screen.text("#notice")
    assert "at peak mass only" in screen.text("#notice")
    assert len(screen.marks("tree.labels")["text"]) == 5
    screen["#search"].fill("9999")
    assert "make a page with track_id=9999" in screen.text("#halo-note")
