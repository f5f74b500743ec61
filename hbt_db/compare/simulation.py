"""The tables `simulation` and `snapshots` of a converted catalogue."""

import warnings
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.facts import Facts
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.cosmology import Cosmology, critical_density, virial_overdensity
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.fetching import column

_SAME_MASS = 1e-4  # room for sums of single-precision particle masses
_FEWEST_TO_JUDGE = 30  # haloes, from which to tell how they fill the box
_WIDEST_VOID = 0.45  # of the box; the files of Consistent-Trees hold half of its side at most

# The widest slab, along any axis, that holds no halo at the last snapshot.
_VOID = """
SELECT max(gap), count(*) / 3 FROM (
    SELECT coalesce(lead(place) OVER along, min(place) OVER (PARTITION BY axis) + $box) - place AS gap
    FROM (SELECT unnest([x, y, z]) AS place, unnest([1, 2, 3]) AS axis FROM their_haloes
          WHERE snapshot = (SELECT max(snapshot) FROM their_haloes))
    WINDOW along AS (PARTITION BY axis ORDER BY place)
)
"""


def store_simulation(connection: DuckDBPyConnection, finder: Finder, name: str) -> Facts:
    """Return what is known in the end. The user's word counts for more than the files'."""
    facts = replace(finder.facts, **finder.request.given)
    if finder.expanding is False:
        raise HbtError(f"{finder.path}: the run is not cosmological.\nTrace it, and import these trees.")
    if facts.omega_m is None or facts.omega_lambda is None:
        raise HbtError(
            f"{finder.path}: states no cosmology.\nGive it as with --set omega_m=0.3 --set omega_lambda=0.7 "
            "--set hubble_param=0.7 --set box_size=100 (settings= in Python)."
        )
    if facts.hubble_param is None:
        _warn(connection, finder, "states no h, so times are NULL", "hubble_param")
    if facts.box_size is None:
        facts = replace(facts, box_size=_infer_box_size(connection, finder))
    [(lightest, heaviest)] = connection.execute(
        "SELECT min(m_bound / n_bound), max(m_bound / n_bound) FROM their_haloes"
    ).fetchall()
    mass = facts.particle_mass or (lightest if lightest and heaviest < (1 + _SAME_MASS) * lightest else None)
    row = {
        **{name: getattr(facts, name) for name in ("box_size", "omega_m", "omega_lambda", "omega_baryon")},
        **{name: getattr(facts, name) for name in ("hubble_param", "w0", "wa", "boundary_types")},
        "resolved_volume": facts.resolved_volume or _whole_volume(connection, finder, facts.box_size),
        "expanding": True,
        "particle_masses": [None, mass],
        "softening_comoving": [],
        "softening_max_physical": [],
        "converted_from": name,
    }
    _insert(connection, "simulation", [row])
    _insert(connection, "snapshots", _snapshots(connection, finder, facts))
    return facts


def _insert(connection: DuckDBPyConnection, table: str, rows: list[dict[str, Any]]) -> None:
    connection.execute(f"INSERT INTO {table} BY NAME SELECT unnest(?, max_depth := 2)", [rows])


def _warn(connection: DuckDBPyConnection, finder: Finder, doubt: str, setting: str) -> None:
    message = f"{finder.path.name}: {doubt}. To change that, convert with --set {setting}=VALUE."
    connection.execute("INSERT INTO warnings SELECT max(snapshot), ? FROM their_haloes", [message])
    warnings.warn(message, HbtWarning, stacklevel=5)


def _snapshots(connection: DuckDBPyConnection, finder: Finder, facts: Facts) -> list[dict[str, Any]]:
    numbers = column(connection, "SELECT DISTINCT snapshot FROM their_haloes")
    if not numbers:
        raise HbtError(f"{finder.path}: holds no haloes.\nName trees that do.")
    if timeless := sorted(set(numbers) - set(finder.times)):
        raise HbtError(
            f"{finder.path}: states no scale factor for snapshot {describe_numbers(timeless)}.\n"
            "List those of snapshots 0, 1, 2 and so on in a file, and name it with --set scale_factors=FILE."
        )
    times = {number: a for number, a in finder.times.items() if number <= max(numbers)}
    scale_factors = np.array(list(times.values()))
    if (backwards := np.flatnonzero(np.diff(scale_factors) <= 0)).size:
        raise HbtError(
            f"{finder.path}: snapshot {list(times)[backwards[0] + 1]} is no later than the one before it.\n"
            "Number the snapshots in order of time, or leave their numbers out."
        )
    assert facts.omega_m is not None and facts.omega_lambda is not None
    cosmology = Cosmology(
        facts.omega_m, facts.omega_lambda, facts.hubble_param or 1, facts.w0 or -1, facts.wa or 0
    )
    try:
        rates, ages = cosmology.hubble(scale_factors).tolist(), cosmology.age(scale_factors).tolist()
    except ValueError as error:
        raise HbtError(f"{finder.path}: {error}.\nCheck omega_m and omega_lambda.") from None
    return [
        {
            "snapshot": number,
            "scale_factor": a,
            "redshift": 1 / a - 1,
            "time": age if facts.hubble_param else None,
            "hubble": hubble,
            "comoving_distance": float(cosmology.comoving_distance(a)),
            "critical_density": critical_density(hubble),
            "virial_overdensity": virial_overdensity(
                facts.omega_m / a**3 * (100 / hubble) ** 2, facts.omega_lambda
            ),
            "has_all_particle_lists": False,
        }
        for (number, a), hubble, age in zip(times.items(), rates, ages, strict=True)
    ]


def _infer_box_size(connection: DuckDBPyConnection, finder: Finder) -> float | None:
    """Haloes that reach down to 0 on each axis, and equally far up, fill a periodic box."""
    [(lows, highs, count)] = connection.execute(
        """SELECT [min(x), min(y), min(z)], [max(x), max(y), max(z)], count(*) / count(DISTINCT snapshot)
           FROM their_haloes"""
    ).fetchall()
    top = max(highs) if count else 0
    if not count >= _FEWEST_TO_JUDGE or min(lows) < 0 or max(*lows, top - min(highs)) > 10 * top / count:
        _warn(
            connection,
            finder,
            "states no box, so it is not taken to be periodic",
            "box_size",
        )
        return None
    # The roundest number that lies beyond the last halo by no more than haloes are spaced.
    beyond = (ceil(top * 10**digits * (1 + 1e-12)) / 10**digits for digits in range(-3, 13))
    box_size = next(size for size in beyond if size - top <= top / count)
    _warn(
        connection,
        finder,
        f"states no box, but its haloes fill one of {box_size:g} Mpc/h",
        "box_size",
    )
    return box_size


def _whole_volume(connection: DuckDBPyConnection, finder: Finder, box_size: float | None) -> float | None:
    """None for a zoom or for a part of a box, so that no density is given for the wrong volume."""
    if box_size is None:
        return None
    [(void, count)] = connection.execute(_VOID, {"box": box_size}).fetchall()
    if finder.is_part or (count >= _FEWEST_TO_JUDGE and void > _WIDEST_VOID * box_size):
        _warn(
            connection,
            finder,
            "covers a part of its box, so densities are NULL",
            "resolved_volume",
        )
        finder.is_part = True
        return None
    return box_size**3
