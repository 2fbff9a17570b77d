"""With Opacus, torchao, TRL and a Jupyter kernel. These need the extra `compatibility`."""

import os
import queue
import time
import warnings
from contextlib import ExitStack
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn

import decentorch as dt
from decentorch.optim.saving import equal_state
from tests.integrations import support
from tests.support import machines
from tests.support.machines import Job

pytestmark = pytest.mark.slow


def both_ways(ranks, task):
    """On two ranks under torchrun, and on two invited machines."""
    invited = machines.run(ranks, *(Job(partial(task, index)) for index in range(2)))
    return support.on(ranks, _with_its_rank, task, n=2), [each for (each,) in invited]


def _with_its_rank(task):
    return task(support.rank())


def _with_opacus(index):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    torch.manual_seed(index)
    model = GradSampleModule(nn.Linear(16, 1, bias=False))
    private = DPOptimizer(
        torch.optim.SGD(model.parameters(), lr=0.05),
        noise_multiplier=0.3,
        max_grad_norm=10,
        expected_batch_size=64,
    )
    opt = dt.auto(private, model)
    with warnings.catch_warnings(action="ignore"):
        while opt.round < 300:
            opt.zero_grad()
            x = torch.randn(64, 16) * (torch.arange(16) // 8 == index)  # Half of the features.
            (model(x)[:, 0] - x.sum(1) / 2).square().mean().backward()
            opt.signal_skip_step(do_skip=False)  # As its BatchMemoryManager does.
            opt.step()
            time.sleep(0.002)
    with opt.synchronized(), opt.averaged(model):
        weight = next(model.parameters()).detach().clone()
    opt.close()
    return weight, getattr(opt._runtime.state, "setting", None)


def test_under_opacus_each_machine_learns_what_only_the_other_has_seen(ranks):
    in_step, invited = both_ways(ranks, _with_opacus)
    assert in_step[0][1].budget is not None
    for (first, _), (second, _) in in_step, invited:
        assert torch.equal(first, second)
        assert (first - 0.5).abs().max() < 0.1


def _on_a_quantized_base(index):
    from accelerate import Accelerator
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    from decentorch.integrations.accelerate import prepare

    support.reset_accelerate()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 32).requires_grad_(False), nn.Linear(32, 1))
    quantize_(model[0], Int8WeightOnlyConfig())
    accelerator, opt = Accelerator(cpu=True), torch.optim.Adam(model.parameters(), 0.02)
    loader = torch.utils.data.DataLoader(x := torch.randn(3200, 8), batch_size=8)
    model, opt, loader = prepare(accelerator, model, opt, loader, wrap=dt.auto)
    for batch in loader:
        opt.zero_grad()
        accelerator.backward((model(batch) - batch[:, :1]).square().mean())
        opt.step()
        time.sleep(0.002)
    with opt.optimizer.synchronized(), opt.optimizer.averaged(model):
        loss = (model(x) - x[:, :1]).square().mean().item()
    assert len(opt.optimizer.state_dict()["state"]) == 2
    opt.optimizer.close()
    return loss


def test_a_head_trains_on_a_base_that_torchao_has_quantized(ranks):
    for first, second in both_ways(ranks, _on_a_quantized_base):
        assert first == second < 0.01


def _with_8_bit_adam(world):
    from torchao.optim import AdamW8bit

    torch.manual_seed(world.rank)
    inner = AdamW8bit([weight := nn.Parameter(torch.zeros(64, 64))])
    weight.grad = torch.randn(64, 64)
    with torch.compiler.set_stance("force_eager"):
        inner.step()
    before = inner.state[weight]["exp_avg"].dequantize()
    equal_state.average(inner, world)
    return before, inner.state[weight]["exp_avg"].dequantize()


def test_torchaos_8_bit_state_becomes_rank_0s(ranks):
    (first, _), (own, taken) = ranks.run(_with_8_bit_adam, 2)
    assert torch.equal(taken, first)
    assert not torch.equal(own, first)


