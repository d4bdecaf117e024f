"""Starts a process for each node and watches over them. It takes no part in the rounds."""

import asyncio
import json
import logging
import os
import re
import signal
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cednode.daemon import SUPERVISOR_FD
from cednode.errors import BadInput, CednodeError, Diverged, Interrupted, PeerLost
from cednode.results.figures import Figures
from cednode.results.files import make_folder, writing

log = logging.getLogger(__name__)

_SPREAD_SECONDS = 5.0  # for a divergence or a loss to reach the other nodes by itself
_SHOW_EVERY = 0.2
_SAVE_SECONDS = 60.0  # for a node to save and exit once it is told to

# The slowest node's round, the mean local loss, and what the scripts report
Progress = Callable[[int, float | None, Figures], None]


@dataclass
class Program:
    command: Sequence[str]
    environment: Mapping[str, str]
    log: Path
    process: asyncio.subprocess.Process | None = None
    line: asyncio.StreamWriter | None = None
    # What it has reported
    round: int | None = None
    loss: float | None = None
    script: Mapping[str, Any] = field(default_factory=dict)
    done: bool = False
    error: str = ""
    exit_code: int | None = None
    is_fault: bool = False  # whether the error is one that all nodes must hear of
    is_revoked: bool = False
    # Linux schedules nodes that share a session better. But a user's code needs one of its own:
    # if it asked the terminal for something, it would be stopped for good.
    runs_users_code: bool = True

    def send(self, number: signal.Signals) -> None:
        if self.process and self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)

    def release(self) -> None:
        """Tells it that nobody needs it any more."""
        if self.line and not self.line.is_closing():
            with suppress(OSError, RuntimeError):  # the latter once it has been let go
                self.line.write(b"\n")

    def let_go(self) -> None:
        """Makes it save and exit."""
        if self.line and not self.line.is_closing():
            with suppress(OSError):
                self.line.write_eof()

    def last_words(self) -> str:
        return next(reversed(self._last_lines(300)), "")

    def fatal_words(self) -> str:
        """What gRPC logged before it aborted the process. A stack trace may follow that line."""
        fatal = (line for line in reversed(self._last_lines(8000)) if re.match(r"[EF]\d{4} ", line))
        return next(fatal, "")

    def _last_lines(self, length: int) -> list[str]:
        with suppress(OSError), self.log.open("rb") as file:
            file.seek(max(0, self.log.stat().st_size - length))
            return file.read().decode(errors="replace").splitlines()
        return []


