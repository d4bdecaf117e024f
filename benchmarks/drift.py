"""Five gateways in virtual time, one window after the truth has changed, against scikit-learn."""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent))
from tests.logs import after_drift

SEEDS = range(10, 18)


def main():
    for shift in (0, 5, 100):
        behind, wins = [], 0
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                pooled, nodes, alone = after_drift(Path(folder), seed, 1000, 10, shift)
            behind.append(100 * (pooled - nodes.min()))
            wins += int((nodes > alone).sum())
        print(
            f"a feature shifts by {shift}: the worst node is {np.median(behind):.2f} points behind "
            f"({min(behind):.2f} to {max(behind):.2f}); "
            f"{wins} of {5 * len(SEEDS)} beat their own rows"
        )


if __name__ == "__main__":
    main()
