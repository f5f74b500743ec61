"""The queries and plots of what is measured, against pandas on the stored rows."""

import shutil

import duckdb
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import hbt_db
from hbt_db.errors import HbtError
from tests.compare.reference import frame
from tests.measure import raw

matplotlib.use("agg")


def draw(catalogue, kind, **parameters):
    return catalogue.plot(kind, ax=Figure().subplots(), **parameters)


def centrals(catalogue, number):
    return frame(
        catalogue.path,
        f"""FROM (SELECT snapshot, central_track_id AS track_id, m200c, r200c FROM hosts WHERE m200c > 0)
            JOIN subhaloes USING (snapshot, track_id) JOIN halo_properties USING (snapshot, track_id)
            LEFT JOIN galaxies USING (snapshot, track_id) WHERE snapshot = {number}""",
    )


def by_mass(values, masses):
    return values.groupby(np.floor(np.log10(masses) / 0.5))


def test_stellar_mass_function(measured_hydro):
    masses = frame(measured_hydro.path, "FROM galaxies WHERE snapshot = 14 AND m_star_30kpc > 0").m_star_30kpc
    chosen = {"snapshot": 14, "aperture": "30kpc", "bin_width": 0.5}

    found = measured_hydro.query("stellar_mass_function", **chosen)

    densities = by_mass(masses, masses).count() / raw.BOX**3 / np.log(10**0.5)
    np.testing.assert_allclose(found["density"], densities)
    drawn = draw(measured_hydro, "stellar_mass_function", **chosen).containers[0].lines[0]
    np.testing.assert_allclose(drawn.get_ydata(), densities)


def test_stellar_to_halo_mass(measured_hydro):
    haloes = centrals(measured_hydro, 14)
    ratios = by_mass(haloes.m_star.fillna(0) / haloes.m200c, haloes.m200c)

    found = measured_hydro.query("stellar_to_halo_mass", snapshot=14, bin_width=0.5)

    np.testing.assert_allclose(found["ratio"], ratios.median())
    np.testing.assert_allclose(found["ratio_84"], ratios.quantile(0.84))
    drawn = draw(measured_hydro, "stellar_to_halo_mass", snapshot=14, bin_width=0.5).lines[0]
    np.testing.assert_allclose(drawn.get_ydata(), ratios.median()[ratios.median() > 0])


def test_concentration_mass(measured_hydro):
    fitted = centrals(measured_hydro, 31).query("n_bound >= 150 and concentration > 0")
    haloes = fitted.query("offset_200c < 0.07 and substructure_fraction < 0.1 and virial_ratio < 1.35")
    chosen = {"min_n_bound": 150, "relaxed": True, "bin_width": 0.5}

    found = measured_hydro.query("concentration_mass", **chosen)

    assert 0 < found["n"].sum() == len(haloes) < len(fitted)
    medians = by_mass(haloes.concentration, haloes.m200c).median()
    np.testing.assert_allclose(found["concentration"], medians, rtol=1e-6)
    drawn = draw(measured_hydro, "concentration_mass", **chosen).lines[0]
    np.testing.assert_allclose(drawn.get_ydata(), medians, rtol=1e-6)


def test_star_formation_history(measured_hydro):
    galaxies = frame(measured_hydro.path, "FROM galaxies ORDER BY snapshot, m_star")
    life = galaxies[galaxies.track_id == galaxies.track_id.iloc[-1]]

    found = measured_hydro.query("star_formation_history", track_id=life.track_id.iloc[0])

    np.testing.assert_allclose(found["specific_sfr"], life.sfr * 1e9 / (life.m_star / raw.H))
    masses, rates = draw(measured_hydro, "star_formation_history").figure.axes
    np.testing.assert_allclose(masses.lines[0].get_ydata(), life.m_star)
    np.testing.assert_allclose(rates.lines[0].get_ydata(), life.sfr)


