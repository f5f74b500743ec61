"""Users' own properties, and the particles that they and `particles` are given."""

import numpy as np
import pytest
from typer.testing import CliRunner

import hbt_db
from hbt_db.cli.app import app
from hbt_db.errors import HbtError
from tests.compare.reference import rows
from tests.measure import raw
from tests.measure.raw import VELOCITY, XYZ
from tests.measure.tracing import trace_hydro


def count(particles):
    """The number of particles."""
    return len(particles["x"])


def test_the_function_gets_each_subhalos_centred_members(hydro):
    given = {}

    def keep(particles):
        given[particles.snapshot, particles.track_id] = particles
        return np.nansum(particles["StarFormationRate"])

    assert hydro.add_property("rate", keep, fields=["StarFormationRate"], snapshots=raw.EPOCHS) == raw.EPOCHS

    for number in raw.EPOCHS:
        for subhalo, members in raw.subhaloes(hydro, number, "properties", step=5):
            found = given[number, subhalo.track_id]
            assert found["particle_id"].tolist() == members.index.tolist()
            assert set(found["track_id"]) == {subhalo.track_id}
            assert found.scale_factor == pytest.approx(raw.snapshot(number)[0])
            for name in (*XYZ, *VELOCITY, "mass", "type", "StarFormationRate"):
                np.testing.assert_allclose(
                    found[name], members[name], rtol=1e-6, atol=2e-6 if name in XYZ else 1e-4
                )
            assert subhalo.rate == pytest.approx(members.StarFormationRate.sum(), rel=1e-5)
    assert list(found) == list(hydro.particles(31, track_id=subhalo.track_id, fields=["StarFormationRate"]))


def test_a_radius_gives_all_particles_in_the_sphere(hydro):
    hydro.add_property("near", count, radius="0.1 * hubble_param / scale_factor", snapshots=14)
    hydro.add_property(
        "loose", lambda p: p["track_id"].mask.sum(), radius=0.2, where="rank = 0", snapshots=14
    )
    hydro.add_property("in_r200c", count, radius="r200c", snapshots=14)

    a, everything = raw.snapshot(14)
    bound = [
        i for (i,) in rows(hydro.path, "SELECT unnest(particle_ids) FROM bound_particles WHERE snapshot = 14")
    ]
    for subhalo, _ in raw.subhaloes(hydro, 14, "properties", step=7):
        r = raw.centred(everything, subhalo).r
        assert subhalo.near == np.sum(r <= 0.1 * raw.H / a)
        loose = np.sum(r.drop(bound) <= 0.2) if subhalo.rank == 0 else np.nan
        in_r200c = np.sum(r <= subhalo.r200c) if subhalo.r200c > 0 else np.nan
        assert (subhalo.loose, subhalo.in_r200c) == pytest.approx((loose, in_r200c), nan_ok=True)


def test_a_property_is_described_and_its_source_kept(hydro):
    hydro.add_property("order", count, unit="it's [odd]", snapshots=31)
    hydro.add_property("missing", lambda p: None if p.track_id % 2 else np.nan, snapshots=31)

    [(unit, description, source)] = rows(
        hydro.path, "SELECT unit, description, source FROM property_definitions LIMIT 1"
    )
    assert (unit, description) == ("it's [odd]", "The number of particles")
    assert source.startswith("def count(particles):")
    joined = 'SELECT bool_and("order" = n_bound), count(missing) FROM properties NATURAL JOIN subhaloes'
    assert rows(hydro.path, joined) == [(True, 0)]
    assert hydro.check() == []


def test_after_an_extension_only_the_last_old_snapshot_is_visited_again(tmp_path):
    visited = set()

    def visit(particles):
        visited.add(particles.snapshot)
        return 1

    catalogue = trace_hydro(tmp_path / "growing.duckdb", snapshots="7:14")
    catalogue.add_property("one", visit)
    visited.clear()
    trace_hydro(catalogue.path, snapshots="7:21")
    assert catalogue.add_property("one", visit) == [7, 14, 21]

    assert visited == {14, 21}
    assert rows(catalogue.path, "SELECT sum(one) FROM properties") == rows(
        catalogue.path, "SELECT count(*) FROM subhaloes"
    )


