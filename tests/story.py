"""Scripts a merger story as seeded particle snapshots, and runs it through the real engine."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

import hbt_db
from hbt_db.model.constants import G

PARTICLE_MASS = 1e9
SOFTENING = 0.001  # comoving Mpc/h
BOX = 50.0


def directions(rng, count):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def plummer(rng, count, radius, particle_mass=PARTICLE_MASS):
    """A cool Plummer sphere, cut at four radii, whose particles are all bound; innermost first."""
    enclosed = (np.arange(count) + 0.5) / count * 0.91
    r = radius / np.sqrt(enclosed ** (-2 / 3) - 1)
    escape = np.sqrt(2 * G * count * particle_mass / np.hypot(r, radius))
    return r[:, None] * directions(rng, count), (rng.uniform(0.1, 0.45, count) * escape)[
        :, None
    ] * directions(rng, count)


@dataclass(eq=False)
class Halo:
    ids: np.ndarray
    offsets: np.ndarray  # physical, from the centre
    motions: np.ndarray  # physical, relative to the centre
    groups: np.ndarray
    centre: np.ndarray
    velocity: np.ndarray
    kicks: np.ndarray  # added to the motions of stripped particles
    present: np.ndarray
    types: np.ndarray
    masses: np.ndarray

    @property
    def group(self):
        return int(np.median(self.groups))

    def outer(self, fraction):
        return slice(len(self.ids) - round(fraction * len(self.ids)), None)


class Story:
    def __init__(self, folder, seed=1):
        self.folder, self.rng = folder, np.random.default_rng(seed)
        self.haloes, self.snapshots = [], []
        self._groups = self._traces = 0

    def new_group(self):
        self._groups += 1
        return self._groups - 1

    def add_halo(self, n_particles, at=None, radius=None, velocity=(0, 0, 0), first_id=None):
        radius = radius or 0.003 * n_particles ** (1 / 3)
        first = first_id or 1 + sum(len(halo.ids) for halo in self.haloes)
        halo = Halo(
            np.uint64(first) + np.arange(n_particles, dtype=np.uint64),
            *plummer(self.rng, n_particles, radius),
            np.full(n_particles, self.new_group()),
            np.array(at if at is not None else (5 + 3 * len(self.haloes), 25, 25), float),
            np.array(velocity, float),
            np.zeros((n_particles, 3)),
            np.ones(n_particles, bool),
            np.ones(n_particles, np.uint8),
            np.full(n_particles, PARTICLE_MASS),
        )
        self.haloes.append(halo)
        return halo

    def fall_in(self, halo, into, offset=(0.1, 0, 0), velocity=(0, 100, 0), carrying=()):
        """Put a halo, and those it carries, in another's group."""
        shift, boost = into.centre + offset - halo.centre, into.velocity + velocity - halo.velocity
        for each in (halo, *carrying):
            each.centre, each.velocity = each.centre + shift, each.velocity + boost
            each.groups[:] = into.group

    def leave(self, halo, offset=(0, 3, 0), carrying=(), group=None):
        """Move a halo into a group of its own, or with group=-1 into none."""
        group = self.new_group() if group is None else group
        for each in (halo, *carrying):
            each.centre, each.groups[:] = each.centre + offset, group

    def strip(self, halo, fraction, speed=3000.0):
        """Unbind the outer particles; a smaller fraction later lets some of them bind again."""
        halo.kicks[:] = 0
        lost = halo.kicks[halo.outer(fraction)]
        lost[:] = speed * directions(self.rng, len(lost))

    def dissolve(self, halo, into):
        """Spread a halo's particles through another, where they are bound."""
        chosen = self.rng.choice(len(into.ids), len(halo.ids), replace=False)
        turn = np.linalg.qr(self.rng.normal(size=(3, 3)))[0]
        halo.offsets, halo.motions = into.offsets[chosen] @ turn, into.motions[chosen] @ turn
        self.fall_in(halo, into, (0, 0, 0), (0, 0, 0))

    def snapshot(self, scale_factor=None, number=None, box_size=BOX, **more_columns):
        count = len(self.snapshots)
        a = scale_factor or 0.9 + 0.005 * count
        hubble = 100 * np.sqrt(0.3 / a**3 + 0.7)
        columns = {
            "ids": lambda h: h.ids,
            "positions": lambda h: (h.centre + h.offsets / a) % box_size,
            "velocities": lambda h: h.velocity + h.motions + h.kicks - hubble * h.offsets,
            "masses": lambda h: h.masses,
            "groups": lambda h: h.groups,
            "types": lambda h: h.types,
            **more_columns,
        }
        order = self.rng.permutation(sum(halo.present.sum() for halo in self.haloes))
        arrays = {
            name: np.concatenate([of(h)[h.present] for h in self.haloes])[order]
            for name, of in columns.items()
        }
        self.snapshots.append(
            hbt_db.Snapshot.from_arrays(
                count if number is None else number,
                **arrays,
                softening=SOFTENING,
                box_size=box_size,
                scale_factor=a,
                omega_m=0.3,
                hubble_param=0.7,
            )
        )

    def shuffle(self):
        for k, snapshot in enumerate(self.snapshots):
            order = self.rng.permutation(len(snapshot.particles))
            self.snapshots[k] = replace(snapshot, particles=snapshot.particles.take(order))

    def trace(self, preset=None, threads=1, **settings):
        self._traces += 1
        path = self.folder / f"story-{self._traces}.duckdb"
        catalogue = hbt_db.trace(
            self.snapshots, path, preset=preset, settings=settings, threads=threads, progress=False
        )
        return Outcome(catalogue, path)


class Outcome:
    def __init__(self, catalogue, path):
        self.catalogue, self.path = catalogue, path

    def rows(self, sql):
        return [SimpleNamespace(**row) for row in self.catalogue.sql(sql).arrow().to_pylist()]

    def find(self, halo, snapshot):
        """The subhalo whose most bound particle comes from this halo, or None."""
        found = self.rows(
            f"""FROM subhaloes JOIN sources USING (snapshot, track_id)
            LEFT JOIN bound_particles USING (snapshot, track_id)
            WHERE snapshot = {snapshot}
            AND most_bound_id BETWEEN {halo.ids[0]} AND {halo.ids[-1]} ORDER BY n_bound DESC"""
        )
        return found[0] if found else None

    def events(self, track_id):
        rows = self.rows(f"FROM events WHERE track_id = {track_id} ORDER BY snapshot, kind")
        return [(row.snapshot, row.kind, row.other_track_id) for row in rows]

    def links(self, kind):
        return self.rows(f"FROM links WHERE kind = '{kind}' ORDER BY snapshot, track_id")

    def track(self, track_id):
        return self.rows(f"FROM tracks WHERE track_id = {track_id}")[0]
