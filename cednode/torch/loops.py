"""Where a script's loops stand, so that after a crash they can start there.

Loops are numbered in the order in which they start. A checkpoint is taken inside a step, and holds
the turn in which that step began. That turn is done again, with its step passed over, so that
whatever follows the step in the loop's body also runs again.

A node that has joined others under `evict` has missed some of their steps. The innermost loop then
leaps over as many turns as those would have taken.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple, Protocol, TypeVar

from cednode.torch import generators
from cednode.torch.loaders import generators_of, length_of

T = TypeVar("T")

_BROKEN_OFF = 2**62  # the turn of a loop that `break` has ended


class Mark(NamedTuple):
    """The start of a loop's turn."""

    turn: int
    steps: int  # taken before it
    loops: int  # started before it
    dice: generators.States
    first_dice: generators.States | None = None  # at a loader's start, which shuffles with them


class Position(NamedTuple):
    marks: dict[int, Mark]  # of the loops that are open, and of ended ones that had others inside
    loops: int
    steps: int  # when a loop last began a turn, or ended


class Training(Protocol):
    steps: int

    @property
    def done(self) -> bool: ...

    def jump_to(self, steps: int) -> None: ...

    @property
    def missed(self) -> int: ...

    def ticks(self) -> Sequence[int] | None:
        """How often each scheduler has stepped. None if leaping would set one back."""

    def leap(self, steps: int, ticks: Sequence[int]) -> None: ...

    def known_length(self, own: int) -> int: ...

    def longest_loader(self, own: int) -> int: ...

    def show_progress(self, share: float | None, is_mid_loop: bool) -> None: ...


class Loops:
    def __init__(self, training: Training) -> None:
        self.position = Position({}, 0, 0)  # replaced and never changed, so it needs no copy
        self.resume_at: Position | None = None
        self.loader_length = 0  # of the innermost open one
        self.repeats = True  # whether that one starts over, if it is short
        self.spread_length = 0  # of an open `spread`
        self._training = training
        self._stepping = -1  # the innermost that was open in the last step
        self._started = 0
        self._open: dict[int, tuple[int, int | None]] = {}  # the turn, and the length

    @property
    def is_in_use(self) -> bool:
        return bool(self._open)

    def note_step(self) -> None:
        self._stepping = max(self._open, default=-1)

    def count(self, length: int) -> Iterator[int]:
        with self._loop() as (number, mark):
            turn = mark.turn if mark else 0
            if mark and mark.dice:
                generators.restore(mark.dice)
            stride = _Stride(self._training)
            try:
                while turn < length and not self._training.done:
                    if leapt := stride.leap(turn, length, self._stepping == number):
                        turn += leapt
                        continue
                    self._begin_turn(number, turn, length)
                    self._mark(number, turn)
                    yield turn
                    turn += 1
            except GeneratorExit:
                turn = _BROKEN_OFF
                raise
            finally:
                self._mark(number, turn)

    def spread(self, length: int) -> Iterator[int]:
        """`count`, for all of a node's steps. Fewer than the longest's are spread over those."""
        self.spread_length = length
        try:
            yield from self.count(length)
        finally:
            self.spread_length = 0

    def batches(self, loader: Iterable[T], repeats: bool) -> Iterator[T]:
        training, own = self._training, generators_of(loader)
        with self._loop() as (number, mark):
            first = mark.turn if mark else 0
            if first == _BROKEN_OFF:
                return
            if mark and mark.first_dice:
                if getattr(loader, "persistent_workers", False) and mark.first_dice["has_workers"]:
                    iter(loader)  # starting them draws a number, which a later epoch does not
                generators.restore(mark.first_dice, *own)
            first_dice = generators.states(*own)
            first_dice["has_workers"] = getattr(loader, "_iterator", None) is not None
            length, outer = length_of(loader), (self.loader_length, self.repeats)
            self.loader_length, self.repeats = length or 0, repeats
            marked, steps_before = None, -1 if first else training.steps
            items = self._evened(loader, length, lambda: repeats and training.steps > steps_before)
            stride, landing = _Stride(training), 0
            try:
                for turn, item in enumerate(islice(items, first, None), first):
                    if training.done:
                        return
                    if turn >= landing:
                        end = training.known_length(length) if length and repeats else length
                        landing = turn + stride.leap(turn, end, self._stepping == number)
                        if landing == end:
                            return
                    if turn < landing:
                        continue
                    if mark and marked is None and mark.dice:
                        generators.restore(mark.dice)
                    self._begin_turn(number, turn, length)
                    # With accumulation, only the first batch of a step is a place to start from.
                    if marked != training.steps:
                        marked = training.steps
                        self._mark(number, turn, first_dice)
                    yield item
            finally:
                self.loader_length, self.repeats = outer
                self._mark(number, _BROKEN_OFF, is_kept=self._started > number + 1)

    def _evened(
        self, loader: Iterable[T], length: int | None, is_wanted: Callable[[], bool]
    ) -> Iterator[T]:
        """A short loader starts over, as `DistributedSampler` pads a short share."""
        yield from loader
        if length and is_wanted():
            for start in range(length, most := self._training.longest_loader(length), length):
                yield from islice(loader, most - start)

    @contextmanager
    def _loop(self) -> Iterator[tuple[int, Mark | None]]:
        """Gives the loop's number, and the mark to start from."""
        number, mark = self._started, None
        self._started += 1
        if (saved := self.resume_at) and number < saved.loops:
            ended = Mark(_BROKEN_OFF, saved.steps, self._started, {})
            mark = saved.marks.get(number, ended)
            # A loop beside this one, as in `zip`, started in an earlier turn.
            self._started = min([mark.loops, *(n for n in saved.marks if n > number)])
            self._training.jump_to(mark.steps)
        self._open[number] = 0, None
        try:
            yield number, mark
        finally:
            del self._open[number]
            self._training.show_progress(None, self.is_in_use)

    def _begin_turn(self, number: int, turn: int, length: int | None) -> None:
        self._open[number] = turn, length
        share = 0.0
        for turn, length in reversed(self._open.values()):
            share = min(1.0, (turn + share) / length) if length else 0.0
        is_known = any(length for _, length in self._open.values())
        self._training.show_progress(share if is_known else None, True)

    def _mark(
        self,
        number: int,
        turn: int,
        first_dice: generators.States | None = None,
        is_kept: bool = True,
    ) -> None:
        steps = self._training.steps
        marks = {n: m for n, m in self.position.marks.items() if n < number or n in self._open}
        marks[number] = Mark(turn, steps, self._started, generators.states(), first_dice)
        if not is_kept:
            del marks[number]
        self.position = Position(marks, self._started, steps)