def test_galaxy_mergers_take_their_ratio_before_stripping(measured_hydro):
    galaxies = frame(measured_hydro.path, "FROM galaxies WHERE n_star > 0").set_index(
        ["track_id", "snapshot"]
    )
    expected = []
    for link in frame(
        measured_hydro.path,
        """SELECT snapshot, track_id, next_track_id AS descendant_track_id FROM mock_haloes
           WHERE next_track_id <> track_id ORDER BY ALL""",
    ).itertuples():
        pairs = [
            (galaxies.m_star[link.track_id, n], n, galaxies.m_star[link.descendant_track_id, n])
            for n in raw.NUMBERS
            if n <= link.snapshot
            and {(link.track_id, n), (link.descendant_track_id, n)} <= set(galaxies.index)
        ]
        if pairs:
            secondary, number, primary = max(pairs)
            expected.append((link.track_id, number, min(secondary / primary, primary / secondary)))

    found = measured_hydro.query("galaxy_mergers", min_n_star=1).pandas()

    assert len(expected) > 3
    np.testing.assert_allclose(found[["track_id", "ratio_snapshot", "mass_ratio"]], expected)
    assert ((found.kind == "major") == (found.mass_ratio >= 0.25)).all()
    drawn = draw(measured_hydro, "galaxy_mergers", min_n_star=1).collections[0].get_offsets()
    np.testing.assert_allclose(drawn, found[["time", "mass_ratio"]])


def test_formation_times_interpolate_m200c(measured_hydro):
    hosts = frame(
        measured_hydro.path, "FROM hosts JOIN snapshots USING (snapshot) WHERE m200c > 0 ORDER BY snapshot"
    )

    found = measured_hydro.query("formation_times", mass="200c", interpolate=True).pandas()

    assert set(found.track_id) == set(hosts.central_track_id[hosts.snapshot == 31])
    assert (~found.formed_at_birth).sum() > 10
    for row in found.itertuples():
        life = hosts[hosts.central_track_id == row.track_id]
        half = life.m200c.iloc[-1] / 2
        crossing = life[: np.argmax(life.m200c >= half) + 1][-2:]
        time, a = (np.interp(half, crossing.m200c, crossing[name]) for name in ("time", "scale_factor"))
        assert (row.formation_time, row.formation_redshift) == pytest.approx((time, 1 / a - 1), abs=1e-6)


def test_sizes_that_are_only_limits_are_flagged(measured_hydro):
    flagged = set()
    for number in raw.NUMBERS:
        sizes = (
            measured_hydro.query("satellite_sizes", snapshot=number, limits=False)
            .pandas()
            .set_index("subhalo_id")
        )
        for subhalo, members in raw.subhaloes(measured_hydro, number, "galaxies", only="rank > 0"):
            size = sizes.loc[subhalo.track_id]
            if size.r_eq_002 > 0 and size.r_tidal > 0:
                flags = size.r_eq_002 > 0.9999 * members.r.max(), size.r_tidal > 0.3 * size.distance
                assert (size.r_eq_002_is_limit, size.r_tidal_is_limit) == flags
                assert np.isnan(size.r_eq_002_over_r_tidal) == any(flags)
                flagged.update(enumerate(flags))
    assert len(flagged) == 4


def test_the_host_picture_tells_the_types_apart(measured_hydro):
    _, particles = raw.snapshot(14)

    layers = draw(measured_hydro, "host", snapshot=14, width=2 * raw.BOX).collections

    counts = {layer.get_label(): len(layer.get_offsets()) for layer in layers}
    assert counts == particles.type.map({0: "Gas", 1: "Dark matter", 4: "Stars"}).value_counts().to_dict()
    for width in (1e-30, 1e30, np.inf, 0, -1):
        with pytest.raises(HbtError, match="not a size"):
            draw(measured_hydro, "host", width=width)


def test_contaminated_haloes_can_be_left_out(measured_hydro, tmp_path):
    zoom = hbt_db.open(shutil.copy(measured_hydro.path, tmp_path / "zoom.duckdb"))
    heaviest = centrals(zoom, 31).sort_values("m200c").track_id.iloc[-1]
    with duckdb.connect(zoom.path) as connection:
        connection.execute(f"UPDATE subhaloes SET m_boundary = m_bound / 50 WHERE track_id = {heaviest}")
        connection.execute(f"UPDATE halo_properties SET contamination = 0.02 WHERE track_id = {heaviest}")
    for name in ("stellar_mass_function", "stellar_to_halo_mass", "concentration_mass"):
        counts = [zoom.query(name, max_contamination=limit)["n"].sum() for limit in (1, 0.03, 0.01)]
        assert counts[0] == counts[1] == counts[2] + 1
