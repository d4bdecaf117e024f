"""The job: everything that the nodes of one run have in common."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Literal

from cednode.compress import COMPRESSORS, VALUE_TYPES, Compression
from cednode.errors import BadInput
from cednode.graph import Graph
from cednode.job.document import Readers, Value, check_version, read_all, read_document
from cednode.job.problem import read_problem
from cednode.job.topology import Topology, read_topology
from cednode.job.units import duration
from cednode.methods import METHODS
from cednode.problems.spec import ProblemSpec, Synthetic

MAX_ROUNDS = 10**12


@dataclass(frozen=True)
class MethodSpec:
    name: str = "ced-ef"
    given: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    path: Path
    topology: Topology
    problem: ProblemSpec
    method: MethodSpec = field(default_factory=MethodSpec)
    compression: Compression = field(default_factory=Compression)
    rounds: int = 2000
    seed: int = 0
    threads: int = 1
    peer_timeout: float = 60.0
    on_peer_loss: str = "stop"
    checkpoint_every: float = 10.0
    tls: Path | Literal["off"] | None = None

    @property
    def graph(self) -> Graph:
        return self.topology.graph

    def on_ports_from(self, port: int | None) -> "Job":
        return replace(self, topology=self.topology.on_ports_from(port)) if port else self

    def settings(self) -> dict[str, str]:
        """What shapes the mathematics, by the file's own keys. Neighbors must agree on it."""
        problem, compression = self.problem, self.compression
        shared: dict[str, object] = {
            "topology": self.topology.fingerprint(),
            "problem.kind": problem.kind,
            "problem.standardize": problem.standardize,
            "problem.intercept": problem.intercept,
            "problem.regularization": problem.regularization,
            "problem.batch": problem.batch or "full",
            "problem.samples": problem.samples,
            "problem.split": problem.split if problem.is_split else None,
            "method.name": self.method.name,
            **{f"method.{name}": value for name, value in self.method.given.items()},
            "compression.kind": compression.kind,
            "compression.values": compression.values,
            **{
                f"compression.{name}": getattr(compression, name)
                for name in COMPRESSORS[compression.kind].options
            },
            "rounds": self.rounds,
            "seed": self.seed,
        }
        if isinstance(problem.data, Synthetic):
            shared |= {f"problem.synthetic.{key}": n for key, n in asdict(problem.data).items()}
        return {key: _spell(value) for key, value in shared.items() if value is not None}


def load_job(path: Path) -> Job:
    if not isinstance(loaded := load_file(path), Job):
        raise BadInput(f"{path} is a topology; this needs a job file, which names the topology")
    return loaded


def load_file(path: Path) -> Job | Topology:
    return read_file(read_document(path))


def read_file(document: Value) -> Job | Topology:
    keys = {key.text().lower() for key, _ in document.entries()}
    if keys & {"nodes", "edges", "graph"} and not keys & {"topology", "problem"}:
        return read_topology(document)
    readers: Readers = {
        "topology": _topology,
        "problem": read_problem,
        "method": _method,
        "compression": _compression,
        "rounds": lambda value: value.whole(1, MAX_ROUNDS),
        "seed": lambda value: value.whole(0),
        "threads": lambda value: value.whole(1, 1024),
        "peer_timeout": lambda value: duration(value, least=0.1),
        "on_peer_loss": lambda value: value.choice(("stop",)),
        "checkpoint_every": duration,
        "tls": lambda value: "off" if value.says("off") or value.says("false") else value.path(),
    }
    fields = document.fields(("version", *readers), required=("topology", "problem"))
    check_version(fields)
    given = read_all(fields, readers)
    return Job(document.file, **given)


def _topology(value: Value) -> Topology:
    if value.is_mapping:
        return read_topology(value)
    if not (path := value.path()).is_file():
        value.fail(f"{path}: no such file")
    return read_topology(read_document(path))


def _method(value: Value) -> MethodSpec:
    if not value.is_mapping:
        return MethodSpec(value.choice(METHODS))
    parameters = {parameter: None for method in METHODS.values() for parameter in method.limits}
    fields = value.fields(("name", *parameters))
    name = fields.pop("name").choice(METHODS) if "name" in fields else MethodSpec.name
    limits = METHODS[name].limits
    if "alpha" in fields and "lr" in fields:
        fields["lr"].fail("give alpha or lr, not both: each determines the other")
    return MethodSpec(name, {key: fields[key].positive(limits[key]) for key in fields})


def _compression(value: Value) -> Compression:
    if not value.is_mapping:
        return Compression(value.choice(COMPRESSORS))
    readers: Readers = {
        "kind": lambda field: field.choice(COMPRESSORS),
        "keep": _keep,
        "values": lambda field: field.choice(VALUE_TYPES),
        "levels": lambda field: field.whole(1, 32767),
    }
    fields = value.fields(readers)
    compression = Compression(**read_all(fields, readers))
    for key in fields.keys() - {"kind", "values", *COMPRESSORS[compression.kind].options}:
        fields[key].fail(f"`kind: {compression.kind}` has no use for this; remove it")
    return compression


def _keep(value: Value) -> int | Fraction:
    share = ', or a share such as "1%"'
    if not value.text("a count" + share).endswith("%"):
        return value.whole(1, otherwise=share)
    what = "a share above 0% and at most 100%"
    if not 0 < (percent := value.quantity({"%": 1.0}, what)) <= 100:
        value.expected(what)
    return Fraction(repr(percent)) / 100  # exact, so that 7% of 100 is 7 and not 8


def _spell(value: object) -> str:
    if isinstance(value, Fraction):
        return f"{float(value * 100):.12g}%"
    return str(value).lower() if isinstance(value, bool) else str(value)
