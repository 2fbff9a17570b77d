"""The `Trainer`, against Hugging Face's own and against runs that were never stopped."""

import os
from functools import partial
from unittest import mock

import pytest
import torch

import decentorch as dt
from tests.integrations import support
from tests.integrations.support import COMPLETE, WRAPS, distance, errors_on, on, weights

pytestmark = pytest.mark.slow


def _texts(count):
    """The numbers of tokens that count differ from batch to batch."""
    tokens = torch.randint(16, (count, 8), generator=torch.Generator().manual_seed(count)).cumsum(1)
    labels = torch.where(torch.arange(8) < 3 + torch.arange(count)[:, None] % 5, tokens % 32, -100)
    return [{"input_ids": x % 32, "labels": y} for x, y in zip(tokens, labels, strict=True)]


def _model(lora=False, dropout=0.0):
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    rates = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], dropout)
    sizes = {"vocab_size": 32, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    model = GPT2LMHeadModel(GPT2Config(**sizes, **rates, bos_token_id=0, eos_token_id=0))
    if not lora:
        return model
    from peft import LoraConfig, get_peft_model

    torch.manual_seed(support.rank())
    return get_peft_model(model, LoraConfig(r=4, task_type="CAUSAL_LM", fan_in_fan_out=True))


def trainer_with(
    wrap, folder, model=None, scaler=False, base=None, optimizer=None, own=(), **settings
):
    import transformers

    from decentorch.integrations.transformers import Trainer

    support.reset_accelerate()
    defaults = {
        "max_steps": 7,
        "per_device_train_batch_size": 4,
        "gradient_accumulation_steps": 2,
        "learning_rate": 0.02,
        "warmup_steps": 1,
        "save_strategy": "no",
    }
    arguments = transformers.Seq2SeqTrainingArguments(
        str(folder), use_cpu=True, report_to="none", disable_tqdm=True, **defaults | settings
    )
    kind = type("Mixed", (Trainer, base) if base else (Trainer,), dict(own))
    trainer = (kind if wrap else transformers.Trainer)(
        model or _model(),
        arguments,
        train_dataset=_texts(58),
        eval_dataset=_texts(24),
        optimizers=(optimizer, None),
        **({"wrap": wrap} if wrap else {}),
    )
    trainer.remove_callback(transformers.PrinterCallback)
    if scaler:
        support.use_a_scaler(trainer.accelerator)
    return trainer


def _trained(trainer, resume=None):
    trainer.train(resume)
    return weights(trainer.model)


def _watch(trainer):
    """The rank's own weights after each step."""
    from transformers import TrainerCallback

    class Watch(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            seen[state.global_step] = weights(trainer.model)

    seen = {}
    trainer.add_callback(Watch())
    return seen


def _beside_ddp(wrap, folder, lora, settings):
    ends = [_trained(trainer_with(each, folder, _model(lora), **settings)) for each in (wrap, None)]
    return weights(_model(lora)), *ends


@pytest.mark.parametrize(
    ("wrap", "lora", "settings", "rounding"),
    [
        (COMPLETE, False, {"optim": "sgd", "learning_rate": 0.3, "max_grad_norm": 0}, 1e-5),
        (dt.AllReduce, False, {"adam_epsilon": 1e-4, "max_grad_norm": 0.5}, 1e-5),
        (dt.AllReduce, True, {"adam_epsilon": 1e-4, "max_grad_norm": 0.01}, 1e-5),
        (dt.AllReduce, False, {"optim": "sgd", "learning_rate": 0.3, "bf16": True}, 1e-3),
        (dt.AllReduce, False, {"optim": "sgd", "learning_rate": 0.3, "scaler": True}, 1e-3),
    ],
)
def test_it_follows_ddp(ranks, tmp_path, wrap, lora, settings, rounding):
    for start, ours, ddp in on(ranks, _beside_ddp, wrap, tmp_path, lora, settings):
        assert distance(ours, ddp) < rounding < distance(start, ddp) / 20


def _stop_and_resume(wrap, folder, lora):
    def build(**settings):
        trainer = trainer_with(wrap, folder, _model(lora, 0.1), scaler=True, **settings)
        support.overflow_once(trainer.model, lambda: trainer.state.global_step == 1)
        return trainer, _watch(trainer)

    unbroken, own = build()
    ends = [_trained(unbroken), _trained(build(save_strategy="steps", save_steps=1)[0])]
    for step in (3, 4):  # At the end of an epoch, and in the middle of one.
        trainer, _ = build(eval_strategy="steps", eval_steps=7)
        ends.append(_trained(trainer, f"{folder}/checkpoint-{step}"))
        assert trainer.accelerator.scaler.get_scale() == unbroken.accelerator.scaler.get_scale()
    return own[7], ends


@pytest.mark.parametrize(("name", "lora"), [*((name, False) for name in WRAPS), ("DTGO", True)])
def test_a_resumed_run_equals_an_unbroken_one(ranks, tmp_path, name, lora):
    own, ends = zip(*on(ranks, _stop_and_resume, WRAPS[name], tmp_path, lora), strict=True)
    assert distance(own[0], own[1]) > 1e-4
    support.assert_is_the_mean(name, ends[0][0], own)
    assert {distance(ends[0][0], end) for each in ends for end in each} == {0}
    saved = torch.load(tmp_path / "checkpoint-3/decentorch/rank0.pt")["state"]["model"]
    assert all("lora" in name for name in saved) == lora


def _seen_by_on_save(folder):
    from transformers import TrainerCallback

    class Export(TrainerCallback):
        def on_save(self, *_, model, **__):
            exported.append(weights(model))

    trainer = trainer_with(WRAPS["DTGO"], folder, max_steps=3, save_strategy="steps", save_steps=2)
    own, exported = _watch(trainer), []
    trainer.add_callback(Export())
    trainer.train()
    return own[2], exported[0]


def test_a_callback_that_adds_to_a_checkpoint_gets_the_mean_model(ranks, tmp_path):
    own, exported = zip(*on(ranks, _seen_by_on_save, tmp_path), strict=True)
    assert distance(exported[0], support.mean_of(own)) < 1e-6 < distance(exported[0], own[0]) / 100


def _evaluate_and_save(folder):
    import transformers

    every = {"eval_strategy": "steps", "eval_steps": 3, "save_strategy": "steps", "save_steps": 3}
    trainer = trainer_with(WRAPS["DTGO"], folder, base=transformers.Seq2SeqTrainer, **every)
    own, final = _watch(trainer), _trained(trainer)
    if trainer.is_world_process_zero():  # After training this is no collective.
        trainer.save_model(f"{folder}/final")
    torch.distributed.barrier()
    logged = next(each["eval_loss"] for each in trainer.state.log_history if "eval_loss" in each)
    loaded = [
        transformers.AutoModelForCausalLM.from_pretrained(folder / name)
        for name in ("checkpoint-3", "final")
    ]
    assert distance(weights(loaded[1]), final) == 0
    logits = loaded[1](torch.stack([each["input_ids"] for each in _texts(24)])).logits
    torch.testing.assert_close(torch.tensor(trainer.predict(_texts(24)).predictions), logits)
    again = trainer_with(None, folder, loaded[0]).evaluate()["eval_loss"]
    assert logged == pytest.approx(again), (logged, again)
    return own[3], weights(loaded[0])


def test_evaluation_and_saved_models_are_the_mean(ranks, tmp_path):
    own, saved = zip(*on(ranks, _evaluate_and_save, tmp_path), strict=True)
    assert distance(saved[0], support.mean_of(own)) < 1e-6 < 1e-3 < distance(saved[0], own[0])


def _every_way_in(folder):
    from transformers import TrainerCallback

    def note(name):
        return lambda trainer, *_, **__: seen.setdefault(name, weights(trainer.model)) and {}

    class CallTheTrainer(TrainerCallback):
        def on_step_end(self, *_, **__):
            for name in names[1:] if trainer.state.global_step == 2 else []:
                getattr(trainer, name)(None)

    names, seen = ("evaluate", "predict", "evaluation_loop", "save_model"), {}
    settings = {"eval_strategy": "steps", "eval_steps": 2, "max_steps": 2}
    trainer = trainer_with(WRAPS["DTGO"], folder, own={n: note(n) for n in names}, **settings)
    trainer.create_accelerator_and_postprocess()  # As each trial of a hyperparameter search does.
    own = _watch(trainer)
    trainer.add_callback(CallTheTrainer())
    final = _trained(trainer)
    return own[2], [*(seen[name] for name in names), final]


def test_a_subclass_that_never_calls_our_methods_gets_the_mean_model(ranks, tmp_path):
    own, seen = zip(*on(ranks, _every_way_in, tmp_path), strict=True)
    for each in seen[0]:
        assert distance(each, support.mean_of(own)) < 1e-6 < distance(each, own[0]) / 100


def _keep_the_worst(folder, lora, resume=None):
    from transformers import EarlyStoppingCallback

    folder = folder / f"disk{support.rank()}"
    every = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps", "save_steps": 2}
    best = {"load_best_model_at_end": True, "greater_is_better": True, "save_total_limit": 1}
    trainer = trainer_with(WRAPS["DTGO"], folder, _model(lora), **every, **best, max_steps=20)
    trainer.add_callback(EarlyStoppingCallback(2))
    trainer.compute_metrics = lambda _: {"first": -trainer.state.global_step}
    trainer.args.metric_for_best_model = "first"
    return _watch(trainer), _trained(trainer, resume), trainer.state.global_step


@pytest.mark.parametrize("lora", [False, True])
def test_all_ranks_end_with_the_best_model_even_without_a_shared_disk(ranks, tmp_path, lora):
    own, ends, steps = zip(*on(ranks, _keep_the_worst, tmp_path, lora), strict=True)
    assert steps == (6, 6, 6)
    assert os.listdir(tmp_path / "disk0") == ["checkpoint-2"]
    assert max(distance(end, support.mean_of([each[2] for each in own])) for end in ends) < 1e-6
    for error in errors_on(ranks, _keep_the_worst, tmp_path, lora, True):
        assert "save_on_each_node=True" in error


def _resume(wrap, folder, steps, resume=True):
    settings = {"save_strategy": "steps", "save_steps": 3, "lr_scheduler_type": "constant"}
    return _trained(
        trainer_with(wrap, folder, max_steps=steps, adam_epsilon=1e-4, **settings), resume
    )


def test_checkpoints_pass_to_and_from_ddp_but_not_to_another_size(ranks, tmp_path):
    (ddp, *_) = on(ranks, _resume, None, tmp_path / "ddp", 9, False)
    on(ranks, _resume, None, tmp_path, 3, False)
    on(ranks, _resume, dt.AllReduce, tmp_path, 6)
    for error in errors_on(ranks, _resume, dt.AllReduce, tmp_path, 9, n=2):
        assert "saved by 3 rank(s), and this run has 2" in error
    assert distance(on(ranks, _resume, None, tmp_path, 9)[0], ddp) < 1e-5


def _twice(wrap, folder):
    trainer = trainer_with(wrap, folder, max_steps=3, adam_epsilon=1e-4)
    return [_trained(trainer) for _ in range(2)][-1]


@pytest.mark.parametrize(("wrap", "n"), [(dt.DTGO, 1), (dt.AllReduce, 3)])
def test_a_second_training_goes_on_as_without_a_wrapper(ranks, tmp_path, wrap, n):
    ours, theirs = (on(ranks, _twice, each, tmp_path, n=n)[0] for each in (wrap, None))
    assert distance(ours, theirs) < 1e-5


def _schedule_free(folder, **settings):
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree((model := _model()).parameters(), lr=0.02, eps=1e-4)
    return _trained(trainer_with(dt.AllReduce, folder, model, optimizer=optimizer, **settings))


def test_evaluation_leaves_a_schedule_free_optimizer_intact(ranks, tmp_path):
    evaluated = partial(_schedule_free, eval_strategy="steps", eval_steps=4)
    ends = [on(ranks, task, tmp_path)[0] for task in (evaluated, _schedule_free)]
    assert distance(*ends) < 1e-4


def _refusals(folder):
    import transformers

    for settings, text in [
        ({"auto_find_batch_size": True}, "auto_find_batch_size cannot"),
        ({"optim": "adalomo"}, "LOMO"),
    ]:
        with pytest.raises(dt.UsageError, match=text):
            trainer_with(dt.DTGO, folder, **settings)
    trainer = trainer_with(dt.DTGO, folder)
    for name in ("deepspeed", "fsdp"):
        with mock.patch.object(trainer.args, name, "on"), pytest.raises(dt.UsageError, match=name):
            type(trainer)(_model(), trainer.args)
    with pytest.raises(dt.UsageError, match="no checkpoint to resume from"):
        trainer.train(resume_from_checkpoint=True)
    wrapper = dt.DTGO(torch.optim.SGD((model := _model()).parameters()))
    theirs = trainer_with(None, folder, model, optimizer=wrapper)
    assert type(theirs) is transformers.Trainer
    with pytest.raises(dt.UsageError, match=r"decentorch\.integrations\.transformers\.Trainer"):
        theirs.train()


def test_what_cannot_work_is_refused(ranks, tmp_path):
    on(ranks, _refusals, tmp_path)


def _logging_auto(folder):
    from transformers.integrations import TensorBoardCallback

    trainer = trainer_with(dt.auto, folder, max_steps=12, logging_steps=6)
    trainer.add_callback(TensorBoardCallback())
    trainer.train()


def test_tensorboard_shows_what_auto_chose(ranks, tmp_path):
    on(ranks, _logging_auto, tmp_path, n=2)
    curves = support.curves_in(tmp_path)
    assert curves["train/auto/bytes_per_step"][12] > 0
    assert list(curves["train/loss"]) == [6, 12]
