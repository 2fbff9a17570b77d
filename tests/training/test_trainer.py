import json
from dataclasses import replace

import pytest
import torch
import torchvision
from torch import nn

import decentorch as dt
from decentorch.data.images.datasets import load
from decentorch.training.options.algorithms import ALGORITHMS
from decentorch.training.options.config import OptimizerOptions, RunOptions, TrainConfig
from decentorch.training.options.data import DataOptions
from decentorch.training.options.links import LinkOptions
from decentorch.training.options.methods import MethodOptions
from decentorch.training.trainer import TrainingLoop
from tests.support import events


def configure(out, steps=20, optimization=None, **settings):
    return TrainConfig(
        **{"hidden": (32,)} | settings,
        optimization=OptimizerOptions(steps=steps, **optimization or {}),
        run=RunOptions(out=out, eval_every=steps),
    )


def train(communicator, config):
    return TrainingLoop(config, communicator, torch.device("cpu")).run()


def train_in_float64(communicator, config):
    torch.set_default_dtype(torch.float64)
    try:
        return train(communicator, config)
    finally:
        torch.set_default_dtype(torch.float32)


def saved(folder):
    return torch.load(folder / "model.pt", weights_only=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"topology": "gnp", "links": LinkOptions(poisson_delay=0.5), "overlap": True},
        {"algorithm": "frost", "topology": "star", "lr_scales": (1, 0, 2), "model": "cnn"},
        {"algorithm": "push-sum", "links": LinkOptions(drop=0.2), "model": "linear"},
        {"algorithm": "dsgd", "links": LinkOptions(gossip_every=3), "model": "logistic"},
        {"algorithm": "all-reduce", "data": DataOptions(split="dirichlet")},
        {"algorithm": "di-cs-svrg", "method": MethodOptions(top_k=0.2, snapshot_every=8)},
        {
            "algorithm": "cdgd",
            "topology": "complete",
            "links": LinkOptions(churn=0.2, churn_every=3),
        },
        {"algorithm": "daeron", "method": MethodOptions(ball=3), "links": LinkOptions(delay=1)},
    ],
    ids=lambda settings: settings.get("algorithm", "dtgo"),
)
def test_ranks_and_the_simulator_make_the_same_run(ranks, tmp_path, settings):
    real = ranks.run(train_in_float64, 3, configure(tmp_path / "real", **settings))[0]
    simulated = train_in_float64(dt.Simulator(3), configure(tmp_path / "simulated", **settings))
    torch.testing.assert_close(saved(real.folder), saved(simulated.folder), rtol=0, atol=1e-10)
    assert real.loss == pytest.approx(simulated.loss, rel=1e-4)
    assert real.bytes_sent_per_node == pytest.approx(simulated.bytes_sent_per_node, rel=1e-4)
    for tag in ("train/loss", "test/loss"):
        curves = [events.read(each.folder / "rank2")[0][tag] for each in (real, simulated)]
        assert curves[0] == pytest.approx(curves[1], rel=1e-4)


@pytest.fixture(scope="module")
def central_accuracy(tmp_path_factory):
    config = configure(tmp_path_factory.mktemp("central"), 100, algorithm="all-reduce")
    return train(dt.Simulator(3), config).accuracy


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithms_defaults_come_close_to_all_reduce(tmp_path, central_accuracy, name):
    topology = "exponential" if name == "row-dgd" else "one-peer-exp"
    steps = 300 if name == "incremental" else 100  # It uses one node's gradient in a step.
    result = train(dt.Simulator(3), configure(tmp_path, steps, algorithm=name, topology=topology))
    assert result.accuracy > central_accuracy - 0.03 > 0.9


@pytest.mark.parametrize("code", ["binary", "fractional", "cyclic"])
def test_cdgd_decodes_the_batches_of_all_reduce(tmp_path, code):
    def model(name, **settings):
        config = configure(tmp_path / name, algorithm=name, topology="complete", **settings)
        return saved(train_in_float64(dt.Simulator(4), config).folder)

    coded = model("cdgd", method=MethodOptions(code=code))
    torch.testing.assert_close(coded, model("all-reduce"), rtol=0, atol=1e-10)


