"""A seeded, made-up history in which everything rare is common: gaps, splinters, births from mergers.

It is sound by the catalogue's rules, has holes in its snapshot numbers, and has hosts on the box's edge.
"""

from collections import defaultdict
from itertools import count
from types import SimpleNamespace

import numpy as np
import pyarrow as pa

from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import reading, transaction, writing
from hbt_db.store.coverage import record
from hbt_db.store.index import rebuild_index

BOX, SOFTENING, PARTICLE_MASS = 10.0, 0.01, 1.1e9
NUMBERS = [2, 3, 4, 7, 8, 9, 10, 12, 13, 14, 15, 20, 21, 22]
PEER = "pe'er $snapshot"


def load_tables(path):
    """Every table, as a list of rows with attributes."""
    with reading(path) as connection:
        names = [name for (name,) in connection.sql("SELECT table_name FROM duckdb_tables()").fetchall()]
        names.append("tree_nodes")
        tables = {name: connection.sql(f"FROM {name}").to_arrow_table().to_pylist() for name in names}
    return SimpleNamespace(
        **{name: [SimpleNamespace(**row) for row in rows] for name, rows in tables.items()}
    )


def store(path, tables):
    """Write and index rows given as dicts. Required columns that they leave out are zero."""
    with writing(path, create=True) as connection, transaction(connection):
        command_id = begin_command(connection, "trace", {}, {})
        for name, rows in tables.items():
            if not rows:
                continue
            columns = connection.sql(f"DESCRIBE {name}").fetchall()
            blank = {c: None if null == "YES" else [] if "[" in kind else 0 for c, kind, null, *_ in columns}
            connection.register("given", pa.table({c: [r.get(c, blank[c]) for r in rows] for c in blank}))
            connection.execute(f"INSERT INTO {name} FROM given")
        rebuild_index(connection)
        for table in ("sizes", "profiles"):
            done = connection.sql(
                f"SELECT finder, list(DISTINCT snapshot) FROM {table} GROUP BY ALL"
            ).fetchall()
            for finder, numbers in done:
                record(connection, table, numbers, 1, finder)
        finish_command(connection, command_id, {})
    return path


def empty_run(numbers=NUMBERS):
    tables = defaultdict(list)
    tables["simulation"].append(
        dict(
            box_size=BOX,
            resolved_volume=BOX**3,
            expanding=True,
            omega_m=0.3,
            omega_lambda=0.7,
            hubble_param=0.7,
        )
    )
    for number, a in zip(numbers, np.linspace(1, 0.2, len(numbers))[::-1].tolist(), strict=True):
        epoch = dict(scale_factor=a, redshift=1 / a - 1, time=13 * a**1.4, hubble=100 / a)
        tables["snapshots"].append(
            dict(snapshot=number, softening=SOFTENING, has_all_particle_lists=True, **epoch)
        )
    return tables


def xyz(values, prefix=""):
    return {prefix + axis: float(np.float32(value)) for axis, value in zip("xyz", values, strict=True)}


