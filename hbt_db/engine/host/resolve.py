"""Section 2: finds the subhaloes of one batch of hosts."""

from hbt_db.compute.arrays import I32
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.engine.context import Context
from hbt_db.engine.host import centrals, members, sat_of_sat
from hbt_db.engine.host.batch import Batch
from hbt_db.engine.host.gas import offer_gas_by_place
from hbt_db.engine.host.lists import make_lists
from hbt_db.engine.host.local_accretion import accrete_locally
from hbt_db.engine.host.results import Results, collect_results, note_ranks, rank_subhaloes
from hbt_db.engine.host.search import search_hosts
from hbt_db.engine.host.searched_sources import with_searched_sources
from hbt_db.engine.host.sinking import merge_coincident
from hbt_db.engine.host.slices import Slices
from hbt_db.engine.host.source_update import update_sources
from hbt_db.engine.routing.claims import Claims
from hbt_db.engine.state import Lists
from hbt_db.engine.unbinding.workspace import Rule, Workspace


def find_subhaloes(context: Context, batch: Batch, claims: Claims, team: Team) -> Batch:
    """Decide which candidates are subhaloes, and which members each binds."""
    physics = context.physics
    largest = int((batch.hosts["end_member"] - batch.hosts["first_member"]).max(initial=0))
    # One thread does all in one workspace, unless a host is large enough to be shared out.
    space = Workspace.up_to(largest) if largest <= sat_of_sat.LARGE_SOURCE else None
    rule = Rule.of(physics)

    def merge(with_centrals: bool) -> int:
        return merge_coincident(batch, with_centrals) if physics.sinking else 0

    members.gather_members(batch, claims, space, team)

    # 2.1: one progenitor becomes the central, and the others its satellites.
    if physics.central_choice == "heaviest_remnant":
        centrals.mark_rivals(batch)
        sat_of_sat.Unbinder(batch, rule, space, team).unbind_satellites()
        centrals.choose_heaviest_remnant(batch)
    else:
        centrals.choose_heaviest_progenitor(batch)

    # Beyond the paper, a search adds what history has missed (C3).
    if physics.phase_space_search and (searched := search_hosts(context, batch, team)):
        batch = with_searched_sources(batch, searched, rule, space, team)
    if len(batch.particles.types) > 1:
        offer_gas_by_place(batch, space, team)

    # 2.3: sat-of-sats are unbound first, and what they shed is offered to the satellites above them.
    # Beyond the paper, satellites that have coalesced merge. That is settled before the dear central.
    unbinder = sat_of_sat.Unbinder(batch, rule, space, team)
    unbinder.unbind_satellites()
    while merge(with_centrals=False):
        unbinder.unbind_satellites()

    # 2.1: the central is offered all the rest of its group.
    unbinder.unbind_all()

    if physics.local_accretion:  # B
        accrete_locally(batch, context.virial_density, team)
        unbinder.unbind_all()

    # 2.1: the heaviest subhalo ends as the central. A satellite that has coalesced with it merges.
    retries_outside_group = physics.host_choice == "vote"
    while centrals.promote_heaviest(batch, retries_outside_group) + merge(with_centrals=True):
        unbinder.unbind_all()
    return batch


def hand_on(
    context: Context, batch: Batch, claims: Claims, first_host: int, ranks: I32, team: Team = SERIAL
) -> tuple[Results, Lists]:
    """The subhaloes, and their particles. `ranks` is filled with the rank that binds each member."""
    ranked = rank_subhaloes(batch)
    slices = Slices(batch, team)
    sources = update_sources(context, batch, slices)  # 2.2
    results = collect_results(context, batch, claims, ranked, sources, first_host, slices)
    slices.run(note_ranks, batch, results.subhaloes, ranks)
    return results, make_lists(batch, sources, results.subhaloes, results.properties["n_bound"], slices)
