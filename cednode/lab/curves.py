"""What is kept of several runs of one setting."""

from collections.abc import Sequence
from statistics import median_low

import msgspec
import numpy as np

from cednode.compress import COMPRESSORS
from cednode.compress.levels import LEVEL_BITS
from cednode.job.job import spell
from cednode.lab.bench import Bench, Setting
from cednode.lab.trial import reaching_round
from cednode.methods import METHODS

Figures = list[float | None]  # None where a run had blown up


class Band(msgspec.Struct):
    mean: Figures
    least: Figures
    most: Figures


class Curves(msgspec.Struct):
    label: str
    method: str
    compression: str
    parameters: dict[str, float]
    schedule: str
    # Of one node in one round; bytes are those to one neighbor, on average until the target
    vectors: int
    paper_bits: int
    wire_bytes: int
    rounds: list[int]
    measures: dict[str, Band]
    reached: list[int | None]  # by each run
    seconds: float | None = None  # a round, as predicted


def record_curves(
    bench: Bench,
    label: str,
    setting: Setting,
    seeds: Sequence[int],
    rounds: int,
    measures: Sequence[str],
    target: float,
) -> Curves:
    """The target applies to the first measure."""
    times, rows, lengths = [], [], {}
    for ensemble in bench.follow(setting, seeds, rounds):
        times.append(ensemble.round)
        rows.append([bench.measure(name, ensemble.x) for name in measures])
        lengths[ensemble.round] = ensemble.meter.mean_bytes
    figures = np.array(rows).transpose(1, 0, 2)  # by measure, round and run
    bands = {
        name: Band(
            *(
                [v if v < np.inf else None for v in f(each, axis=1).tolist()]
                for f in (np.mean, np.min, np.max)
            )
        )
        for name, each in zip(measures, figures, strict=True)
    }
    reached = [reaching_round(times, run, target) for run in figures[0].T]
    return Curves(
        label,
        setting.method.name,
        describe_compression(setting),
        bench.parameters(setting),
        str(bench.schedule(setting)),
        METHODS[setting.method.name].vectors_sent,
        bench.paper_bits(setting),
        bench.wire_bytes(setting, lengths[median_low(each or rounds for each in reached)]),
        times,
        bands,
        reached,
    )


def describe_compression(setting: Setting) -> str:
    compression = setting.compression
    options = [
        spell(getattr(compression, name))
        for name in COMPRESSORS[compression.kind].options
        if getattr(compression, name)
    ]
    options += [f"{key} {spell(value)}" for key, value in compression.own.items()]
    options += [compression.values] * (compression.values in LEVEL_BITS)
    return " ".join(["uncompressed" if compression.kind == "none" else compression.kind, *options])


def describe_setting(setting: Setting) -> str:
    return " ".join([describe_compression(setting), *setting.method.cadence.describe("steps {}")])
