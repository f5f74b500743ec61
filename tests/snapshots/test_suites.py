"""Each public suite's conventions give the subhaloes of the original run."""

import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from tests.snapshots import suites

pytestmark = pytest.mark.filterwarnings("error::hbt_db.errors.HbtWarning")
WITHOUT_GROUPS = (suites.gizmo, suites.fire, suites.quijote, suites.tipsy, suites.ramses)


def subhaloes(run, catalogue, settings):
    query = "SELECT snapshot, most_bound_id, n_bound, m_bound, v_max, vx FROM subhaloes ORDER BY 1, 2"
    with hbt_db.trace(run, catalogue, snapshots=suites.NUMBERS, settings=settings, threads=2) as traced:
        return traced.sql(query).fetchall()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Some suites come without groups, and ours differ a little from GADGET's."""
    folder = tmp_path_factory.mktemp("original")
    return {
        how: subhaloes(EXAMPLE_RUN, folder / f"{how}.duckdb", {"groups": how}) for how in ("files", "fof")
    }


@pytest.mark.parametrize("suite", suites.SUITES)
def test_suite_gives_the_subhaloes_of_the_original(tmp_path, suite, original):
    settings = suite(tmp_path / "run", suites.example_outputs())
    found = subhaloes(tmp_path / "run", tmp_path / "cat.duckdb", settings)
    expected = original["fof" if suite in WITHOUT_GROUPS else "files"]
    assert len(expected) > 150
    # Formats that rescale every number round it anew, which can tip a particle that is barely bound.
    n_tipped = 2 if suite in (suites.tipsy, suites.ramses) else 0
    truths = {row[:3]: row[3:] for row in expected}
    same = [row for row in found if row[:3] in truths]
    assert len(found) == len(expected) <= len(same) + n_tipped
    for row in same:
        assert row[3:] == pytest.approx(truths[row[:3]], rel=3e-4, abs=0.01)