class _Stride:
    """How many steps a loop's turns take, and how often its schedulers step in them."""

    def __init__(self, training: Training) -> None:
        self._training = training
        self._first: tuple[int, int, Sequence[int]] | None = None  # a turn, its steps and its ticks
        self._steps = training.steps

    def leap(self, turn: int, length: int | None, is_innermost: bool) -> int:
        """Call before each turn. Returns how many turns are left out."""
        training = self._training
        has_stepped, self._steps = training.steps != self._steps, training.steps
        if self._first is None and (ticks := training.ticks()) is not None:
            self._first = turn, training.steps, ticks
        if not (has_stepped and is_innermost and training.missed and self._first):
            return 0
        first_turn, first_steps, first_ticks = self._first
        turns, steps, ticks = turn - first_turn, training.steps - first_steps, training.ticks()
        if not steps or ticks is None or len(ticks) != len(first_ticks):
            return 0
        count = min(training.missed * turns // steps, (length or _BROKEN_OFF) - turn)
        count -= count % -(-turns // steps)  # gradients may be accumulated over several turns
        due = [
            round(count * (now - then) / turns)
            for now, then in zip(ticks, first_ticks, strict=True)
        ]
        training.leap(round(count * steps / turns), due)
        self._steps = training.steps
        return count


class Turns(Iterable[T]):
    """A loop with a length, for progress bars and schedulers."""

    def __init__(self, start: Callable[[], Iterator[T]], length: Callable[[], int]) -> None:
        self._start, self._length = start, length

    def __iter__(self) -> Iterator[T]:
        return self._start()

    def __len__(self) -> int:
        return self._length()
