"""Fine-tune distilgpt2 on your text with LoRA. Needs pip install '.[transformers]'.

torchrun --standalone --nproc-per-node 2 recipes/lora.py TEXT_FILE
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
import transformers
import tyro
from peft import LoraConfig, get_peft_model

import decentorch as dt
from decentorch.integrations.transformers import Trainer

WRAPS: dict[str, Callable[..., dt.DecentralizedOptimizer]] = {
    "auto": dt.auto,
    "dtgo": dt.DTGO,
    "fast": partial(dt.for_link, "fast"),
    "sparse-relay": dt.SparseRelay,
}


def main(
    text: Path,
    /,
    out: Path = Path("runs/lora"),
    model: str = "distilbert/distilgpt2",
    method: Literal["auto", "dtgo", "fast", "sparse-relay", "ddp"] = "dtgo",
    steps: int = 100,
    batch: int = 2,
    length: int = 64,
    lr: float = 2e-3,
    resume: bool = False,
) -> None:
    """Train the adapters, and save them for `AutoModelForCausalLM.from_pretrained(out)`.

    Args:
        text: A file of plain text. A twentieth of it is held out, and at most 64 sequences.
        out: The folder for the adapters and the checkpoints.
        model: A causal language model's name or folder.
        method: How the ranks communicate.
        steps: The number of optimizer steps.
        batch: The sequences that each rank takes in a step.
        length: The tokens in a sequence.
        lr: The peak learning rate.
        resume: Go on from the latest checkpoint.
    """
    arguments = transformers.TrainingArguments(
        str(out),
        # Each rank gets the GPU of its LOCAL_RANK, and NCCL lets no two ranks share one.
        use_cpu=torch.cuda.device_count() < int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        max_steps=steps,
        per_device_train_batch_size=batch,
        learning_rate=lr,
        warmup_steps=steps // 10,
        logging_steps=10,
        save_steps=50,
        save_total_limit=1,
        report_to="none",
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    train, test = split(tokenizer, text.read_text("utf-8", errors="replace"), length)
    transformers.set_seed(0)
    base = transformers.AutoModelForCausalLM.from_pretrained(model)
    adapted = get_peft_model(base, LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16))

    build: Any = transformers.Trainer if method == "ddp" else partial(Trainer, wrap=WRAPS[method])
    trainer = build(adapted, arguments, transformers.default_data_collator, train, test, tokenizer)
    before = trainer.evaluate()["eval_loss"]
    trainer.train(resume_from_checkpoint=resume)
    after = trainer.evaluate()["eval_loss"]
    trainer.save_model()

    adapters = sum(each.nbytes for each in adapted.parameters() if each.requires_grad)
    if method == "ddp":  # DDP does not count its bytes. This is what a ring all-reduce sends.
        sent = 2 * (arguments.world_size - 1) * adapters // arguments.world_size
    else:
        sent = trainer.wrapper.stats.bytes_sent // steps
    trainer.accelerator.print(
        f"Held-out loss: {before:.4f} before, {after:.4f} after. "
        f"A rank sent {sent:,} bytes a step, and the adapters have {adapters:,}."
    )
    trainer.accelerator.end_training()


def split(tokenizer: Any, text: str, length: int) -> tuple[list[Any], list[Any]]:
    tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
    if len(tokens) < 20 * length:
        raise SystemExit(
            f"The text has {len(tokens)} tokens, and at least {20 * length} are needed."
        )
    rows = tokens.unfold(0, length, length).tolist()
    # Nothing predicts the first token, so it must not count in the mean loss.
    examples = [{"input_ids": row, "labels": [-100, *row[1:]]} for row in rows]
    held_out = min(len(examples) // 20, 64)
    return examples[:-held_out], examples[-held_out:]


if __name__ == "__main__":
    tyro.cli(main)
