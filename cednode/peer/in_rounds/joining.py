"""When an edge may join, and which end then gives way: for real nodes and the simulator."""

from collections.abc import Mapping
from typing import NamedTuple

from cednode.graph import Graph
from cednode.peer.plans.plan import Voting
from cednode.peer.streams.frames import Offer


class Meeting(NamedTuple):
    round: int  # the edge is in use from this one on
    follower: str | None  # the end that drops its other edges and jumps to that round
    adopts: bool  # whether it also takes the other end's model


def first_join_from(round: int, voting: Voting | None) -> int:
    """No edge joins while votes are spreading: a newcomer's would not reach everyone in time."""
    if voting and 0 < (within := round % voting.period) < voting.hops:
        return round + voting.hops - within
    return round


def arrange_meeting(graph: Graph, offers: Mapping[str, Offer], rounds_a_hop: int = 1) -> Meeting:
    """Takes the offers of an edge's two ends. Each end comes to the same answer."""
    first, second = sorted(offers, key=graph.rank.__getitem__)
    follower = _follower(first, second, offers, reach=2 * (len(graph.nodes) + 1) * rounds_a_hop)
    if follower is None:
        return Meeting(max(offer.round for offer in offers.values()), None, False)
    leader, own = first if follower == second else second, offers[follower]
    # A node that was alone or has just started has nothing better than the other's model.
    return Meeting(offers[leader].round, follower, adopts=not (own.bonded and own.live))


def _follower(first: str, second: str, offers: Mapping[str, Offer], reach: int) -> str | None:
    """None if the two are close enough to meet at the later round."""
    for node, other in ((first, second), (second, first)):
        # A node that was alone may have raced ahead. It is the only kind that ever goes back.
        if not offers[node].bonded and offers[other].bonded and offers[other].live:
            return node
    behind, ahead = sorted([second, first], key=lambda node: offers[node].round)
    close = offers[ahead].round - offers[behind].round <= reach
    return None if close and offers[behind].bonded else behind
