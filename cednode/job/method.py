"""Reads the `method` and `compression` sections of a job."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

from cednode.catalog import Catalog, blame, is_ours, keywords
from cednode.compat.members import with_transforms_as_fields
from cednode.compress import COMPRESSORS, VALUE_NAMES, Compression
from cednode.errors import BadInput
from cednode.job.document import Readers, Value, read_all
from cednode.methods import METHODS, RULES, CedEf, Method, Schedule
from cednode.methods.attached.transforms import TRANSFORMS
from cednode.methods.cadence import MAX_LAG, MAX_LOCAL_STEPS, Cadence
from cednode.methods.schedule import MAX_BOOST, SHAPES
from cednode.vectors import Vector

AUTO_KEYS = {"method": ("local_steps", "lag"), "compression": ("keep",)}
NAME_KEYS = {"method": "name", "compression": "kind"}  # of the sections that name a class

_NAMING = ("folder", *NAME_KEYS.values())
_COUNTS = {"local_steps": (1, MAX_LOCAL_STEPS), "lag": (0, MAX_LAG), "timed_steps": (0, 1000)}


@with_transforms_as_fields
@dataclass(frozen=True)
class MethodSpec:
    name: str = "ced-ef"
    given: Mapping[str, float] = field(default_factory=dict)
    schedule: Schedule | None = None
    rule: str | None = None  # for the parameters that are not given
    local_steps: int = 1
    lag: int = 0
    timed_steps: int | None = None  # a script's first steps, which come before the plan
    # For an attached optimizer
    overlap: int | None = None  # its steps after which the last round's messages count
    transforms: Mapping[str, float] = field(default_factory=dict)
    own: Mapping[str, Any] = field(default_factory=dict)  # for the class's constructor

    def build(self, start: Vector, parameters: Mapping[str, float]) -> Method:
        kind = METHODS[self.name]
        try:
            method = kind(start, parameters, **self.own)
        except Exception as error:
            raise blame(kind, "__init__()", error) from error.__cause__
        if not is_ours(kind):  # ours pass `cednode.testing`, and save a round these guards
            method.pin_state(start)
        return method

    @property
    def is_ced_ef(self) -> bool:
        """Or a subclass of it."""
        return issubclass(METHODS[self.name], CedEf)

    @property
    def cadence(self) -> Cadence:
        return Cadence(self.local_steps, self.lag, overlap=self.overlap or 0)

    def at(self, cadence: Cadence) -> "MethodSpec":
        steps, overlap = cadence.local_steps, cadence.overlap or None
        return replace(self, local_steps=steps, lag=cadence.lag, overlap=overlap)

    def within_means_of(self, name: str) -> "MethodSpec":
        """Under another method's name, and without what that one cannot run with."""
        unable = {key: _COUNTS[key][0] for key in _COUNTS if not _is_able(name, key)}
        return replace(self, name=name, **cast(Any, unable))

    def run_keys(self, always: Collection[str] = ()) -> dict[str, object]:
        """Those that are not the class's. One at its default is left out, unless in `always`."""
        keys = {key: getattr(self, key) for key in ("rule", *_COUNTS, "overlap")}
        given = {k: v for k, v in keys.items() if v != getattr(MethodSpec, k) or k in always}
        return given | {key: self.transforms[key] for key in TRANSFORMS if key in self.transforms}

    @property
    def keys_for_attach(self) -> list[str]:
        return [*["overlap"] * bool(self.overlap), *self.transforms]

    @property
    def gives_step(self) -> bool:
        return "alpha" in self.given or "lr" in self.given

    def rule_or(self, usual: str = "safe") -> str:
        return self.rule or usual

    def is_brisk(self, usual: str = "safe") -> bool:
        return self.rule_or(usual) == "brisk"


def read_method(value: Value, rounds: int) -> MethodSpec:
    name = _load("method", value, METHODS) or MethodSpec.name
    limits = {**METHODS[name].limits, "lr": math.inf}
    if "alpha" not in limits:
        value.fail(f"{name}: its `limits` must name alpha, the step")
    if not value.is_mapping:
        return MethodSpec(name)
    ours = ("name", "folder", "schedule", "rule", *_COUNTS)
    own = keywords(METHODS[name], written_in(value).keys() - {*ours, *limits})
    rivals = written_in(value).keys() & {key for kind in METHODS.values() for key in kind.limits}
    fields, theirs = _sort(value, [*limits, *own], ours, ["overlap", *TRANSFORMS, *rivals])
    schedule = _schedule(fields.pop("schedule"), rounds) if "schedule" in fields else None
    if "rule" in fields and not MethodSpec(name).is_ced_ef:
        fields["rule"].fail(f"only ced-ef has a choice of rules, and this job has {name}")
    rule = fields.pop("rule").choice(RULES) if "rule" in fields else None
    # MoTEF has a parameter with a transform's name.
    keys = (key for key in TRANSFORMS if key in fields and (name == "ced-ef" or key not in rivals))
    transforms = {key: _transform(key, fields.pop(key)) for key in keys}
    overlap_field = fields.pop("overlap", None)
    counts = {key: fields.pop(key) for key in _COUNTS if key in fields}
    auto = read_auto("method", value)
    settled = {
        key: read_count(name, key, field) for key, field in counts.items() if key not in auto
    }
    overlap = _overlap(overlap_field, settled) if overlap_field else None
    for extra in fields.values():
        extra.fail(f"{name} has no such parameter; it has {', '.join([*limits, *own])}")
    if "alpha" in theirs and "lr" in theirs:
        theirs["lr"].fail("give alpha or lr, not both: each determines the other")
    given = {key: field.positive(limits[key]) for key, field in theirs.items() if key in limits}
    return MethodSpec(
        name,
        given,
        schedule,
        rule,
        overlap=overlap,
        transforms=transforms,
        own={key: theirs[key].plain() for key in own if key in theirs},
        **settled,
    )


