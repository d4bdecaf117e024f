"""A method and a compressor from outside cednode."""

import math
import struct
import zlib
from typing import ClassVar

import numpy as np

import cednode


class Dsgd(cednode.Method):
    """Decentralized SGD: a gradient step, then a step towards the neighbors' mean."""

    limits: ClassVar = {"alpha": math.inf, "gamma": 1.0}  # the job's keys, and their largest values
    state = ("x", "known", "apart")  # what a checkpoint holds

    def __init__(self, start, parameters):
        super().__init__(start, parameters)
        self.known = start.astype(np.float64)  # x as the neighbors know it
        self.apart = np.zeros(start.size)  # that, less the weighted mean of all around

    @staticmethod
    def choose(given, conditions):
        gamma = conditions.consensus_step(given, share=0.5)
        return {"alpha": conditions.step(given, share=gamma / 2), "gamma": gamma}

    def propose(self, gradient):
        self.x -= self.alpha * gradient(self.x)
        return [self.x - self.known]

    def absorb(self, sent, differences):
        sent[0].add_to(self.known, 1.0)
        differences[0].add_to(self.apart, 1.0)
        self.x -= self.parameters["gamma"] * self.apart


class Zipped(cednode.Compressor):
    """Rounds each entry to a multiple of the root mean square, and deflates the result."""

    def __init__(self, settings, size, level=6):
        super().__init__(settings, size)
        self.level = level
        self.delta = 0.75  # no entry is off by more than half a unit
        self.payload_bytes = 32 + 2 * size + size // 256  # zlib's worst case is within this

    def encode(self, vector, randomness):
        unit = math.sqrt(np.square(vector, dtype=np.float64).mean()) or 1.0
        counts = np.rint(vector / unit).astype("<i2")
        return struct.pack("<d", unit) + zlib.compress(counts.tobytes(), self.level)

    def decode(self, payload):
        (unit,) = struct.unpack_from("<d", payload)
        counts = zlib.decompressobj().decompress(payload[8:], 2 * self.size)
        return cednode.Update(None, unit * np.frombuffer(counts, "<i2"))
