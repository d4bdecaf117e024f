"""What a fault in the training leaves in a node's folder, so that the next run can go on."""

from cednode.daemon.storage.folder import StateFolder
from cednode.errors import BadGradient, Diverged, Fault, FaultKind
from cednode.peer.learning.base import LearnerBase
from cednode.peer.learning.health import Health
from cednode.peer.learning.learner import explain_divergence


def diagnose(
    error: Diverged, round: int, learner: LearnerBase, health: Health, folder: StateFolder
) -> Diverged:
    """This node's own divergence, as the user and the other nodes should hear of it."""
    # If the same command has failed here before, the cause may be the model and not a batch.
    is_repeat = folder.divergence is not None and round <= folder.divergence.round
    if isinstance(error, BadGradient) and health.is_calm and not is_repeat:
        kind = FaultKind.GRADIENT
        text = (
            f"node {folder.node} diverged in round {round:,}: {error}, though the last ones were "
            "calm, so look for a bad batch; run the same command again to resume"
        )
    else:
        kind = FaultKind.BLOW_UP
        text = (
            f"{explain_divergence(error, folder.node, round, learner)}; "
            "the next run goes on from the last good model"
        )
    return Diverged(text, fault=Fault(kind, round))


def prepare_next_run(folder: StateFolder, fault: Fault, restarts: int) -> None:
    """Call when no checkpoint is being written."""
    fallbacks, goes_back = folder.fallbacks, fault.kind is FaultKind.BLOW_UP
    if fault.kind in (FaultKind.RATES, FaultKind.REPLAY):
        is_undone = fallbacks.roll_back(fault.round) or fault.kind is FaultKind.REPLAY
        if is_undone and not folder.divergence:
            return
        # Rounds that cannot be undone may have had the right rate, so the next run tries them. If
        # that was this run, it gives up: wrong rates spoil the dual, but they leave a good model.
        goes_back = folder.divergence is not None
        if fallbacks.newest:
            fallbacks.newest.is_good = True
    fallbacks.keep_if_good()
    folder.note_divergence(fault.round, goes_back, restarts)
