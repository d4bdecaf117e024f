"""A node's account of its run: the history file, the log, and the loss that metrics show."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial

from msgspec.structs import replace

from cednode.daemon.node import Node
from cednode.results import words
from cednode.results.files import HISTORY, MODEL
from cednode.results.history import (
    Record,
    append_history,
    is_recorded,
    read_history,
    sketch,
    write_history,
)
from cednode.results.links import LinkRecord, Links, write_links

log = logging.getLogger(__name__)

_LOSS_EVERY = 1.0  # seconds; late in a run, the history's rounds are too rare for a dashboard
_LOG_EVERY = 10.0

Loss = Callable[[], float | None]


class Journal:
    def __init__(self, node: Node, checked_loss: Loss, loss: Loss) -> None:
        """Only the history's rounds use `checked_loss`, so the clock cannot decide a divergence."""
        self._node = node
        self._checked_loss = checked_loss
        self._loss = loss
        self._path = node.folder.path / HISTORY
        self._last_recorded = -1
        self._has_recorded = False
        self._covers = list(node.job.graph.nodes)
        self._next_loss = 0.0
        self._next_log = time.monotonic() + _LOG_EVERY

    async def open(self) -> None:
        node, round = self._node, self._node.ledger.round
        if not round and not node.ledger.proposed:
            # An earlier run's history stays until the neighbors have accepted this one.
            await node.network.until(node.peer.exchange.may_propose)
        await self._rewind()
        await self._describe_links()
        await self.note()

    async def note(self) -> None:
        """Call after each round."""
        node, round, now = self._node, self._node.ledger.round, time.monotonic()
        if node.peer.membership:
            await self._follow_membership()
        if is_recorded(round):
            await self._record()
        elif now >= self._next_loss:
            node.loss = await node.worker.run("loss", self._loss)
            self._next_loss = now + max(_LOSS_EVERY, 50 * (time.monotonic() - now))
        if now >= self._next_log:
            self._next_log = now + _LOG_EVERY
            log.info("%s", words.progress(round, node.job.rounds, node.loss))

    async def close(self) -> None:
        await self._record()
        await self._describe_links()

    async def settle(self) -> None:
        """Call after `finish`. The last line may predate the sending of that round's message."""
        if self._has_recorded and (records := read_history(self._path)):
            records[-1] = replace(records[-1], wire_bytes=self._node.tally.wire_bytes)
            await self._node.worker.run_aside(partial(write_history, self._path, records))

    def announce(self, scores: Mapping[str, float]) -> None:
        node = self._node
        figures = {} if node.loss is None else {"local loss": node.loss}
        figures |= {name.replace("_", " "): score for name, score in scores.items()}
        log.info(
            "finished %s rounds%s: %ssent %s; the model is %s",
            f"{node.ledger.round:,}",
            ", within the tolerance" if node.learner.converged else "",
            "".join(f"{name} {figure:.5g}, " for name, figure in figures.items()),
            words.size(node.tally.wire_bytes),
            node.folder.path / MODEL,
        )
        if len(node.covers) < len(node.job.graph.nodes):
            log.warning("it covers %s", words.coverage(node.covers, node.job.graph.nodes))

    async def _rewind(self) -> None:
        """Drops the lines of rounds that will be done again."""
        round = self._node.ledger.round
        kept = [record for record in read_history(self._path) if round and record.round <= round]
        self._last_recorded = kept[-1].round if kept else -1
        await self._node.worker.run_aside(partial(write_history, self._path, kept))

    async def _follow_membership(self) -> None:
        node = self._node
        if node.ledger.round < self._last_recorded:
            await self._rewind()
        if (covers := list(node.covers)) != self._covers:
            self._covers = covers
            log.warning("the model now covers %s", words.coverage(covers, node.job.graph.nodes))
            await self._describe_links()

    async def _describe_links(self) -> None:
        node = self._node
        links = {
            name: LinkRecord(
                node.job.graph.neighbors[node.name].get(name, 0.0),
                node.tally.waited_for.get(name, 0.0),
                link.measures.typical_rtt(),
            )
            for name, link in node.network.links.items()
        }
        await node.worker.run_aside(
            partial(write_links, node.folder.path, Links(links, node.tally.events.copy()))
        )

    async def _record(self) -> None:
        node = self._node
        ledger, tally = node.ledger, node.tally
        if ledger.round == self._last_recorded:
            return
        node.loss = await node.worker.run("loss", self._checked_loss)
        self._last_recorded, self._has_recorded = ledger.round, True
        record = Record(
            ledger.round,
            node.loss,
            tally.seconds,
            tally.compute_seconds,
            tally.wait_seconds,
            ledger.messages,
            ledger.messages * node.learner.payload_bytes,
            tally.wire_bytes,
            ledger.round * node.learner.paper_bits,
            sketch(node.learner.method.x),
        )
        append_history(self._path, record)
