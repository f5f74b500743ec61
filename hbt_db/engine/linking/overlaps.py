"""What old tracks have in common with present subhaloes that do not simply continue them."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I64, Records


class Overlaps(NamedTuple):
    """One entry for each pair, in order of track and subhalo."""

    tracks: I64
    subhaloes: I64
    n_shared: I64  # particles bound to both
    n_source: I64  # of the track's source; counted for newborns only

    @classmethod
    def of(cls, overlaps: Records, centrals: I64) -> "Overlaps":
        tracks = overlaps["track"].astype(np.int64)
        subhaloes = centrals[overlaps["host"]] + overlaps["rank"]
        order = np.argsort(tracks << 32 | subhaloes)
        return cls(tracks[order], subhaloes[order], overlaps["n_shared"][order], overlaps["n_source"][order])

    def shared(self, tracks: I64, subhaloes: I64) -> I64:
        return look_up_pairs(self.tracks, self.subhaloes, self.n_shared, (tracks, subhaloes))


def look_up_pairs(tracks: I64, subhaloes: I64, values: I64, wanted: tuple[I64, I64]) -> I64:
    """The value of each wanted (track, subhalo) among these sorted pairs, or 0."""
    keys = np.append(tracks << 32 | subhaloes, 2**62)
    wanted_keys = wanted[0] << 32 | wanted[1]
    at = np.searchsorted(keys, wanted_keys)
    return np.where(keys[at] == wanted_keys, np.append(values, 0)[at], 0).astype(np.int64)