def test_a_name_is_replaced_only_on_request(hydro):
    def constant(value):
        return lambda particles: value

    hydro.add_property("kept", constant(5), snapshots=26)
    hydro.add_property("c", constant(1), snapshots="26:31")
    hydro.add_property("c", constant(1), snapshots="26:31")
    for name, function in (("c", constant(2)), ("c", count), ("C", constant(1))):
        with pytest.raises(HbtError, match=r"already has a property 'c'(?s:.*)replace=True"):
            hydro.add_property(name, function)
    with pytest.raises(HbtError, match="ZeroDivisionError"):
        hydro.add_property("c", lambda particles: 1 / 0, replace=True)
    values = "SELECT DISTINCT snapshot, kept, c FROM properties ORDER BY 1"
    assert rows(hydro.path, values) == [(26, 5, 1), (31, None, 1)]

    hydro.add_property("c", constant(2), snapshots=31, replace=True)
    assert rows(hydro.path, values) == [(26, 5, None), (31, None, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "OPTIONS = {'kpc': %d}\ndef aperture(p): return OPTIONS['kpc']",
        "import functools\n@functools.cache\ndef _kpc(): return %d\ndef aperture(p): return [1, _kpc()]",
        "def aperture(p): return %d if p.snapshot == 99 else 0",
    ],
)
def test_an_edited_file_is_refused_but_a_longer_one_is_not(hydro, tmp_path, text):
    def measure(source, number):
        (tmp_path / "mine.py").write_text(source)
        hydro.measure(properties=tmp_path / "mine.py", only="aperture", snapshots=number)

    measure(text % 30, 7)
    measure(text % 30 + "  # a remark\ndef other(p): return 0", 14)
    with pytest.raises(HbtError, match="already has a property 'aperture', and its function"):
        measure(text % 100, 21)
    assert rows(hydro.path, "SELECT DISTINCT snapshot FROM properties ORDER BY 1") == [(7,), (14,)]


def test_a_random_property_goes_on(hydro):
    for number in (7, 14):
        assert hydro.add_property("noise", lambda p: np.random.default_rng().random(), snapshots=number) == [
            number
        ]


def test_a_property_may_have_several_values(hydro):
    def span(p):
        return (
            None if p.snapshot == 7 else {"x": [p["x"].min(), p["x"].max()], "n": len(p["x"]), "no": np.nan}
        )

    for _ in range(2):
        hydro.add_property("span", span, snapshots="7:14")
        hydro.add_property("tensor", lambda p: np.eye(2) * len(p["x"]), snapshots=14)

    joined = """SELECT bool_and(span.n = n_bound AND span.x[1] < span.x[2] AND span.no IS NULL
                                AND tensor = [[n_bound, 0], [0, n_bound]])
                FROM properties NATURAL JOIN subhaloes WHERE snapshot = 14"""
    assert rows(hydro.path, joined) == [(True,)]
    assert hydro.check() == []
    with pytest.raises(HbtError, match="not the kind of value that is stored"):
        hydro.add_property("fickle", lambda p: 1 if p.snapshot == 7 else [1], snapshots="7:14")


def test_quantities_are_converted_or_refused(hydro):
    u = pytest.importorskip("astropy.units")
    hydro.add_property("mass", lambda p: 1e10 * u.Msun, unit="Msun/h", snapshots=7)
    hydro.add_property("size", lambda p: [1, 2] * u.Mpc, unit="kpc", snapshots=7)
    assert rows(hydro.path, "SELECT DISTINCT mass, size FROM properties") == [
        (pytest.approx(7e9), [1000, 2000])
    ]
    for arguments in ({}, {"unit": "km/s"}):
        with pytest.raises(HbtError, match="cannot be converted"):
            hydro.add_property("bad", lambda p: 1 * u.kpc, **arguments)
    with pytest.raises(HbtError, match="not a radius"):
        hydro.add_property("bad", count, radius=1 * u.kpc)

    plain = hydro.particles(31, centre=(0.7, 0.7, 0.7), radius=1.4)["particle_id"]
    assert list(hydro.particles(31, centre=[1, 1, 1] * u.Mpc, radius=2000 * u.kpc)["particle_id"]) == list(
        plain
    )


def test_brackets_in_a_description_are_not_its_unit(hydro):
    hydro.add_property("iron", count, description="Mean [Fe/H]", snapshots=7)
    hydro.add_property("log_mass", count, unit="log10[Msun/h]", snapshots=7)
    units = hydro.sql("FROM properties").units
    assert (units.get("iron"), units["log_mass"]) == (None, "log10[Msun/h]")


def test_a_failure_names_the_subhalo_and_keeps_what_was_done(hydro):
    [(track,)] = rows(hydro.path, "SELECT max(track_id) FROM subhaloes WHERE snapshot = 21")

    def fragile(particles):
        return 1 / int((particles.snapshot, particles.track_id) != (21, track))

    with pytest.raises(
        HbtError, match=rf"track {track} in snapshot 21, with ZeroDivisionError.*line \d+"
    ) as caught:
        hydro.add_property("fragile", fragile)

    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert rows(hydro.path, "SELECT DISTINCT snapshot FROM properties WHERE fragile = 1 ORDER BY 1") == [
        (7,),
        (14,),
    ]

    with pytest.warns(hbt_db.HbtWarning, match="never finished"):
        hydro.add_property("fragile", lambda particles: 2, snapshots="14:21")
    assert rows(hydro.path, "SELECT DISTINCT fragile FROM properties WHERE snapshot > 7") == [(2,)]


