"""The unequal fleet, and a node's model and optimizer on one flat vector."""

import itertools

import torch
from racing.tasks import TASKS, judge

from cednode.graph.links import LinkModel

NAMES = ("n0", "n1", "n2", "n3")
EDGES = list(itertools.pairwise([*NAMES, NAMES[0]]))
STEP = 0.01  # seconds
STEPS = {"n0": 10 * STEP, "n1": STEP, "n2": STEP, "n3": STEP}
LINKS = {edge: LinkModel(0.025, bandwidth=1e7 / (20 if edge == EDGES[0] else 1)) for edge in EDGES}
SLEEPER, NAP = "n2", 100 * STEP

_WARM_UP = 30 * STEP
_SGD_OVER_ADAM = 30

torch.set_num_threads(1)
torch.set_flush_denormal(True)


def awake(node, moment):
    """The first moment from that one on."""
    is_asleep = node == SLEEPER and moment // NAP % 2
    return (moment // NAP + 1) * NAP + 1e-9 if is_asleep else moment


def rate_share(moment, seconds):
    """A warm-up, and then a straight line to zero."""
    return max(0.0, min((moment + STEP) / _WARM_UP, (seconds - moment) / (seconds - _WARM_UP)))


class Site:
    def __init__(self, task, node, setting, seed):
        self.task = task = TASKS[task]
        torch.manual_seed(seed)
        self.model, rank = task.model(), NAMES.index(node)
        self.rows = [each.tensor_split(len(NAMES))[rank] for each in task.rows()["train"]]
        self.rng = torch.Generator().manual_seed(1000 * seed + rank)
        tensors = list(self.model.parameters())
        self.shapes, sizes = [tuple(p.shape) for p in tensors], [p.numel() for p in tensors]
        self.slices = [slice(*e) for e in itertools.pairwise([0, *itertools.accumulate(sizes)])]
        flat = torch.nn.utils.parameters_to_vector(tensors).detach()
        flat.grad = torch.zeros_like(flat)
        for p, where in zip(tensors, self.slices, strict=True):
            p.data, p.grad = flat[where].view_as(p), flat.grad[where].view_as(p)
        self.weights, self.gradient = flat.numpy(), flat.grad.numpy()
        self.peak, beta = task.rate * setting["rate"], float(setting["beta"])
        if setting.get("sgd"):
            self.peak *= _SGD_OVER_ADAM * (1 - beta)
            self._optimizer = torch.optim.SGD([flat], self.peak, beta, fused=True)
        else:
            self._optimizer = torch.optim.AdamW([flat], self.peak, (beta, 0.99), fused=True)

    def find_gradient(self):
        self.gradient[:] = 0
        batch = torch.randint(len(self.rows[0]), (self.task.batch,), generator=self.rng)
        self.model(*(each[batch] for each in self.rows)).backward()

    def step(self, share):
        self._optimizer.param_groups[0]["lr"] = share * self.peak
        self._optimizer.step()

    def judge(self, weights):
        self.weights[:] = weights
        return judge(self.task, self.model)
