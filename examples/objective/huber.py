"""Robust regression, as an objective of one's own."""

import numpy as np

import cednode


class Huber:
    def __init__(self, context: cednode.Context) -> None:
        # A real one would read context.data. Here, a tenth of each node's labels are wild.
        rng = np.random.default_rng([context.seed, context.rank])
        self.rows = rng.standard_normal((200, 5)) + context.rank / 4
        self.labels = self.rows @ np.arange(5.0) + 100 * (rng.random(200) < 0.1)
        self.width = context.options["width"]
        self.smoothness = np.linalg.norm(self.rows, 2) ** 2 / len(self.rows)

    def initial(self) -> np.ndarray:
        return np.zeros(5)

    def gradient(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        slopes = (self.rows @ x - self.labels).clip(-self.width, self.width)
        return self.rows.T @ slopes / len(slopes)

    def loss(self, x: np.ndarray) -> float:
        errors = np.abs(self.rows @ x - self.labels)
        inner = errors.clip(max=self.width)
        return float(np.mean(inner * (errors - inner / 2)))
