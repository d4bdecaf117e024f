"""Times rivals in turn, so that a slow spell of the machine hits them all."""

import statistics
import time


def seconds(work, repeats=1):
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


def in_turn(measurements, turns):
    """Takes name → function that returns a figure. Returns name → its figures."""
    figures = {name: [] for name in measurements}
    for _ in range(turns):
        for name, measure in measurements.items():
            figures[name].append(measure())
    return figures


def spread(figures, scale=1.0, unit=""):
    low, middle, high = (scale * f(figures) for f in (min, statistics.median, max))
    return f"{middle:.3g}{unit} ({low:.3g} to {high:.3g})"


def ratio(these, those):
    return spread([this / that for this, that in zip(these, those, strict=True)], unit="×")
