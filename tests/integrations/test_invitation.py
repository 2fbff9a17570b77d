"""With an invitation, each framework's job is one machine of a run."""

import itertools
import shutil
import time
from functools import partial
from unittest import mock

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

import decentorch as dt
from decentorch.integrations._run import own_order
from tests.integrations import invited_scripts, support
from tests.integrations.invited_scripts import BATCH, EXAMPLES, LR, TRUTH, Script
from tests.support import machines
from tests.support.machines import Job

frameworks = pytest.mark.parametrize("framework", ["transformers", "lightning", "accelerate"])


@pytest.mark.parametrize("count", [0, 2, 30, 31])
def test_each_machine_has_all_batches_and_begins_with_a_block_of_its_own(count):
    orders = [own_order(count, rank, 3, 0) for rank in range(4)]
    for order in *orders, own_order(count, 1, 3, 0.5):
        assert sorted(order) == list(range(count))
    assert len({each for order in orders[:3] for each in order[: count // 3]}) == count // 3 * 3


def test_a_fast_machine_takes_what_the_others_would_come_to_last():
    assert own_order(9, 1, 3, 0) == [3, 4, 5, 8, 2, 7, 1, 6, 0]
    assert own_order(9, 1, 3, 0.7)[:2] == [5, 8]


def _flat(script):
    return [index for batch in script.seen for index in batch]


@pytest.mark.slow
@frameworks
def test_unequal_machines_that_come_and_go_end_as_one_run(ranks, tmp_path, framework):
    killed, epochs = tmp_path / "killed", 12
    script = partial(Script, epochs=epochs, resumes=True)
    large, (slow,), _, (restarted,) = machines.run(
        ranks,
        Job(partial(script(tmp_path / "large"), framework), 2),
        Job(partial(script(tmp_path / "slow", pause=0.05), framework)),
        Job(partial(script(tmp_path / "third", dies=killed), framework)),
        Job(partial(_loaded_ahead, killed, script(tmp_path / "third"), framework), after=tmp_path),
    )
    everyone, steps = [*large, slow, restarted], epochs * EXAMPLES // (4 * BATCH)
    assert all(torch.equal(each.weight, slow.weight) for each in everyone)
    assert (slow.weight - TRUTH).abs().max() < 0.02
    for each in everyone:
        assert steps <= each.steps < steps + (0.1 * steps if framework == "accelerate" else 5)
        assert each.lrs[-1] < 0.1 * LR
    assert len(slow.evaluations) == len(large[0].evaluations) == epochs
    # The killed machine's examples are not known, but it ran for less than half of the run.
    assert 0.7 < sum(len(_flat(each)) for each in everyone) / (epochs * EXAMPLES) < 1.1
    assert restarted.lrs[2] < 0.6 * LR
    first_batches = [index for each in (*large, slow) for index in _flat(each)[: 5 * BATCH]]
    assert len(set(first_batches)) == 15 * BATCH
    assert len({*map(tuple, large[0].seen)} & {*map(tuple, slow.seen)}) < len(slow.seen) / 2


def _loaded_ahead(marker, script, framework):
    """A run this short would be over before the imports were."""
    __import__(f"decentorch.integrations.{framework}")
    deadline = time.monotonic() + 60
    while not marker.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return script(framework)


@pytest.mark.slow
@frameworks
def test_one_machines_checkpoint_continues_a_run_that_was_lost(ranks, tmp_path, framework):
    folders = [tmp_path / "kept", tmp_path / "lost"]
    machines.run(ranks, *(Job(partial(Script(each, epochs=2), framework)) for each in folders))
    shutil.rmtree(folders[1])
    scripts = [Script(each, epochs=4, resumes=True) for each in folders]
    (kept,), (lost,) = machines.run(ranks, *(Job(partial(each, framework)) for each in scripts))
    assert torch.equal(kept.weight, lost.weight)
    assert min(kept.steps, lost.steps) >= 4 * EXAMPLES // (2 * BATCH)
    assert 1.8 < (len(_flat(kept)) + len(_flat(lost))) / EXAMPLES < 2.4


@pytest.mark.slow
def test_nobody_waits_for_a_machine_that_evaluates(ranks, tmp_path):
    marker = tmp_path / "almost done"
    scripts = Script(tmp_path / "a", marks=marker), Script(tmp_path / "b", evaluates_until=marker)
    (a,), (b,) = machines.run(ranks, *(Job(partial(each, "transformers")) for each in scripts))
    assert torch.equal(a.weight, b.weight)
    assert (a.weight - TRUTH).abs().max() < 0.02


@pytest.mark.slow
def test_lightnings_limit_on_batches_is_for_the_run(ranks, tmp_path):
    scripts = [Script(tmp_path / str(p), epochs=3, pause=p, limit=10) for p in (0.01, 0.06)]
    (a,), (b,) = machines.run(ranks, *(Job(partial(each, "lightning")) for each in scripts))
    assert 30 <= min(a.steps, b.steps) <= max(a.steps, b.steps) < 40
    assert len(a.evaluations) == len(b.evaluations) == 3


def _with_the_best(script):
    from transformers import Trainer

    def evaluate(self, *args, **kwargs):
        """The best is one machine's second evaluation."""
        metrics = original(self, *args, **kwargs)
        if is_best := script.folder.name == "b" and len(script.evaluations) == 2:
            best.append(self.model.linear.weight.detach().clone())
            time.sleep(0.2)  # The other machine moves the shared model meanwhile.
        return metrics | {"eval_loss": 1.0 - is_best}

    original, Trainer.evaluate, best = Trainer.evaluate, evaluate, []
    try:
        invited_scripts._with_transformers(
            script, load_best_model_at_end=True, save_strategy="epoch"
        )
    finally:
        Trainer.evaluate = original
    return script.weight, best


@pytest.mark.slow
def test_all_machines_end_with_the_best_model_of_any(ranks, tmp_path):
    from safetensors.torch import load_file

    scripts = [Script(tmp_path / name, epochs=4) for name in "ab"]
    (a,), (b,) = machines.run(ranks, *(Job(partial(_with_the_best, each)) for each in scripts))
    saved = sorted(tmp_path.glob("b/checkpoint-*"), key=lambda each: int(each.name[11:]))
    assert torch.equal(a[0], b[0])
    assert torch.equal(a[0], b[1][0])
    assert torch.equal(a[0], load_file(saved[1] / "model.safetensors")["linear.weight"])


def _prepared(model, loader, wrap):
    from accelerate import Accelerator

    from decentorch.integrations.accelerate import prepare

    support.reset_accelerate()
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 0.01)
    return prepare(Accelerator(cpu=True), model, optimizer, loader, wrap=wrap)


class _Stream(IterableDataset):
    def __iter__(self):
        return iter(torch.ones(8, 2))


def _on_a_stream():
    model, optimizer, loader = _prepared(torch.nn.Linear(2, 1), DataLoader(_Stream(), 2), dt.DTGO)
    model(next(batches := iter(loader))).sum().backward()
    with pytest.warns(UserWarning, match="all of them train on the same batches"):
        optimizer.step()
    with pytest.raises(dt.UsageError, match="before training starts"):
        optimizer.load_state_dict(optimizer.state_dict())
    batches.close()
    optimizer.optimizer.close()


@pytest.mark.slow
def test_a_stream_gets_a_warning_and_a_late_load_an_error(ranks):
    machines.run(ranks, Job(_on_a_stream))


def _with_a_frozen_layer(seed):
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Linear(2, 2).requires_grad_(False), torch.nn.Linear(2, 1))
    wrap = partial(_with_timeouts, peer_timeout=0.5, timeout=5)
    model, optimizer, loader = _prepared(model, DataLoader(torch.ones(4, 2), 2), wrap)
    for batch in loader:
        model(batch).sum().backward()
        optimizer.step()


def _with_timeouts(optimizer, **timeouts):
    return dt.DTGO(optimizer, communicator=dt.OpenNetwork(**timeouts))


@pytest.mark.slow
def test_machines_with_different_base_models_are_turned_away(ranks):
    errors = machines.outcomes(ranks, *(Job(partial(_with_a_frozen_layer, s)) for s in (0, 1)))
    assert any("frozen parameters' checksum" in str(error) for (error,) in errors), errors
    assert all(isinstance(error, dt.DecentorchError) for (error,) in errors), errors


class _Counting(IterableDataset):
    def __iter__(self):
        return ({"x": torch.full((16,), 0.1), "index": index} for index in itertools.count())


def _on_an_endless_stream(folder, pause):
    from transformers import TrainingArguments

    from decentorch.integrations.transformers import Trainer

    def note(_, __, batch):
        seen.extend(batch["index"].tolist())
        time.sleep(pause)

    support.reset_accelerate()
    seen, model = [], invited_scripts.Regression()
    model.register_forward_pre_hook(note, with_kwargs=True)
    settings = {"max_steps": 20, "save_strategy": "no", "disable_tqdm": True, "report_to": "none"}
    arguments = TrainingArguments(str(folder), use_cpu=True, **settings)
    with pytest.warns(match="cannot be divided"):
        Trainer(model, arguments, train_dataset=_Counting(), wrap=dt.auto).train()
    return seen


@pytest.mark.slow
def test_a_fast_machine_goes_on_in_its_stream(ranks, tmp_path):
    jobs = (Job(partial(_on_an_endless_stream, tmp_path / str(p), p)) for p in (0.002, 0.5))
    (seen,), _ = machines.run(ranks, *jobs)
    assert len(seen) > 20 * 8
    assert seen == list(range(len(seen)))


# A busy CPU makes packets rarer, and the others then see an epoch's end later.
@mock.patch("decentorch.streams.pacing._LONGEST_INTERVAL", 1)
def _shuffled_by_its_own_seed(seed):
    torch.manual_seed(seed)
    model, optimizer, loader = _prepared(
        torch.nn.Linear(1, 1), DataLoader(range(240), 2, True), dt.auto
    )
    epochs = []
    for _ in range(2):
        epochs.append([])
        for batch in loader:
            epochs[-1] += batch.tolist()
            model(torch.ones(1)).square().sum().backward()
            optimizer.step()
            optimizer.zero_grad()
            time.sleep(0.03)
    optimizer.optimizer.close()
    return epochs


@pytest.mark.slow
def test_under_accelerate_machines_with_other_seeds_still_divide_each_epoch(ranks):
    (first,), second = machines.run(
        ranks, *(Job(partial(_shuffled_by_its_own_seed, n), n) for n in (1, 2))
    )
    assert first[0][:10] != first[1][:10]
    for shares in zip(first, *second, strict=True):
        seen = [index for share in shares for index in share]
        assert len(seen) - 24 < len(set(seen)) > 240 - 24


@pytest.mark.slow
@frameworks
def test_sites_with_their_own_data_end_together_after_as_many_epochs(ranks, tmp_path, framework):
    parts, epochs = (slice(0, 50), slice(50, None)), 5
    scripts = [
        Script(tmp_path / str(pause), epochs, pause, wrap=dt.auto, examples=part)
        for pause, part in zip((0.004, 0.001), parts, strict=True)
    ]
    jobs = (Job(partial(each, framework)) for each in scripts)
    (small,), (large,) = machines.run(ranks, *jobs, own_data=True)
    assert torch.equal(small.weight, large.weight)
    assert (small.weight - TRUTH).abs().max() < 0.02
    assert small.steps == large.steps == epochs * EXAMPLES // (2 * BATCH)
    assert small.evaluations == large.evaluations == [40, 80, 120, 160, 200]
    assert sorted(_flat(large)) == sorted([*range(50, EXAMPLES)] * epochs)
    assert set(_flat(small)) == set(range(50))
    assert max(small.lrs[-1], large.lrs[-1]) < 0.02 * LR


@pytest.mark.slow
@frameworks
def test_unequal_data_without_the_flag_are_an_error_if_epochs_end_the_run(
    ranks, tmp_path, framework
):
    scripts = [Script(tmp_path / str(size), examples=slice(size)) for size in (50, EXAMPLES)]
    for (error,) in machines.outcomes(ranks, *(Job(partial(s, framework)) for s in scripts)):
        assert isinstance(error, dt.UsageError)
        assert "--own-data" in str(error)
