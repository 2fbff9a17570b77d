"""Ordinary DDP scripts that know nothing of decentorch, for unchanged_scripts.py to launch.

    torchrun --nproc-per-node 2 recipes/benchmarks/ddp_scripts.py plain TEXT_FILE STEPS

Each trains a small GPT-2 on the bytes of a text. Rank 0 prints the held-out loss of its model.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

BATCH, CONTEXT, LR, WEIGHT_DECAY = 16, 64, 2e-3, 0.1
Examples = list[dict[str, Tensor]]


def read(path: Path, steps: int) -> tuple[Any, Examples]:
    """Return windows of the text for training on all ranks, and held-out ones from its end."""
    text = torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)
    generator, cut = torch.Generator().manual_seed(0), len(text) * 9 // 10

    def windows(part: Tensor, count: int) -> Examples:
        starts = torch.randint(len(part) - CONTEXT, (count, 1), generator=generator)
        rows = part[starts + torch.arange(CONTEXT)].long()
        return [{"input_ids": each, "labels": each} for each in rows]

    held_out = windows(text[cut:], min(steps * BATCH, 1024))
    return windows(text[:cut], steps * BATCH * int(os.environ["WORLD_SIZE"])), held_out


def optimizer_for(model: nn.Module, steps: int) -> tuple[Any, Any]:
    optimizer = torch.optim.AdamW(model.parameters(), LR, weight_decay=WEIGHT_DECAY)
    return optimizer, transformers.get_linear_schedule_with_warmup(optimizer, steps // 20, steps)


def plain(model: nn.Module, data: Any, steps: int) -> None:
    dist.init_process_group("gloo")
    wrapped = nn.parallel.DistributedDataParallel(model)
    optimizer, schedule = optimizer_for(wrapped, steps)
    for batch in DataLoader(data, BATCH, sampler=DistributedSampler(data)):
        wrapped(**batch).loss.backward()
        nn.utils.clip_grad_norm_(wrapped.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    dist.destroy_process_group()


def settings(steps: int) -> dict[str, Any]:
    return {
        "num_train_epochs": 1,
        "per_device_train_batch_size": BATCH,
        "learning_rate": LR,
        "weight_decay": WEIGHT_DECAY,
        "warmup_steps": steps // 20,
        "use_cpu": True,
        "disable_tqdm": True,
        "report_to": "none",
    }


def trainer(model: nn.Module, data: Any, steps: int) -> None:
    arguments = transformers.TrainingArguments(".", **settings(steps))
    transformers.Trainer(model, arguments, train_dataset=data).train()


def sft(model: Any, data: Any, steps: int) -> None:
    import datasets
    import tokenizers
    import trl

    vocabulary = tokenizers.models.WordLevel({str(each): each for each in range(256)}, "0")
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(vocabulary), eos_token="0", pad_token="0"
    )
    rows = datasets.Dataset.from_dict({"input_ids": [each["input_ids"].tolist() for each in data]})
    config = trl.SFTConfig(".", bf16=False, gradient_checkpointing=False, **settings(steps))
    trl.SFTTrainer(model, config, train_dataset=rows, processing_class=tokenizer).train()


def with_lightning(model: nn.Module, data: Any, steps: int) -> None:
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.model = model

        def training_step(self, batch: dict[str, Tensor]) -> Tensor:
            return self.model(**batch).loss

        def configure_optimizers(self) -> Any:
            optimizer, schedule = optimizer_for(self, steps)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    lightning.Trainer(
        accelerator="cpu",
        devices=int(os.environ["LOCAL_WORLD_SIZE"]),
        num_nodes=int(os.environ["GROUP_WORLD_SIZE"]),
        max_epochs=1,
        gradient_clip_val=1.0,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(Module(), DataLoader(data, BATCH, shuffle=True))


def with_accelerate(model: nn.Module, data: Any, steps: int) -> None:
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    optimizer, schedule = optimizer_for(model, steps * accelerator.num_processes)
    loader = DataLoader(data, BATCH, shuffle=True)
    wrapped, optimizer, loader, schedule = accelerator.prepare(model, optimizer, loader, schedule)
    for batch in loader:
        accelerator.backward(wrapped(**batch).loss)
        accelerator.clip_grad_norm_(wrapped.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    accelerator.end_training()


SCRIPTS = {
    "plain": plain,
    "trainer": trainer,
    "sft": sft,
    "lightning": with_lightning,
    "accelerate": with_accelerate,
}


def main(name: str, text: Path, steps: int) -> None:
    data, held_out = read(text, steps)
    torch.manual_seed(0)
    sizes = {"vocab_size": 256, "n_positions": CONTEXT, "n_embd": 128, "n_layer": 2, "n_head": 4}
    no_dropout = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
    config: dict[str, Any] = sizes | no_dropout | {"bos_token_id": 0, "eos_token_id": 0}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**config))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        SCRIPTS[name](model, data, steps)
    if os.environ["RANK"] == "0":
        with torch.no_grad():
            losses = [model(**batch).loss for batch in DataLoader(held_out, BATCH)]  # type: ignore[arg-type]
        print(f"\nheld-out loss {torch.stack(losses).mean():.4f}")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
