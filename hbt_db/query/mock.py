"""`Catalogue.mock`: the galaxy sites at any redshift."""

import numpy as np

from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import Team
from hbt_db.measure.orbits.bodies import Space
from hbt_db.measure.orbits.motion import ROUNDING, Motion, Timeline, sites_of, spells, with_states
from hbt_db.model.periodic import stored_positions
from hbt_db.query.collecting import collect_sql
from hbt_db.query.result import Result
from hbt_db.settings.values import parse_named
from hbt_db.store.connection import PathLike, reading


def mock(catalogue: PathLike, redshift: float) -> Result:
    redshift = parse_named(f"{catalogue}: redshift", float, redshift)
    with reading(catalogue) as connection, Team(available_cores()) as team:
        timeline = Timeline.fetch(connection, catalogue)
        scale_factor = timeline.scale_factor_at(redshift, f"{catalogue}: redshift")
        [matches] = np.nonzero(np.isclose(timeline.scale_factors, scale_factor, rtol=ROUNDING, atol=0))
        step = int(np.searchsorted(timeline.scale_factors, scale_factor)) - 1
        first, count = (matches[0], 1) if len(matches) else (step, 2)
        numbers = timeline.snapshots[first : first + count]

        found = collect_sql(connection, catalogue, f"{sites_of(*numbers)} ORDER BY track_id")
        sites = found.arrow()
        if len(numbers) == 2:
            earlier, later = numbers
            fraction = timeline.fractions(step, np.array(scale_factor))
            begins, ends = spells(sites, later)
            sites = sites.filter((begins <= fraction) & (fraction < ends))
            motion = Motion(connection, earlier, later, team)
            rows = np.searchsorted(motion.track_ids, sites["track_id"].to_numpy())
            states = motion.at(rows, np.full(len(rows), fraction))
            states[:, :3] = stored_positions(states[:, :3], Space.fetch(connection).box)
            sites = with_states(sites, states)
    return Result(sites, units=found.units, meta=found.meta | {"redshift": redshift})
