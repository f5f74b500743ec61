"""The tables `simulation` and `snapshots` of a converted catalogue."""

import warnings
from dataclasses import asdict, replace
from math import ceil

import numpy as np

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.facts import Facts
from hbt_db.errors import HbtWarning
from hbt_db.model.cosmology import critical_density, virial_overdensity
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.fetching import column, stored_cosmology
from hbt_db.store.insert import insert

_SAME_MASS = 1e-4  # room for sums of single-precision particle masses
_ROUNDING = 1e-6  # scale factors that are closer than this are one snapshot's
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
_EXTENT = """
SELECT [min(x), min(y), min(z)], [max(x), max(y), max(z)], count(*) / count(DISTINCT snapshot)
FROM their_haloes
"""
_SIMULATION = f"""
INSERT INTO simulation BY NAME
SELECT facts.* EXCLUDE (particle_mass, masses_include_subhaloes, scale_factors), $finder AS converted_from,
       true AS expanding, [] AS softening_comoving, [] AS softening_max_physical,
       [NULL, coalesce(facts.particle_mass, if(heaviest < {1 + _SAME_MASS} * lightest, lightest, NULL))]
           AS particle_masses
FROM (SELECT $facts AS facts, min(m_bound / n_bound) AS lightest, max(m_bound / n_bound) AS heaviest
      FROM their_haloes)
"""


def store_simulation(finder: Finder, name: str) -> Facts:
    """Return what is known in the end. The user's word counts for more than the files'."""
    facts = replace(finder.facts, **finder.request.given)
    if not (numbers := column(finder.connection, "SELECT DISTINCT snapshot FROM their_haloes ORDER BY 1")):
        raise finder.refusal("holds no haloes", "Name trees that do")
    if finder.expanding is False:
        raise finder.refusal("the run is not cosmological", "Trace it, and import these trees")
    if facts.omega_m is None or facts.omega_lambda is None:
        example = "--set omega_m=0.3 --set omega_lambda=0.7 --set hubble_param=0.7 --set box_size=100"
        raise finder.refusal("states no cosmology", f"Give it as with {example} (settings= in Python)")
    if facts.hubble_param is None:
        _warn(finder, "states no h, so times are NULL", "hubble_param")
    box_size = facts.box_size or _infer_box_size(finder)
    volume = facts.resolved_volume or (box_size and _whole_volume(finder, box_size))
    facts = replace(facts, box_size=box_size, resolved_volume=volume)
    finder.connection.execute(_SIMULATION, {"facts": asdict(facts), "finder": name})
    _store_snapshots(finder, numbers, has_times=facts.hubble_param is not None)
    return facts


def _warn(finder: Finder, doubt: str, setting: str) -> None:
    message = f"{finder.path.name}: {doubt}. To change that, convert with --set {setting}=VALUE."
    finder.connection.execute("INSERT INTO warnings SELECT max(snapshot), ? FROM their_haloes", [message])
    warnings.warn(message, HbtWarning, stacklevel=5)


def _store_snapshots(finder: Finder, with_haloes: list[int], has_times: bool) -> None:
    if timeless := sorted(set(with_haloes) - set(finder.times)):
        raise finder.refusal(
            f"states no scale factor for snapshot {describe_numbers(timeless)}",
            "List those of snapshots 0, 1, 2 and so on in a file, and name it with --set scale_factors=FILE",
        )
    numbers = [number for number in finder.times if number <= with_haloes[-1]]
    a = np.array([finder.times[number] for number in numbers])
    for place in np.flatnonzero(np.diff(a) <= _ROUNDING * a[1:]):
        cause = (
            f"snapshot {numbers[place + 1]}, at a = {a[place + 1]:.6g}, is no later than the one before it"
        )
        raise finder.refusal(cause, "Give each snapshot one time, and any numbers in order of time")
    cosmology = stored_cosmology(finder.connection)
    assert cosmology
    try:
        rates, ages = cosmology.hubble(a), cosmology.age(a)
    except ValueError as error:
        raise finder.refusal(str(error), "Check omega_m and omega_lambda") from None
    omegas = cosmology.omega_m / a**3 * (100 / rates) ** 2
    epochs = {
        "snapshot": numbers,
        "scale_factor": a,
        "redshift": 1 / a - 1,
        "time": np.ma.array(ages, mask=not has_times),
        "hubble": rates,
        "critical_density": [critical_density(rate) for rate in rates],
        "virial_overdensity": [virial_overdensity(omega, cosmology.omega_lambda) for omega in omegas],
        "has_all_particle_lists": np.zeros(len(a), bool),
    }
    insert(finder.connection, "snapshots", epochs)


def _infer_box_size(finder: Finder) -> float | None:
    """Haloes that reach down to 0 on each axis, and equally far up, fill a periodic box."""
    [(lows, highs, count)] = finder.connection.execute(_EXTENT).fetchall()
    top = max(highs)
    if count < _FEWEST_TO_JUDGE or min(lows) < 0 or max(*lows, top - min(highs)) > 10 * top / count:
        _warn(finder, "states no box, so it is not taken to be periodic", "box_size")
        return None
    # The roundest number that lies beyond the last halo by no more than haloes are spaced.
    beyond = (ceil(top * 10**digits * (1 + 1e-12)) / 10**digits for digits in range(-3, 13))
    box_size = next(size for size in beyond if size - top <= top / count)
    _warn(finder, f"states no box, but its haloes fill one of {box_size:g} Mpc/h", "box_size")
    return box_size


def _whole_volume(finder: Finder, box_size: float) -> float | None:
    """None for a zoom or for a part of a box, so that no density is given for the wrong volume."""
    [(void, count)] = finder.connection.execute(_VOID, {"box": box_size}).fetchall()
    finder.is_part |= count >= _FEWEST_TO_JUDGE and void > _WIDEST_VOID * box_size
    if finder.is_part:
        _warn(finder, "covers a part of its box, so densities are NULL", "resolved_volume")
    return None if finder.is_part else box_size**3