def test_bad_properties_are_refused_and_leave_nothing(hydro):
    for arguments, message in (
        ({"name": 'a"; DROP TABLE hosts'}, "cannot name a property"),
        ({"name": "Track_ID"}, "identifies the row"),
        ({"function": 3}, "not a function"),
        ({"function": lambda p: [1] if p.track_id % 2 else 1}, "for another subhalo"),
        ({"function": lambda p: "3"}, "not real numbers"),
        ({"function": lambda p: p["Density"]}, "ask for more with fields"),
        ({"fields": ["Densty"]}, r"no field 'Densty'(?s:.*)Density"),
        ({"radius": -1}, "not a radius"),
        ({"radius": "r300c"}, "r300c"),
        ({"where": "true; DROP TABLE hosts"}, "cannot be worked out"),
    ):
        with pytest.raises(HbtError, match=message):
            hydro.add_property(**{"name": "bad", "function": count} | arguments)
    assert hydro.sql("FROM properties").columns == ["snapshot", "track_id"]


def test_a_file_of_properties_runs_in_batch(hydro, tmp_path):
    marked, plain = tmp_path / "marked.py", tmp_path / "plain.py"
    plain.write_text("from numpy import isscalar\ndef _one(): return 1\ndef one(particles): return _one()\n")
    marked.write_text(
        "import numpy, hbt_db\n"
        "def gas(p): return p['type'] == 0\n"
        "@hbt_db.subhalo_property(unit='Msun/yr', fields=['sfr'])\n"
        "def rate(p): return p['sfr'][gas(p)].sum(dtype=float)\n"
        "@hbt_db.subhalo_property(unit='Msun/h')\n"
        "def gas_mass(p): return p['mass'][gas(p)].sum()\n"
    )
    for file in (marked, plain, marked):
        options = ["--properties", str(file), "--only", "galaxies,properties", "--snapshots", "14"]
        result = CliRunner().invoke(app, ["measure", str(hydro.path), *options], catch_exceptions=False)

    assert "properties.rate" in result.output
    assert hydro.sql("FROM properties").columns[2:] == ["rate", "gas_mass", "one"]
    both = np.array(
        rows(hydro.path, "SELECT rate, gas_mass, sfr, m_gas FROM properties JOIN galaxies USING (track_id)")
    )
    np.testing.assert_allclose(both[:, :2], both[:, 2:])
    for text, message in (("import numpy", "defines no property"), ("\nx = y", r"NameError.*line 2")):
        plain.write_text(text)
        with pytest.raises(HbtError, match=message):
            hydro.measure(properties=plain)


def test_particles_of_tracks_hosts_and_spheres(measured_hydro):
    _, everything = raw.snapshot(14)
    (first, one), (second, other) = list(raw.subhaloes(measured_hydro, 14, "galaxies", step=20))[:2]

    both = measured_hydro.particles(
        14, track_id=[second.track_id, first.track_id], binding_rank=True, fields=["Density"]
    )
    assert both["particle_id"].tolist() == [*other.index, *one.index]
    assert both["binding_rank"].tolist() == [*range(len(other)), *range(len(one))]
    np.testing.assert_array_equal(both["Density"], [*other.Density, *one.Density])

    near = set(raw.centred(everything, first).query("r <= 3.14159").index)
    for sphere in ({"track_id": first.track_id}, {"centre": (first.x - 2 * raw.BOX, first.y, first.z)}):
        assert set(measured_hydro.particles(14, radius=3.14159, **sphere)["particle_id"]) == near

    host = measured_hydro.particles(14, host_id=first.host_id, binding_rank=True)
    [(m_fof,)] = rows(
        measured_hydro.path, f"SELECT m_fof FROM hosts WHERE snapshot = 14 AND host_id = {first.host_id}"
    )
    assert host["mass"].sum() == pytest.approx(m_fof)
    assert first.most_bound_id in host["particle_id"]
    assert (host["binding_rank"].mask == host["track_id"].mask).all()

    for arguments, message in (
        ({"radius": 1}, "not a sphere"),
        ({"centre": (1, 2), "radius": 1}, "not a sphere"),
        ({"host_id": 10**6}, "Choose host_id= from: 0-"),
        ({"host_id": 0, "track_id": 0}, "one of them"),
        ({"fields": ["Spin"]}, "no field 'Spin'"),
    ):
        with pytest.raises(HbtError, match=message):
            measured_hydro.particles(14, **arguments)
