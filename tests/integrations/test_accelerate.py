"""`prepare`, against Accelerate's own DDP and against runs that were never stopped."""

import shutil
import time
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

import decentorch as dt
from tests.integrations import support
from tests.integrations.support import COMPLETE, WRAPS, distance, errors_on, on, weights

pytestmark = pytest.mark.slow
LASTING = sorted(Path(__file__).parents[1].glob("saved/format*/accelerate"))


def _prepared(wrap, inner="Adam", stateful=False, precision="no", project=None, log_with=None):
    from accelerate import Accelerator
    from accelerate.utils import ProjectConfiguration

    from decentorch.integrations.accelerate import prepare

    support.reset_accelerate()
    accelerator = Accelerator(
        cpu=True,
        gradient_accumulation_steps=2,
        mixed_precision="bf16" if precision == "bf16" else "no",
        project_config=project and ProjectConfiguration(project, None, True, total_limit=1),
        log_with=log_with,
    )
    if precision == "fp16":
        support.use_a_scaler(accelerator)
    model = support.network(stateful)
    settings = {"lr": 0.01} if inner == "Adam" else {"lr": 0.05, "momentum": 0.9}
    optimizer = getattr(torch.optim, inner)(model.parameters(), **settings)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98)
    objects = optimizer, DataLoader(support.examples(), 4), model, schedule
    if wrap is None:
        return accelerator, *accelerator.prepare(*objects)
    return accelerator, *prepare(accelerator, *objects, wrap=wrap)


def _train(run, epochs, clip=0.5):
    accelerator, optimizer, loader, model, schedule = run
    for _ in range(epochs):
        for x, y in loader:
            with accelerator.accumulate(model):
                accelerator.backward(F.mse_loss(model(x), y))
                if clip and accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), clip)
                optimizer.step()
                schedule.step()
                optimizer.zero_grad()
    return weights(accelerator.unwrap_model(model))


def _beside_ddp(wrap, inner, precision, clip):
    runs = (wrap, 0), (wrap, 2), (None, 2)
    return [_train(_prepared(each, inner, False, precision), n, clip) for each, n in runs]


@pytest.mark.parametrize(
    ("wrap", "inner", "precision", "clip", "rounding"),
    [
        (COMPLETE, "SGD", "no", 0, 1e-5),
        (dt.AllReduce, "Adam", "no", 0.5, 1e-5),
        (dt.AllReduce, "SGD", "bf16", 0.5, 1e-3),
        (dt.AllReduce, "SGD", "fp16", 0.5, 1e-3),
    ],
)
def test_it_follows_ddp(ranks, wrap, inner, precision, clip, rounding):
    for start, ours, ddp in on(ranks, _beside_ddp, wrap, inner, precision, clip):
        assert distance(ours, ddp) < rounding < distance(start, ddp) / 20


def _stop_and_resume(wrap, folder, automatic):
    def prepared():
        run = _prepared(wrap, "Adam", True, "fp16", str(folder) if automatic else None)
        support.overflow_once(run[3], lambda: run[1].optimizer.round == 1)
        return run

    unbroken, first = _train(prepared(), 3), prepared()
    stopped = _train(first, 1)
    checkpoint = first[0].save_state(None if automatic else folder)
    went_on, second = _train(first, 2), prepared()
    second[0].load_state(None if automatic else folder)
    scale = second[0].scaler.get_scale()
    return checkpoint, stopped, scale, [unbroken, went_on, _train(second, 2)]


@pytest.mark.parametrize("name", WRAPS)
def test_a_resumed_run_equals_an_unbroken_one(ranks, name, tmp_path):
    from safetensors.torch import load_file

    results = on(ranks, _stop_and_resume, WRAPS[name], tmp_path, name == "FROST")
    checkpoints, stopped, scales, ends = zip(*results, strict=True)
    assert distance(stopped[0], stopped[1]) > 1e-3
    assert scales[1] < scales[0]
    saved = load_file(checkpoints[0] / "model.safetensors")
    support.assert_is_the_mean(name, saved, stopped)
    for unbroken, went_on, resumed in ends:
        assert distance(unbroken, went_on) == distance(unbroken, resumed) == 0


def _save(wrap, folder, epochs=1):
    _train(run := _prepared(wrap), epochs)
    run[0].save_state(folder)


def _load(folders):
    run = _prepared(dt.DTGO)
    run[0].load_state(folders[support.rank()])
    return weights(run[3]), _train(run, 1)


def write_lasting_checkpoint(ranks, folder):
    """For tests/saved, with the weights that the ranks reach from it."""
    on(ranks, _save, dt.DTGO, folder)
    for pickled in folder.glob("random_states_*"):  # They would tie it to one version of NumPy.
        pickled.unlink()
    results = on(ranks, _load, [folder] * support.RANKS)
    torch.save([tuple(map(dict, each)) for each in results], folder / "expected.pt")


@pytest.mark.parametrize("folder", LASTING, ids=lambda folder: folder.parent.name)
def test_the_rank_files_of_every_release_resume(ranks, folder):
    expected = torch.load(folder / "expected.pt")
    assert distance(expected[0][0], expected[1][0]) > 1e-3
    torch.testing.assert_close(on(ranks, _load, [folder] * 3), expected, rtol=0, atol=1e-4)


def _load_with_a_warning(folder):
    with pytest.warns(UserWarning, match="starts afresh"):
        return _load([folder] * 2)


