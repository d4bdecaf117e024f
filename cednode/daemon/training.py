"""Trains a job's objective on one node, from its data file to its model file."""

import logging
import time
from functools import partial

from cednode.daemon.node import Node
from cednode.errors import BadInput, Refusal
from cednode.peer.agent import Agent
from cednode.problems.sources import held_out_tables, training_tables
from cednode.results import words
from cednode.results.files import HISTORY, MODEL
from cednode.results.history import (
    Record,
    append_history,
    is_recorded,
    read_history,
    write_history,
)
from cednode.results.model import save_model
from cednode.results.summary import held_out_scores

log = logging.getLogger(__name__)

_LOSS_EVERY = 1.0  # seconds; late in a run, the history's rounds are too rare for a dashboard
_LOG_EVERY = 10.0


async def train(node: Node) -> None:
    job, ledger, aside = node.job, node.ledger, node.worker.run_aside
    spec, wanted = job.problem, [node.name]
    (table,) = await aside(partial(training_tables, spec, job.seed, job.graph.nodes, wanted))
    tests = await aside(partial(held_out_tables, spec, wanted))
    node.bind_data(await aside(table.fingerprint))
    agent = Agent(job, node.name, table)
    try:
        agreed = await node.agree(agent.summarize)
        await aside(partial(agent.begin, agreed))
    except BadInput as error:
        raise Refusal(str(error)) from None  # all nodes would find it, so spare them the wait
    held_out = [await aside(partial(agent.objective_on, test)) for test in tests.values()]
    node.begin(agent.learner)
    log.info("%s", words.compression(job, agent.learner))
    log.info("%s", words.parameters(job, agent.learner))

    journal = _Journal(node, agent)
    await journal.open()
    while ledger.round < job.rounds:
        await node.step(partial(agent.gradient, ledger.round))
        await journal.note()

    model = node.folder.path / MODEL
    await aside(lambda: save_model(model, agent.x, agent.objective.export(agent.x)))
    scores = await aside(partial(held_out_scores, held_out, agent.x))
    log.info(
        "finished %s rounds: local loss %.6g%s; sent %s; the model is %s",
        f"{ledger.round:,}",
        node.loss,
        "".join(f", {name.replace('_', ' ')} {score:.4g}" for name, score in scores.items()),
        words.size(node.tally.wire_bytes),
        model,
    )
    await node.finish()


class _Journal:
    """Watches the loss, and writes the history and the log."""

    def __init__(self, node: Node, agent: Agent) -> None:
        self._node = node
        self._agent = agent
        self._path = node.folder.path / HISTORY
        self._next_loss = 0.0
        self._next_log = time.monotonic() + _LOG_EVERY

    async def open(self) -> None:
        """Drops the lines of rounds that will be replayed."""
        node, round = self._node, self._node.ledger.round
        # An earlier run's history stays until the neighbors have accepted this one.
        if not node.ledger.proposed and round < node.job.rounds:
            await node.network.until(node.peer.exchange.may_propose)
        records = [record for record in read_history(self._path) if record.round <= round]
        node.loss = await node.worker.run("loss", self._agent.checked_loss)
        if not round or not records or records[-1].round < round:
            due = is_recorded(round) or round == node.job.rounds
            records = (records if round else []) + ([self._record(node.loss)] if due else [])
        await node.worker.run_aside(partial(write_history, self._path, records))

    async def note(self) -> None:
        node, round, now = self._node, self._node.ledger.round, time.monotonic()
        if is_recorded(round) or round == node.job.rounds:
            node.loss = await node.worker.run("loss", self._agent.checked_loss)
            append_history(self._path, self._record(node.loss))
        elif now >= self._next_loss:
            # Unchecked, so that whether a run diverges does not depend on the clock.
            objective, x = self._agent.objective, self._agent.x
            node.loss = await node.worker.run("loss", partial(objective.quick_loss, x))
            self._next_loss = now + max(_LOSS_EVERY, 50 * (time.monotonic() - now))
        if now >= self._next_log:
            self._next_log = now + _LOG_EVERY
            log.info(
                "round %s of %s, local loss %.6g", f"{round:,}", f"{node.job.rounds:,}", node.loss
            )

    def _record(self, loss: float) -> Record:
        ledger, tally = self._node.ledger, self._node.tally
        return Record(
            ledger.round,
            loss,
            tally.seconds,
            tally.compute_seconds,
            tally.wait_seconds,
            ledger.payload_bytes,
            tally.wire_bytes,
            ledger.round * self._agent.learner.paper_bits,
        )