def _with_trl(folder, index):
    import datasets
    import tokenizers
    import transformers
    import trl

    from decentorch.integrations.transformers import Trainer

    class SFTTrainer(Trainer, trl.SFTTrainer): ...

    support.reset_accelerate()
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(n): n for n in range(16)}, "0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="15")
    counting = [" ".join(str((start + n) % 15) for n in range(8)) + " " for start in range(15)]
    data = datasets.Dataset.from_dict({"text": counting * 8})
    sizes = {"n_embd": 32, "n_layer": 1, "n_head": 2, "vocab_size": 16, "n_positions": 16}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, eos_token_id=15))
    settings = {"use_cpu": True, "bf16": False, "report_to": "none", "disable_tqdm": True}
    arguments = trl.SFTConfig(
        str(folder / str(index)), max_steps=80, learning_rate=0.01, save_strategy="no", **settings
    )
    trainer = SFTTrainer(
        model,
        arguments,
        train_dataset=data,
        eval_dataset=data,
        processing_class=tokenizer,
        wrap=dt.auto,
    )
    trainer.train()
    return trainer.evaluate()["eval_mean_token_accuracy"], support.weights(model)


def test_trls_trainer_learns_to_count(ranks, tmp_path):
    for (accuracy, first), (_, second) in both_ways(ranks, partial(_with_trl, tmp_path)):
        assert support.distance(first, second) == 0
        assert accuracy > 0.98


_SETUP = """
import time, torch, transformers, decentorch as dt
from decentorch.integrations.transformers import Trainer

class Model(torch.nn.Linear):
    def forward(self, x, labels):
        time.sleep(0.02)
        if trainer.state.global_step >= 5 and not stopped:
            print("under way", flush=True)
            time.sleep(60)
        return {"loss": (super().forward(x) - labels).square().mean()}

data = [{"x": torch.randn(4), "labels": torch.ones(1)} for _ in range(64)]
settings = dict(max_steps=200, learning_rate=0.05, save_strategy="no", disable_tqdm=True)
arguments = transformers.TrainingArguments("out", use_cpu=True, report_to="none", **settings)
trainer = Trainer(model := Model(4, 1), arguments, train_dataset=data, wrap=dt.auto)
"""
_TRAINING = "trainer.train()\nprint('bias', model.bias.item(), flush=True)"


def _printed(kernel, start, deadline):
    while time.monotonic() < deadline:
        try:
            content = kernel.get_iopub_msg(timeout=1)["content"]
        except queue.Empty:
            continue
        assert content.get("ename", "KeyboardInterrupt") == "KeyboardInterrupt", content[
            "traceback"
        ]
        lines = [*content.get("text", "").splitlines(), content.get("ename", "")]
        if found := [line for line in lines if line.startswith(start)]:
            return found[0]
    raise AssertionError(f"The kernel has not printed {start!r}.")


def test_a_training_that_is_interrupted_in_jupyter_and_run_again_ends_with_the_others(tmp_path):
    from jupyter_client import KernelManager

    deadline, managers, kernels = time.monotonic() + 180, [], []
    with machines.invitation_for(2) as invitation, ExitStack() as stack:
        variables = {"DECENTORCH_INVITE": invitation, "OMP_NUM_THREADS": "1"}
        variables |= dict.fromkeys(["IPYTHONDIR", "JUPYTER_RUNTIME_DIR"], str(tmp_path))
        stack.enter_context(mock.patch.dict(os.environ, variables))
        for index in range(2):
            managers.append(manager := KernelManager(ip="127.0.0.1"))
            manager.start_kernel(cwd=str(tmp_path))
            stack.callback(manager.shutdown_kernel, now=True)
            kernels.append(kernel := manager.client())
            kernel.start_channels()
            stack.callback(kernel.stop_channels)
            kernel.wait_for_ready(60)
            for cell in f"stopped = {index}" + _SETUP, _TRAINING:
                kernel.execute(cell, stop_on_error=False)
        _printed(kernels[0], "under way", deadline)
        managers[0].interrupt_kernel()
        _printed(kernels[0], "KeyboardInterrupt", deadline)
        kernels[0].execute("stopped = True\n" + _TRAINING)
        first, second = (_printed(kernel, "bias", deadline) for kernel in kernels)
    assert first == second
    assert float(first.split()[1]) == pytest.approx(1, abs=0.02)