def test_a_checkpoint_that_cannot_resume_every_rank_is_named(ranks, tmp_path):
    from safetensors.torch import load_file

    saved, copy = tmp_path / "saved", tmp_path / "copy"
    on(ranks, _save, dt.DTGO, saved)

    def fails(folders, text):
        assert all(text in each for each in errors_on(ranks, _load, folders, n=len(folders)))

    fails([saved] * 2, "saved by 3 rank(s), and this run has 2")
    fails([saved, saved, copy], "Rank 2 finds no")
    shutil.copytree(saved, copy, ignore=shutil.ignore_patterns("decentorch"))
    fails([saved, saved, copy], "has no rank2.pt")
    for start, _ in on(ranks, _load_with_a_warning, copy, n=2):
        assert distance(load_file(saved / "model.safetensors"), start) == 0
    on(ranks, _save, None, saved, 2)
    fails([saved] * 3, "from another step")
    (saved / "decentorch/rank1.pt").write_bytes(b"cut short")
    fails([saved] * 3, "rank1.pt cannot be read")


def _export(folder):
    own = _train(run := _prepared(WRAPS["DTGO"]), 1)
    run[0].save_model(run[3], folder / "by all")
    with run[1].optimizer.averaged(run[3]):
        if run[0].is_main_process:
            run[0].save_model(run[3], folder / "by one")
    return own


def test_save_model_writes_the_mean_model(ranks, tmp_path):
    from safetensors.torch import load_file

    own = on(ranks, _export, tmp_path)
    for name in "by all", "by one":
        saved = load_file(tmp_path / name / "model.safetensors")
        assert distance(saved, support.mean_of(own)) < 1e-6 < distance(saved, own[0]) / 100


def _save_on_rank_0(folder):
    accelerator, *_ = _prepared(dt.DTGO)
    if accelerator.is_main_process:
        (folder / "saving").touch()
        accelerator.save_state(folder)
    while not (folder / "saving").exists():
        time.sleep(0.01)
    raise RuntimeError("The other rank ends.")


def test_a_save_on_one_rank_is_named_as_the_cause(ranks, tmp_path):
    outcomes = ranks.outcomes(support.launched, 2, _save_on_rank_0, tmp_path)
    assert "not under a check for the main process" in str(outcomes[0])


def _alone(folder):
    _train(first := _prepared(dt.DTGO), 1)
    first[0].save_state(folder)
    (second := _prepared(dt.DTGO))[0].load_state(folder)
    return distance(_train(second, 1), _train(_prepared(None), 2))


def test_one_process_trains_as_without_a_wrapper(ranks, tmp_path):
    assert on(ranks, _alone, tmp_path, n=1)[0] < 1e-5


def _unwrapped(optimizer):
    return optimizer


def _in_a_sub_group(optimizer):
    group, _ = torch.distributed.new_subgroups(1)
    return dt.DTGO(optimizer, communicator=dt.ProcessGroup(group))


@pytest.mark.parametrize(
    ("wrap", "text"),
    [
        (partial(dt.DTGO, asynchronous=True), "asynchronous=True cannot be used"),
        (_unwrapped, "wrap returned Adam"),
        (_in_a_sub_group, "A sub-group cannot be used"),
        ("DTGO", "wrap must be a function"),
    ],
)
def test_a_wrap_that_cannot_work_is_refused(ranks, wrap, text):
    assert all(text in each for each in errors_on(ranks, _prepared, wrap))


def _misuse(folder):
    from accelerate import Accelerator, DistributedType
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    from decentorch.integrations.accelerate import prepare

    accelerator, optimizer, _, model, _ = _prepared(dt.DTGO)
    with optimizer.optimizer.averaged(model), pytest.raises(dt.UsageError, match="outside of"):
        accelerator.save_state(folder)
    other = support.network()
    plain = torch.optim.SGD(other.parameters())
    with pytest.raises(dt.UsageError, match="model and its optimizer"):
        prepare(accelerator, other)
    with pytest.raises(dt.UsageError, match="no parameter of a prepared model"):
        prepare(accelerator, plain)
    sharded = fully_shard(support.network()[-1], mesh=init_device_mesh("cpu", (support.RANKS,)))
    with pytest.raises(dt.UsageError, match="A sharded model cannot be used"):
        prepare(accelerator, sharded, torch.optim.SGD(sharded.parameters()))
    for name, value, text in [
        ("distributed_type", DistributedType.DEEPSPEED, "DEEPSPEED cannot be combined"),
        ("num_processes", 1, "cpu=True"),
    ]:
        accelerator = Accelerator(cpu=True)
        with mock.patch.object(Accelerator, name, value), pytest.raises(dt.UsageError, match=text):
            prepare(accelerator, other, plain)


def test_setups_that_would_train_a_wrong_model_are_refused(ranks, tmp_path):
    on(ranks, _misuse, tmp_path)


def _logging_auto(folder):
    accelerator, *_ = run = _prepared(dt.auto, project=folder, log_with="tensorboard")
    accelerator.init_trackers("curves")
    _train(run, 3)
    accelerator.log({"loss": 1.5}, step=3)


def test_tensorboard_shows_what_auto_chose(ranks, tmp_path):
    on(ranks, _logging_auto, tmp_path, n=2)
    curves = support.curves_in(tmp_path)
    assert curves["auto/bytes_per_step"][3] > 0
    assert curves["loss"] == {3: 1.5}
