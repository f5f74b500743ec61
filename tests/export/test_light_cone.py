"""Light cones, against the comoving volume, Astropy's distances and the mocks at the same redshifts."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.cosmology import FlatLambdaCDM, w0waCDM

import hbt_db
from hbt_db.errors import HbtError
from hbt_db.model.cosmology import Cosmology

BOX = 8
UNIVERSE = FlatLambdaCDM(100, 0.3)  # so that its Mpc are Mpc/h
OBSERVER, DIRECTION, RADIUS = (1.0, 2.0, 3.0), (33.0, 21.0), 1.5


@pytest.fixture(scope="module")
def catalogue(example_catalogue):
    return hbt_db.open(example_catalogue)


def exported(catalogue, folder, **options):
    catalogue.export("light-cone", folder, observer=OBSERVER, **options)
    return pq.read_table(folder / "light_cone.parquet").to_pandas()


@pytest.fixture(scope="module")
def cone(catalogue, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cone")
    return exported(
        catalogue, folder, min_redshift=0.05, max_redshift=0.3, direction=DIRECTION, radius=RADIUS
    )


def test_distances_are_astropys(catalogue, cone):
    stored = catalogue.sql("SELECT redshift, comoving_distance FROM snapshots")
    assert stored["comoving_distance"] == pytest.approx(
        UNIVERSE.comoving_distance(stored["redshift"]).value, abs=1e-6
    )
    some = cone[::50]
    assert some.comoving_distance.to_numpy() == pytest.approx(
        UNIVERSE.comoving_distance(some.redshift.to_numpy()).value, abs=1e-3
    )
    assert cone.redshift.min() == pytest.approx(0.05, abs=2e-3) and 0.299 < cone.redshift.max() <= 0.3
    redshifts = np.array([0, 0.5, 3, 50])
    curved = w0waCDM(100, 0.25, 0.6, w0=-0.9, wa=0.3).comoving_distance(redshifts).value
    assert Cosmology(0.25, 0.6, 0.7, -0.9, 0.3).comoving_distance(1 / (1 + redshifts)) == pytest.approx(
        curved
    )


def test_the_sky_and_the_doppler_shift_follow_from_the_states(cone):
    ra, dec = np.radians([cone.ra, cone.dec])
    towards = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]).T
    assert (
        np.abs(towards * cone[["comoving_distance"]].to_numpy() - cone[["x", "y", "z"]].to_numpy()).max()
        < 1e-9
    )
    receding = (towards * cone[["vx", "vy", "vz"]].to_numpy()).sum(axis=1)
    shifts = (cone.observed_redshift - cone.redshift) / (1 + cone.redshift) * 299_792.458
    assert np.abs(shifts - receding).max() < 1e-3
    assert cone.dec.min() == pytest.approx(DIRECTION[1] - RADIUS, abs=0.05)


def test_counts_are_the_density_times_the_volume(catalogue, cone):
    redshifts, counts = zip(
        *catalogue.sql(
            "SELECT redshift, count(*) FROM mock_haloes JOIN snapshots USING (snapshot) GROUP BY 1 ORDER BY 1"
        ),
        strict=True,
    )
    edges = np.linspace(0.05, 0.3, 101)
    volumes = np.diff(UNIVERSE.comoving_volume(edges).value) * (1 - np.cos(np.radians(RADIUS))) / 2
    expected = volumes @ np.interp((edges[1:] + edges[:-1]) / 2, redshifts, counts) / BOX**3
    assert len(cone) == pytest.approx(expected, rel=0.03)
    assert not cone.duplicated(["track_id", "copy_x", "copy_y", "copy_z"]).any()


def test_a_site_is_where_the_mock_of_its_redshift_has_it(catalogue, cone):
    for site in cone.groupby("galaxy_type").sample(2, random_state=1).itertuples():
        mock = catalogue.mock(site.redshift).pandas().set_index(["snapshot", "track_id"])
        there = mock.loc[site.snapshot, site.track_id][["x", "y", "z"]].to_numpy(float)
        offsets = (np.array([site.x, site.y, site.z]) + OBSERVER - there) / BOX
        assert offsets == pytest.approx(offsets.round(), abs=1e-4)


def test_each_galaxy_crosses_once_in_each_copy_across_a_snapshot(catalogue, tmp_path):
    [(redshift,)] = catalogue.sql("SELECT redshift FROM snapshots WHERE snapshot = 22")
    limits = {"min_redshift": redshift - 0.01, "max_redshift": redshift + 0.01}
    cone = exported(catalogue, tmp_path, radius=8, **limits)
    middle = round(UNIVERSE.comoving_distance(redshift).value / BOX)
    lasting = (
        "SELECT track_id FROM mock_haloes WHERE snapshot >= 21 GROUP BY 1 HAVING count(*) = 3 ORDER BY 1"
    )
    sites = catalogue.sql(lasting)["track_id"]
    for copy_x in (middle - 1, middle, middle + 1):
        inside = cone[(cone.copy_x == copy_x) & (cone.copy_y == 0) & (cone.copy_z == 0)]
        assert sorted(inside.track_id[inside.track_id.isin(sites)]) == list(sites)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a depth"),
        ({"max_redshift": 9}, "snapshots run from z = 4.97"),
        ({"max_redshift": 0.1, "min_redshift": 0.2}, "is empty"),
        ({"max_redshift": 0.1, "direction": "10,100"}, "RA and declination"),
        ({"max_redshift": 0.1, "files": 2}, "applies to lhalotree"),
        ({"max_redshift": 0.1, "depth": 2}, "not an option"),
        ({"max_redshift": 4}, "too large"),
    ],
)
def test_refusals(catalogue, tmp_path, options, message):
    with pytest.raises(HbtError, match=message):
        exported(catalogue, tmp_path / "cone", **options)
    assert not (tmp_path / "cone").exists()
