"""The recipes for Lightning, Accelerate and LoRA, and the workarounds that came before them."""

import io
import re
import runpy
from contextlib import chdir, redirect_stdout
from unittest import mock

import pytest
import torch

from tests.integrations import support
from tests.support.commands import ROOT

pytestmark = pytest.mark.slow


def _run(path, folder):
    """Also counts the all-reduces that are as large as a layer, which DDP's would be."""
    support.reset_accelerate()
    torch.manual_seed(0)
    with (
        chdir(folder),
        redirect_stdout(io.StringIO()) as output,
        torch.autograd.profiler.profile(record_shapes=True) as profile,
    ):
        result = runpy.run_path(str(path))["main"](epochs=4)
    (opt,) = getattr(result, "optimizers", [result])
    events = profile.kineto_results.events()  # Raw, since building the call tree takes long.
    reduced = [event.shapes()[0] for event in events if event.name() == "gloo:all_reduce"]
    large = [shape for shape in reduced if torch.Size(shape).numel() > 1000]
    return output.getvalue(), opt.round, opt.stats.bytes_sent, len(large)


@pytest.mark.parametrize(
    ("script", "means"),
    [
        # For each epoch's validation and its checkpoint, and the final model. At the sanity check
        # the models are still equal, and are not sent.
        ("recipes/lightning_loop.py", 9),
        ("recipes/accelerate_loop.py", 1),
        ("tests/saved/workarounds/lightning_loop.py", 4),
        ("tests/saved/workarounds/accelerate_loop.py", 1),
    ],
)
def test_it_trains_without_a_hidden_all_reduce(ranks, tmp_path, script, means):
    output, *counts = support.on(ranks, _run, ROOT / script, tmp_path, n=2)[0]
    assert float(re.search(r"test accuracy: ([\d.]+)%", output)[1]) > 90
    assert counts == [92, 92 * 4 * (65 * 128 + 129 * 10), means]


def _make_model(folder):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({str(word): word for word in range(8)}, "0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=8, n_embd=32, n_layer=1, n_head=2, initializer_range=0.2)
    GPT2LMHeadModel(config).save_pretrained(folder)


def _fine_tune(folder, method):
    from accelerate import Accelerator
    from transformers import AutoModelForCausalLM

    support.reset_accelerate()
    main, out = runpy.run_path(f"{ROOT}/recipes/lora.py")["main"], folder / method
    with (
        redirect_stdout(io.StringIO()) as output,
        mock.patch.object(Accelerator, "end_training", Accelerator.wait_for_everyone),
    ):
        main(folder / "text", out, str(folder / "base"), method, steps=20, length=8, lr=0.01)
    tokens = torch.arange(8)[None]
    loss = AutoModelForCausalLM.from_pretrained(out)(tokens, labels=tokens).loss.item()
    return output.getvalue(), loss


@pytest.mark.parametrize("method", ["dtgo", "ddp"])
def test_lora_sends_only_the_adapters_and_saves_them(ranks, tmp_path, method):
    (tmp_path / "text").write_text("0 1 2 3 4 5 6 7\n" * 160)
    support.on(ranks, _make_model, tmp_path / "base", n=1)
    output, loaded = support.on(ranks, _fine_tune, tmp_path, method, n=2)[0]
    before, after = map(float, re.search(r"([\d.]+) before, ([\d.]+) after", output).groups())
    assert after < before / 2
    assert loaded == pytest.approx(after, abs=1e-3)
    assert f"sent {4 * 8 * (32 + 96):,} bytes a step" in output
