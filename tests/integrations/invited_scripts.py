"""One training script for each framework. They differ from DDP's only in `wrap`."""

import os
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader

import decentorch as dt
from tests.integrations import support
from tests.support import machines

EXAMPLES, BATCH, LR = 320, 4, 0.03
_GENERATOR = torch.Generator().manual_seed(0)
TRUTH = torch.randn(8, 16, generator=_GENERATOR) / 4
INPUTS = torch.randn(EXAMPLES, 16, generator=_GENERATOR)
DATA = [{"x": x, "index": index} for index, x in enumerate(INPUTS)]


def relay(optimizer):
    return dt.SparseRelay(optimizer, budget=0.3)


@dataclass
class Script:
    """What one machine is given, and what it has seen by the end."""

    folder: Path
    epochs: int = 6
    pause: float = 0.01
    # Files that it makes as it is killed, waits for in an evaluation, and makes near the end.
    dies: Path | None = None
    evaluates_until: Path | None = None
    marks: Path | None = None
    resumes: bool = False
    limit: int | None = None
    wrap: object = relay
    examples: slice = field(default_factory=lambda: slice(None))
    seen: list = field(default_factory=list)
    lrs: list = field(default_factory=list)
    evaluations: list = field(default_factory=list)
    steps: int = 0
    weight: torch.Tensor | None = None

    def __call__(self, framework):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", ".*(cannot be divided|does not join)")
            globals()[f"_with_{framework}"](self)
        return self

    def note(self, index, lr):
        self.seen.append(index.tolist())
        self.lrs.append(float(lr))
        time.sleep(self.pause)
        if self.dies and lr < 0.59 * LR:  # The others' count of steps may be a little behind.
            machines.die(self.dies)
        if self.marks and lr < 0.2 * LR:
            self.marks.touch()

    def note_evaluation(self, step):
        if step not in self.evaluations:
            self.evaluations.append(step)
        deadline = time.monotonic() + 60
        while self.evaluates_until and not self.evaluates_until.exists():
            assert time.monotonic() < deadline, "the others have waited for this evaluation"
            time.sleep(0.01)


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(16, 8, bias=False)

    def forward(self, x, index, return_loss=True):
        return {"loss": (self.linear(x) - x @ TRUTH.T).square().mean()}


def _with_transformers(script, **settings):
    from transformers import PrinterCallback, TrainingArguments

    from decentorch.integrations.transformers import Trainer

    def note(model, _, batch):
        if model.training:
            script.note(batch["index"], trainer.optimizer.param_groups[0]["lr"])
        else:
            script.note_evaluation(trainer.state.global_step)

    support.reset_accelerate()
    (model := Regression()).register_forward_pre_hook(note, with_kwargs=True)
    arguments = TrainingArguments(
        str(script.folder),
        num_train_epochs=script.epochs,
        per_device_train_batch_size=BATCH,
        learning_rate=LR,
        eval_strategy="epoch",
        save_steps=25,
        logging_steps=10,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
        **settings,
    )
    trainer = Trainer(
        model,
        arguments,
        train_dataset=DATA[script.examples],
        eval_dataset=DATA[:8],
        wrap=script.wrap,
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train(resume_from_checkpoint=script.resumes)
    script.steps, script.weight = trainer.state.global_step, model.linear.weight.detach()


def _with_lightning(script):
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint

    from decentorch.integrations.lightning import DecentralizedStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Regression()

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), LR, weight_decay=0)
            steps = self.trainer.estimated_stepping_batches
            schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

        def training_step(self, batch):
            script.note(batch["index"], self.optimizers().param_groups[0]["lr"])
            return self.model(**batch)["loss"]

        def validation_step(self, _):
            script.note_evaluation(self.global_step)

    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=int(os.environ.get("WORLD_SIZE", 1)),
        strategy=DecentralizedStrategy(script.wrap),
        max_epochs=script.epochs,
        callbacks=[ModelCheckpoint(script.folder, every_n_train_steps=25, save_last=True)],
        limit_train_batches=script.limit,
        num_sanity_val_steps=0,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loaders = DataLoader(DATA[script.examples], BATCH, shuffle=True), DataLoader(DATA[:8], BATCH)
    last = script.folder / "last.ckpt"
    trainer.fit(module := Module(), *loaders, ckpt_path=last if last.exists() else None)
    script.steps, script.weight = trainer.global_step, module.model.linear.weight.detach()


def _with_accelerate(script):
    from accelerate import Accelerator

    from decentorch.integrations.accelerate import prepare

    support.reset_accelerate()
    accelerator, plain = Accelerator(cpu=True), Regression()
    loader = DataLoader(
        DATA[script.examples], BATCH, shuffle=True, generator=torch.Generator().manual_seed(0)
    )
    optimizer = torch.optim.AdamW(plain.parameters(), LR, weight_decay=0)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, script.epochs * len(loader))
    model, optimizer, loader, schedule, test = prepare(
        accelerator, plain, optimizer, loader, schedule, DataLoader(DATA, BATCH), wrap=script.wrap
    )
    done = [int(each.name) for each in script.folder.glob("*")]
    if done:
        accelerator.load_state(script.folder / str(max(done)))
    wrapper = optimizer.optimizer
    for epoch in range(max(done, default=0), script.epochs):
        for batch in (
            accelerator.skip_first_batches(loader, 1)
            if epoch == 1 and script.examples == slice(None)
            else loader
        ):
            plain.train()
            script.note(batch["index"], optimizer.param_groups[0]["lr"])
            accelerator.backward(model(**batch)["loss"])
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()
            if len(script.seen) == 3:  # A look at one batch leaves that loader open.
                next(iter(test))
        plain.eval()
        with wrapper.averaged(plain):
            indices = torch.cat([accelerator.gather(batch["index"]) for batch in test])
        assert indices.tolist() == list(range(EXAMPLES))
        script.note_evaluation(wrapper.round)
        accelerator.save_state(script.folder / str(epoch + 1))
    time.sleep(script.pause)  # The last packets are still arriving.
    with wrapper.averaged(plain):
        script.steps, script.weight = wrapper.round, plain.linear.weight.detach().clone()
    assert torch.equal(script.weight, plain.linear.weight)
    wrapper.close()
