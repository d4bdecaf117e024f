"""What an export must know of a model's PEFT adapter. PEFT itself is asked which tensors it has."""

from typing import Any

import msgspec

from cednode.results.tensors import Adapter
from cednode.torch.inventory import Inventory

_PREFIX = "base_model.model."  # of the keys in PEFT's files


def adapter_of(inventory: Inventory) -> Adapter | None:
    """Of a PeftModel, or of a model that has had `add_adapter`."""
    model = next(filter(_has_adapters, inventory.model.modules()), None)
    try:
        return None if model is None else _ask_peft(model, inventory)
    except Exception as error:  # an export is no reason to stop the training
        return Adapter(obstacle=f"PEFT could not list its tensors ({error!r})")


def _has_adapters(module: Any) -> bool:
    """A wrapper such as that of torch.compile passes `peft_config` on, but has no such method."""
    return hasattr(type(module), "save_pretrained") and bool(getattr(module, "peft_config", None))


def _ask_peft(model: Any, inventory: Inventory) -> Adapter:
    import peft

    is_wrapped = isinstance(model, peft.PeftModel)
    active, *more = model.active_adapters if is_wrapped else model.active_adapters()
    config = model.peft_config[active]
    if more:
        return Adapter(obstacle="several are active")
    if config.is_prompt_learning:
        return Adapter(obstacle="PEFT computes a learned prompt when it saves one")
    state = model.state_dict(keep_vars=True)
    saved = peft.get_peft_model_state_dict(model, state, active, save_embedding_layers=False)
    known = {id(inventory[name]): name for name in (*inventory.parameters, *inventory.homes)}
    if any(id(tensor) not in known for tensor in saved.values()) or config.peft_type == "ADALORA":
        return Adapter(obstacle="PEFT computes some of its tensors when it saves them")
    prefix = "" if is_wrapped else _PREFIX
    settings = config.to_dict() | {"inference_mode": True}
    return Adapter(
        msgspec.to_builtins(settings, order="deterministic"),
        {prefix + key: known[id(tensor)] for key, tensor in saved.items()},
    )
