"""Reads the `method` and `compression` sections of a job."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from cednode.compress import COMPRESSORS, VALUE_NAMES, Compression
from cednode.job.document import Readers, Value, read_all
from cednode.methods import METHODS, RULES, Schedule
from cednode.methods.outlook import MAX_GAIN, MAX_MOMENTUM
from cednode.methods.schedule import MAX_BOOST, SHAPES

MAX_LOCAL_STEPS = 10**6
MAX_LAG = 64
AUTO_KEYS = {"method": ("local_steps", "lag"), "compression": ("keep",)}
KEYS_FOR_ATTACH = ("overlap", "gain", "momentum", "whiten", "mean_gain")

_COUNTS = {"local_steps": (1, MAX_LOCAL_STEPS), "lag": (0, MAX_LAG), "timed_steps": (0, 1000)}


@dataclass(frozen=True)
class MethodSpec:
    name: str = "ced-ef"
    given: Mapping[str, float] = field(default_factory=dict)
    schedule: Schedule | None = None
    rule: str | None = None  # for the parameters that are not given
    local_steps: int = 1
    lag: int = 0
    timed_steps: int | None = None  # a script's first steps, which come before the plan
    gain: float | None = None  # on the steps of an attached optimizer
    momentum: float | None = None  # on its rounds
    overlap: int | None = None  # its steps after which the last round's messages count
    whiten: bool | None = None  # whether the gain goes to the weak directions of its moves
    mean_gain: float | None = None  # on the weak directions of all nodes' mean move

    @property
    def keys_for_attach(self) -> list[str]:
        return [key for key in KEYS_FOR_ATTACH if getattr(self, key) is not None]

    @property
    def has_mean_gain(self) -> bool:
        return (self.mean_gain or 1) > 1

    @property
    def gives_step(self) -> bool:
        return "alpha" in self.given or "lr" in self.given

    def rule_or(self, usual: str = "safe") -> str:
        return self.rule or usual

    def is_brisk(self, usual: str = "safe") -> bool:
        return self.rule_or(usual) == "brisk"


def read_method(value: Value, rounds: int) -> MethodSpec:
    if not value.is_mapping:
        return MethodSpec(value.choice(METHODS))
    parameters = {parameter: None for method in METHODS.values() for parameter in method.limits}
    keys = ("name", "schedule", "rule", *_COUNTS, *KEYS_FOR_ATTACH, "lr", *parameters)
    fields = value.fields(keys)
    name = fields.pop("name").choice(METHODS) if "name" in fields else MethodSpec.name
    schedule = _schedule(fields.pop("schedule"), rounds) if "schedule" in fields else None
    if "rule" in fields and name != "ced-ef":
        fields["rule"].fail(f"only ced-ef has a choice of rules, and this job has {name}")
    rule = fields.pop("rule").choice(RULES) if "rule" in fields else None
    gain = fields.pop("gain").positive(MAX_GAIN) if "gain" in fields else None
    is_on_rounds = "momentum" in fields and name == "ced-ef"  # MoTEF has a parameter of that name
    momentum = _momentum(fields.pop("momentum")) if is_on_rounds else None
    whiten = fields.pop("whiten").flag() if "whiten" in fields else None
    mean_gain = _factor(fields.pop("mean_gain"), MAX_GAIN) if "mean_gain" in fields else None
    overlap_field = fields.pop("overlap", None)
    counts = {key: fields.pop(key) for key in _COUNTS if key in fields}
    auto = read_auto("method", value)
    settled = {
        key: read_count(name, key, field) for key, field in counts.items() if key not in auto
    }
    overlap = _overlap(overlap_field, settled) if overlap_field else None
    limits = {**METHODS[name].limits, "lr": math.inf}
    for key in fields.keys() - limits.keys():
        fields[key].fail(f"{name} has no such parameter; it has {', '.join(limits)}")
    if "alpha" in fields and "lr" in fields:
        fields["lr"].fail("give alpha or lr, not both: each determines the other")
    given = {key: fields[key].positive(limits[key]) for key in fields}
    return MethodSpec(
        name,
        given,
        schedule,
        rule,
        gain=gain,
        momentum=momentum,
        overlap=overlap,
        whiten=whiten,
        mean_gain=mean_gain,
        **settled,
    )


def _overlap(value: Value, counts: Mapping[str, int]) -> int:
    if counts.get("lag") != 1 or counts.get("local_steps", 1) < 2:
        value.fail("it needs `lag: 1`, and `local_steps` of 2 or more")
    return value.whole(1, counts["local_steps"] - 1)


def _momentum(value: Value) -> float:
    if not 0 <= (momentum := value.number()) <= MAX_MOMENTUM:
        value.expected(f"a number from 0 to {MAX_MOMENTUM}")
    return momentum


def read_count(method: str, key: str, value: Value) -> int:
    count = value.whole(*_COUNTS[key], otherwise=", or auto in a job" * (key != "timed_steps"))
    able = [
        name
        for name, kind in METHODS.items()
        if key == "timed_steps" or (kind.takes_lag if key == "lag" else kind.takes_local_steps)
    ]
    if count != _COUNTS[key][0] and method not in able:
        value.fail(f"{method} cannot run with this; only {' and '.join(able)} can")
    return count


def written_in(section: Value) -> dict[str, Value]:
    entries = section.entries() if section.is_mapping else []
    return {key.text().lower(): field for key, field in entries if not field.is_null}


def read_auto(section: str, value: Value) -> dict[str, Value]:
    """The keys of a section that set-up is to choose."""
    given = written_in(value)
    auto = {
        key: given[key] for key in AUTO_KEYS[section] if key in given and given[key].says("auto")
    }
    return auto | ({"values": auto["keep"]} if "keep" in auto and "values" not in given else {})


def _schedule(value: Value, rounds: int) -> Schedule:
    readers: Readers = {
        "kind": lambda field: field.choice(SHAPES),
        "rounds": lambda field: field.whole(1),
        "factor": lambda field: field.positive(1),
        "warmup": lambda field: field.whole(0),
        "boost": lambda field: _factor(field, MAX_BOOST),
    }
    fields = value.fields(readers, required=("kind",)) if value.is_mapping else {"kind": value}
    given = read_all(fields, readers)
    uses = {"constant": (), "inverse": ("rounds",), "sqrt": ("rounds",)}.get(given["kind"], readers)
    for key in fields.keys() - {"kind", "warmup", "boost", *uses}:
        fields[key].fail(f"`kind: {given['kind']}` has no use for this; remove it")
    scale = {"constant": 1, "cosine": rounds, "step": -(-rounds // 3)}.get(
        given["kind"], -(-rounds // 10)
    )
    given.setdefault("rounds", scale)
    return Schedule(**given)


def _factor(value: Value, most: float) -> float:
    if (factor := value.positive(most)) < 1:
        value.expected(f"a number from 1 to {most:g}")
    return factor


def read_compression(value: Value) -> Compression:
    if not value.is_mapping:
        return Compression(value.choice(COMPRESSORS))
    readers: Readers = {
        "kind": lambda field: field.choice(COMPRESSORS),
        "keep": lambda field: Compression.keep if field.says("auto") else read_keep(field),
        "block": lambda field: field.whole(1),
        "values": lambda field: field.choice(VALUE_NAMES),
        "levels": lambda field: field.whole(1, 32767),
    }
    fields = value.fields(readers)
    compression = Compression(**read_all(fields, readers))
    for key in fields.keys() - {"kind", "values", *COMPRESSORS[compression.kind].options}:
        fields[key].fail(f"`kind: {compression.kind}` has no use for this; remove it")
    return compression


def read_keep(value: Value) -> int | Fraction:
    share = ', or a share such as "1%", or auto in a job'
    if not value.text("a count" + share).endswith("%"):
        return value.whole(1, otherwise=share)
    what = "a share above 0% and at most 100%"
    if not 0 < (percent := value.quantity({"%": 1.0}, what)) <= 100:
        value.expected(what)
    return Fraction(repr(percent)) / 100  # exact, so that 7% of 100 is 7 and not 8
