"""Keeps each measurement, so that a race that was interrupted goes on where it stopped."""

import json
import os
from functools import wraps
from pathlib import Path

PATH = Path(os.environ.get("CEDNODE_RACE_NOTES", Path(__file__).parents[2] / "build/race.jsonl"))


def noted(measure):
    @wraps(measure)
    def look_up(*arguments):
        key = json.loads(json.dumps([measure.__name__, *arguments]))
        for known, found in map(json.loads, PATH.read_text().splitlines() if PATH.exists() else ()):
            if known == key:
                return found
        line = json.dumps([key, measure(*arguments)])
        PATH.parent.mkdir(exist_ok=True)
        with PATH.open("a") as file:
            print(line, file=file)
        return json.loads(line)[1]

    return look_up
