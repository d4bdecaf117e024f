"""What a data file is read for."""

from dataclasses import dataclass
from typing import Literal

from cednode.problems.layout import Layout


@dataclass(frozen=True)
class Purpose:
    labels: Literal["numbers", "classes", "unused"] = "numbers"
    layout: Layout | None = None  # of the training data, when these are rows to test or predict

    @property
    def predicts(self) -> bool:
        """Then each row needs an answer, however little is in it."""
        return self.labels == "unused"
