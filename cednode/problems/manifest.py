"""A script's tensors by name, so that all nodes give each the same place in the flat model."""

import math
from collections.abc import Iterable, Sequence
from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from cednode.errors import BadInput


class Role(StrEnum):
    """Checkpoints and messages hold these very words."""

    TRAINED = "trained parameter"
    FROZEN = "frozen parameter"
    BUFFER = "buffer"
    CACHE = "non-persistent buffer"  # which a node may lack


UNTRAINED_ROLES = Role.FROZEN, Role.BUFFER, Role.CACHE


class Entry(Struct, frozen=True, array_like=True):
    name: str
    role: Role
    shape: tuple[int, ...]
    dtype: str = ""  # these two are the first node's
    digest: int | None = None
    differs: bool = False  # whether some node may have other bits, so that it travels

    def fits(self, other: "Entry | None") -> bool:
        return other is not None and (self.role, self.shape) == (other.role, other.shape)

    def beside(self, other: "Entry") -> "Entry":
        is_alike = (self.dtype, self.digest) == (other.dtype, other.digest) and not other.differs
        return self if is_alike else replace(self, differs=True)


class Manifest(Struct, frozen=True, omit_defaults=True):
    """In the first node's order."""

    node: str
    entries: tuple[Entry, ...]
    weight_sum: float = 0.0
    weights_given: int = 0  # by so many nodes

    def __post_init__(self) -> None:
        if self.weights_given and not 0 < self.weight_sum < math.inf:
            raise ValueError("the weights are out of range")

    def with_weight(self, weight: float | None) -> "Manifest":
        return replace(self, weight_sum=weight, weights_given=1) if weight else self

    @property
    def has_digests(self) -> bool:
        """True under `attach`."""
        return any(entry.digest is not None for entry in self.entries)

    def having(self, *roles: Role) -> list[Entry]:
        return [entry for entry in self.entries if entry.role in roles]

    def size(self, *roles: Role) -> int:
        return sum(math.prod(entry.shape) for entry in self.having(*roles))

    def differing_in(self, entries: Iterable[Entry]) -> "Manifest":
        names = {entry.name for entry in entries}
        marked = (replace(e, differs=True) if e.name in names else e for e in self.entries)
        return replace(self, entries=tuple(marked))

    def suits(self, later: "Manifest") -> bool:
        """Whether a flat model means the same under both."""

        def meaning(manifest: Manifest) -> list[object]:
            return [
                (e.name, e.role, e.shape, e.role is Role.TRAINED or e.digest)
                for e in manifest.entries
            ]

        return meaning(self) == meaning(later)

    def in_order_of(self, other: "Manifest") -> "Manifest":
        places = {entry.name: place for place, entry in enumerate(other.entries)}
        ordered = sorted(self.entries, key=lambda entry: places.get(entry.name, len(places)))
        return replace(self, entries=tuple(ordered))

    def require_fit(self, own: "Manifest", roles: Sequence[Role]) -> None:
        """For a node that set-up has not seen. What was not sent must have the same bits there."""
        shared = replace(self, node="set-up").meet(own)
        differing = {entry.name for entry in shared.having(*roles) if entry.differs}
        for entry in self.having(*roles):
            if not entry.differs and entry.name in differing:
                raise BadInput(
                    f"the run was trained on other data: the {entry.role} {entry.name!r} is not as "
                    "at set-up; make it so, or give all nodes a new --out folder"
                )

    @classmethod
    def merge(cls, parts: Sequence["Manifest | None"]) -> "Manifest | None":
        """A node of a release without names gives None, and then all go by position."""
        merged, *others = parts
        for other in others:
            merged = merged.meet(other) if merged and other else None
        return merged

    def meet(self, other: "Manifest") -> "Manifest":
        """What both have. Raises BadInput unless that is all but some caches."""
        own, theirs = ({entry.name: entry for entry in each.entries} for each in (self, other))
        for name, entry in (theirs | own).items():
            here, there = own.get(name), theirs.get(name)
            is_cache = all(each.role is Role.CACHE for each in (here, there) if each)
            if not (is_cache or (entry.fits(here) and entry.fits(there))):
                raise BadInput(
                    f"the nodes' models differ: {name[:200]!r} is {_describe(here)} at "
                    f"{self.node}, and {_describe(there)} at {other.node}"
                )
        shared = (
            entry.beside(theirs[name])
            for name, entry in own.items()
            if entry.fits(theirs.get(name))
        )
        return Manifest(
            self.node,
            tuple(shared),
            self.weight_sum + other.weight_sum,
            self.weights_given + other.weights_given,
        )


def _describe(entry: Entry | None) -> str:
    return f"a {entry.role} of shape {list(entry.shape)}" if entry else "missing"
