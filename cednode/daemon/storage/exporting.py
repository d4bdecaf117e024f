"""A model file from a checkpoint. It takes no lock, and needs none of the node's data."""

import logging
from pathlib import Path

import numpy as np

from cednode.daemon.storage.checkpoint import Checkpoint, read_checkpoint
from cednode.daemon.storage.folder import require_same_problem
from cednode.errors import BadInput
from cednode.job import Job
from cednode.peer.set_up import stages
from cednode.problems.census import Census
from cednode.problems.model_file import load_model
from cednode.problems.objective import Arrays
from cednode.problems.sources import objective_without_rows
from cednode.problems.spec import ProblemSpec
from cednode.results.adapter import ADAPTER_WEIGHTS, save_adapter
from cednode.results.files import CHECKPOINT, DIVERGENCE, MODEL, make_folder
from cednode.results.model import save_model
from cednode.results.safetensors import SAFETENSORS, save_state_dict
from cednode.results.tensors import ADAPTER, named_tensors, untrained_in
from cednode.vectors import Vector

log = logging.getLogger(__name__)


def export_model(job: Job, node: str, out: Path, target: Path) -> int:
    """Returns the model's round."""
    job.topology.host(node)
    if target.resolve().parent == (out / node).resolve() and target.suffix != ".npz":
        raise BadInput(f"--to: {target} could be a file of the node's own; let it end in .npz")
    checkpoint = read_checkpoint(path := _newest_sound(job, out / node))
    header, arrays = checkpoint.header, checkpoint.arrays
    require_same_problem(job := job.as_run(header.settings), header, node, path)
    x = model_in(checkpoint)
    if isinstance(spec := job.problem, ProblemSpec):
        census = stages.result(Census, header.ledger.agreed)
        objective = objective_without_rows(spec, census, job.seed)
        if objective.initial().size != x.size:
            raise BadInput(f"{path} holds another model than that of {job.path}")
        extras = objective.export(x)
    else:
        extras = named_tensors(checkpoint.kept)
        has_buffers = any(each.dtype for each in untrained_in(extras))  # which the end has pooled
        if has_buffers and header.ledger.mean and (final := out / node / MODEL).exists():
            extras = {**extras, **{n: a for n, a in load_model(final).items() if n in extras}}
    covers = None
    if "covered" in arrays:
        covers = [
            name for name, is_in in zip(job.graph.nodes, arrays["covered"], strict=True) if is_in
        ]
    _save(target, x, extras, covers)
    return header.ledger.round


def _save(target: Path, x: Vector, extras: Arrays, covers: list[str] | None) -> None:
    """The target's name says in which form."""
    arrays, suffix = {"x": x, **extras}, target.suffix.lower()
    make_folder(target.parent)
    if target.name == ADAPTER_WEIGHTS:  # of a `state_dict` with that name, PEFT would load nothing
        save_adapter(target.parent, arrays)
    elif suffix == SAFETENSORS:
        save_state_dict(target, arrays)
    elif suffix != ".npz" and ADAPTER in arrays:
        save_adapter(target, arrays)
    else:
        save_model(target, x, extras, covers)
        if suffix != ".npz":
            log.warning("%s is in NumPy's .npz format, whatever its name says", target)


def _newest_sound(job: Job, folder: Path) -> Path:
    newest = folder / CHECKPOINT
    if (folder / DIVERGENCE).exists() and (good := newest.with_suffix(".good")).exists():
        log.warning("the run has diverged, so this is its last good model")
        return good
    if not newest.exists():
        raise BadInput(
            f"{folder} has no checkpoint; a running node writes one every "
            f"{job.checkpoint_every:g}s, as the job's checkpoint_every says"
        )
    return newest


def model_in(checkpoint: Checkpoint) -> Vector:
    x, *more = (checkpoint.arrays[name] for name in checkpoint.header.model)
    if mean := checkpoint.header.ledger.mean:
        return np.frombuffer(mean, x.dtype.newbyteorder("<"), x.size)
    return sum(more, x)
