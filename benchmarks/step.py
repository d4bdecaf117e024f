"""One node's step at n = 10⁶, Top-1%, with two neighbors: coding included, the gradient aside."""

from functools import partial
from itertools import cycle

import numpy as np
from timing import in_turn, ratio, seconds, spread

from cednode.compress import Compression, make_compressor
from cednode.methods import METHODS
from cednode.peer.learning.learner import Learner
from cednode.rngs import Rngs

SIZE, KEEP, WEIGHT = 10**6, 10**4, 1 / 3
PARAMETERS = {"alpha": 1.0, "beta": 0.005, "gamma": 0.01, "theta": 1.0, "eta": 0.8}


def top_k(vector):
    indices = np.argpartition(np.abs(vector), -KEEP)[-KEEP:]
    return indices.astype(np.int32).tobytes(), vector[indices].astype(np.float16).tobytes()


def line_by_line(gradients, incoming):
    """Algorithm 1 as the paper prints it, with the cheapest coding: plain int32 and fp16."""
    alpha, beta, gamma, theta, eta = PARAMETERS.values()
    x, phi, psi, y, e = np.zeros((5, SIZE), gradients[0].dtype)
    messages = [top_k(vector) for vector in incoming]

    def expand(message):
        q = np.zeros_like(x)
        q[np.frombuffer(message[0], np.int32)] = np.frombuffer(message[1], np.float16)
        return q

    for gradient in cycle(gradients):
        x_hat = x - alpha * gradient - y
        q = expand(top_k(x_hat - phi + eta * e))
        e = x_hat - phi + e - q
        mixed = WEIGHT * (q + expand(messages[0]) + expand(messages[1]))
        y = y + gamma * ((phi + theta * q) - (psi + theta * mixed))
        phi = phi + beta * q
        psi = psi + beta * mixed
        x = (1 - gamma) * phi + gamma * psi
        yield


def cednode(gradients, incoming):
    size = gradients[0].size
    compressor = make_compressor(Compression("topk", size * KEEP // SIZE), size)
    method = METHODS["ced-ef"](np.zeros_like(gradients[0]), PARAMETERS)
    learner = Learner(method, compressor, [WEIGHT, WEIGHT], Rngs(0))
    payloads = [compressor.encode(vector, None) for vector in incoming]
    for round, gradient in enumerate(cycle(gradients)):
        own = learner.propose(round, lambda _, gradient=gradient: gradient)
        learner.absorb(round, [learner.decode(payload) for payload in (own, *payloads)])
        yield


def memory_copy():
    """Reads 18 bytes a parameter and writes 18."""
    source, target = np.ones((2, 18 * SIZE), np.uint8)
    while True:
        np.copyto(target, source)
        yield


def main():
    for dtype in (np.float64, np.float32):
        vectors = np.random.default_rng(0).standard_normal((6, SIZE), dtype)
        steps = {
            "cednode": cednode(vectors[:4], vectors[4:]),
            "line by line": line_by_line(vectors[:4], vectors[4:]),
            "memory copy": memory_copy(),
        }
        for step in steps.values():
            seconds(step.__next__, repeats=5)
        times = in_turn({name: partial(seconds, s.__next__, 10) for name, s in steps.items()}, 9)
        print(f"A step with a {dtype.__name__} model")
        for name, figures in times.items():
            print(f"  {name:<24}{spread(figures, 1000, ' ms')}")
        print(f"  line by line / cednode  {ratio(times['line by line'], times['cednode'])}")
        print(f"  cednode / memory copy   {ratio(times['cednode'], times['memory copy'])}")


if __name__ == "__main__":
    main()
