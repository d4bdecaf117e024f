"""Keeps one node running, for service managers that cannot tell its exit statuses apart."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cednode.daemon import SUPERVISOR_FD
from cednode.errors import BadInput, Diverged

_PAUSE = 1.0  # seconds between two starts
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class _Attempt:
    def __init__(self, command: Sequence[str], environment: Mapping[str, str], work: Path | None):
        self.round: int | None = None  # the last that it has reported
        self.is_in_run = False
        self._reported: int | None = None  # a script's own status is 1, whatever the error
        self._line, far = socket.socketpair()
        with far:
            environment = {**os.environ, **environment, SUPERVISOR_FD: str(far.fileno())}
            try:
                self._process = subprocess.Popen(
                    command, env=environment, cwd=work, pass_fds=[far.fileno()], process_group=0
                )
            except OSError as error:
                raise BadInput(f"{command[0]}: cannot be started: {error.strerror}") from None

    def stop(self, number: int, is_script: bool) -> None:
        """A script saves and exits when its line closes. It has no handler for SIGTERM."""
        if is_script and self.is_in_run:
            with suppress(OSError):
                self._line.shutdown(socket.SHUT_WR)
        else:
            self._process.send_signal(number)

    def wait(self) -> int:
        (listener := threading.Thread(target=self._listen, daemon=True)).start()
        code = self._process.wait()
        with suppress(OSError):  # its workers would outlive a crash
            os.killpg(self._process.pid, signal.SIGKILL)
        listener.join(_PAUSE)
        self._line.close()
        return code and (self._reported or (128 - code if code < 0 else code))

    def _listen(self) -> None:
        with suppress(OSError, ValueError), self._line.makefile() as lines:
            for report in map(json.loads, lines):
                self.round = report.get("round", self.round)
                self.is_in_run = not report.get("done", True)
                self._reported = report.get("exit_code", self._reported)


def keep(
    command: Sequence[str],
    environment: Mapping[str, str],
    work: Path | None,
    restarts: int,
    is_script: bool,
) -> int:
    """Returns the exit status."""
    stops: list[int] = []
    attempt, furthest, left, is_stopped = None, 0, restarts, threading.Event()

    def stop(number: int, _: object) -> None:
        stops.append(number)
        is_stopped.set()
        if attempt:
            attempt.stop(number, is_script)

    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)
    while not stops:
        code = (attempt := _Attempt(command, environment, work)).wait()
        if code in (0, BadInput.exit_code, Diverged.exit_code):
            return code
        if stops:
            break
        if attempt.round is None and code < 128:
            raise BadInput(f"the program exited with status {code} before it joined the run")
        if (attempt.round or 0) > furthest:
            furthest, left = attempt.round or 0, restarts
        if not left:
            return code
        left -= 1
        print(f"cednode: the node exited with status {code}; starting it again", file=sys.stderr)
        is_stopped.wait(_PAUSE)
    return 128 + stops[0]


@contextmanager
def mirrored(files: Path, work: Path) -> Iterator[Path]:
    """A folder that a script can write to, with links to files that it may only read."""
    links = []
    try:
        work.mkdir(parents=True, exist_ok=True)
        for folder, _, names in os.walk(files := files.absolute(), followlinks=True):
            (inner := work / Path(folder).relative_to(files)).mkdir(exist_ok=True)
            for name in names:
                links.append(link := inner / name)
                link.unlink(missing_ok=True)
                link.symlink_to(Path(folder, name))
    except OSError as error:
        raise BadInput(f"{work}: cannot be written: {error.strerror}") from None
    try:
        yield work
    finally:
        for link in filter(Path.is_symlink, links):  # they would dangle in a copy of the results
            link.unlink()