def test_the_saved_model_is_the_one_that_was_scored(tmp_path):
    # Far from consensus, so that no single node's model could pass for the mean.
    skewed = {"data": DataOptions(split="label"), "links": LinkOptions(gossip_every=25)}
    result = train(dt.Simulator(4), configure(tmp_path, 40, **skewed))
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    model.load_state_dict(saved(tmp_path))
    scaling = json.loads((tmp_path / "summary.json").read_text())["input"]
    pixels, labels = load(None, None).test[torch.arange(355)]
    outputs = model((pixels - scaling["mean"]) / scaling["std"])
    assert nn.functional.cross_entropy(outputs, labels).item() == pytest.approx(result.loss)
    assert (outputs.argmax(1) == labels).double().mean().item() == pytest.approx(result.accuracy)
    assert events.read(tmp_path / "rank0")[0]["test/loss"][40] > 1.5 * result.loss


@pytest.mark.slow
def test_frost_matches_centralized_training_on_sorted_labels(ranks, tmp_path):
    def settings(algorithm):
        skewed = {"topology": "dtgo-fig1", "data": DataOptions(split="label")}
        return configure(tmp_path / algorithm, 300, {"lr": 0.02}, algorithm=algorithm, **skewed)

    central, gossip = (train(dt.Simulator(5), settings(name)) for name in ("all-reduce", "dtgo"))
    frost = ranks.run(train, 5, settings("frost"))[0]
    assert frost.accuracy > central.accuracy - 0.01 > 0.93
    assert gossip.loss > 1.2 * frost.loss


@pytest.mark.parametrize(
    ("optimizer", "schedule", "lr_in_step_15"),
    [
        ("sgd", "hold-linear", 0.05 * 0.6),
        ("adam", "linear", 1e-3 * 0.3),
        ("adamw", "cosine", 1e-3 * 0.2061074),
        ("rmsprop", "constant", 1e-3),
        ("adagrad", "constant", 1e-2),
    ],
)
def test_inner_optimizers_and_schedules(tmp_path, optimizer, schedule, lr_in_step_15):
    config = configure(tmp_path, optimization={"optimizer": optimizer, "schedule": schedule})
    train(dt.Simulator(2), replace(config, run=replace(config.run, log_every=15)))
    assert events.read(tmp_path / "rank0")[0]["train/lr"][15] == pytest.approx(lr_in_step_15)


def test_epochs_count_passes_of_the_whole_network():
    assert OptimizerOptions().total_steps(60_000, 4) == 1170
    assert OptimizerOptions(epochs=2, batch_size=10).total_steps(1000, 5) == 40
    assert OptimizerOptions(epochs=3).total_steps(10, 5) == 3


def test_a_torchvision_model_is_saved_as_torchvision_has_it(tmp_path):
    name = "shufflenet_v2_x0_5"
    train(dt.Simulator(2), configure(tmp_path, 2, {"batch_size": 16, "lr": 0.001}, model=name))
    model = torchvision.models.get_model(name, num_classes=10)
    model.load_state_dict(saved(tmp_path))
    assert model.conv1[1].num_batches_tracked == 2
    assert json.loads((tmp_path / "summary.json").read_text())["input"]["shape"] == [3, 32, 32]


def _train_own(communicator, configs):
    return train(communicator, configs[communicator.rank])


def test_faults_end_every_rank(ranks, tmp_path):
    config = configure(tmp_path)
    for outcome in ranks.outcomes(_train_own, 2, [config, configure(tmp_path, 21)]):
        assert "disagree on the flag --steps: rank 0 has 20, but rank 1 has 21" in str(outcome)
    lost = replace(config, data=DataOptions(data=tmp_path / "missing"))
    for outcome in ranks.outcomes(_train_own, 2, [config, lost]):
        assert "--data must be a folder" in str(outcome)
    for outcome in ranks.outcomes(train, 2, configure(tmp_path, optimization={"lr": 1e20})):
        assert "Training diverged" in str(outcome)
    assert not (tmp_path / "model.pt").exists()
