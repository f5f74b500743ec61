"""Tab, `help` and the displays in Jupyter."""

import inspect
import pickle
import pydoc

import astropy  # noqa: F401  # its first import fails once a shell has come and gone
import pytest
from IPython.core.completer import provisionalcompleter
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import hbt_db
from hbt_db.store.connection import writing

MARKUP = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def shell(universe, tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("ipython"))
    shell = InteractiveShell(ipython_dir=folder, config=Config(HistoryManager={"enabled": False}))
    shell.push({"catalogue": universe, "result": universe.sql("FROM hosts"), "subhalo": universe.subhalo(3)})
    yield shell
    shell.cleanup()


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("catalogue.tables.sat_", "sat_of_sat"),
        ("catalogue.tables.hosts.m2", "m200c"),
        ("catalogue.query.bra", "branch_history"),
        ("catalogue.query.host_mass_function(bin_", "bin_width="),
        ("catalogue.plot.mer", "merger_tree"),
        ("result['r_v", "r_vir"),
        ("subhalo.m_st", "m_star"),
        ("subhalo.prog", "progenitors"),
    ],
)
def test_tab_completes(shell, typed, offered):
    with provisionalcompleter():
        assert offered in [found.text.lstrip(".") for found in shell.Completer.completions(typed, len(typed))]


def test_help_explains(universe):
    def explained(thing):
        return pydoc.render_doc(thing, renderer=pydoc.plaintext)

    assert "width of a bin, in dex" in explained(universe.query.host_mass_function)
    assert "redshift" in explained(universe.query) and "track_id" in explained(universe.plot.merger_tree)
    assert "Their mass [Msun/h]" in explained(universe.tables.subhaloes)
    assert "Their mass [Msun/h]" in explained(universe.tables.subhaloes.m_bound)
    for kind in (hbt_db.Catalogue, hbt_db.Result, type(universe.connect())):
        assert all(inspect.getdoc(getattr(kind, name)) for name in vars(kind) if name[0] != "_")


def test_signatures_have_the_real_defaults(universe):
    def defaults(function):
        return {name: each.default for name, each in inspect.signature(function).parameters.items()}

    query = universe.query.host_mass_function
    assert defaults(query)["bin_width"] == 0.25 and "columns" in defaults(query)
    assert query(**defaults(query)).fetchall() == query().fetchall()
    assert defaults(universe.plot.tidal_tracks)["min_n_infall"] == 100
    assert "most branches to draw" in universe.plot.merger_tree.__doc__
    science, diagnosis = repr(universe.query).split("To diagnose the finder")
    assert "merger_rate" in science and "tree_quality" in diagnosis


def test_a_mistake_shows_its_message_alone(shell, capsys):
    shell.run_cell("catalogue.query.concentration_mass()")
    shown = capsys.readouterr().out
    assert "catalogue.measure()" in shown and len(shown.splitlines()) < 5


def test_a_query_is_the_same_by_name_and_as_an_attribute(universe):
    by_name = hbt_db.Catalogue.query(pickle.loads(pickle.dumps(universe)), "progenitors", track_id=5)
    assert universe.query.progenitors(track_id=5).fetchall() == by_name.fetchall()
    with pytest.raises(AttributeError, match="Did you mean progenitors"):
        universe.query.progenitor  # noqa: B018


def test_displays_say_what_matters_and_keep_text_as_text(copy):
    with writing(copy) as connection:
        connection.execute(
            f"""ALTER TABLE properties ADD "{MARKUP}" DOUBLE; INSERT INTO properties VALUES (2, 3, 1.25);
                COMMENT ON COLUMN properties."{MARKUP}" IS '{MARKUP} [{MARKUP}]'"""
        )
    catalogue = hbt_db.open(copy)
    subhalo = catalogue.subhalo(3, 2)
    for shown, expected in [
        (catalogue, "10 Mpc/h, periodic"),
        (catalogue.tables.properties, "DOUBLE"),
        (catalogue.sql("FROM properties"), "1.25"),
        (subhalo, "m_bound"),
    ]:
        page = shown._repr_html_()
        assert expected in page and "&lt;script&gt;" in page and "<script" not in page
    assert "Msun/h" in subhalo.track._repr_html_() and "tree_nodes" in catalogue.tables._repr_html_()
    assert "What happened to" in catalogue.query._repr_html_()
    copy.unlink()
    assert "no such file" in catalogue._repr_html_()
