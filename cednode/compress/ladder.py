"""Codings of one vector from short to long, for messages that are sized as they go."""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import lru_cache

from cednode.compress.base import Compression, Compressor
from cednode.compress.levels import LEVEL_BITS
from cednode.compress.sparse import TopK

_RATIO = 1.25  # between the entries of two rungs


class Ladder:
    """Top-k up to `keep`. A vector that fits whole gets longer values, up to fp16."""

    def __init__(self, settings: Compression, size: int) -> None:
        most = settings.kept(size)
        counts = {math.ceil(most / _RATIO**n) for n in range(math.ceil(math.log(most, _RATIO)) + 1)}
        codings = [replace(settings, keep=count) for count in sorted(counts)]
        if most == size and settings.values in LEVEL_BITS:
            longer = [name for name in LEVEL_BITS if LEVEL_BITS[name] > LEVEL_BITS[settings.values]]
            codings += [replace(settings, keep=size, values=name) for name in (*longer, "fp16")]
        self.rungs: list[Compressor] = []
        for coding in reversed(codings):  # with its indices, a large part is longer than the whole
            rung = TopK(coding, size)
            if not self.rungs or rung.payload_bytes < self.rungs[0].payload_bytes:
                self.rungs.insert(0, rung)
        self._lengths = [rung.payload_bytes for rung in self.rungs]
        self.by_length = dict(zip(self._lengths, self.rungs, strict=True))

    def within(self, length: float) -> Compressor:
        """The longest that fits, or else the shortest."""
        return self.rungs[max(0, bisect_right(self._lengths, length) - 1)]


@lru_cache(2)  # nodes and edges seldom differ in it
def ladder_for(settings: Compression, size: int) -> Ladder:
    return Ladder(settings, size)
