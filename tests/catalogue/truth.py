"""What the tests of queries compute their expectations with. Nothing here uses SQL."""

from collections import defaultdict

import numpy as np
import pytest

from tests.catalogue.universe import BOX, NUMBERS, PEER

FINDERS = ["hbt-db", PEER]


class View:
    """One finder's rows."""

    def __init__(self, tables, finder="hbt-db"):
        prefix = "" if finder == "hbt-db" else "external_"
        self.subhaloes, self.hosts, self.links = (
            getattr(tables, prefix + name) for name in ("subhaloes", "hosts", "links")
        )
        self.numbers = NUMBERS[1:-1] if prefix else NUMBERS
        self.last = self.numbers[-1]
        self.epoch = {e.snapshot: e for e in tables.snapshots}
        self.at = {(s.snapshot, s.track_id): s for s in self.subhaloes}
        self.host = {(h.snapshot, h.host_id): h for h in self.hosts}
        self.lives = grouped(sorted(self.subhaloes, key=lambda s: s.snapshot), lambda s: s.track_id)
        self.into = grouped(self.links, lambda link: (link.descendant_snapshot, link.descendant_track_id))
        self.onward = {key(link): link for link in self.links if link.kind != "splinter"}

    def during(self, snapshot):
        return sorted((s for s in self.subhaloes if s.snapshot == snapshot), key=lambda s: s.track_id)

    def progenitors(self, node):
        """The main one first, then by falling mass."""
        found = [self.at[key(link)] for link in self.into[key(node)] if link.kind != "splinter"]
        return sorted(found, key=lambda s: (s.track_id != node.track_id, -s.m_bound, s.track_id))

    def descendant(self, node):
        link = self.onward.get(key(node))
        return link and self.at[link.descendant_snapshot, link.descendant_track_id]

    def tree(self, node):
        return [node, *(below for p in self.progenitors(node) for below in self.tree(p))]


def key(row):
    return row.snapshot, row.track_id


def grouped(rows, by):
    groups = defaultdict(list)
    for row in rows:
        groups[by(row)].append(row)
    return groups


def offset(a, b):
    return (np.array([a.x - b.x, a.y - b.y, a.z - b.z]) + BOX / 2) % BOX - BOX / 2


def distance(a, b):
    return float(np.linalg.norm(offset(a, b)))


def relative_velocity(a, b):
    return np.array([a.vx - b.vx, a.vy - b.vy, a.vz - b.vz])


def occupied_bins(values, dex):
    """(low edge, high edge, the values between) for each bin that has any."""
    values, edges = np.array(values), 10.0 ** (dex * np.arange(-200, 200))
    where = np.digitize(values, edges)
    return [(edges[i - 1], edges[i], values[where == i]) for i in np.unique(where)]


def assert_rows(result, columns, expected):
    """The named columns hold the expected rows, in order; and there are some."""
    found = list(zip(*(result.arrow()[name].to_pylist() for name in columns.split()), strict=True))
    expected = list(expected)
    assert len(found) == len(expected) > 0
    for row, wanted in zip(found, expected, strict=True):
        assert row == tuple(pytest.approx(v, rel=1e-5) if isinstance(v, float) else v for v in wanted)
