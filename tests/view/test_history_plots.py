import shutil

import duckdb
import numpy as np
import pytest
from matplotlib.figure import Figure

import hbt_db
from hbt_db.errors import HbtError


def draw(path, kind, **parameters):
    return hbt_db.open(path).plot(kind, ax=Figure(layout="constrained").subplots(), **parameters)


def test_the_legend_lies_clear_of_the_curves_and_within_the_figure(example_catalogue):
    ax = draw(example_catalogue, "branch_history")
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0


def test_a_users_property_is_drawn_along_a_branch(example_catalogue, tmp_path):
    path = shutil.copy(example_catalogue, tmp_path / "copy.duckdb")
    with duckdb.connect(path) as connection:
        connection.execute(
            """ALTER TABLE properties ADD COLUMN twice DOUBLE;
               COMMENT ON COLUMN properties.twice IS 'Twice v_max [km/s]';
               INSERT INTO properties SELECT snapshot, track_id, 2 * v_max FROM subhaloes
               WHERE snapshot >= 20 AND track_id = 0"""
        )
    expected = hbt_db.open(path).query("branch_history", track_id=0).pandas().query("snapshot >= 20")

    ax = draw(path, "branch_history", track_id=0, column="twice")

    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[expected.scale_factor, 2 * expected.v_max])
    assert ax.get_ylabel() == "twice [km/s]"
    assert draw(path, "branch_history", track_id=1, column="twice").texts[0].get_text().startswith("No twice")
    with pytest.raises(HbtError, match="Did you mean twice"):
        draw(path, "branch_history", column="twic")


@pytest.mark.parametrize("snapshot", [14, 23])
def test_a_tree_has_the_satellites_of_its_time_and_their_progenitors(example_catalogue, snapshot):
    catalogue = hbt_db.open(example_catalogue)
    [(central, members)] = catalogue.sql(
        f"""SELECT arg_min(track_id, rank), list(track_id) FROM subhaloes
            WHERE snapshot = {snapshot} AND host_id IS NOT NULL
            GROUP BY host_id ORDER BY count(*) DESC LIMIT 1"""
    )
    trees = [catalogue.query("progenitors", track_id=member, snapshot=snapshot) for member in members]

    ax = draw(example_catalogue, "merger_tree", track_id=central, snapshot=snapshot, max_branches=40)

    tracks = [int(label.get_text()) for label in ax.get_yticklabels()]
    [arrows] = [line for line in ax.lines if line.get_label() == "survives"]
    assert {tracks[row] for row in arrows.get_ydata()} == set(members) - {central} != set()
    assert set(tracks) >= {track for tree in trees for track in tree["track_id"]}