class Supervisor:
    def __init__(
        self, programs: Mapping[str, Program], progress: Progress, restarts: int, goes_on: bool
    ) -> None:
        """With `goes_on`, the run does without a node that leaves or keeps crashing."""
        self._programs = programs
        self._progress = progress
        self._restarts = restarts
        self._goes_on = goes_on
        self._warned: set[str] = set()
        self._failures: list[CednodeError] = []
        self._stopping = False

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._interrupt, number)
        showing = asyncio.create_task(self._keep_showing_progress())
        await asyncio.gather(*map(self._tend, self._programs))
        showing.cancel()
        if self._failures:
            # A node that has seen the cause itself tells it best.
            raise min(self._failures, key=lambda error: str(error).startswith("stopped by node"))

    async def _tend(self, node: str) -> None:
        program = self._programs[node]
        try:
            for restart in range(self._restarts + 1):
                code = await self._run_once(program)
                if self._stopping or program.done:
                    return
                if program.is_revoked and self._goes_on and len(self._programs) > 1:
                    self._do_without(node, "has been revoked")
                    return
                for kind in (BadInput, Diverged, PeerLost):
                    if program.exit_code == kind.exit_code:
                        raise kind(program.error)
                if self._failures:
                    return
                if self._goes_on and program.exit_code in (
                    128 + signal.SIGINT,
                    128 + signal.SIGTERM,
                ):
                    self._do_without(node, "has left")
                    return
                how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
                if -code == signal.SIGABRT and (words := program.fatal_words()):
                    how += f" ({words})"
                if code >= 0 and program.round is None:  # starting it again would change nothing
                    raise BadInput(
                        f"node {node} {how} before it joined the run: {program.last_words()} "
                        f"(see {program.log})"
                    )
                if restart < self._restarts:
                    log.warning(
                        "node %s %s; restart %d of %d", node, how, restart + 1, self._restarts
                    )
            if self._goes_on:
                self._do_without(node, how)
                return
            self._stop()
            raise PeerLost(f"node {node} {how} after {self._restarts} restarts; see {program.log}")
        except CednodeError as error:
            self._failures.append(error)
            delay = 0 if isinstance(error, BadInput) and not program.is_fault else _SPREAD_SECONDS
            asyncio.get_running_loop().call_later(delay, self._stop)

    def _do_without(self, node: str, what: str) -> None:
        self._programs = {name: each for name, each in self._programs.items() if name != node}
        if not self._programs:
            raise PeerLost(f"node {node}, the last one, {what}")
        log.warning("node %s %s; the others go on without it", node, what)
        self._release_if_all_done()

    async def _run_once(self, program: Program) -> int:
        program.exit_code = None
        make_folder(program.log.parent)
        with writing(program.log):
            log_file = program.log.open("ab")
        ours, theirs = socket.socketpair()
        with log_file, theirs:
            try:
                program.process = await asyncio.create_subprocess_exec(
                    *program.command,
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=log_file,
                    stderr=log_file,
                    env={**os.environ, **program.environment, SUPERVISOR_FD: str(theirs.fileno())},
                    pass_fds=[theirs.fileno()],
                    # Ctrl-C then reaches only this process, which stops the nodes in order.
                    start_new_session=program.runs_users_code,
                    process_group=None if program.runs_users_code else 0,
                )
            except OSError as error:
                raise BadInput(f"cannot start {program.command[0]}: {error.strerror}") from None
        if not program.runs_users_code:
            take_turns(program.process.pid)
        if self._stopping:
            program.send(signal.SIGTERM)
        reports, program.line = await asyncio.open_connection(sock=ours)
        listening = asyncio.create_task(self._listen(program, reports))
        code = await program.process.wait()
        await asyncio.wait([listening], timeout=1)  # a child of its own may hold the socket open
        listening.cancel()
        program.line.close()
        program.done = not code and program.exit_code is None and program.round is not None
        self._release_if_all_done()
        return code

    async def _listen(self, program: Program, reports: asyncio.StreamReader) -> None:
        # A process that exits with bytes unread resets the line, after all that it has written.
        with suppress(ConnectionError):
            async for line in reports:
                report = json.loads(line)
                if (warning := report.pop("warning", None)) and warning not in self._warned:
                    self._warned.add(warning)
                    log.warning("%s", warning)
                vars(program).update(report)
                self._release_if_all_done()

    async def _keep_showing_progress(self) -> None:
        while True:
            await asyncio.sleep(_SHOW_EVERY)
            programs = self._programs.values()
            losses = [each.loss for each in programs if each.loss is not None]
            slowest = min(each.round or 0 for each in programs)
            script = Figures.of_all([Figures(**each.script) for each in programs])
            self._progress(slowest, sum(losses) / len(losses) if losses else None, script)

    def _release_if_all_done(self) -> None:
        """A node that was restarted at the very end may be waiting for one that has left."""
        if all(program.done for program in self._programs.values()):
            for program in self._programs.values():
                program.release()

    def _interrupt(self, number: signal.Signals) -> None:
        if self._stopping:  # a second Ctrl-C will not wait for checkpoints
            self._signal_all(signal.SIGKILL)
        self._failures.append(
            Interrupted("interrupted; run the same command again to resume", number)
        )
        self._stop()

    def _stop(self) -> None:
        if not self._stopping:
            self._stopping = True
            for program in self._programs.values():
                # Under `evict`, SIGTERM would mean that it leaves, and cost its edges.
                program.let_go() if program.round is not None else program.send(signal.SIGTERM)
            asyncio.get_running_loop().call_later(_SAVE_SECONDS, self._signal_all, signal.SIGKILL)

    def _signal_all(self, number: signal.Signals) -> None:
        for program in self._programs.values():
            program.send(number)


def take_turns(pid: int) -> None:
    """Keeps a new process's threads from pushing others off a core whenever they wake.

    Nodes that share cores wake each other several times a round. Beside a busy program, this would
    add delay instead, so it is not for a node that runs by itself.
    """
    with suppress(AttributeError, OSError):  # only Linux has the policy
        if os.sched_getscheduler(pid) == os.SCHED_OTHER:
            os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))
