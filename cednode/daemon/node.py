"""A running node. Whoever has the gradients drives it: `agree`, `begin`, `step`..., `finish`."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from cednode import kernel
from cednode.daemon import forks
from cednode.daemon.aftermath import diagnose, prepare_next_run
from cednode.daemon.checkpoint import KEPT, Checkpoint, Tally
from cednode.daemon.folder import StateFolder
from cednode.daemon.measures import Durations
from cednode.daemon.network import Network
from cednode.daemon.saver import Saver
from cednode.daemon.supervision import supervised
from cednode.daemon.tls import Identity, load_identity
from cednode.daemon.worker import Worker
from cednode.errors import (
    BadInput,
    CednodeError,
    Diverged,
    FaultKind,
    Interrupted,
    PeerLost,
    Refusal,
    listing,
)
from cednode.job import Job
from cednode.methods import Gradient
from cednode.peer import setup
from cednode.peer.gradients import checked_norm
from cednode.peer.learner import Learner
from cednode.peer.peer import Peer
from cednode.peer.setup import Restart
from cednode.vectors import Vector
from cednode.wire import node_pb2

log = logging.getLogger(__name__)

T = TypeVar("T")

_EVENTS_KEPT = 200


@asynccontextmanager
async def open_node(
    job: Job, name: str, out: Path, choices: Mapping[str, str] | None = None
) -> AsyncIterator["Node"]:
    """Listens and dials. On the way out it saves, and tells the neighbors why it stops.

    `choices` are as for `StateFolder.load`.
    """
    host = job.topology.host(name)
    identity = load_identity(job, name)
    with ExitStack() as stack:
        folder = stack.enter_context(closing(StateFolder(out, name)))
        node = Node(job, folder, folder.load(job, choices or {}), identity)
        stack.callback(node.worker.close)
        stack.enter_context(forks.in_children(node.network.disown_sockets))
        if host.metrics:
            from cednode.daemon.metrics import serve_metrics  # a tenth of a node's start-up time

            stack.enter_context(serve_metrics(node, host.metrics))
        await node.network.start()
        loops = "the compiled kernel" if kernel.compiled else "NumPy alone"
        log.info("listening on %s%s; using %s", host.listen, " with TLS" * bool(identity), loops)
        try:
            async with supervised(node):
                yield node
        except BaseException as error:
            if better := await node.close(error):
                raise better from None
            raise
        await node.close(None)


class Node:
    learner: Learner

    def __init__(
        self, job: Job, folder: StateFolder, restored: Checkpoint | None, identity: Identity | None
    ) -> None:
        self.job = job
        self.folder = folder
        self.name = folder.node
        self.phase = "starting"
        self.loss: float | None = None
        self.round_times = Durations()
        self.good = folder.load_good(job)  # until set-up is over
        self.tally = restored.header.tally if restored else Tally()
        confirmed = folder.fallbacks.confirmed
        self.peer = Peer(
            job,
            self.name,
            restored.header.ledger if restored else None,
            saved=confirmed.round if confirmed else None,
            restarts=folder.divergence.restarts + 1
            if folder.divergence and folder.is_restart
            else 0,
        )
        self.ledger = self.peer.ledger
        self.network = Network(job, self.peer, self.tally, identity, self.status)
        self.worker = Worker()
        if self.peer.membership:
            self.peer.membership.on_event = self._note_event
        self.resumed = restored is not None
        self._restored = restored
        self._data = ""
        self._stepping = False
        self._delay = job.topology.hosts[self.name].delay
        self._saver: Saver | None = None
        self._torn = False  # whether a half of a round has started and not ended
        self._round_started: float | None = None
        self.failure: CednodeError | None = None  # of a step, even if the caller has caught it

    @property
    def is_done(self) -> bool:
        """Whether the last round is on the disk. Only the neighbors may still need this node."""
        return self.network.finished and self.peer.exchange.saved == self.ledger.round

    @property
    def at_end(self) -> bool:
        return self.ledger.round >= self.job.rounds or self.learner.converged

    @property
    def is_mid_round(self) -> bool:
        return self._stepping

    @property
    def covers(self) -> Sequence[str]:
        return (self.learner.covers if hasattr(self, "learner") else None) or self.job.graph.nodes

    def bind_data(self, fingerprint: str) -> None:
        """Names what the gradients come from. A checkpoint of other data is refused."""
        self.folder.require_same_data(self._restored, fingerprint)
        self._data = fingerprint

    def restart(self, data: str, model: Vector | None = None) -> Restart:
        """What to bring to set-up. `model` is that of `good`, where x is not all of it."""
        if not self.good or self.good.header.data != data:
            self.good = None
            return Restart(self.peer.restarts)
        model = self.good.arrays.get("x") if model is None else model
        return Restart(self.peer.restarts, self.good.header.ledger.round, model)

    async def agree(
        self, summarize: Callable[[Sequence[bytes]], bytes], then: Callable[[Sequence[bytes]], T]
    ) -> T:
        """Runs the stages of set-up that are still open, and `then` on their results."""
        try:
            while not self.peer.is_set_up:
                await self._agree_on_next(summarize)
            return await self.worker.run_aside(partial(then, self.ledger.agreed))
        except BadInput as error:
            if error is self.network.cause:
                raise
            raise Refusal(str(error)) from None  # it concerns all nodes, so spare them the wait

    def begin(
        self, learner: Learner, kept: Mapping[str, Vector] | None = None, own_rates: bool = False
    ) -> None:
        """`kept` are arrays of the caller's to save and restore along with the learner's.

        With `own_rates`, the caller sets each step's learning rate, and may get it wrong.
        """
        self.learner = learner
        kept = {KEPT + name: array for name, array in (kept or {}).items()}
        arrays = learner.arrays() | kept
        if self._restored:
            self._restore(arrays, self._restored)
            self._restored = None
            log.info("resuming at round %s", f"{self.ledger.round:,}")
        network = self.network
        self.peer.begin(learner)
        if not self.resumed:
            self._take_over_from_good(kept)
        self._saver = Saver(
            self.job,
            self.folder,
            self.peer,
            arrays,
            self._data,
            self.tally,
            on_saved=network.notice_change,
            on_failure=network.halt,
            rounds_to_confirm=self.peer.greatest_lead() if own_rates else None,
        )
        self.phase = "training"
        network.notice_change()

    async def step(self, gradient: Gradient) -> None:
        """One round. `gradient` is not called if the checkpoint was taken after that half."""
        if self._stepping:
            raise BadInput(
                "an earlier step was cancelled or is still running; join again to resume"
            )
        self._stepping = True
        try:
            await self._step(gradient)
        except CednodeError as error:
            self.failure = error
            raise
        self._stepping = False

    async def _step(self, gradient: Gradient) -> None:
        exchange, network, membership = self.peer.exchange, self.network, self.peer.membership
        assert self._saver
        if exchange.is_out_of_window:  # the write that should have ended this may predate a jump
            await self._saver.idle()
            if exchange.is_out_of_window:
                await self._saver.save()
        if not self.ledger.proposed:
            await self._until_neighbors(exchange.may_propose)
        started, replayed = time.monotonic(), exchange.first_sent() is not None
        if not self.ledger.proposed:
            await self._propose(gradient)
        sent = time.monotonic()
        await self._until_neighbors(exchange.may_absorb)
        opened, messages = time.monotonic(), exchange.messages()
        self._torn = True
        await self.worker.run("absorb", partial(self.learner.absorb, self.ledger.round, messages))
        exchange.advance(len(messages))
        self._torn = False
        self._measure(started, sent, opened, now := time.monotonic())
        if membership:
            membership.rest(replayed)
            network.wake_links()
            try:
                await network.until(lambda: not membership.awaited())
            finally:  # no frame may change the learner under the checkpoint of a node that stops
                membership.go_on()
        if self._saver.is_due(now):
            await self._saver.attend(now)

    async def _propose(self, gradient: Gradient) -> None:
        exchange = self.peer.exchange
        if (first_sent := exchange.first_sent()) is None and self._delay:
            await asyncio.sleep(self._delay)
        self._torn = True
        checked = partial(self._checked_gradient, gradient)
        propose = partial(self.learner.propose, self.ledger.round, checked, first_sent)
        exchange.send(await self.worker.run("propose", propose))
        self._torn = False
        self.network.wake_links()

    def _checked_gradient(self, gradient: Gradient, x: Vector) -> Vector:
        assert self._saver
        try:
            self.tally.gradients.observe(checked_norm(g := gradient(x)))
        except Exception:
            self._torn = not self.learner.method.takes_given_gradients
            raise
        self._saver.notice_gradient()
        return g

    async def _until_neighbors(self, allow: Callable[[], bool]) -> None:
        exchange, membership = self.peer.exchange, self.peer.membership
        while True:
            await self.network.until(
                lambda: allow() or bool(exchange.finished_neighbors and exchange.deserters())
            )
            if not (exchange.finished_neighbors and (deserters := exchange.deserters())):
                break
            if not membership:
                raise PeerLost(
                    f"neighbor {listing(deserters)} finished after {self.ledger.round:,} rounds, "
                    f"but {self.name} goes on; all nodes must take the same number of steps"
                )
            for name in deserters:
                membership.drop(name, "it has finished")
            self.network.wake_links()
        if membership:
            membership.catch_up()

    async def finish(self) -> None:
        """Saves the last round, then stays for as long as a neighbor may need this node."""
        assert self._saver
        network, ledger = self.network, self.ledger
        self.phase, network.finished = "finished", True
        was_settled = ledger.settled and self.is_done
        if not was_settled:
            await self._saver.save()
        self.peer.exchange.mark_final()
        network.wake_links()
        if was_settled:
            return

        def unsettled() -> list[str]:
            return [name for name, a in ledger.accounts.items() if a.saved < ledger.round]

        try:
            await network.until(
                lambda: {*unsettled()} <= {link.neighbor for link in network.lost()}
            )
        except (Interrupted, PeerLost) as cause:
            log.debug("%s", cause)
        if unsettled():
            log.warning(
                "this node's model is complete, but %s did not confirm the last round; "
                "if that node is unfinished, run this one again beside it",
                listing(unsettled()),
            )
        else:
            await self._saver.save()  # so that a later start knows there is nobody to wait for

    async def close(self, error: BaseException | None) -> CednodeError | None:
        """Returns a better error to raise, if there is one."""
        self.phase = "stopping"
        saver, network = self._saver, self.network
        if saver:
            await saver.idle()
        # A fault in the training decides the next run, whatever the caller has made of it.
        known = (self.failure, error, network.cause)
        reason = next(filter(_is_training_fault, known), error)
        is_error = reason is error
        if isinstance(reason, Diverged) and not reason.fault:
            trend = self.tally.gradients
            reason = diagnose(reason, self.ledger.round, self.learner, trend, self.folder)
        fault = reason.fault if isinstance(reason, CednodeError) else None
        better = reason if is_error and reason is not error else None
        try:
            if not fault or fault.kind is FaultKind.GRADIENT:
                await self._save_on_leaving(reason)
            if fault:
                prepare_next_run(self.folder, fault, self.peer.restarts)
        except CednodeError as failure:
            if isinstance(reason, Diverged | BadInput):
                log.warning("%s", failure)
            else:
                reason = better = failure
        await network.close(reason)
        return better if isinstance(better, CednodeError) else None

    async def _save_on_leaving(self, reason: BaseException | None) -> None:
        if not self._saver or self._torn or (self.network.finished and not reason):
            return
        # A node that was refused must not leave a checkpoint of the job that it was refused for.
        if self._saver.has_news or not isinstance(reason, Diverged | BadInput):
            await self._saver.save(confirm=False)
            log.info("saved round %s", f"{self.ledger.round:,}")

    def status(self) -> node_pb2.StatusReply:
        awaited = self.peer.awaited() if self.phase in ("starting", "training") else []
        return node_pb2.StatusReply(
            node=self.name,
            phase=self.phase,
            round=self.ledger.round,
            rounds=self.job.rounds,
            saved_round=self.peer.exchange.saved,
            loss=self.loss,
            covers=self.covers,
            compute_seconds=self.tally.compute_seconds,
            neighbors=[
                node_pb2.NeighborStatus(
                    node=name,
                    connected=link.connected,
                    awaited=name in awaited,
                    dropped=name not in self.ledger.accounts,
                    unreachable_seconds=link.unreachable_for(),
                    rtt_seconds=link.measures.typical_rtt(),
                    wait_seconds=self.tally.waited_for.get(name, 0.0),
                    sent_bytes=link.measures.sent_bytes,
                    received_bytes=link.measures.received_bytes,
                )
                for name, link in self.network.links.items()
            ],
        )

    async def _agree_on_next(self, summarize: Callable[[Sequence[bytes]], bytes]) -> None:
        agreement, network, agreed = self.peer.agreement, self.network, self.ledger.agreed
        stage = len(agreed)
        own = await self.worker.run_aside(partial(summarize, agreed[:stage]))
        await network.until(
            lambda: len(agreed) > stage or agreement.children_summaries() is not None
        )
        if len(agreed) == stage:
            parts = [own, *(agreement.children_summaries() or [])]
            agreement.report(stage, await self.worker.run_aside(partial(setup.merge, stage, parts)))
            network.notice_change()
            await network.until(lambda: len(agreed) > stage)

    def _take_over_from_good(self, kept: Mapping[str, Vector]) -> None:
        good, self.good = self.good, None
        if not self.peer.first_round:
            return
        log.warning("going on from the last good model, of round %s", f"{self.ledger.round:,}")
        if good:
            self.ledger.messages = good.header.ledger.messages
            for total in Tally.__struct_fields__:
                setattr(self.tally, total, getattr(good.header.tally, total))
            for name, array in kept.items():
                if name in good.arrays and good.arrays[name].shape == array.shape:
                    np.copyto(array, good.arrays[name])

    def _note_event(self, text: str) -> None:
        log.warning("round %s: %s", f"{self.ledger.round:,}", text)
        self.tally.events[:] = [*self.tally.events[1 - _EVENTS_KEPT :], (self.ledger.round, text)]

    def _restore(self, arrays: Mapping[str, Vector], checkpoint: Checkpoint) -> None:
        for name, array in arrays.items():
            saved = checkpoint.arrays.get(name)
            if saved is None or saved.shape != array.shape:
                raise BadInput(f"{self.folder.checkpoint} holds another model: its {name} differs")
            np.copyto(array, saved)

    def _measure(self, started: float, sent: float, opened: float, now: float) -> None:
        elapsed = now - (self._round_started or started)
        self._round_started = now
        self.round_times.observe(elapsed)
        self.tally.seconds += elapsed
        self.tally.wait_seconds += opened - sent
        self.tally.compute_seconds += (sent - started) + (now - opened)
        waited_for = self.tally.waited_for
        for name, link in self.network.links.items():
            link.measures.waits.observe(wait := max(0.0, link.arrival - sent))
            waited_for[name] = waited_for.get(name, 0.0) + wait


def _is_training_fault(error: BaseException | None) -> bool:
    return isinstance(error, Diverged) or (isinstance(error, CednodeError) and bool(error.fault))
