"""What `cednode export` makes of Hugging Face models, as their own libraries read it."""

import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
import torch
from peft import IA3Config, LoraConfig, PeftModel, PromptTuningConfig, get_peft_model
from safetensors.torch import load_file
from transformers import GPT2ForSequenceClassification, GPT2LMHeadModel

from cednode.results.safetensors import save_tensors
from cednode.torch import attach
from tests.pytorch.nodes import WHOLE, assert_same_bits, in_threads
from tests.pytorch.sites import tiny_model, with_lora
from tests.support import cednode, refusal

TOKENS = torch.arange(1, 9)[None]
WEIGHTS = "adapter_model.safetensors"


def trained(cluster, model, in_mid_run=lambda: None):
    def train(rank, **place):
        optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 0.05)
        with attach(model, optimizer, **place):
            for _ in range(9):
                optimizer.zero_grad()
                model(TOKENS).logits.square().mean().backward()
                optimizer.step()
            optimizer.state_dict()  # makes the node save
            in_mid_run()

    in_threads(cluster, train, nodes=1, **WHOLE)
    return model.eval()


def export(cluster, name):
    return "export", cluster.job_file, "--node", "n0", "--out", cluster.out, "--to", name


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_whole_model_keeps_its_type_and_its_ties(cluster, tmp_path, dtype):
    model = trained(cluster, tiny_model().to(dtype))
    cednode(*export(cluster, file := tmp_path / "model/model.safetensors"))
    assert_same_bits(load_file(file), dict(model.state_dict()))
    model.config.save_pretrained(file.parent)
    loaded = GPT2LMHeadModel.from_pretrained(file.parent, dtype=dtype)
    assert loaded.lm_head.weight is loaded.transformer.wte.weight
    assert_same_bits(loaded(TOKENS).logits, model(TOKENS).logits)


def classifier():
    torch.manual_seed(0)
    return GPT2ForSequenceClassification(tiny_model().config)


def with_new_head(base):
    config = LoraConfig(r=2, task_type="SEQ_CLS", fan_in_fan_out=True)
    return get_peft_model(base, config, adapter_name="named")


def with_native_adapter(base):
    base.add_adapter(LoraConfig(r=2, fan_in_fan_out=True))
    return base


ADAPTERS = {
    "dora": (tiny_model, partial(with_lora, use_dora=True)),
    "bf16": (lambda: tiny_model().bfloat16(), lambda base: with_lora(base).bfloat16()),
    "head": (classifier, with_new_head),
    "ia3": (tiny_model, lambda base: get_peft_model(base, IA3Config(fan_in_fan_out=True))),
    "native": (tiny_model, with_native_adapter),
}


@pytest.mark.parametrize("kind", ADAPTERS)
def test_peft_loads_an_exported_adapter(cluster, tmp_path, kind):
    make_base, adapt = ADAPTERS[kind]
    model = trained(cluster, adapt(make_base()))
    cednode(*export(cluster, folder := tmp_path / "adapter-1.0"))
    loaded = PeftModel.from_pretrained(make_base(), folder, autocast_adapter_dtype=False)
    assert_same_bits(loaded(TOKENS).logits, model(TOKENS).logits)
    model.save_pretrained(tmp_path / "own")
    (own,) = tmp_path.glob(f"own/**/{WEIGHTS}")
    assert (folder / WEIGHTS).read_bytes() == own.read_bytes()


def test_a_running_node_with_a_large_base_is_exported_without_pytorch(cluster, tmp_path):
    program = (
        "import sys; sys.modules |= dict.fromkeys(['torch', 'peft', 'safetensors']); "
        "from cednode.__main__ import main; main()"
    )

    def export_now():
        arguments = export(cluster, tmp_path / "now" / WEIGHTS)
        subprocess.run([sys.executable, "-c", program, *map(str, arguments)], check=True)

    base = partial(tiny_model, words=70_000)
    model = trained(cluster, with_lora(base()), export_now)
    loaded = PeftModel.from_pretrained(base(), tmp_path / "now")
    torch.testing.assert_close(loaded(TOKENS).logits, model(TOKENS).logits)
    assert not torch.allclose(loaded(TOKENS).logits, base().eval()(TOKENS).logits)


def with_frozen_half(base):
    for name, p in (model := with_lora(base)).named_parameters():
        p.requires_grad &= "lora_A" not in name
    return model


def with_prompt(base):
    return get_peft_model(base, PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))


@pytest.mark.parametrize(
    ("words", "adapt", "said"),
    [
        (24, lambda base: base, "has no PEFT adapter"),
        (24, with_prompt, "PEFT computes a learned prompt"),
        (70_000, with_frozen_half, "leaves out its frozen"),
    ],
)
def test_an_adapter_that_would_be_wrong_is_refused(cluster, tmp_path, words, adapt, said):
    trained(cluster, adapt(tiny_model(words)))
    assert said in refusal(*export(cluster, tmp_path / WEIGHTS))
    assert not list(tmp_path.glob("adapter_*"))


def test_what_is_trained_beside_the_adapter_is_named(cluster, tmp_path, caplog):
    (model := with_lora(tiny_model())).transformer.ln_f.bias.requires_grad = True
    trained(cluster, model)
    cednode(*export(cluster, tmp_path / "adapter"))
    assert "ln_f.bias, which the script trains beside the adapter" in caplog.text


def test_a_tensor_is_rounded_as_pytorch_does_and_never_copied_whole(tmp_path):
    values = np.random.default_rng(0).integers(2**32, size=2**23, dtype=np.uint32)
    values[::2] &= 0xFFFF8000  # half of these are ties
    values = np.nan_to_num(values.view(np.float32))
    tracemalloc.start()
    try:
        save_tensors(file := tmp_path / "file", {"a": values, "b": values}, {"a": "bfloat16"})
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 4
    finally:
        tracemalloc.stop()
    whole = torch.from_numpy(values)
    assert_same_bits(load_file(file), {"a": whole.bfloat16(), "b": whole})
