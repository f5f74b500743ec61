"""Which subhaloes now bind the voters of the tracks that have no subhalo of their own."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Bools, Records
from hbt_db.engine.host.batching import Found
from hbt_db.engine.state import N_VOTERS, VOTE_WEIGHTS


class Votes(NamedTuple):
    """One entry for each track and subhalo that binds some of its voters, in order of both."""

    tracks: I64
    subhaloes: I64
    weights: I64
    counts: I64


def find_owners(found: Found, ids: np.ndarray, hosts: I32, wanted: Bools) -> I64:
    """The subhalo that binds each wanted particle, which is in the given host; -1 for all others."""
    wanted = wanted & (hosts >= 0)
    owners = np.full(hosts.shape, -1)
    owners[wanted] = found.subhaloes_that_bind(ids[wanted], hosts[wanted])
    return owners


def are_voters(tracks: Records, rows: I64) -> Bools:
    """By track and place; a small subhalo may have had fewer than N_VOTERS."""
    return np.arange(N_VOTERS) < tracks["n_voters"][rows, None]


def count_votes(tracks: I64, owners: I64) -> Votes:
    """`owners` is by track and voter."""
    rows, places = np.nonzero(owners >= 0)
    pairs, pair_of_vote = np.unique(tracks[rows] << 32 | owners[rows, places], return_inverse=True)
    weights = np.bincount(pair_of_vote, VOTE_WEIGHTS[places], len(pairs)).astype(np.int64)
    return Votes(pairs >> 32, pairs & 0xFFFFFFFF, weights, np.bincount(pair_of_vote, minlength=len(pairs)))
