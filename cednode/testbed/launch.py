"""Runs all of a job's nodes on this machine."""

import asyncio
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cednode.compat.readings import load_as_stored
from cednode.daemon.links.server import require_free
from cednode.daemon.links.tls import load_identity
from cednode.daemon.storage.checkpoint import read_checkpoint, read_header
from cednode.daemon.storage.folder import StateFolder
from cednode.errors import BadInput
from cednode.job import Job
from cednode.job.topology import DEFAULT_PORT
from cednode.peer.set_up import stages
from cednode.problems.model_file import load_model
from cednode.problems.spec import CustomSpec
from cednode.results.choice import describe_choice
from cednode.results.files import CHECKPOINT, HISTORY, LOCK, LOG, MODEL
from cednode.results.history import read_history
from cednode.results.losses import describe_rise
from cednode.results.summary import (
    NodeResult,
    Overview,
    Summary,
    reported_figures,
    save_summary,
    summarize_run,
)
from cednode.testbed.supervisor import Program, Progress, Supervisor

DEFAULT_RESTARTS = 5
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAST_FIXED_PORT = 32767  # the kernel gives higher ones to outgoing connections


def spare_ports(job: Job) -> int | None:
    """The start of a free range, if a generated topology's usual ports are taken."""
    count = len(job.graph.nodes)
    for port in (
        range(DEFAULT_PORT, _LAST_FIXED_PORT - count, count) if job.topology.movable else ()
    ):
        with suppress(BadInput):
            for host in job.on_ports_from(port).topology.hosts.values():
                assert host.listen
                require_free(host.listen, "a node")
            return None if port == DEFAULT_PORT else port
    return None


def overview_of(job: Job, out: Path) -> Overview:
    """With the data read as any run in `out` has read them."""
    paths = {rank: out / node / CHECKPOINT for node, rank in job.graph.rank.items()}
    stored: dict[int, str] = {}
    for rank, path in paths.items():
        with suppress(BadInput):  # `saved_rounds` words what is wrong
            stored |= {rank: read_checkpoint(path).header.data} if path.exists() else {}
    if not stored:
        return Overview(job)
    return load_as_stored(
        job.require_problem(),
        lambda spec: Overview(replace(job, problem=spec)),
        lambda found: all(found.agents[r].share.fingerprint() == d for r, d in stored.items()),
    )


def saved_rounds(job: Job, out: Path, overview: Overview | None) -> list[int]:
    """Of the checkpoints in `out`. Refuses a folder that is in use, or from another job."""
    rounds = []
    for node, rank in job.graph.rank.items():
        if (out / node / LOCK).exists() or (out / node / CHECKPOINT).exists():
            with closing(StateFolder(out, node)) as folder:
                checkpoint = folder.load(job)
                if overview:
                    folder.require_same_data(checkpoint, overview.agents[rank].share.fingerprint())
            rounds += [checkpoint.header.ledger.round] if checkpoint else []
    return rounds


@dataclass(frozen=True)
class Launch:
    job: Job
    out: Path
    progress: Progress
    port: int | None = None
    restarts: int = DEFAULT_RESTARTS

    def daemons(self, overview: Overview) -> Summary:
        """With `cednode run` as each node."""
        port = [f"--port={self.port}"] if self.port else []
        run = [sys.executable, "-P", "-m", "cednode", "run", f"--out={self.out}", *port]
        commands = {
            n: [*run, f"--node={n}", "--", str(self.job.path)] for n in self.job.graph.nodes
        }
        is_custom = isinstance(self.job.problem, CustomSpec)
        return self._save(overview.summarize(self._run(commands, runs_users_code=is_custom)))

    def scripts(self, command: Sequence[str]) -> Summary:
        """With a user's program as each node."""
        commands = dict.fromkeys(self.job.graph.nodes, command)
        results = self._run(commands, runs_users_code=True)
        summary = summarize_run(self.job, results)
        if reported := reported_figures([result.last for result in results.values()]):
            summary["reported"] = reported
        saved = filter(Path.exists, (self.out / node / CHECKPOINT for node in results))
        if rise := describe_rise([read_header(path).tally.losses for path in saved]):
            summary["warning"] = (
                f"the reported loss {rise}, as a mean over the nodes, so the model may be worse "
                "than at the start; try a lower learning rate"
            )
        return self._save(summary)

    def _run(
        self, commands: Mapping[str, Sequence[str]], runs_users_code: bool
    ) -> dict[str, NodeResult]:
        self._check_machine()
        environment = dict.fromkeys(_THREAD_VARIABLES, str(self.job.threads)) | {
            "CEDNODE_JOB": str(self.job.path.absolute()),
            "CEDNODE_OUT": str(self.out.absolute()),
            "CEDNODE_PORT": str(self.port or ""),
        }
        programs = {
            node: Program(
                command,
                environment | {"CEDNODE_NODE": node},
                self.out / node / LOG,
                runs_users_code=runs_users_code,
            )
            for node, command in commands.items()
        }
        goes_on = self.job.on_peer_loss == "evict"
        asyncio.run(Supervisor(programs, self.progress, self.restarts, goes_on).run())
        return {
            node: _result(self.out / node) for node, program in programs.items() if program.done
        }

    def _check_machine(self) -> None:
        """Finds what would stop a node before any has started, so that it is said once."""
        job = self.job.on_ports_from(self.port)
        for node, host in job.topology.hosts.items():
            load_identity(job, node)
            uses = {"": host.listen, "the metrics of ": host.metrics, "`serve` of ": host.serve}
            for use, address in uses.items():
                if address:
                    require_free(address, f"{use}node {node}")

    def _save(self, summary: Summary) -> Summary:
        path = self.out / next(iter(summary["nodes"])) / CHECKPOINT
        header = read_header(path) if path.exists() else None  # a run of no rounds has none
        if header and (job := self.job.as_run(header.settings)).auto:  # as the nodes have measured
            plan = stages.plan_in(agreed := header.ledger.agreed)
            assert plan
            summary["auto"] = describe_choice(job, agreed)
            if "parameters" in summary:
                summary["parameters"] = dict(plan.parameters)
        save_summary(self.out, summary)
        return summary


def _result(folder: Path) -> NodeResult:
    model = load_model(folder / MODEL)
    covers = model["covers"].tolist() if "covers" in model else None
    return NodeResult(model["x"], read_history(folder / HISTORY)[-1], covers)
