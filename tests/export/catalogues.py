"""Catalogues written row by row, so that a test can hold any turn of events, however rare."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from hbt_db.store.connection import writing
from hbt_db.store.index import rebuild_index

BOX = 50.0
PARTICLE_MASS = 2.5e9


class Script:
    """Each call of `snapshot` lists its groups; main links are made between a track's appearances."""

    def __init__(self, seed=0):
        self.random = np.random.default_rng(seed)
        self.rows = defaultdict(list)
        self.latest = {}
        self.simulation = {
            "box_size": BOX,
            "resolved_volume": BOX**3,
            "expanding": True,
            "omega_m": 0.3,
            "omega_lambda": 0.7,
            "hubble_param": 0.7,
            "particle_masses": [None, PARTICLE_MASS],
        }

    def snapshot(self, number, *groups, quasi=None, merged=None, splinters=None, orphans=None):
        """A group is {track: particles}, central first. The others map a track to what the name says."""
        a = (number + 10) / 100
        self.rows["snapshots"].append(
            {"snapshot": number, "scale_factor": a, "redshift": 1 / a - 1, "time": 13 * a**1.5}
            | {"critical_density": 2.775e11 * (0.3 / a**3 + 0.7), "virial_overdensity": 150.0}
        )
        for track, into in (merged or {}).items():
            self._link(track, number, into, "merger")
        for track, source in (splinters or {}).items():
            self._link(source, number, track, "splinter")
        for host, group in enumerate(groups):
            self._host(number, host, group)
        for track, size in (quasi or {}).items():
            self._subhalo(number, track, size, host_id=None, rank=0, parent_track_id=None)
        for track, host in (orphans or {}).items():
            lost = host == "missing"
            self.rows["orphans"].append(
                {"snapshot": number, "track_id": track, "host_id": None if lost else host}
                | (dict.fromkeys(self._motion()) if lost else self._motion())
            )
        return self

    def write(self, path):
        with writing(path, create=True) as connection:
            for table, rows in {"simulation": [self.simulation], **self.rows}.items():
                blanks = connection.execute(
                    "SELECT column_name, data_type FROM duckdb_columns() "
                    "WHERE table_name = ? AND NOT is_nullable",
                    [table],
                ).fetchall()
                padding = "".join(
                    f", {'[]' if kind.endswith('[]') else 0} AS {name}"
                    for name, kind in blanks
                    if name not in rows[0]
                )
                connection.register("given", pa.Table.from_pylist(rows))
                connection.execute(f"INSERT INTO {table} BY NAME SELECT *{padding} FROM given")
            rebuild_index(connection)
        return path

    def _host(self, number, host, group):
        tracks = list(group)
        mass = sum(group.values()) * PARTICLE_MASS
        spheres = {"m200c": 0.8 * mass, "m200m": 1.1 * mass, "m_vir": 0.9 * mass, "r_vir": 0.25}
        self.rows["hosts"].append(
            {"snapshot": number, "host_id": host, "central_track_id": tracks[0]}
            | (spheres if sum(group.values()) > 30 else dict.fromkeys(spheres))
        )
        for rank, track in enumerate(tracks):
            parent = tracks[self.random.integers(rank)] if rank else None
            self._subhalo(number, track, group[track], host_id=host, rank=rank, parent_track_id=parent)

    def _subhalo(self, number, track, size, **place):
        if track in self.latest:
            self._link(track, number, track, "main")
        self.latest[track] = number
        self.rows["subhaloes"].append(
            {"snapshot": number, "track_id": track, "n_bound": size, "m_bound": size * PARTICLE_MASS}
            | {"most_bound_id": 7000 + track, **place, **self._motion()}
            | {name: self.random.uniform(0.1, 1) for name in ("jx", "jy", "jz", "r_max", "r_half", "spin")}
            | {name: self.random.uniform(50, 200) for name in ("v_max", "sigma_v")}
        )

    def _motion(self):
        position = {axis: self.random.uniform(0, BOX) for axis in "xyz"}
        return position | {"v" + axis: self.random.normal(0, 200) for axis in "xyz"}

    def _link(self, track, number, into, kind):
        self.rows["links"].append(
            {"snapshot": self.latest[track], "track_id": track, "kind": kind}
            | {"descendant_snapshot": number, "descendant_track_id": into}
        )


def every_turn():
    """Track 1 flies by 0, and 7 splits from it; 2 merges; 3 has a gap; 4 vanishes; 5 loses its host.

    6 spends its gap in a host of another forest, 8 is born a satellite, and 9 is born of 10's merger.
    """
    script = Script()
    script.snapshot(2)
    script.snapshot(3, {0: 900}, {1: 400}, {2: 300}, {3: 60}, {4: 40}, {5: 25}, {6: 24})
    script.snapshot(7, {0: 1000, 1: 350, 2: 200, 3: 50, 4: 30}, {5: 22}, orphans={6: 0})
    script.snapshot(
        8,
        {0: 1300, 1: 300, 8: 20},
        {10: 45},
        quasi={5: 21},
        merged={2: 0},
        orphans={2: 0, 3: 0, 6: "missing"},
    )
    script.snapshot(
        20, {0: 1400, 3: 30, 8: 20}, {1: 250}, {7: 35}, {6: 36}, {9: 50}, splinters={7: 1}, merged={10: 9}
    )
    return script


def random_history(seed, snapshots=14):
    random = np.random.default_rng(seed)
    script = Script(seed)
    home, hidden, born = {}, set(), 0  # a track's home names its group
    for number in np.cumsum(random.integers(1, 5, snapshots)).tolist():
        ending, splinters, resolved = [], {}, sorted(set(home) - hidden)
        hidden = {track for track in hidden if random.random() < 0.4}
        for track in resolved:
            turn = random.random()
            if turn < 0.15:
                ending.append((track, home.pop(track)))
            elif turn < 0.25:
                hidden.add(track)
            elif turn < 0.37:
                home[track] = random.choice(list(home.values()))
            elif turn < 0.42:
                home[track] = random.random()
        for track in range(born, born := born + 12):
            home[track] = random.choice(list(home.values())) if track % 9 == 8 else random.random()
            if resolved and random.random() < 0.15:
                splinters[track] = int(random.choice(resolved))
        groups, quasi = defaultdict(dict), {}
        for track in random.permutation(sorted(set(home) - hidden)).tolist():
            (quasi if random.random() < 0.05 else groups[home[track]])[track] = int(random.integers(20, 500))
        merged = {
            track: int(random.choice(list(groups[place])))
            for track, place in ending
            if place in groups and random.random() < 0.7
        }
        hosts = {place: host for host, place in enumerate(groups)}
        orphans = {track: "missing" if track % 4 == 0 else hosts.get(home[track]) for track in sorted(hidden)}
        script.snapshot(
            number, *groups.values(), quasi=quasi, merged=merged, splinters=splinters, orphans=orphans
        )
    return script
