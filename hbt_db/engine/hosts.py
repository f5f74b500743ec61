"""Numbers the FoF groups of a snapshot from 0, whatever their labels."""

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array
from hbt_db.compute.jit import bare_kernel
from hbt_db.compute.sorting import CHUNK
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.engine.route import ABSENT, NO_HOST


@bare_kernel
def _tick(labels: Array, seen: I32) -> None:
    for label in labels:
        seen[np.uint64(label + 1)] = 1


@bare_kernel
def _look_up(table: I32, keys: Array, default: int, found: I32) -> None:
    for i in range(len(keys)):
        found[i] = table[np.uint64(keys[i])] if keys[i] >= 0 else default


def _translate(table: I32, keys: Array, default: int, team: Team) -> I32:
    found = np.empty(len(keys), np.int32)
    team.over(lambda a, b: _look_up(table, keys[a:b], default, found[a:b]), len(keys), CHUNK)
    return found


def distinct_labels(labels: Array, team: Team = SERIAL) -> I64:
    highest = int(labels.max(initial=-1))
    if highest > len(labels):
        return np.unique(labels[labels >= 0]).astype(np.int64)
    seen, labels = np.zeros(highest + 2, np.int32), np.require(labels, requirements=["C", "W"])
    team.over(lambda a, b: _tick(labels[a:b], seen), len(labels), CHUNK)
    return np.flatnonzero(seen[1:])


def host_numbers(labels: Array, host_ids: I64, team: Team = SERIAL) -> I32:
    """Each particle's index into `host_ids`, or NO_HOST."""
    if len(host_ids) == 0:
        return np.full(len(labels), NO_HOST, np.int32)
    if host_ids[-1] > len(labels):
        return np.where(labels >= 0, np.searchsorted(host_ids, labels), NO_HOST).astype(np.int32)
    table = np.empty(host_ids[-1] + 1, np.int32)
    table[host_ids] = np.arange(len(host_ids))
    return _translate(table, np.require(labels, requirements=["C", "W"]), NO_HOST, team)


def hosts_at(hosts: I32, rows: I32, team: Team = SERIAL) -> I32:
    """The host of each row, or ABSENT for a particle that was not found."""
    return _translate(hosts, rows, ABSENT, team)
