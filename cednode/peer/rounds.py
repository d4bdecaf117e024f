"""The order of a round, and of the end of a run. Every driver goes through these two functions."""

from cednode.errors import PeerLost, listing
from cednode.peer.actions import Apply, Compute, Finish, MaySave, Save, Script, Send, Wait, wait_for
from cednode.peer.exchange import Exchange
from cednode.peer.membership import Membership

_SEND = Send()


def play_round(node: str, exchange: Exchange, membership: Membership | None) -> Script:
    ledger = exchange.ledger
    if exchange.is_out_of_window:
        yield Save(unless_saved=ledger.round - exchange.window + 1)

    # A checkpoint may have been taken in mid-round, with this half already done.
    is_replay = ledger.proposed
    if not ledger.proposed:
        if membership or exchange.finished_neighbors or exchange.awaited():
            yield from _wait_for_neighbors(node, exchange, membership)
        first_sent = exchange.first_sent()
        is_replay = first_sent is not None
        exchange.send((yield Compute(ledger.round, first_sent)))
        yield _SEND

    yield from _wait_for_neighbors(node, exchange, membership)
    messages = exchange.messages()
    yield Apply(ledger.round, messages)
    exchange.advance(len(messages))

    if membership:
        # Edges join here and nowhere else, since a join changes the learner.
        membership.rest(is_replay)
        try:
            yield _SEND
            yield from wait_for(membership.awaited)
        finally:
            membership.go_on()
    yield MaySave(exchange.needs_checkpoint)


def finish_run(exchange: Exchange, given_up: set[str]) -> Script:
    """Saves the last round, then stays for as long as a neighbor may need this node's messages."""
    ledger = exchange.ledger

    def unconfirmed() -> list[str]:
        return [name for name, account in ledger.accounts.items() if account.saved < ledger.round]

    had_finished = ledger.settled and exchange.saved == ledger.round
    if not had_finished:
        yield Save()
    exchange.mark_final()
    yield _SEND
    yield from wait_for(lambda: [name for name in unconfirmed() if name not in given_up])
    if not had_finished and ledger.settled:
        yield Save()  # so that a later start knows that there is nobody to wait for
    yield Finish(unconfirmed())


def _wait_for_neighbors(node: str, exchange: Exchange, membership: Membership | None) -> Script:
    """Until the next half of the round may start, which a finished neighbor never allows."""
    done_neighbors = exchange.finished_neighbors  # nearly always empty

    def is_over() -> bool:
        return not exchange.awaited() or bool(done_neighbors and exchange.finished_early())

    while True:
        if done_neighbors and (finished := exchange.finished_early()):
            if not membership:
                raise PeerLost(
                    f"neighbor {listing(finished)} finished after {exchange.ledger.round:,} "
                    f"rounds, but {node} goes on; all nodes must take the same number of steps"
                )
            for name in finished:
                membership.drop(name, "it has finished")
            yield _SEND
        elif awaited := exchange.awaited():
            yield Wait(awaited, is_over)
        else:
            break
    if membership:
        membership.catch_up()
