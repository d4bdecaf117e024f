"""What the tuning has fixed: each task's target, and each entrant's setting for each slow link."""

import json
from pathlib import Path

from racing.entrants import REFERENCE

_PATH = Path(__file__).with_name("tuned.json")


def settings():
    """By task and entrant."""
    return json.loads(_PATH.read_text())


def tuned(task, name):
    """For each slow link."""
    return settings()[task][name]


def reference(task):
    """The task's "target", and uncompressed DDP's best "setting" and its "steps" to there."""
    return settings()[task][REFERENCE]


def target(task):
    return reference(task)["target"]


def store(found):
    tasks = (
        f"{json.dumps(task)}: {{\n"
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(best)}" for name, best in entries.items())
        + "\n}"
        for task, entries in found.items()
    )
    _PATH.write_text("{" + ",\n".join(tasks) + "}\n")
