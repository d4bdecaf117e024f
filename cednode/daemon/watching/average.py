"""Shows how far the final average has come, by the bytes that the links have carried."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count

from cednode.daemon.links.link import Link
from cednode.daemon.watching.state import NodeState
from cednode.results import words

log = logging.getLogger(__name__)

_LOOK_EVERY = 0.25  # seconds
_LOOKS_A_LINE = 40
_NEARLY = 0.99  # the bytes are known only roughly


@contextmanager
def showing_average(state: NodeState, links: Mapping[str, Link]) -> Iterator[None]:
    def carried() -> int:
        return sum(
            each.measures.sent_bytes + each.measures.received_bytes for each in links.values()
        )

    async def keep_showing(before: int) -> None:
        for look in count(1):
            await asyncio.sleep(_LOOK_EVERY)
            if expected := state.peer.bytes_of_average:
                state.script.share_averaged = share = min(_NEARLY, (carried() - before) / expected)
                if not look % _LOOKS_A_LINE:
                    log.info("%s", words.averaged(share))

    showing = asyncio.create_task(keep_showing(carried()))
    try:
        yield
    finally:
        showing.cancel()
        state.script.share_averaged = None
