import resource
import shutil

import duckdb
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import hbt_db
from hbt_db.cli.app import app
from hbt_db.errors import HbtError
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.view.plots import KINDS, parameters_of, save
from tests.compare.reference import rows

matplotlib.use("agg")


def draw(path, kind, **parameters):
    ax = Figure().subplots()
    assert hbt_db.open(path).plot(kind, ax=ax, **parameters) is ax
    return ax


def labelled(artists, start):
    return next(artist for artist in artists if artist.get_label().startswith(start))


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_mass_function_shows_the_query(compared):
    ax = draw(compared, "mass_function", definition="fof", per_host_mass="false", redshift="0.08")
    bins = hbt_db.open(compared).query(
        "subhalo_mass_function", finder="subfind", definition="fof", snapshot=22
    )
    points = labelled(ax.containers, "subfind").lines[0].get_xydata()
    np.testing.assert_allclose(points, np.column_stack([bins["mean_mass"], bins["f_a"]]))
    assert "per host" in ax.get_ylabel()


def test_branch_history_shows_mass_and_distance(compared):
    ax = draw(compared, "branch-history")
    history = hbt_db.open(compared).query("branch_history", track_id=int(ax.get_title().split()[1])).pandas()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), history.m_bound)
    distance = history.distance.where(history["rank"] > 0)
    np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), distance, rtol=1e-4)


def test_merger_tree_has_every_node_and_its_splinters(story):
    giant, dwarf = story.add_halo(600), story.add_halo(100)
    lump = story.add_halo(60)
    story.fall_in(lump, giant, offset=(0.03, 0, 0), velocity=(0, 0, 0))
    story.snapshot()
    story.dissolve(dwarf, into=giant)
    story.leave(lump)
    story.snapshot()
    outcome = story.trace()

    ax = draw(outcome.path, "merger_tree")

    assert len(ax.collections[0].get_offsets()) == len(outcome.rows("FROM subhaloes")) == 4
    row = {int(label.get_text()): k for k, label in enumerate(ax.get_yticklabels())}
    [splinter] = [line for line in ax.lines if line.get_linestyle() == "--"]
    assert list(splinter.get_ydata()) == [row[outcome.find(halo, 1).track_id] for halo in (giant, lump)]
    assert "1 of 3 branches" in draw(outcome.path, "merger_tree", max_branches=1).get_title()


@pytest.mark.parametrize(("finder", "table"), [("hbt-db", "subhaloes"), ("subfind", "external_subhaloes")])
def test_host_colours_each_satellites_particles(compared, finder, table):
    satellites = draw(compared, "host", host_id=0, finder=finder, width=6).collections[2]
    expected = rows(compared, f"SELECT n_bound FROM {table} WHERE snapshot = 23 AND host_id = 0 AND rank > 0")
    counts = np.unique(satellites.get_facecolors(), axis=0, return_counts=True)[1]
    assert sorted(counts) == sorted(count for (count,) in expected) != []


def test_comparisons_show_the_stored_rows(compared):
    [(bilateral,)] = rows(
        compared, "SELECT count(*) / 2 FROM matches WHERE snapshot = 23 AND category = 'bilateral'"
    )
    assert len(labelled(draw(compared, "cross_match").collections, "bilateral").get_offsets()) == bilateral

    ours = "finder = 'hbt-db' AND snapshot = 23"
    drawn = draw(compared, "sizes", radius="r_eq", min_n_bound=0).collections
    points = np.vstack([each.get_offsets() for each in drawn if each.get_label().startswith("hbt-db")])
    radii = rows(compared, f"SELECT r_tidal, r_eq FROM sizes WHERE {ours} AND r_tidal + r_eq > 0 ORDER BY 1")
    np.testing.assert_allclose(sorted(points.tolist()), 1000 * np.array(radii), rtol=1e-5)

    line = labelled(draw(compared, "profiles", track_id=0).lines, "hbt-db, bound")
    density = rows(
        compared, f"SELECT density_bound FROM profiles WHERE {ours} AND subhalo_id = 0 ORDER BY bin"
    )
    np.testing.assert_allclose(np.nan_to_num(line.get_ydata()), np.ravel(density)[1:])


