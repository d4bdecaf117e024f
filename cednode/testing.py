"""What every method and compressor must pass. cednode's own tests call these too."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cednode.catalog import name_of
from cednode.compress import COMPRESSORS, Compressor, make_compressor
from cednode.compress.packing import checked_decode, round_trip
from cednode.errors import CednodeError, Diverged, Malformed
from cednode.job import Job
from cednode.job.document import parse_document
from cednode.job.job import read_file
from cednode.job.rewrite import to_yaml
from cednode.lab.bench import Bench, Setting
from cednode.lab.simulate import Simulation
from cednode.methods import METHODS, Method, parameters_for
from cednode.peer.learning.learner import Learner
from cednode.results.summary import Overview
from cednode.vectors import Vector

__all__ = ["check_compressor", "check_method"]

_ROUNDS = 12
_DRAWS = 60  # for the mean error of a compressor that draws
_UNDER_TEST = "class-under-test"


def check_method(kind: type[Method], **keys: Any) -> None:
    """Raises AssertionError, with the cause, unless the class is fit to run.

    `keys` are those of a job's `method` section.
    """
    with _checking(kind):
        METHODS.add(_UNDER_TEST, kind)
        compression = {"kind": "topk", "keep": 2} if kind.compresses else {"kind": "none"}
        job = _job({"name": _UNDER_TEST, **keys}, compression)
        _check_parameters(job)
        _check_state(job)
        _check_stacking(job)
        for graph in ("star", "complete"):
            _check_training(_job({"name": _UNDER_TEST, **keys}, compression, graph))


def check_compressor(kind: type[Compressor], **keys: Any) -> None:
    """Raises AssertionError, with the cause, unless the class is fit to run.

    `keys` are those of a job's `compression` section.
    """
    with _checking(kind):
        COMPRESSORS.add(_UNDER_TEST, kind)
        job = _job({"name": "ced-ef"}, {"kind": _UNDER_TEST, **keys})
        for size in (1, 7, 300, 2000):
            used = make_compressor(job.compression, size)
            for name, vector in _vectors(size):
                _check_coding(used, make_compressor(job.compression, size), name, vector)
                _check_error(used, name, vector)
            if kind.has_fixed_length:
                _check_own_guards(used)
        _check_training(job)


@contextmanager
def _checking(kind: type) -> Iterator[None]:
    try:
        yield
    except (CednodeError, AssertionError) as error:
        cause = str(error).replace(_UNDER_TEST, name_of(kind)).removeprefix(f"{name_of(kind)}: ")
        cause = re.sub(r"^a test job:\d+: ", "", cause)
        raise AssertionError(f"{name_of(kind)}: {cause}") from error


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _job(method: Mapping[str, Any], compression: Mapping[str, Any], graph: str = "line") -> Job:
    """Least squares on uneven data."""
    tree = {
        "topology": {"graph": graph, "nodes": 4},
        "problem": {
            "kind": "least-squares",
            "synthetic": {"rows": 40, "features": 6},
            "batch": "full",
        },
        "method": method,
        "compression": compression,
        "rounds": _ROUNDS,
    }
    job = read_file(parse_document(to_yaml(tree), Path("a test job")))
    assert isinstance(job, Job)
    return job


def _check_parameters(job: Job) -> None:
    bench, name = Bench(job), job.method.name
    known = bench.conditions(Setting.of(job))
    for key, value in parameters_for(name, {}, known).items():
        most = METHODS[name].limits[key]
        _require(0 <= value <= most, f"choose() gives {key} {value:g}, and its limit is {most:g}")
        given = value / 2 or min(most, 1) / 2
        chosen = parameters_for(name, {key: given}, known)[key]
        _require(chosen == given, f"choose() ignores a given {key}")
    low, high = (parameters_for(name, {"lr": lr}, known)["alpha"] for lr in (1e-3, 2e-3))
    _require(low < high, "choose() ignores a given lr; conditions.step() takes care of it")


def _check_state(job: Job) -> None:
    """A checkpoint may be taken after either half of a round."""
    steady, restored = Overview(job).agents, Overview(job).agents
    held = steady[0].learner.method.arrays()
    for agent in restored:
        agent.learner.method = agent.learner.steps.method = _Restoring.of(job, agent.in_rounds)
    for agents in (steady, restored):
        simulation = Simulation(agents)
        while not simulation.at_end:
            simulation.step()
    for key, array in steady[0].learner.method.arrays().items():
        _require(np.array_equal(array, held[key]), f"arrays() must always give the same {key}")
    _require(
        all(a.x.tobytes() == b.x.tobytes() for a, b in zip(steady, restored, strict=True)),
        "a resumed run would differ: `state` lacks an array, or the method draws at random",
    )


class _Restoring:
    """Stands for a method, and hands its `state` to a new instance before each half of a round."""

    def __init__(self, make: Callable[[], Method]) -> None:
        vars(self).update(_make=make, _method=make())

    @classmethod
    def of(cls, job: Job, learner: Learner) -> Any:
        start, parameters = learner.method.x.copy(), learner.method.parameters
        return cls(lambda: job.method.build(start, parameters))

    def __getattr__(self, name: str) -> Any:
        if name in ("checked_propose", "checked_absorb"):
            old, new = self._method, self._make()
            for key, array in new.arrays().items():
                array[:] = old.arrays()[key]
            new.pace, vars(self)["_method"] = old.pace, new
        return getattr(self._method, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._method, name, value)


def _check_stacking(job: Job) -> None:
    simulation = Simulation(agents := Overview(job).agents)
    while not simulation.at_end:
        simulation.step()
    *_, (_, x) = Bench(job).run(Setting.of(job), [job.seed], job.rounds)
    _require(
        np.allclose(x[0], [agent.x for agent in agents], rtol=0, atol=1e-9),
        "`tune` and `compare` would get other models than a run does; if one entry of a vector "
        "affects another, remove is_entrywise",
    )


def _check_training(job: Job) -> None:
    bench, setting = Bench(replace(job, rounds=1000)), Setting.of(job)
    rounds = min(1000, math.ceil(100 / bench.compressor(setting).delta))
    first, *_, last = (bench.measure("error", x)[0] for _, x in bench.run(setting, [0], rounds))
    _require(
        last < first / 2,
        f"in {rounds} rounds of least squares, the squared distance to the optimum went "
        f"from {first:.3g} to {last:.3g}",
    )


def _vectors(size: int) -> Iterator[tuple[str, Vector]]:
    rng = np.random.default_rng(size)
    shapes = {
        "normal numbers": rng.standard_normal(size),
        "heavy tails": rng.standard_cauchy(size),
        "ties": rng.integers(-2, 3, size),
        "one entry": np.eye(1, size)[0],
        "ones": np.ones(size),
        "zeros": np.zeros(size),
    }
    scales = [(1e-20, "float64"), (1.0, "float64"), (1e20, "float64"), (1.0, "float32")]
    for (name, vector), (scale, dtype) in product(shapes.items(), scales):
        yield f"{name} of size {size}, times {scale:g}, as {dtype}", (vector * scale).astype(dtype)


def _check_coding(used: Compressor, fresh: Compressor, name: str, vector: Vector) -> None:
    payload, update = round_trip(used, vector, lambda: np.random.default_rng(0))
    again, same = round_trip(fresh, vector, lambda: np.random.default_rng(0))
    received = update.dense(vector.size)
    _require(
        payload == again and np.array_equal(received, same.dense(vector.size)),
        f"a new instance differs on {name}; keep nothing between calls, and draw with randomness()",
    )
    if used.has_fixed_length:
        _require(len(payload) == used.payload_bytes, f"its length is not fixed, on {name}")


def _check_error(compressor: Compressor, name: str, vector: Vector) -> None:
    rng, exact = np.random.default_rng(0), vector.astype(np.float64)
    draws = []

    def randomness() -> np.random.Generator:
        draws.append(1)
        return rng

    def error() -> float:
        update = round_trip(compressor, vector, randomness)[1]
        return float(np.square(update.dense(vector.size) - exact).sum())

    errors = [error()]
    errors += [error() for _ in range(_DRAWS - 1) if draws]
    # Room for fp16, and for a mean of few draws of an error that is at most about ‖v‖².
    slack = 1e-6 + (3 * math.sqrt(compressor.delta / _DRAWS) if draws else 0)
    lost = np.mean(errors) / (exact @ exact or 1.0)
    _require(
        lost <= (1 - compressor.delta + slack) * exact.any(),
        f"it loses {lost:.3g} of ‖v‖² on {name}, which is more than 1 − delta",
    )


def _check_own_guards(compressor: Compressor) -> None:
    """What cednode sees to itself for a compressor whose length may vary."""
    rng = np.random.default_rng(0)
    vector = rng.standard_normal(compressor.size)
    update = round_trip(compressor, vector, lambda: np.random.default_rng(0))[1]
    other = round_trip(compressor, vector, lambda: np.random.default_rng(1))[1]
    if np.array_equal(sent := update.dense(vector.size), other.dense(vector.size)):
        same = compressor.blind or np.allclose(compressor.apply(vector[None], rng)[0], sent)
        _require(same, "apply() differs from decode() after encode()")
    for poison in (np.nan, np.inf, -1e200):
        vector[-1] = poison
        try:
            with np.errstate(all="ignore"):
                compressor.encode(vector, lambda: rng)
        except Diverged:
            continue
        raise AssertionError(f"encode() must raise cednode.Diverged for {poison}")
    for payload in (rng.bytes(compressor.payload_bytes) for _ in range(50)):
        try:
            compressor.decode(payload)
        except Malformed:
            continue
        try:
            checked_decode(compressor, payload)
        except Malformed as error:
            raise AssertionError(f"decode() must refuse random bytes where {error}") from None
