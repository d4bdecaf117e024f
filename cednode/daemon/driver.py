"""Does what the peer asks for, with gRPC, a worker thread and the disk. It decides no order."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Sequence
from functools import partial

from cednode.daemon.network import Network
from cednode.daemon.saver import Saver
from cednode.daemon.state import NodeState
from cednode.daemon.worker import Worker
from cednode.errors import BadInput, CednodeError, Interrupted, PeerLost, Refusal
from cednode.methods import Gradient
from cednode.peer import setup
from cednode.peer.actions import (
    Action,
    Apply,
    Begin,
    Compute,
    Finish,
    Idle,
    MaySave,
    Merge,
    Save,
    Send,
    Summarize,
    Wait,
)
from cednode.peer.learner import Learner
from cednode.peer.preparation import P, Preparation
from cednode.vectors import Vector

log = logging.getLogger(__name__)


async def set_up(preparation: Preparation[P], network: Network, worker: Worker, resumed: bool) -> P:
    """Returns with the peer at `Begin`, which the caller ends once the learner is restored."""
    peer = network.peer
    try:
        while not isinstance(action := peer.next_action(), Begin):
            result = None
            match action:
                case Summarize(agreed):
                    result = await worker.run_aside(partial(preparation.summarize, agreed))
                case Merge(stage, summaries):
                    result = await worker.run_aside(partial(setup.merge, stage, summaries))
                case Send():
                    network.wake_links()
                case Wait(_, is_over):
                    await network.until(is_over)
            peer.done(action, result)
        return await worker.run_aside(partial(preparation.conclude, action.agreed, resumed))
    except BadInput as error:
        if error is network.cause:
            raise
        raise Refusal(str(error)) from None  # it concerns all nodes, so spare them the wait


class Driver:
    def __init__(
        self, learner: Learner, state: NodeState, network: Network, worker: Worker, saver: Saver
    ) -> None:
        self.learner = learner
        self.saver = saver
        self.failure: CednodeError | None = None  # of a step, even if the caller has caught it
        self.is_mid_round = False
        self.is_at_rest = True  # false while a half of a round changes the arrays, or if one failed
        self._state, self._peer = state, state.peer
        self._network, self._worker = network, worker
        self._delay = state.job.topology.hosts[state.peer.node].delay
        self._round_ended: float | None = None

    async def step(self, gradient: Gradient) -> None:
        """One round. `gradient` is not called if the checkpoint was taken after that half."""
        if self.is_mid_round:
            raise BadInput(
                "an earlier step was cancelled or is still running; join again to resume"
            )
        self.is_mid_round = True
        try:
            await self._play_round(gradient)
        except BaseException as error:
            self._peer.stop()
            self.failure = error if isinstance(error, CednodeError) else None
            raise
        self.is_mid_round = False

    async def finish(self) -> Sequence[str]:
        """Returns the neighbors that did not confirm the last round."""
        peer = self._peer
        peer.done(peer.next_action(), False)
        while not isinstance(action := peer.next_action(), Finish):
            try:
                if (work := self._start(action)) is not None:
                    await work
            except (Interrupted, PeerLost) as cause:  # the model is complete, so these are no error
                log.debug("%s", cause)
                for neighbor in self._network.links:
                    peer.give_up_on(neighbor, str(cause))
            peer.done(action)
        return action.unconfirmed

    async def _play_round(self, gradient: Gradient) -> None:
        """This runs a thousand times a second, so it compares types and spares itself calls."""
        peer = self._peer
        action = peer.done(peer.next_action(), True)
        started = sent = time.monotonic()
        while type(action) is not Idle:
            result = None
            if type(action) is Compute:
                started = time.monotonic()
                result = await self._compute(action, gradient)
                sent = time.monotonic()
            elif type(action) is Apply:
                opened = time.monotonic()
                self._network.raise_if_halted()
                self.is_at_rest = False
                absorb = partial(self.learner.absorb, action.round, action.messages)
                await self._worker.run("absorb", absorb)
                self.is_at_rest = True
                self._measure(started, sent, opened, time.monotonic())
            elif (work := self._start(action)) is not None:
                await work
            action = peer.done(action, result)

    def _start(self, action: Action) -> Awaitable[None] | None:
        if type(action) is Wait:
            return self._network.until(action.is_over)
        if type(action) is MaySave:
            return self.saver.attend(action.needed)
        if type(action) is Save:
            return self._save(action.unless_saved)
        self._network.wake_links()
        return None

    async def _save(self, unless_saved: int | None) -> None:
        await self.saver.idle()
        if unless_saved is None or self._peer.saved_round < unless_saved:
            await self.saver.save()

    async def _compute(self, action: Compute, gradient: Gradient) -> bytes:
        self._network.raise_if_halted()
        if self._delay and action.first_sent is None:
            await asyncio.sleep(self._delay)
        self.is_at_rest = False
        checked = partial(self._checked_gradient, gradient)
        propose = partial(self.learner.propose, action.round, checked, action.first_sent)
        payload = await self._worker.run("propose", propose)
        self.is_at_rest = True
        return payload

    def _checked_gradient(self, gradient: Gradient, x: Vector) -> Vector:
        try:
            self._state.tally.health.observe(x, g := gradient(x))
        except Exception:
            self.is_at_rest = self.learner.method.takes_given_gradients
            raise
        self.saver.notice_gradient()
        return g

    def _measure(self, started: float, sent: float, opened: float, now: float) -> None:
        tally, elapsed = self._state.tally, now - (self._round_ended or started)
        self._round_ended = now
        self._state.round_times.observe(elapsed)
        tally.seconds += elapsed
        tally.wait_seconds += opened - sent
        tally.compute_seconds += (sent - started) + (now - opened)
        for name, link in self._network.links.items():
            wait = link.arrival - sent if link.arrival > sent else 0.0
            link.measures.waits.observe(wait)
            tally.waited_for[name] = tally.waited_for.get(name, 0.0) + wait
