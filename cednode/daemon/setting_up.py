"""Does what the peer asks for during set-up."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from cednode.daemon.network import Network
from cednode.daemon.probing import time_links
from cednode.daemon.worker import Worker
from cednode.errors import BadInput, Refusal
from cednode.peer import setup
from cednode.peer.actions import Begin, Measure, Merge, Send, Summarize, Wait
from cednode.peer.preparation import Preparation
from cednode.peer.timing import Timing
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
    while not isinstance(action := peer.next_action(), Begin):
        result = None
        match action:
            case Summarize(agreed):
                result = await worker.run_aside(partial(preparation.summarize, agreed))
            case Measure():
                if timed is None:
                    return
                parts = [timed.shown]
                if preparation.job.auto:
                    is_wanted = partial(setup.is_timing_next, peer.agreed)
                    work = partial(time_work, preparation, peer.agreed, timed.steps)
                    parts += [await time_links(network, is_wanted), await worker.run_aside(work)]
                result = setup.encode(Timing.merge(parts))
            case Merge(stage, summaries):
                result = await worker.run_aside(partial(setup.merge, stage, summaries))
            case Send():
                network.wake_links()
            case Wait(_, is_over):
                await network.until(is_over)
        peer.done(action, result)


@contextmanager
def telling_all(network: Network) -> Iterator[None]:
    """Bad input in set-up concerns all nodes, so spare them the wait."""
    try:
        yield
    except BadInput as error:
        if error is network.cause:
            raise
        raise Refusal(str(error)) from None
