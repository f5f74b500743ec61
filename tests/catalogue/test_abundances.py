"""Mass functions and radial distributions."""

import numpy as np
import pytest

from tests.catalogue.truth import FINDERS, View, assert_rows, distance, grouped, key, occupied_bins
from tests.catalogue.universe import BOX

MASS = {"vir": "m_vir", "200c": "m200c", "200m": "m200m", "fof": "m_fof"}
RADIUS = {"vir": "r_vir", "200c": "r200c", "200m": "r200m"}
RANKS = {"all": lambda rank: True, "centrals": lambda rank: rank == 0, "satellites": lambda rank: rank > 0}


def hosts_and_satellites(view, snapshot, definition="vir", min_host_mass=0, max_host_mass=np.inf, **more):
    masses = {h.host_id: getattr(h, MASS[definition]) for h in view.hosts if h.snapshot == snapshot}
    masses = {host: m for host, m in masses.items() if m and min_host_mass <= m < max_host_mass}
    satellites = [s for s in view.during(snapshot) if s.rank > 0 and s.host_id in masses]
    radii = [
        distance(s, h := view.host[snapshot, s.host_id]) / getattr(h, RADIUS.get(definition, ""), np.inf)
        for s in satellites
    ]
    return masses, [
        (s, r) for s, r in zip(satellites, radii, strict=True) if s.n_bound >= more.get("min_n_bound", 0)
    ]


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"relative": True, "bin_width": 0.4, "definition": "200m", "radius": 0.7},
        {"per_host_mass": True, "min_host_mass": 5e11, "max_host_mass": 5e12, "definition": "200c"},
        {"definition": "fof", "min_n_bound": 60, "snapshot": 13, "relative": True, "per_host_mass": True},
    ],
)
def test_subhalo_mass_function(universe, tables, finder, options):
    view, dex = View(tables, finder), options.get("bin_width", 0.25)
    hosts, satellites = hosts_and_satellites(view, **{"snapshot": view.last} | options)
    unit = {host: mass if options.get("relative") else 1 for host, mass in hosts.items()}
    norm = sum(hosts.values()) if options.get("per_host_mass") else len(hosts)
    masses = [s.m_bound / unit[s.host_id] for s, r in satellites if r < options.get("radius", 1)]
    expected = []
    for low, high, m in occupied_bins(masses, dex):
        f_a = np.array([len(m), np.sqrt(len(m))]) / np.log(high / low) / norm
        f_b = np.array([m.sum(), np.linalg.norm(m)]) / (high - low) / norm
        law = sum(10**-3.03 * mass * (m.mean() * unit[host]) ** -0.9 for host, mass in hosts.items()) / norm
        expected.append((low, high, m.mean(), len(m), len(hosts), *f_a, *f_b, law))
    result = universe.query("subhalo_mass_function", finder=finder, **options)
    assert_rows(
        result, "bin_low bin_high mean_mass n n_hosts f_a f_a_error f_b f_b_error power_law", expected
    )


def assert_abundance(result, values, dex):
    volume, width = BOX**3, dex * np.log(10)
    expected = [
        (low, high, v.mean(), len(v), len(v) / width / volume, np.sqrt(len(v)) / width / volume,
         np.sum(np.array(values) >= low) / volume)
        for low, high, v in occupied_bins(values, dex)
    ]  # fmt: skip
    assert_rows(result, " ".join(result.columns), expected)


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize("definition", ["200c", "fof"])
def test_host_mass_function(universe, tables, finder, definition):
    hosts, _ = hosts_and_satellites(View(tables, finder), 14, definition)
    result = universe.query("host_mass_function", finder=finder, definition=definition, snapshot=14)
    assert_abundance(result, list(hosts.values()), 0.25)


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize("population", RANKS)
def test_peak_mass_and_vmax_functions(universe, tables, finder, population):
    chosen = [s for s in View(tables, finder).during(12) if RANKS[population](s.rank)]
    options = {"finder": finder, "population": population, "snapshot": 12}
    assert_abundance(universe.query("peak_mass_function", **options), [s.m_peak for s in chosen], 0.25)
    assert_abundance(universe.query("vmax_function", **options), [s.v_max for s in chosen], 0.1)


def test_peak_mass_function_with_orphans(universe, tables):
    lives = View(tables).lives
    sites = universe.sql("SELECT track_id FROM mock_haloes WHERE snapshot = 12")
    so_far = [[s.m_bound for s in lives[track_id] if s.snapshot <= 12] for (track_id,) in sites]
    result = universe.query("peak_mass_function", orphans=True, snapshot=12)
    assert_abundance(result, [max(masses) for masses in so_far if masses], 0.25)


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize("biggest_only", [True, False])
def test_splinter_mass_function(universe, tables, finder, biggest_only):
    view = View(tables, finder)
    families = [
        [view.at[link.descendant_snapshot, link.descendant_track_id].m_bound for link in family]
        for family in grouped((link for link in view.links if link.kind == "splinter"), key).values()
    ]
    assert max(map(len, families)) > 1
    masses = list(map(max, families)) if biggest_only else np.concatenate(families)
    assert_rows(
        universe.query("splinter_mass_function", finder=finder, biggest_only=biggest_only),
        "bin_low mean_mass n f_a f_a_error",
        [
            (low, m.mean(), len(m), len(m) / np.log(high / low), len(m) ** 0.5 / np.log(high / low))
            for low, high, m in occupied_bins(masses, 0.25)
        ],
    )


@pytest.mark.parametrize("finder", FINDERS)
def test_radial_distribution(universe, tables, finder):
    options = {"snapshot": 15, "definition": "200m", "min_host_mass": 3e11, "min_n_bound": 30}
    hosts, satellites = hosts_and_satellites(View(tables, finder), **options)
    radii, expected = np.array([r for _, r in satellites]), []
    for low, high, r in occupied_bins(radii, 0.2):
        volume = len(hosts) * 4 * np.pi / 3 * (high**3 - low**3)
        within = np.sum(radii < high) / len(hosts)
        expected.append((low, r.mean(), len(r), len(r) / volume, len(r) ** 0.5 / volume, within))
    result = universe.query("radial_distribution", finder=finder, **options)
    assert_rows(result, "bin_low mean_radius n density density_error n_within", expected)
