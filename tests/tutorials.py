"""Follows a page of docs/tutorials as a reader would.

A block of `sh` is run, and one of `text` is part of what the last such block has printed. Any other
is the file that the line above it ends with.
"""

import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

PAGES = Path(__file__).parents[1] / "docs/tutorials"

_BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def follow(page, cluster, by_the_clock=()):
    """Returns what the page shows, and what was printed.

    Lines that start with one of `by_the_clock` may differ in more than their numbers.
    """
    text = (PAGES / page).read_text()
    text = re.sub(r"\b700(\d)\b", lambda port: str(cluster.ports[int(port[1])]), text)
    shown, printed = [], []
    for name, language, body in _BLOCK.findall(text):
        if language == "sh":
            printed.append(_run(body, cluster))
        elif language == "text":
            shown.append(body)
            for line in body.splitlines():
                assert line.startswith(by_the_clock) or _shape(line) in _shape(printed[-1])
        else:
            (cluster.folder / name).write_text(body)
    (picture,) = re.findall(r"!\[.+\]\((.+)\)", text)
    for folder in (PAGES, cluster.folder):
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")
    return "".join(shown), "".join(printed)


def accuracies(text):
    return [float(each) for each in re.findall(r"test accuracy ([\d.]+)", text)]


def _run(commands, cluster):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = {"cwd": cluster.folder, "env": env, "start_new_session": True}
    shell = cluster.spawn("bash", "-ec", commands, **options)
    try:
        return shell.ends_with(0)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)  # what it has left in the background


def _shape(text):
    """Times differ between runs, and last digits between processors."""
    return " ".join(re.sub(r"\d[\d.,]*(e[-+]\d+)?( [kM]?B\b)?", "0", text).split())
