"""`CednodeCallback` under the Hugging Face Trainer."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import EarlyStoppingCallback, TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.errors import BadInput
from cednode.torch import attach
from cednode.transformers import CednodeCallback
from tests.pytorch.nodes import HIDING, WHOLE, Crash, assert_same_bits
from tests.pytorch.sites import (
    Killer,
    Watch,
    die_once,
    folder_of_trainer,
    in_processes,
    make_trainer,
    rows_of,
    tiny_model,
    trained_weights,
)

ADAPTER = "adapter_model.safetensors"
EARLY_SAVE = "these are this node's own weights"


def last_checkpoint():
    return get_last_checkpoint(folder) if (folder := folder_of_trainer()).exists() else None


def logged(trainer, name):
    return {each["step"]: each[name] for each in trainer.state.log_history if name in each}


def uneven_epochs(rank, resumes=False, kills=((), ())):
    """The sites have 6 and 11 steps in an epoch, of which the last has one batch."""
    trainer = make_trainer(
        rank,
        Killer(*kills[rank]),
        watch := Watch(0.01),
        rows=44 + 40 * rank,
        num_train_epochs=3,
        gradient_accumulation_steps=2,
        max_grad_norm=0.1,
        warmup_steps=4,
        logging_steps=1,
        eval_strategy="epoch",
        save_strategy="steps",
        save_steps=8,
    )
    trainer.train(resume_from_checkpoint=last_checkpoint() if resumes else None)
    trainer.save_model()
    saved = (folder_of_trainer() / ADAPTER).read_bytes()
    assert saved == Path(last_checkpoint(), ADAPTER).read_bytes()
    return saved, watch.steps, logged(trainer, "loss"), trainer.state.global_step


def test_sites_save_the_same_bytes_whatever_crashes_and_however_they_resume(cluster):
    keys = HIDING | {"checkpoint_every": "20ms"}
    calm, log = in_processes(cluster, uneven_epochs, out="calm", **keys)
    assert calm[0][0] == calm[1][0]
    assert [steps for _, steps, *_ in calm] == [[*range(18)], [*range(33)]]
    # The timed steps, the very step of a Trainer's checkpoint, an epoch's end, and its middle
    kills = (3, 8, 12, 15), (16, 22, 29)
    for resumes in (False, True):
        train = partial(uneven_epochs, resumes=resumes, kills=kills)
        killed, more = in_processes(cluster, train, out=f"killed-{resumes}", **keys)
        log += more
        for (saved, steps, losses, last), (wanted, _, known, end), first in zip(
            killed, calm, (7, 23), strict=True
        ):
            assert (saved, last) == (wanted, end), resumes
            assert steps[0] >= first
            fresh = steps[1:]  # the first may be passed over
            assert [losses[step + 1] for step in fresh] == [known[step + 1] for step in fresh]
            assert losses[steps[0] + 1] == pytest.approx(known[steps[0] + 1], rel=0.2)
    for warning in (EARLY_SAVE, "passed over", "learning rates", "a crash would set back"):
        assert warning not in log


def until(steps, rank, resumes=False):
    watch = Watch()
    trainer = make_trainer(rank, watch, max_steps=steps, save_strategy="steps", save_steps=100)
    trainer.train(resume_from_checkpoint=last_checkpoint() if resumes else None)
    return trained_weights(trainer.model), watch.steps, trainer.state.global_step


def test_a_finished_run_gives_its_model_again_and_more_steps_extend_it(cluster):
    (first, _), _ = in_processes(cluster, partial(until, 14), **HIDING)
    for resumes in (False, True):
        (again,), log = in_processes(
            cluster, partial(until, 14, resumes=resumes), ranks=[1], **HIDING
        )
        assert_same_bits(again[0], first[0])
        assert again[1:] == ([], 14)
        assert "had finished after 14 steps" in log
    longer, _ = in_processes(cluster, partial(until, 25), **HIDING)
    assert_same_bits(longer[0][0], longer[1][0])
    assert longer[0][1:] == ([*range(14, 25)], 25)


def from_a_plain_checkpoint(rank):
    if not last_checkpoint():
        make_trainer(rank, ours=None, max_steps=7, save_strategy="steps").train()
    trainer = make_trainer(rank, Killer(18), watch := Watch(0.01), max_steps=24)
    trainer.train(resume_from_checkpoint=True)
    return trained_weights(trainer.model), watch.steps, trainer.state.global_step


def test_a_run_may_begin_at_a_checkpoint_of_training_alone(cluster):
    (one, other), _ = in_processes(cluster, from_a_plain_checkpoint, **WHOLE)
    assert_same_bits(one[0], other[0])
    assert one[1][0] >= 7
    assert (one[1][-1], one[2]) == (23, 24)


def whole_model(weights, rank):
    callback = CednodeCallback(weight=weights[rank])
    model = tiny_model()
    trainer = make_trainer(
        rank, model=model, ours=callback, max_steps=60, eval_strategy="steps", eval_steps=30
    )
    trainer.train()
    figures = callback.peer._training.session.node.state.script
    assert (figures.steps, figures.share_done) == (60, 1)
    assert figures.named["eval_loss"] == logged(trainer, "eval_loss")[60]
    return [trainer.evaluate(rows_of(site, 16))["eval_loss"] for site in range(2)]


def test_the_model_learns_from_each_site_by_its_weight_and_the_loss_is_reported(cluster):
    (even, same), _ = in_processes(cluster, partial(whole_model, (1, 1)), **WHOLE)
    assert even == same
    assert max(even) < 1.5  # guessing gives 3.2
    tally = read_checkpoint(cluster.out / "n0/checkpoint").header.tally
    assert 0 < tally.losses.last[-1] < 1.5 < tally.losses.first[0]
    (uneven, _), _ = in_processes(cluster, partial(whole_model, (1, 30)), out="uneven", **WHOLE)
    assert uneven[0] > even[0]
    assert uneven[0] > uneven[1]


def at_own_pace(rank, seconds, **settings):
    trainer = make_trainer(
        rank,
        watch := Watch(seconds[rank]),
        rows=40 + 80 * rank,
        logging_steps=20,
        eval_strategy="steps",
        eval_steps=50,
        **settings,
    )
    trainer.train()
    history = logged(trainer, "loss"), logged(trainer, "eval_loss")
    return trained_weights(trainer.model), watch, *history, trainer.state.global_step


def test_a_slow_site_stays_level_with_the_fastest(cluster):
    train = partial(at_own_pace, seconds=(0.1, 0.01), max_steps=200)
    ((weights, slow, losses, scores, last), fast), log = in_processes(cluster, train, pace="own")
    assert_same_bits(weights, fast[0])
    assert len(slow.steps) < 0.6 * len(fast[1].steps)
    assert last > 170
    assert slow.rates == pytest.approx([0.01 * (1 - step / 200) for step in slow.steps])
    assert min(losses.values()) > 0.8 * min(fast[2].values())  # not divided by steps left out
    assert len(scores) >= 3
    assert "changed nothing" not in log


def test_at_own_pace_a_short_data_set_does_not_end_the_run_early(cluster):
    train = partial(at_own_pace, seconds=(0.02, 0.02), num_train_epochs=5)
    (short, long), _ = in_processes(cluster, train, pace="own")
    assert_same_bits(short[0], long[0])
    assert 40 < short[-1] <= 50
    assert long[-1] > 130
    assert len(long[1].steps) > 1.5 * len(short[1].steps)


@pytest.mark.parametrize("keys", [{"rounds": 12} | WHOLE, {"pace": "own", "duration": "1s"}])
def test_the_jobs_limit_stops_the_trainer(cluster, keys):
    (one, other), _ = in_processes(cluster, partial(until, 100_000), **keys)
    assert_same_bits(one[0], other[0])
    assert 12 <= one[2] < 10_000
    assert (cluster.out / f"trainer-n0/checkpoint-{one[2]}").exists()


def getting_worse(rank, *callbacks, **settings):
    """By its metric, the first evaluation is the best."""
    metric = {"metric_for_best_model": "step", "greater_is_better": False}
    evaluation = {"eval_strategy": "steps", "eval_steps": 10}
    trainer = make_trainer(rank, *callbacks, max_steps=30, **metric | evaluation | settings)
    trainer.compute_metrics = lambda _: {"step": trainer.state.global_step}
    return trainer


def best_of(rank):
    saving = {"save_strategy": "steps", "save_steps": 10, "load_best_model_at_end": True}
    trainer = getting_worse(rank, Killer(*[25] * rank), **saving)
    trainer.train()
    trainer.save_model()
    best = Path(trainer.state.best_model_checkpoint)
    return load_file(folder_of_trainer() / ADAPTER), load_file(best / ADAPTER), best.name


def test_the_best_model_at_the_end_is_the_mean_of_each_sites_best(cluster):
    (one, other), log = in_processes(cluster, best_of, finish="average", **HIDING)
    assert_same_bits(one[0], other[0])
    assert one[2] == other[2] == "checkpoint-10"
    mean = {name: (one[1][name] + other[1][name]) / 2 for name in one[1]}
    torch.testing.assert_close(one[0], mean, atol=1e-6, rtol=0)
    assert EARLY_SAVE not in log


def test_at_own_pace_no_site_loads_its_best_model_and_each_says_so(cluster):
    (one, other), log = in_processes(cluster, best_of, pace="own")
    assert_same_bits(one[0], other[0])
    assert log.count("load_best_model_at_end is turned off") >= 2


def stopping_early(rank):
    trainer = getting_worse(rank, *[EarlyStoppingCallback(1)] * (rank == 0), watch := Watch())
    trainer.train()
    return trained_weights(trainer.model), len(watch.steps)


def test_a_site_that_stops_early_gets_the_shared_model_and_stays_stopped(cluster):
    (early, late), _ = in_processes(cluster, stopping_early, **WHOLE)
    assert_same_bits(early[0], late[0])
    assert early[1] < late[1] == 30
    (again,), _ = in_processes(cluster, stopping_early, ranks=[0], **WHOLE)
    assert_same_bits(again[0], early[0])
    assert again[1] == 0


class Failing(TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        if state.global_step == 9:
            raise Crash


def failing(rank, tries_again):
    with suppress(Crash):
        (trainer := make_trainer(rank, Failing, max_steps=14)).train()
    trainer.save_model()
    del trainer
    return until(14, rank) if tries_again else None


def test_an_exception_is_no_finished_run_even_if_the_script_catches_it(cluster):
    (calm, _), _ = in_processes(cluster, partial(until, 14), out="calm", **WHOLE)
    _, log = in_processes(cluster, partial(failing, tries_again=False), **WHOLE)
    assert log.count(EARLY_SAVE) == 2
    assert not list(cluster.out.glob("*/model.npz"))
    later, _ = in_processes(cluster, partial(until, 14), **WHOLE)
    at_once, _ = in_processes(cluster, partial(failing, tries_again=True), out="again", **WHOLE)
    for weights, steps, _ in (*later, *at_once):
        assert_same_bits(weights, calm[0])
        assert steps[0] >= 7


class KillerAtTheEnd(TrainerCallback):
    def on_train_end(self, *args, **_):
        die_once("end")


def dying_before_saving(rank):
    trainer = make_trainer(rank, *[KillerAtTheEnd] * rank, max_steps=12)
    trainer.train()
    return trained_weights(trainer.model)


def test_a_site_that_dies_before_it_has_saved_still_gets_the_shared_model(cluster):
    assert_same_bits(*in_processes(cluster, dying_before_saving, **HIDING)[0])


def under_attach(rank, saves_inside):
    trainer = make_trainer(rank, ours=None, max_steps=8, save_strategy="steps", save_steps=4)
    with attach(trainer.model, trainer.create_optimizer()):
        trainer.train()
        if saves_inside:
            trainer.save_model()
    trainer.save_model()


@pytest.mark.parametrize("saves_inside", [False, True])
def test_saving_inside_a_with_block_is_not_silent(cluster, saves_inside):
    _, log = in_processes(cluster, partial(under_attach, saves_inside=saves_inside), **WHOLE)
    assert log.count(EARLY_SAVE) == 2 * saves_inside


@pytest.fixture
def nowhere(monkeypatch, tmp_path):
    """A place that could not be joined."""
    for name, value in {"OUT": tmp_path, "NODE": "n0", "JOB": os.devnull}.items():
        monkeypatch.setenv(f"CEDNODE_{name}", str(value))


def test_a_second_callback_and_a_bad_weight_are_refused(nowhere):
    with pytest.raises(BadInput, match="more than one CednodeCallback"):
        make_trainer(0, CednodeCallback(), max_steps=1).train()
    with pytest.raises(BadInput, match="weight must be a positive number"):
        CednodeCallback(weight=0)


@pytest.mark.parametrize(
    ("owner", "name", "value", "said"),
    [
        (lambda trainer: trainer, "is_deepspeed_enabled", True, "DeepSpeed"),
        (lambda trainer: trainer, "is_fsdp_enabled", True, "FSDP"),
        (lambda trainer: trainer.accelerator.state, "num_processes", 2, "several processes"),
        (lambda trainer: trainer.state, "is_hyper_param_search", True, "a search"),
    ],
)
def test_what_cannot_be_one_site_is_refused(nowhere, monkeypatch, owner, name, value, said):
    class Pretending(TrainerCallback):
        """Neither DeepSpeed nor a second process is at hand."""

        def on_train_begin(self, *args, **_):
            monkeypatch.setattr(owner(trainer), name, value)

    trainer = make_trainer(0, Pretending, CednodeCallback, ours=None, max_steps=1)
    with pytest.raises(BadInput, match=f"does not work with {said}"):
        trainer.train()
