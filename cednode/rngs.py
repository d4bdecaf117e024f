"""Randomness keyed by seed, purpose, node and round, so that timing never changes a result."""

from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from cednode.vectors import Indices


class Rngs:
    """A family of independent random streams, one for each round."""

    def __init__(self, seed: int, *labels: str) -> None:
        digest = blake2b("\0".join([str(seed), *labels]).encode(), digest_size=16).digest()
        self._bits = np.random.Philox(key=int.from_bytes(digest, "little"))
        self._state = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def at(self, round: int, words: int = 0) -> np.random.Generator:
        """The stream of one round, from its start. It is valid until the next call.

        If a round draws at most `words` raw words, the rounds' streams lie end to end.
        """
        # Moving a counter costs a fraction of building a generator.
        counter = self._state["state"]["counter"]
        counter[0], counter[3] = (round * _blocks(words) % 2**64, 0) if words else (0, round)
        self._bits.state = self._state
        return self._generator

    def words(self, first: int, rounds: int, words: int) -> NDArray[np.uint64]:
        """The raw words of many such rounds, a row for each."""
        return self.at(first, words).bit_generator.random_raw((rounds, 4 * _blocks(words)))[
            :, :words
        ]


def _blocks(words: int) -> int:
    return -(-words // 4)  # Philox makes four words from each value of its counter


def shuffled(count: int, rng: np.random.Generator) -> Indices:
    """A permutation from raw bits, which unlike `permutation` are the same in every NumPy."""
    keys = rng.bit_generator.random_raw(count)
    order = np.argsort(keys)  # several times as fast as a stable sort, and the same without ties
    return order if np.diff(keys[order]).all() else np.argsort(keys, kind="stable")
