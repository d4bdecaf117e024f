"""A loop and an objective for the tests of stops. The file `trouble` says what goes wrong."""

import os
import resource
import signal
import time
from pathlib import Path

import numpy as np

import cednode

SIZE, BAD_ROUND, STEPS, STEP_SECONDS = 1000, 20, 30, 0.025


def read_trouble():
    return Path(__file__).with_name("trouble").read_text()


def gradient(x, rank):
    return x - rank * np.linspace(1, 2, SIZE)


class Objective:
    smoothness = 1.0

    def __init__(self, context):
        self.rank, self.calls = context.rank, 0

    def initial(self):
        return np.zeros(SIZE)

    def gradient(self, x, rng):
        self.calls += 1
        if (self.rank, self.calls) == (1, BAD_ROUND + 1) and read_trouble():
            raise LookupError("no such row")
        return gradient(x, self.rank)

    def loss(self, x):
        return float(np.square(gradient(x, self.rank)).sum() / 2)


def rate(trouble, rank, round):
    if round >= BAD_ROUND:
        if trouble == "blow-up":
            return 50.0
        if trouble == "no rate" and rank == 1:
            return None
        if trouble == "wrong rates" and rank == 0:
            return 0.05
    return 0.05 if trouble == "another rate" else 0.1


def train(trouble):
    out = Path(os.environ["CEDNODE_OUT"])
    with cednode.join(np.zeros(SIZE)) as member:
        print("from round", member.round, flush=True)
        steps = dict.fromkeys(["endless", "blow-up"], 10**6)
        steps["short loop"] = BAD_ROUND if member.rank == 1 else STEPS
        for round in range(member.round, steps.get(trouble, STEPS)):
            if trouble not in ("", "endless"):
                time.sleep(STEP_SECONDS)
                while (out / member.node / "checkpoint.partial").exists():  # as on a fast disk
                    time.sleep(0.005)
            g = gradient(member.x, member.rank)
            if (member.rank, round) == (1, BAD_ROUND):
                match trouble:
                    case "interrupt":
                        os.kill(os.getppid(), signal.SIGINT)
                        time.sleep(0.5)
                    case "kill":
                        os.kill(os.getpid(), signal.SIGKILL)
                    case "raise" | "vanish":
                        raise LookupError("no such row")
                    case "nan":
                        g[7] = np.nan
                    case "full disk":
                        resource.setrlimit(resource.RLIMIT_FSIZE, (8 * SIZE,) * 2)
            member.step(g, lr=rate(trouble, member.rank, round))


if __name__ == "__main__":
    try:
        train(trouble := read_trouble())
    except LookupError:
        # It stays until `launch` has seen a neighbor give up.
        children = Path(f"/proc/{os.getppid()}/task/{os.getppid()}/children")
        while trouble == "vanish" and len(children.read_text().split()) > 1:
            time.sleep(0.1)
        raise