def code_folder(section: str, value: Value) -> Path | None:
    """Where to look for the module, if the section names a class as module:class."""
    written = written_in(value)
    name = written.get(NAME_KEYS[section]) if value.is_mapping else value
    if name and ":" in name.text("a name"):
        return written["folder"].path() if "folder" in written else value.file.parent
    if "folder" in written:
        written["folder"].fail("only a class that is named as module:class has use for this")
    return None


def read_name(value: Value, catalog: Catalog[Any], folder: Path | None) -> str:
    text = value.text("a name")
    try:
        return catalog.load(text, folder)
    except BadInput as error:
        value.fail(str(error))


def _load(section: str, value: Value, catalog: Catalog[Any]) -> str | None:
    folder = code_folder(section, value)
    name = written_in(value).get(NAME_KEYS[section]) if value.is_mapping else value
    return read_name(name, catalog, folder) if name else None


def _sort(
    section: Value, taken: Collection[str], reserved: Collection[str], others: Collection[str]
) -> tuple[dict[str, Value], dict[str, Value]]:
    """The fields that are left to read here, and those that the class has `taken`."""
    spelled = {key.lower(): key for key in taken}
    for key in spelled.keys() & reserved:
        section.fail(f"the class wants the key '{key}', which is cednode's; rename it there")
    fields = section.fields([*spelled, *reserved, *others])
    return (
        {k: v for k, v in fields.items() if k not in (*spelled, *_NAMING)},
        {spelled[key]: field for key, field in fields.items() if key in spelled},
    )


def _overlap(value: Value, counts: Mapping[str, int]) -> int:
    if counts.get("lag") != 1 or counts.get("local_steps", 1) < 2:
        value.fail("it needs `lag: 1`, and `local_steps` of 2 or more")
    return value.whole(1, counts["local_steps"] - 1)


def _transform(key: str, value: Value) -> float:
    kind = TRANSFORMS[key]
    if not kind.limits:
        return value.flag()
    least, most = kind.limits
    what = f"from {least:g} to" if least == kind.neutral else f"above {least:g} and at most"
    if not kind.accepts(number := value.number(what := f"a number {what} {most:g}")):
        value.expected(what)
    return number


def read_count(method: str, key: str, value: Value) -> int:
    count = value.whole(*_COUNTS[key], otherwise=", or auto in a job" * (key != "timed_steps"))
    if count != _COUNTS[key][0] and not _is_able(method, key):
        able = (name for name in METHODS if _is_able(name, key))
        value.fail(f"{method} cannot run with this; only {' and '.join(able)} can")
    return count


def _is_able(method: str, key: str) -> bool:
    kind = METHODS[method]
    return {"local_steps": kind.takes_local_steps, "lag": kind.takes_lag}.get(key, True)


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
        "boost": _boost,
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


def _boost(value: Value) -> float:
    if (factor := value.positive(MAX_BOOST)) < 1:
        value.expected(f"a number from 1 to {MAX_BOOST:g}")
    return factor


def read_compression(value: Value) -> Compression:
    name = _load("compression", value, COMPRESSORS) or Compression.kind
    readers: Readers = {
        "keep": lambda field: Compression.keep if field.says("auto") else read_keep(field),
        "block": lambda field: field.whole(1),
        "values": lambda field: field.choice(VALUE_NAMES),
        "levels": lambda field: field.whole(1, 32767),
    }
    options = COMPRESSORS[name].options
    for key in set(options) - readers.keys():
        value.fail(f"{name}: take {key} as a keyword argument of __init__, and not in `options`")
    if not value.is_mapping:
        return Compression(name)
    ours = ("kind", "folder", "values", *options)
    own = keywords(COMPRESSORS[name], written_in(value).keys() - set(ours))
    fields, theirs = _sort(value, own, ours, written_in(value).keys() & readers.keys())
    for key in fields.keys() - set(ours):
        fields[key].fail(f"`kind: {name}` has no use for this; remove it")
    plain = {key: field.plain() for key, field in theirs.items()}
    return Compression(name, **read_all(fields, readers), own=plain)


def read_keep(value: Value) -> int | Fraction:
    share = ', or a share such as "1%", or auto in a job'
    if not value.text("a count" + share).endswith("%"):
        return value.whole(1, otherwise=share)
    what = "a share above 0% and at most 100%"
    if not 0 < (percent := value.quantity({"%": 1.0}, what)) <= 100:
        value.expected(what)
    return Fraction(repr(percent)) / 100  # exact, so that 7% of 100 is 7 and not 8