class Universe:
    def __init__(self, seed=0):
        self.rng, self.tables = np.random.default_rng(seed), empty_run()
        self.alive, self.ended, self.track_ids, self.groups = {}, {}, count(3, 2), count()
        for self.previous, self.now in zip([None, *NUMBERS], NUMBERS, strict=False):
            self.step()
            self.record()
        self.add_peer()

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, things):
        return list(things)[self.rng.integers(len(things))]

    def add(self, table, **row):
        self.tables[table].append({"snapshot": self.now} | row)
        return self.tables[table][-1]

    def link(self, track, descendant, kind):
        return self.add(
            "links", snapshot=track.snapshot, track_id=track.id, descendant_snapshot=self.now,
            descendant_track_id=descendant.id, kind=kind, n_shared=int(self.rng.integers(1, 20)),
        )  # fmt: skip

    def event(self, track, kind, other=None):
        self.add("events", track_id=track.id, kind=kind, other_track_id=other)

    def step(self):
        before = list(self.alive.values())
        for track in [t for t in self.ended.values() if not t.sunk and self.chance(0.15)]:
            if track.merger:
                self.tables["links"].remove(track.merger)
            self.link(track, track, "main")
            self.event(track, "revival")
            track.group = next(self.groups)
            self.alive[track.id] = self.ended.pop(track.id)
        for _ in range(7 if before else 25):
            track = SimpleNamespace(id=next(self.track_ids), group=next(self.groups), m_peak=0, v_peak=0)
            track.n = int(20 * self.rng.lognormal(1.3, 0.9)) + 20
            parent = self.pick(before[:3]) if before and self.chance(0.3) else None
            if parent:
                self.link(parent, track, "splinter")
            self.event(track, "birth", parent and parent.id)
            self.alive[track.id] = track
        for track in [t for t in before if self.chance(0.12)]:
            self.ended[track.id] = self.alive.pop(track.id)
        for track in before:
            self.carry_on(track) if track.id in self.alive else self.end(track)

    def end(self, track):
        track.sunk = self.chance(0.4)
        heir = self.pick(
            list(self.alive.values())[-9:] if self.chance(0.4) else list(self.alive.values())[:5]
        )
        track.merger = self.link(track, heir, "merger") if track.sunk or self.chance(0.7) else None
        self.event(track, "sinking" if track.sunk else "disruption", heir.id if track.merger else None)

    def carry_on(self, track):
        self.link(track, track, "main")
        track.n = min(5000, max(20, int(track.n * self.rng.lognormal(0.03, 0.45))))
        if track.rank == 0 and self.chance(0.25):
            track.group = self.pick(list(self.alive.values())[:8]).group
            self.event(track, "infall")
        elif track.rank > 0 and self.chance(0.12):
            track.group = next(self.groups)
            self.event(track, "ejection", track.central)

    def record(self):
        groups = defaultdict(list)
        for track in sorted(self.alive.values(), key=lambda t: -t.n):
            groups[track.group].append(track)
        self.particle_ids = count(1)
        for host_id, members in enumerate(groups.values()):
            centre = self.rng.choice([0.01, 4.3, BOX - 0.02], 3)
            is_quasi = len(members) == 1 and self.chance(0.1)
            for rank, track in enumerate(members):
                track.rank, track.central = rank, members[0].id
                parent = self.pick(members[:rank]) if rank else None
                track.ancestors = [parent.id, *parent.ancestors] if parent else []
                offset = self.rng.normal(size=3) * self.pick([0.01, 0.1, 0.2]) * (rank > 0)
                self.record_subhalo(track, None if is_quasi else host_id, (centre + offset) % BOX)
            if not is_quasi:
                self.record_host(host_id, members, centre)
        self.add("hosts", host_id=len(groups), n_particles=20, m_fof=20 * PARTICLE_MASS)
        for track in self.ended.values():
            carrier = self.pick(self.alive)
            self.add("orphans", track_id=track.id, carrier_track_id=carrier, **xyz(self.rng.uniform(0, 9, 3)))

    def record_host(self, host_id, members, centre):
        n = sum(track.n for track in members)
        spheres = {}
        if len(members) > 1 or self.chance(0.8):
            for name, factor in (("200c", 0.7), ("200m", 1.1), ("_vir", 0.9)):
                spheres |= {f"m{name}": factor * n * PARTICLE_MASS, f"r{name}": 0.03 * factor * n ** (1 / 3)}
        self.add(
            "hosts", host_id=host_id, central_track_id=members[0].id, n_subhaloes=len(members),
            n_particles=n, m_fof=n * PARTICLE_MASS, **xyz(centre), **spheres,
        )  # fmt: skip

    def record_subhalo(self, track, host_id, position):
        mass, v_max = (
            track.n * PARTICLE_MASS,
            float(np.float32(self.rng.uniform(20, 30) * track.n ** (1 / 3))),
        )
        track.snapshot = self.now
        track.m_peak, track.v_peak = max(track.m_peak, mass), max(track.v_peak, v_max)
        ids = [next(self.particle_ids) for _ in range(track.n)]
        self.add(
            "subhaloes", track_id=track.id, host_id=host_id, rank=track.rank, depth=len(track.ancestors),
            parent_track_id=next(iter(track.ancestors), None), n_bound=track.n, m_bound=mass, v_max=v_max,
            m_peak=track.m_peak, v_peak=track.v_peak, most_bound_id=ids[0], n_bound_by_type=[0, track.n],
            m_bound_by_type=[0, mass], **xyz(position), **xyz(self.rng.normal(0, 40, 3), "v"),
        )  # fmt: skip
        self.add("sources", track_id=track.id, n_source=2 * track.n + 1)
        self.add("bound_particles", track_id=track.id, particle_ids=ids)
        for levels, ancestor in enumerate(track.ancestors, 1):
            self.add("sat_of_sat", track_id=track.id, ancestor_track_id=ancestor, levels=levels)

    def add_peer(self):
        """Another finder with other IDs and masses, which covers all but the first and last snapshots."""
        covered, tables, rows = NUMBERS[1:-1], self.tables, {}
        for self.now in covered:
            self.add("external_snapshots", finder=PEER, format="subfind", has_links=True)
            ours = [s for s in tables["subhaloes"] if s["snapshot"] == self.now]
            for row, s in enumerate(s for s in ours if s["rank"] == 0 or self.chance(0.85)):
                n = int(s["n_bound"] * self.rng.uniform(0.6, 1.2))
                theirs = s | dict(finder=PEER, subhalo_id=row, track_id=s["track_id"] + 1000, n_bound=n)
                theirs |= dict(m_bound=n * PARTICLE_MASS, m_peak=2 * s["m_peak"], v_max=0.75 * s["v_max"])
                theirs["host_id"] = None if s["host_id"] is None else s["host_id"] + 1
                rows[self.now, s["track_id"]] = self.add("external_subhaloes", **theirs)
        for h in tables["hosts"]:
            if central := rows.get((h["snapshot"], h.get("central_track_id"))):
                changed = dict(host_id=h["host_id"] + 1, m_fof=3 * h["m_fof"])
                self.add(
                    "external_hosts", **h | changed, finder=PEER, central_subhalo_id=central["subhalo_id"]
                )
        for link in tables["links"]:
            start = rows.get((link["snapshot"], link["track_id"]))
            end = rows.get((link["descendant_snapshot"], link["descendant_track_id"]))
            if start and end:
                ends = dict(descendant_subhalo_id=end["subhalo_id"], descendant_track_id=end["track_id"])
                self.add("external_links", **link | start | ends)
        self.add_matches_and_sizes({track: row for (n, track), row in rows.items() if n == self.now})

    def add_matches_and_sizes(self, twins):
        ours = {s["track_id"]: s for s in self.tables["subhaloes"] if s["snapshot"] == self.now}
        theirs = {row["subhalo_id"]: row for row in twins.values()}
        forth = {t: twins[t]["subhalo_id"] if t in twins else self.pick([None, 0]) for t in ours}
        back = {
            r["subhalo_id"]: t if self.chance(0.7) else self.pick([None, min(ours)]) for t, r in twins.items()
        }
        pairs = [("own", t, s) for t, s in forth.items()] + [("external", t, s) for s, t in back.items()]
        for side, track, row in pairs:
            match = dict(category="unmatched", n_shared=0)
            if track is not None and row is not None:
                match["category"] = (
                    "bilateral" if forth[track] == row and back[row] == track else "unilateral"
                )
                match["n_shared"] = min(ours[track]["n_bound"], theirs[row]["n_bound"])
            self.add("matches", finder=PEER, side=side, track_id=track, subhalo_id=row, **match)
        for finder, rows in (("hbt-db", ours), (PEER, theirs)):
            for key in (dict(finder=finder, subhalo_id=i) for i, row in rows.items() if row["rank"] > 0):
                self.add("sizes", **key, **{r: self.rng.random() for r in ("r_tidal", "r_eq", "r_eq_002")})
                for shell in (2, 0, 1):
                    densities = dict(density_bound=self.rng.random(), density_background=self.rng.random())
                    self.add("profiles", **key, bin=shell, r_inner=shell, r_outer=shell + 1, **densities)
