"""One step of Hierarchical Bound-Tracing (section 2.1): from the last snapshot's tracks to this one's."""

from dataclasses import dataclass

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.context import Context
from hbt_db.engine.host.batching import resolve_hosts
from hbt_db.engine.host_masses import Matter, weigh_hosts
from hbt_db.engine.linking.link import Linked, link
from hbt_db.engine.linking.rows import Rows, make_rows
from hbt_db.engine.partitions import State
from hbt_db.engine.routing.indexing import Arrivals
from hbt_db.engine.routing.route import route


@dataclass(frozen=True)
class Outcome:
    """What is left to do for a snapshot once the next can begin."""

    context: Context
    matter: Matter
    linked: Linked


def step(context: Context, state: State, arrivals: Arrivals, stopwatch: Stopwatch) -> tuple[State, Outcome]:
    with stopwatch("route"):  # C1, C2: each source goes to the host in which its particles now are
        matter = Matter.of(arrivals)
        routed, members = route(context, state, arrivals)
    with stopwatch("resolve"):  # 2.1 to 2.3, A: each host's central and satellites are unbound
        found = resolve_hosts(context, routed.sharing, members, arrivals.partitions)
        del members
    with stopwatch("link"):  # 2.1: "we record the progenitor-descendant information as we proceed"
        linked = link(context, state.history, routed, found)
    return State(linked.history, found.lists), Outcome(context, matter, linked)


def tabulate(outcome: Outcome, stopwatch: Stopwatch) -> Rows:
    """The snapshot's rows of the catalogue. No later step depends on them."""
    with stopwatch("host_masses"):
        masses = weigh_hosts(outcome.context, outcome.matter, outcome.linked.found)
    return make_rows(outcome.context, outcome.linked, masses)
