"""Writes a PEFT adapter's folder from a model's arrays. This needs neither PEFT nor PyTorch."""

import logging
from pathlib import Path

from cednode.errors import BadInput, listing
from cednode.problems.objective import Arrays
from cednode.results.files import make_folder, write_json
from cednode.results.safetensors import save_tensors
from cednode.results.tensors import adapter_in, state_in, trained_in, types_in

log = logging.getLogger(__name__)

ADAPTER_WEIGHTS, ADAPTER_CONFIG = "adapter_model.safetensors", "adapter_config.json"


def save_adapter(folder: Path, arrays: Arrays) -> None:
    instead = "export to another FILE.safetensors for the `state_dict`"
    if not (adapter := adapter_in(arrays)):
        raise BadInput(f"{folder}: the script's model has no PEFT adapter; {instead}")
    if adapter.obstacle:
        raise BadInput(
            f"{folder}: only the script can save this adapter, since {adapter.obstacle}; {instead}"
        )
    state, types, names = state_in(arrays), types_in(arrays), adapter.names
    if missing := [name for name in names.values() if name not in state]:
        raise BadInput(
            f"{folder}: only the script can save this adapter, since a checkpoint leaves out its "
            f"frozen {listing(missing, 3)}; {instead}"
        )
    make_folder(folder)
    save_tensors(
        folder / ADAPTER_WEIGHTS,
        {key: state[name] for key, name in names.items()},
        {key: types[name] for key, name in names.items() if name in types},
    )
    write_json(folder / ADAPTER_CONFIG, adapter.config)
    held = set(names.values())
    if others := [each[0] for each, _ in trained_in(arrays) if each and held.isdisjoint(each)]:
        log.warning(
            "%s lacks %s, which the script trains beside the adapter; name their modules in PEFT's "
            "`modules_to_save`",
            folder,
            listing(others, 3),
        )
