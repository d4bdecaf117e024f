"""Does what the peer asks for during set-up."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from cednode.daemon.links.network import Network
from cednode.daemon.links.probing import time_links
from cednode.daemon.worker import Worker
from cednode.errors import BadInput, Refusal
from cednode.peer.actions import Begin, Measure, Merge, Send, Summarize, Wait
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up import stages
from cednode.peer.set_up.preparation import Preparation
from cednode.problems.census import Census
from cednode.results.timing import time_work


class Timed(NamedTuple):
    """What a script's first steps have shown."""

    steps: Sequence[float] = ()  # the seconds of each
    shown: Timing = Timing()  # all else


UNTIMED = Timed()


async def agree(
    preparation: Preparation[Any],
    network: Network,
    worker: Worker,
    timed: Timed | None,
) -> None:
    """Returns with the peer at `Begin`, or at `Measure` if a loop has yet to time its steps."""
    peer = network.peer
    while not isinstance(action := await _next_question(network, worker), Begin):
        if isinstance(action, Summarize):
            result = await worker.run_aside(partial(preparation.summarize, action.agreed))
        elif timed is None:
            return
        else:
            parts = [timed.shown]
            if preparation.job.auto:
                is_wanted = partial(stages.is_timing_next, peer.agreed)
                work = partial(time_work, preparation, peer.agreed, timed.steps)
                parts += [await time_links(network, is_wanted), await worker.run_aside(work)]
            result = stages.encode(Timing.merge(parts))
        peer.done(action, result)


async def agree_on_census(own: Census, network: Network, worker: Worker) -> None:
    """The first stage alone, for a script whose model is laid out by its result."""
    action = await _next_question(network, worker)
    if isinstance(action, Summarize) and not action.agreed:
        network.peer.done(action, stages.encode(own))
        await _next_question(network, worker)


async def _next_question(network: Network, worker: Worker) -> Summarize | Measure | Begin:
    """Does all that needs no preparation."""
    peer = network.peer
    while not isinstance(action := peer.next_action(), Summarize | Measure | Begin):
        result = None
        match action:
            case Merge(stage, summaries):
                result = await worker.run_aside(partial(stages.merge, stage, summaries))
            case Send():
                network.wake_links()
            case Wait(_, is_over):
                await network.until(is_over)
        peer.done(action, result)
    return action


@contextmanager
def telling_all(network: Network) -> Iterator[None]:
    """Bad input in set-up concerns all nodes, so spare them the wait."""
    try:
        yield
    except BadInput as error:
        if error is network.cause:
            raise
        raise Refusal(str(error)) from None
