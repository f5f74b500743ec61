"""Lists the sources that disrupted satellites keep. They are few and small, and travel with the history."""

import numpy as np

from hbt_db.compute.arrays import I64, U8, U64, Records, record
from hbt_db.compute.jit import bare_kernel
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.hierarchy import active_parent
from hbt_db.engine.host.source_update import NextSources
from hbt_db.engine.state import LAST_VOTER

# A track, and the subhalo that it would be a satellite of.
KEPT = record(track="i4", host="i4", parent_rank="i4", n_source="i8")


@bare_kernel
def _describe(batch: Batch, sources: NextSources, keepers: I64, subhaloes: Records, kept: Records) -> None:
    """Also mark their voters."""
    candidates = batch.candidates
    for k, c in enumerate(keepers):
        parent = subhaloes[candidates[active_parent(candidates, c)].subhalo]
        kept[k].track = candidates[c].track
        kept[k].host = parent.host
        kept[k].parent_rank = parent.rank
        for i in batch.voters[c, : candidates[c].n_voters]:
            if sources.keepers[i] == c:
                sources.flags[i] |= LAST_VOTER


def list_kept_sources(batch: Batch, sources: NextSources, subhaloes: Records) -> tuple[Records, U64, U8]:
    """KEPT for each, and the IDs and flags of their particles."""
    candidates = batch.candidates
    is_kept = (sources.updates["keeper"] == np.arange(len(candidates))) & (candidates["subhalo"] < 0)
    keepers = np.flatnonzero(is_kept)
    kept = np.zeros(len(keepers), KEPT)
    _describe(batch, sources, keepers, subhaloes, kept)
    members = np.flatnonzero(np.append(is_kept, False)[sources.keepers]) if len(keepers) else keepers
    members = members[np.argsort(sources.keepers[members], kind="stable")]
    kept["n_source"] = np.bincount(sources.keepers[members], minlength=len(candidates))[keepers]
    return kept, batch.particles.ids[batch.members.rows[members]], sources.flags[members]
