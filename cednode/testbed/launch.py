"""Starts a process for each node on this machine and watches over them. It joins no round."""

import asyncio
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from cednode.daemon.folder import StateFolder
from cednode.daemon.server import require_free
from cednode.daemon.tls import load_identity
from cednode.errors import BadInput, CednodeError, Diverged, Interrupted, PeerLost
from cednode.job import Job
from cednode.peer.agent import Agent
from cednode.results.files import CHECKPOINT, HISTORY, LOG, MODEL, writing
from cednode.results.history import read_history
from cednode.results.model import load_model
from cednode.results.summary import Overview, Summary, save_summary

log = logging.getLogger(__name__)

DEFAULT_RESTARTS = 5
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAST_FIXED_PORT = 32767  # the kernel gives higher ones to outgoing connections
_SPREAD_SECONDS = 5.0  # for a divergence or a loss to reach the other nodes by itself
_SAVE_SECONDS = 60.0  # for a node to save and exit once it is told to

Progress = Callable[[int, float | None], None]  # the slowest node's round, and the mean local loss


def spare_ports(job: Job) -> int | None:
    """The start of a free range, if a generated topology's usual ports are taken."""
    first, count = job.topology.hosts[job.graph.nodes[0]].listen.port, len(job.graph.nodes)
    for port in range(first, _LAST_FIXED_PORT - count, count) if job.topology.movable else ():
        with suppress(BadInput):
            for host in job.on_ports_from(port).topology.hosts.values():
                require_free(host.listen, "a node")
            return None if port == first else port
    return None


def launch(
    overview: Overview,
    out: Path,
    progress: Progress,
    port: int | None = None,
    restarts: int = DEFAULT_RESTARTS,
) -> Summary:
    job = overview.job.on_ports_from(port)
    _check_machine(job, overview.agents, out)
    asyncio.run(_Supervisor(job, out, progress, port, restarts).run())
    folders = [out / node for node in job.graph.nodes]
    summary = overview.summarize(
        [load_model(folder / MODEL)["x"] for folder in folders],
        [read_history(folder / HISTORY)[-1] for folder in folders],
    )
    save_summary(out, summary)
    return summary


def _check_machine(job: Job, agents: Sequence[Agent], out: Path) -> None:
    """Finds what would stop a node before any has started, so that it is said once."""
    for agent in agents:
        if (out / agent.node / CHECKPOINT).exists():
            with closing(StateFolder(out, agent.node)) as folder:
                folder.require_same_data(folder.load(job), agent.table.fingerprint())
    for node, host in job.topology.hosts.items():
        load_identity(job, node)
        require_free(host.listen, f"node {node}")
        if host.metrics:
            require_free(host.metrics, f"the metrics of node {node}")


@dataclass
class _Child:
    process: asyncio.subprocess.Process | None = None
    round: int = 0
    loss: float | None = None
    done: bool = False
    error: str = ""

    def send(self, number: signal.Signals) -> None:
        if self.process and self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.process.pid, number)


class _Supervisor:
    def __init__(
        self, job: Job, out: Path, progress: Progress, port: int | None, restarts: int
    ) -> None:
        self._job = job
        self._out = out
        self._progress = progress
        self._port = port
        self._restarts = restarts
        self._children = {node: _Child() for node in job.graph.nodes}
        self._failures: list[CednodeError] = []
        self._stopping = False

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._interrupt, number)
        await asyncio.gather(*map(self._tend, self._children))
        if self._failures:
            # A node that has seen the cause itself tells it best.
            raise min(self._failures, key=lambda error: str(error).startswith("stopped by node"))

    async def _tend(self, node: str) -> None:
        child, crashes = self._children[node], 0
        while not self._stopping and not self._failures:
            try:
                code = await self._run_once(node, child)
            except BadInput as error:
                return self._fail(error)
            if code == 0:
                child.done = True
                return self._update()
            if self._stopping:
                return None
            for kind in (BadInput, Diverged, PeerLost):
                if code == kind.exit_code:
                    return self._fail(kind(child.error or f"node {node} exited with {code}"))
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            if (crashes := crashes + 1) > self._restarts:
                where = self._out / node / LOG
                return self._fail(
                    PeerLost(f"node {node} {how} after {self._restarts} restarts; see {where}"),
                    spreads=False,
                )
            log.warning("node %s %s; restart %d of %d", node, how, crashes, self._restarts)
        return None

    async def _run_once(self, node: str, child: _Child) -> int:
        arguments = [f"--node={node}", f"--out={self._out}", "--supervised"]
        arguments += [f"--port={self._port}"] if self._port else []
        arguments += ["--", str(self._job.path)]
        log_path = self._out / node / LOG
        with writing(log_path):
            log_path.parent.mkdir(parents=True, exist_ok=True)
            log_file = log_path.open("ab")
        with log_file:
            process = child.process = await asyncio.create_subprocess_exec(
                *[sys.executable, "-P", "-m", "cednode", "run", *arguments],
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=log_file,
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(self._job.threads)),
                # Ctrl-C then reaches only this process, which stops the nodes in order.
                start_new_session=True,
            )
        if self._stopping:
            child.send(signal.SIGTERM)
        assert process.stdout
        async for line in process.stdout:
            vars(child).update(json.loads(line))
            self._update()
        return await process.wait()

    def _update(self) -> None:
        children = self._children.values()
        losses = [child.loss for child in children if child.loss is not None]
        rounds = [self._job.rounds if child.done else child.round for child in children]
        self._progress(min(rounds), sum(losses) / len(losses) if losses else None)
        if all(child.done for child in children):
            # A node restarted at the very end may be waiting for one that has left.
            asyncio.get_running_loop().call_later(1.0, self._stop)

    def _fail(self, error: CednodeError, spreads: bool = True) -> None:
        self._failures.append(error)
        delay = _SPREAD_SECONDS if spreads and not isinstance(error, BadInput) else 0
        asyncio.get_running_loop().call_later(delay, self._stop)

    def _interrupt(self, number: signal.Signals) -> None:
        if self._stopping:  # a second Ctrl-C will not wait for checkpoints
            self._signal_all(signal.SIGKILL)
        message = "interrupted; run the same command again to resume"
        self._failures.append(Interrupted(message, number))
        self._stop()

    def _stop(self) -> None:
        if not self._stopping:
            self._stopping = True
            self._signal_all(signal.SIGTERM)
            asyncio.get_running_loop().call_later(_SAVE_SECONDS, self._signal_all, signal.SIGKILL)

    def _signal_all(self, number: signal.Signals) -> None:
        for child in self._children.values():
            child.send(number)
