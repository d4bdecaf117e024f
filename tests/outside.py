"""Methods and compressors as users might write them, and some with mistakes."""

from typing import ClassVar

import numpy as np

import cednode
from cednode.compress.sparse import TopK
from cednode.methods.ced_ef import CedEf
from cednode.methods.choco import Choco
from cednode.methods.motef import Beer


class SameChoco(Choco):
    pass


class SameCedEf(CedEf):
    pass


class SameBeer(Beer):
    pass


class SameTopK(TopK):
    pass


class Clipped(Choco):
    """Its norm joins all entries. `gain` is a key that cednode also has a use for."""

    limits: ClassVar = {**Choco.limits, "gain": 10.0}

    def __init__(self, start, parameters, norm="2"):
        super().__init__(start, parameters)
        self.order = {"2": 2, "max": np.inf}[norm]

    @staticmethod
    def choose(given, conditions):
        return Choco.choose(given, conditions) | {"gain": given.get("gain", 0.05)}

    def propose(self, g):
        gradient = g(self.x)
        share = min(1, self.parameters["gain"] / np.linalg.norm(gradient, self.order))
        self.x = self.x - self.alpha * share * gradient
        return (self.x - self.h,)


class Rebinding(Choco):
    """Choco, in a style that makes new arrays, and lets names share them."""

    def __init__(self, start, parameters):
        super().__init__(start, parameters)
        self.h = self.x

    def propose(self, g):
        self.x = self.x - self.alpha * g(self.x)
        return [self.x - self.h]

    def absorb(self, sent, differences):
        self.h = self.h + sent[0].dense(self.x.size)
        self.r = self.r + differences[0].dense(self.x.size)
        self.x = self.x - self.parameters["gamma"] * self.r


class Threshold(cednode.Compressor):
    """Sends the entries above a share of the largest: none, some, or all without indices."""

    entry = np.dtype([("index", "<u4"), ("value", "<f8")])

    def __init__(self, settings, size, share=0.5):
        super().__init__(settings, size)
        self.share, self.delta, self.payload_bytes = share, 1 / size, 12 * size + 1

    def encode(self, vector, randomness):
        kept = np.flatnonzero(np.abs(vector) > self.share * np.abs(vector).max())
        if len(kept) == self.size:
            return vector.astype("<f8").tobytes() + b"!"
        return np.array([(i, vector[i]) for i in kept], self.entry).tobytes()

    def decode(self, payload):
        if len(payload) % 2:
            return cednode.Update(None, np.frombuffer(payload[:-1], "<f8"))
        entries = np.frombuffer(payload, self.entry)
        return cednode.Update(entries["index"], entries["value"])


class Forgetful(Choco):
    state = ("x", "h")


class FalselyEntrywise(Clipped):
    is_entrywise = True


class Deaf(Choco):
    @staticmethod
    def choose(given, conditions):
        return Choco.choose({}, conditions)


class Uphill(Choco):
    def propose(self, g):
        return super().propose(lambda x: -0.01 * g(x))


class Bare(Choco):
    def propose(self, g):
        return super().propose(g)[0]


class Broken(Choco):
    def absorb(self, sent, differences):
        return sent[1]


class Counting(Choco):
    state = (*Choco.state, "count")
    count = 0


class Boastful(Threshold):
    def __init__(self, settings, size):
        super().__init__(settings, size)
        self.delta = 0.99


class Long(Threshold):
    def __init__(self, settings, size):
        super().__init__(settings, size)
        self.payload_bytes = 5


class Unreadable(Threshold):
    def decode(self, payload):
        return cednode.Update([self.size], [1.0])


class Moody(Threshold):
    def encode(self, vector, randomness):
        self.share /= 2
        return super().encode(vector, randomness)


class FalselyFixed(Threshold):
    has_fixed_length = True
