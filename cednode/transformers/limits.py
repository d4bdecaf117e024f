"""The forms of a Trainer that cannot be one site."""

from transformers import Trainer

from cednode.errors import BadInput

_ONE_PROCESS = "start the script with plain `python`, and make each process a node of the job"
_WHOLE_MODEL = "a node needs the whole model and its optimizer in one process, so leave that out"
_STEPS_IN_BACKWARD = ("Lomo", "AdaLomo", "LayerWiseDummyOptimizer")


def require_supported(trainer: Trainer) -> None:
    args, accelerator = trainer.args, trainer.accelerator
    optimizer = getattr(trainer.optimizer, "optimizer", trainer.optimizer)
    refusals = [
        (trainer.is_deepspeed_enabled, "DeepSpeed", _WHOLE_MODEL),
        (trainer.is_fsdp_enabled, "FSDP", _WHOLE_MODEL),
        (accelerator.num_processes > 1, "several processes at one site", _ONE_PROCESS),
        (args.device.type == "xla", "XLA", "train on a CPU or a GPU"),
        (
            trainer.state.is_hyper_param_search,
            "a search for hyperparameters",
            "each trial is a run of its own, with its own --out folder",
        ),
        (
            type(optimizer).__name__ in _STEPS_IN_BACKWARD,
            "an optimizer that steps during the backward pass",
            "choose an `optim` that is neither LOMO nor layerwise",
        ),
        (
            getattr(args, "enable_jit_checkpoint", False),
            "enable_jit_checkpoint, whose stop looks like the end of training",
            "leave it out, since the node has checkpoints of its own",
        ),
    ]
    for is_so, what, remedy in refusals:
        if is_so:
            raise BadInput(f"CednodeCallback does not work with {what}; {remedy}")
