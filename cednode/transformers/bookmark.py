"""What a node's checkpoint keeps of the Trainer's state."""

from typing import Any

from transformers import TrainerState

_OF_THE_BEST = ("best_metric", "best_model_checkpoint", "best_global_step")


class Bookmark:
    def __init__(self, state: TrainerState) -> None:
        self.first: int = state.global_step  # not 0 if the run began from a Trainer's checkpoint
        self._state, self._planned = state, state.max_steps
        self._early_stops: dict[int, int] = {}  # by the number of steps that were planned
        self._best: dict[str, Any] = {}

    @property
    def last(self) -> int:
        """A Trainer that has stopped early stays stopped, unless it is given more steps."""
        return self._early_stops.get(self._planned, self._planned)

    def note_early_stop(self) -> None:
        self._early_stops = {self._planned: self._state.global_step}

    def recall_best(self) -> None:
        for name, value in self._best.items():
            setattr(self._state, name, value)

    def state_dict(self) -> dict[str, Any]:
        best = {name: value for name, value in vars(self._state).items() if name in _OF_THE_BEST}
        return {"first": self.first, "early_stops": self._early_stops, "best": best}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.first, self._early_stops = stored["first"], stored["early_stops"]
        self._best = stored["best"]