def test_sizes_that_are_undefined_are_left_out(compared, tmp_path):
    path = shutil.copy(compared, tmp_path / "copy.duckdb")
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE sizes SET r_tidal = NULL WHERE subhalo_id % 2 = 0")
    assert np.isfinite(draw(path, "sizes", min_n_bound=0).collections[0].get_offsets().data).all()


def test_sizes_ignore_what_the_axes_hold_already(compared):
    crowded, empty = Figure().subplots(2)
    for ax, min_n_bound in ((crowded, 0), (empty, 10**9)):
        ax.plot([0, 1e9], [0, 1e9])
        hbt_db.open(compared).plot("sizes", ax=ax, min_n_bound=min_n_bound)
    assert crowded.get_xlim() == draw(compared, "sizes", min_n_bound=0).get_xlim()
    assert empty.texts[0].get_text() == "No such satellites"


def test_a_mass_by_type_may_be_unknown(catalogue):
    with duckdb.connect(catalogue) as connection:
        connection.execute("UPDATE subhaloes SET m_bound_by_type = [NULL, m_bound, 0, 0, 7, 0]")
    assert set(draw(catalogue, "branch_history", column="m_bound_by_type[5]").lines[0].get_ydata()) == {7}


@pytest.mark.slow
def test_a_catalogue_with_no_subhaloes(story):
    story.add_halo(5)
    story.add_halo(4)
    story.snapshot()
    catalogue = story.trace().catalogue
    twin = story.trace().path
    catalogue.import_finder(twin, finder="hbt-db")
    catalogue.match()
    catalogue.measure(run=story.snapshots)

    for kind in KINDS.keys() - {"host"}:
        assert draw(catalogue.path, kind).texts[0].get_text().startswith("No ")
    assert "0 satellites" in draw(catalogue.path, "host", run=story.snapshots).get_title()


@pytest.mark.parametrize(
    ("kind", "parameters", "message"),
    [
        ("profile", {}, "Did you mean profiles"),
        ("host", {"hostid": 1}, "Did you mean host_id"),
        ("host", {"host_id": "1; DROP"}, "Give a whole number"),
        ("host", {"host_id": 999}, "host_id= from: 0-74"),
        ("host", {"axes": "xx"}, "one of xy, xz"),
        ("sizes", {"finder": "ahf"}, "Choose from: hbt-db, subfind"),
        ("sizes", {"snapshot": 3}, "not been measured in snapshot 3"),
        ("cross_match", {"snapshot": 3}, "21-23"),
        ("merger_tree", {"track_id": -1}, "no track -1"),
        ("mass_function", {"definition": "500c"}, "200c"),
    ],
)
def test_mistakes_get_the_valid_choices(compared, kind, parameters, message):
    with pytest.raises(HbtError, match=message):
        draw(compared, kind, **parameters)


def test_a_label_is_text_and_not_a_formula(catalogue, tmp_path):
    label = r"_it's $\nonsense$"
    hbt_db.open(catalogue).import_finder(EXAMPLE_RUN, finder="subfind", label=label, snapshots=23)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save(catalogue, "mass_function", tmp_path / "masses.svg", {})
    assert label in (tmp_path / "masses.svg").read_text(encoding="utf-8")


def test_the_command_explains_every_plot(example_catalogue):
    listed = run("plot", example_catalogue)
    assert all(
        kind in listed and option.doc in listed for kind in KINDS for option in parameters_of(kind).values()
    )


@pytest.mark.parametrize(
    "kind", ["sizes", "profiles", "concentration_mass", "stellar_mass_function", "infall_circularities"]
)
def test_what_is_not_measured_is_refused(example_catalogue, kind):
    with pytest.raises(HbtError, match="hbt-db measure"):
        draw(example_catalogue, kind)


def test_a_picture_that_cannot_be_written_whole_leaves_the_old_one(example_catalogue, tmp_path):
    (picture := tmp_path / "tree.png").write_bytes(b"old")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, usual[1]))  # it fails a write as a full disk does
    try:
        with pytest.raises(HbtError, match="cannot be written"):
            save(
                example_catalogue,
                "mass_function",
                picture,
                {"snapshot": "last", "relative": "True", "finder": ""},
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"tree.png": b"old"}
