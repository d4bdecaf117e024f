"""Each entrant's knobs, where its search starts, and what a step of it is expected to take."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from cednode.compress import Compression, make_compressor
from racing.flower import Flower
from racing.rivals import Ddp, DiLoCo, Rival, SparseLoCo

KNOBS = {
    "sgd": (0, 1),
    "rate": (0.125, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4),  # times the task's
    "beta": (0, 0.3, 0.5, 0.7, 0.8, 0.9),
    "rank": (1, 2, 4, 8, 16, 0),
    "period": (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128),
    "overlap": (0.25, 0.5, 0.75, 1),
    "own": (0.25, 0.5, 0.75, 1),
    "gain": (1, 1.4, 2, 3, 4, 5.5, 8, 11),
    "momentum": (0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.86, 0.9),
    "keep": (0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4.5, 7, 10, 15, 22, 33),  # percent
    "forgetting": (0, 0.012, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5),
    "graph": ("ring", "exponential", "complete"),
    "whiten": (0, 1),
    "mean_gain": (1, 4, 8, 12, 16, 22, 32, 45),
    "lag": (0, 0.25, 0.5, 0.75, 1, 2, 3, 4),  # below 1, it is the overlap over the period
}


class Costs(NamedTuple):
    """Seconds on this machine, with all nodes at work."""

    shapes: list  # of the model's tensors
    step: float
    a_step: float = 0.0  # what the entrant adds to each
    a_round: float = 0.0
    hiding: float = 0.0  # more, if the round's wait is hidden behind steps

    @property
    def size(self):
        return sum(map(math.prod, self.shapes))


class Entrant(NamedTuple):
    kind: type[Rival] | None  # None for `attach`
    start: dict
    on_sorted: dict  # a second start, with SGD
    seconds: Callable | None  # of a run, by its setting, steps, link, nodes and costs


def _of_ddp(setting, steps, link, nodes, costs):
    rank = setting["rank"]
    matrices = [shape for shape in costs.shapes if len(shape) > 1]
    whole = costs.size - sum(map(math.prod, matrices))
    lefts = whole + rank * sum(shape[0] for shape in matrices)
    rights = rank * sum(math.prod(shape[1:]) for shape in matrices)
    wait = sum(link.averaging(2 * n, nodes) for n in ((lefts, rights) if rank else [costs.size]))
    return steps * (costs.step + costs.a_round + wait)


def _of_diloco(setting, steps, link, nodes, costs):
    period, wait = setting["period"], link.averaging(2 * costs.size, nodes)
    hidden = math.ceil(setting.get("overlap", 0) * period) * costs.step
    return (
        steps * costs.step + (steps / period - 1) * (costs.a_round + max(0, wait - hidden)) + wait
    )


def _of_sparseloco(setting, steps, link, nodes, costs):
    wait = link.gathering(SparseLoCo.message_length(costs.size, setting["keep"]), nodes)
    return steps * costs.step + steps / setting["period"] * (costs.a_round + wait)


def _of_cednode(setting, steps, link, nodes, costs):
    period, lag, step = setting["period"], setting["lag"], costs.step + costs.a_step
    compression = Compression("topk", Fraction(str(setting["keep"])) / 100, "2bit")
    degree = {"ring": 2, "exponential": 2 * math.log2(nodes) - 1}.get(
        setting.get("graph"), nodes - 1
    )
    transfer = link.transfer(
        degree * (make_compressor(compression, costs.size).payload_bytes + 114)
    )
    work = period * step + costs.a_round + costs.hiding * bool(lag)
    trip = link.delay_ms / 1000 + transfer
    method = job_keys(setting)["method"]
    if "overlap" in method:
        a_round = max(work, transfer, work + trip - method["overlap"] * step)
    else:  # with a lag, a round's first gradient is computed beside the wait
        a_round = max(work, transfer, (work + trip - step * bool(lag)) / (method["lag"] + 1))
    return steps / period * a_round + (1 + method["lag"]) * trip + 10 * link.delay_ms / 1000


def job_keys(setting):
    if "period" not in setting:
        return {}
    period, lag = setting["period"], setting["lag"]
    method = {key: setting[key] for key in ("gain", "momentum", "mean_gain") if key in setting}
    method["whiten"] = bool(setting["whiten"])
    if 0 < (overlap := math.ceil(lag * period)) < period:
        method["overlap"] = overlap
    return {
        "method": method | {"local_steps": period, "lag": math.ceil(lag)},
        "compression": {"keep": f"{setting['keep']}%", "values": "2bit"},
    }


_SGD = {"sgd": 1, "beta": 0}
_FEDAVG = {"rate": 1.4, "beta": 0.7, "period": 12}
_DILOCO = {"rate": 0.7, "beta": 0.5, "period": 12, "gain": 3, "momentum": 0.7}
_DILOCO_ON_SORTED = _SGD | {"rate": 0.5, "gain": 5.5, "momentum": 0.8}
_OVERLAPPED = {"period": 16, "overlap": 0.5, "own": 0.75}

LIMIT = "no communication"
FLOWER = "Flower"
BORROWER = "SparseLoCo, whitened"  # nobody uses it, but it shows what the whitening alone is worth
REFERENCE = "DDP, uncompressed"
TUNED, UNTUNED = "cednode, tuned", "cednode, no setting"
RIVALS = {
    "DDP": Entrant(Ddp, {"rate": 1, "beta": 0.7, "rank": 2}, _SGD | {"beta": 0.8}, _of_ddp),
    "FedAvg": Entrant(DiLoCo, _FEDAVG, _SGD, _of_diloco),
    "FedAvg, overlapped": Entrant(DiLoCo, _FEDAVG | _OVERLAPPED, _SGD, _of_diloco),
    "DiLoCo": Entrant(DiLoCo, _DILOCO, _DILOCO_ON_SORTED, _of_diloco),
    "DiLoCo, overlapped": Entrant(
        DiLoCo, _DILOCO | _OVERLAPPED | {"gain": 2, "momentum": 0.5}, _SGD, _of_diloco
    ),
    "SparseLoCo": Entrant(
        SparseLoCo,
        {"rate": 0.7, "beta": 0.5, "period": 4, "keep": 4.5, "gain": 3, "forgetting": 0.05},
        _SGD | {"rate": 0.5, "keep": 10, "gain": 4},
        _of_sparseloco,
    ),
}
ENTRANTS = RIVALS | {
    LIMIT: Entrant(Rival, {"rate": 1, "beta": 0.7}, {}, None),
    REFERENCE: Entrant(Ddp, {"rate": 1, "beta": 0.7, "rank": 0}, {}, _of_ddp),
    TUNED: Entrant(
        None,
        {"rate": 0.5, "beta": 0.5, "period": 8, "keep": 10, "lag": 0.5}
        | {"gain": 5.5, "momentum": 0, "whiten": 1, "mean_gain": 1},
        _SGD
        | {"period": 4, "keep": 3, "lag": 0}
        | {"gain": 1, "momentum": 0.6, "whiten": 0, "mean_gain": 12},
        _of_cednode,
    ),
    BORROWER: Entrant(
        SparseLoCo,
        {"rate": 0.5, "beta": 0.5, "period": 12, "keep": 10}
        | {"gain": 5.5, "forgetting": 0.2, "whiten": 1},
        {},
        _of_sparseloco,
    ),
    UNTUNED: Entrant(None, {}, {}, None),
    FLOWER: Entrant(Flower, {}, {}, None),
}
