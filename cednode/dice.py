"""Randomness keyed by seed, purpose, node and round, so that timing never changes a result."""

from hashlib import blake2b

import numpy as np

from cednode.vectors import Indices


class Dice:
    """A family of independent random streams, one for each round."""

    def __init__(self, seed: int, *labels: str) -> None:
        digest = blake2b("\0".join([str(seed), *labels]).encode(), digest_size=16).digest()
        self._bits = np.random.Philox(key=int.from_bytes(digest, "little"))
        self._state = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def at(self, round: int) -> np.random.Generator:
        """The stream of one round, from its start. It is valid until the next call."""
        # Moving a counter costs a fraction of building a generator.
        self._state["state"]["counter"][3] = round
        self._bits.state = self._state
        return self._generator


def shuffled(count: int, rng: np.random.Generator) -> Indices:
    """A permutation from raw bits, which unlike `permutation` are the same in every NumPy."""
    return np.argsort(rng.bit_generator.random_raw(count), kind="stable")
