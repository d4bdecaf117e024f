"""How the time to read a data file grows with its rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import in_turn, ratio, seconds, spread

from cednode.problems.readers import Purpose, read_table
from cednode.problems.spec import Reading

FEW, MANY = 20_000, 200_000


def write(path, rows):
    """Ten numbers a row; in CSV also five categories."""
    rng = np.random.default_rng(0)
    numbers, labels = rng.standard_normal((rows, 10)), rng.integers(2, size=rows)
    if path.suffix == ".npz":
        return np.savez(path, x=numbers, y=labels)
    if path.suffix == ".csv":
        cells, form = (
            np.c_[numbers, rng.integers(9, size=(rows, 5)), labels],
            "%.5f," * 10 + "c%d," * 5 + "%d",
        )
    else:
        cells, form = np.c_[labels, numbers], "%d" + "".join(f" {i + 1}:%.5f" for i in range(10))
    return np.savetxt(path, cells, form)


def main():
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("csv", "libsvm", "npz"):
            measures = {}
            for rows in (FEW, MANY):
                write(path := Path(folder, f"{rows}.{suffix}"), rows)
                measures[rows] = partial(
                    seconds, partial(read_table, path, Reading(), Purpose("classes"))
                )
            times = in_turn(measures, 3)
            print(
                f"{suffix}: {FEW:,} rows {spread(times[FEW], unit=' s')}, {MANY:,} rows "
                f"{spread(times[MANY], unit=' s')}, ratio {ratio(times[MANY], times[FEW])}"
            )


if __name__ == "__main__":
    main()
