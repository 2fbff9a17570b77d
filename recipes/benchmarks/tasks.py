"""What the timed benchmark trains. A task's model takes a batch, and returns its loss."""

import gzip
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import fashion
import torch
from runs import Run
from torch import Tensor, nn
from workloads import DICTIONARY, FASHION

PRETRAINED, LENGTH = "distilbert/distilgpt2", 64


class Task(NamedTuple):
    """`batches` has one for each step and rank, and `held_out` one for each row."""

    model: nn.Module
    batches: Tensor
    held_out: Tensor


class _LanguageModel(nn.Module):
    def __init__(self) -> None:
        import transformers

        super().__init__()
        rates = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
        self.model = transformers.AutoModelForCausalLM.from_pretrained(PRETRAINED, **rates)
        self.model.requires_grad_(False)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, labels=tokens).loss


class _ResNet(nn.Module):
    """A row of a batch holds an image's pixels and then its label."""

    def __init__(self) -> None:
        import torchvision

        super().__init__()
        self.model = torchvision.models.resnet18(num_classes=10)

    def forward(self, rows: Tensor) -> Tensor:
        images = fashion.scaled(rows[:, :-1]).view(-1, 1, 28, 28).expand(-1, 3, -1, -1)
        return nn.functional.cross_entropy(self.model(images), rows[:, -1].long())


def blocks(run: Run) -> Task:
    model = _LanguageModel()
    model.get_submodule("model.transformer.h").requires_grad_()
    return _on_the_dictionary(model, run)


def lora(run: Run) -> Task:
    import peft

    model = _LanguageModel()
    torch.manual_seed(run.seed)
    config = peft.LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", fan_in_fan_out=True)
    peft.inject_adapter_in_model(config, model.model)
    return _on_the_dictionary(model, run)


def resnet(run: Run) -> Task:
    train, test = (
        torch.cat([pixels, labels[:, None].byte()], 1)
        for pixels, labels in (fashion.read(FASHION, part) for part in ("train", "t10k"))
    )
    torch.manual_seed(run.seed)
    model, chosen = _ResNet(), torch.randint(len(train), (run.steps, run.nodes, run.windows))
    return Task(model, train[chosen], test[:2000].view(20, 100, -1))


def small(run: Run) -> Task:
    text = run.workload()
    batches = torch.stack([text.batch()[:, None] for _ in range(run.steps)])
    return Task(text.model(None), batches, text.test.long().unflatten(0, (-1, 1, 64)))  # type: ignore[attr-defined]


def _on_the_dictionary(model: nn.Module, run: Run) -> Task:
    held_out, train = _sequences()[:32, None], _sequences()[32:]
    train = train.roll(1000 * run.seed, 0)[: run.steps * run.nodes * run.windows]
    return Task(model, train.view(run.steps, run.nodes, run.windows, LENGTH), held_out)


@cache
def _sequences() -> Tensor:
    import transformers

    text = " ".join(gzip.decompress(DICTIONARY.read_bytes())[-(10**6) :].decode("latin-1").split())
    tokenizer = transformers.AutoTokenizer.from_pretrained(PRETRAINED)
    rows = torch.tensor(tokenizer(text, verbose=False)["input_ids"]).unfold(0, LENGTH, LENGTH)
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]


# Each task, with the words that its runs begin with.
TASKS: dict[str, tuple[Callable[[Run], Task], str]] = {
    "blocks": (blocks, "steps=60 windows=2 lr=0.0003"),
    "lora": (lora, "steps=60 windows=2 lr=0.003"),
    "resnet": (resnet, "steps=150 windows=32 inner=sgd lr=0.02"),
    "small": (small, "steps=1000 windows=16 precision=float32"),
}
