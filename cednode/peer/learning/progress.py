"""A script's steps beside those of the run, where the two differ.

Under `evict`, a node may jump to its neighbors' round, and its loop has then missed some steps. And
a short loader that must not be repeated is spread over the longest one's steps, with idle ones
between its own.
"""

from msgspec import Struct

from cednode.peer.learning.ending import Ending

_SETTLING = 50  # steps after a jump, in which running statistics forget the model from before it


class Progress(Struct):
    counted: int | None = None  # the run's steps that the loop knows of; None before the first
    missed: int = 0  # of the loop's own steps; negative if it has raced ahead while it was alone
    idle: float = 0.0  # the steps that are due before its next
    since_jump: int | None = None

    @property
    def is_settled(self) -> bool:
        return self.since_jump is None or self.since_jump >= _SETTLING

    def notice_jump(self, run_steps: int, spread: float) -> bool:
        """Call before each step. `spread` is the number of the run's steps in one of the loop's."""
        if gap := self.fall_behind(run_steps, spread):
            self.since_jump = 0
        return bool(gap)

    def fall_behind(self, run_steps: int, spread: float = 1.0) -> int:
        """The same at own pace, where a slow node's model is not stale for that."""
        gap = 0 if self.counted is None else run_steps - self.counted
        self.counted, self.missed = run_steps, self.missed + round(gap / spread)
        return gap

    def is_outlasted(self, ending: Ending) -> bool:
        """If so, the loop's other steps would pull the model towards this node's data alone."""
        return self.since_jump is not None and ending.have_neighbors_ended

    def note_step(self, spread: float) -> None:
        self._count()
        self.idle += spread - 1
        if self.since_jump is not None:
            self.since_jump += 1

    def note_idle_step(self) -> None:
        self._count()
        self.idle -= 1

    @property
    def is_idle_step_due(self) -> bool:
        return self.idle > 0.5

    def _count(self) -> None:
        assert self.counted is not None
        self.counted += 1
