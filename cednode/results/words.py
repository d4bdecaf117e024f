"""A run in words, the same in a node's log and on the terminal."""

from cednode.job import Job
from cednode.peer.learner import Learner


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.2f} TB"


def compression(job: Job, learner: Learner) -> str:
    settings, compressor = job.compression, learner.compressor
    kept = f", {settings.kept(compressor.size):,}" if "keep" in compressor.options else ", all"
    return (
        f"{settings.kind}{kept} of {compressor.size:,} values in {settings.values}, "
        f"δ = {compressor.delta:.4g}, {size(learner.payload_bytes)} a message"
    )


def parameters(job: Job, learner: Learner) -> str:
    values = learner.method.parameters
    given = {"alpha" if name == "lr" else name for name in job.method.given}
    chosen = [name for name in values if name not in given]
    text = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
    if not chosen:
        return f"{job.method.name} with {text}"
    which = "all" if len(chosen) == len(values) else ", ".join(chosen)
    return f"{job.method.name} with {text} ({which} chosen automatically)"
