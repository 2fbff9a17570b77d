"""The strategy, against Lightning's DDP and against runs that were never stopped."""

import logging
import os
import shutil
from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

import decentorch as dt
from tests.integrations import support
from tests.integrations.support import COMPLETE, WRAPS, distance, errors_on, on, weights

pytestmark = pytest.mark.slow


def _modules():
    from tests.integrations import lightning_modules

    return lightning_modules


def _trainer(wrap, folder, precision=None, callbacks=(), options=(), **settings):
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.plugins import MixedPrecision

    from decentorch.integrations.lightning import DecentralizedStrategy

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    if precision == "16-mixed":  # Lightning itself would turn to bfloat16 on the CPU.
        scaler = torch.amp.GradScaler("cpu", init_scale=256, growth_interval=3)
        settings["plugins"], precision = MixedPrecision(precision, "cpu", scaler), None
    strategy = "ddp_find_unused_parameters_true"
    if wrap:
        strategy = DecentralizedStrategy(wrap, **dict(options))
    defaults = {"max_epochs": 3, "accumulate_grad_batches": 2, "gradient_clip_val": 0.5}
    return lightning.Trainer(
        accelerator="cpu",
        devices=torch.distributed.get_world_size(),
        strategy=strategy,
        precision=precision,
        default_root_dir=folder,
        callbacks=list(callbacks),
        enable_checkpointing=any(isinstance(each, ModelCheckpoint) for each in callbacks),
        **{"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        | defaults
        | settings,
    )


def _fit(trainer, module=None, resume=None):
    module = module or _modules().Regression()
    loaders = DataLoader(support.examples(), 4, shuffle=True), DataLoader(support.examples(12), 4)
    trainer.fit(module, *loaders, ckpt_path=resume)
    return module


MANUAL = {"accumulate_grad_batches": 1, "gradient_clip_val": None}


def _beside_ddp(wrap, folder, kind, inner, settings):
    build = getattr(_modules(), kind)
    ours, ddp = (_fit(_trainer(each, folder, **settings), build(inner)) for each in (wrap, None))
    return ddp.own[min(ddp.own)], weights(ours), weights(ddp), ours.norms


@pytest.mark.parametrize(
    ("wrap", "kind", "inner", "settings", "rounding"),
    [
        (COMPLETE, "Regression", "SGD", {"gradient_clip_val": None}, 1e-5),
        (dt.AllReduce, "Regression", "Adam", {}, 1e-5),
        (dt.AllReduce, "Regression", "SGD", {"precision": "bf16-mixed"}, 1e-3),
        (dt.AllReduce, "Regression", "SGD", {"precision": "16-mixed"}, 1e-3),
        (dt.AllReduce, "TwoOptimizers", "Adam", MANUAL, 1e-5),
    ],
)
def test_it_follows_ddp(ranks, tmp_path, wrap, kind, inner, settings, rounding):
    for start, ours, ddp, norms in on(ranks, _beside_ddp, wrap, tmp_path, kind, inner, settings):
        assert distance(ours, ddp) < rounding < distance(start, ddp) / 20
        assert all(norm < 50 for norm in norms), "the hooks saw a scaled gradient"


def _clip_by_value(folder):
    settings = {"gradient_clip_algorithm": "value", "gradient_clip_val": 0.01}
    trainers = [_trainer(wrap, folder, "16-mixed", **settings) for wrap in (dt.DTGO, None)]
    return distance(*(weights(_fit(each, _modules().Regression("SGD"))) for each in trainers))


def test_one_process_trains_as_without_a_wrapper(ranks, tmp_path):
    assert on(ranks, _clip_by_value, tmp_path, n=1)[0] < 1e-6


def _stop_and_resume(wrap, folder, kind):
    from lightning.pytorch.callbacks import ModelCheckpoint

    def fit(resume=None, **settings):
        module = getattr(_modules(), kind)(stateful=True)
        if kind == "Regression":
            support.overflow_once(module, lambda: module.global_step == 1)
        settings |= {"precision": "16-mixed"} if kind == "Regression" else MANUAL
        return _fit(_trainer(wrap, folder, **settings), module, resume)

    unbroken = fit()
    saving = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    others = [fit(callbacks=[saving, _modules().SaveInValidation()])]
    fit(max_epochs=2).trainer.save_checkpoint(folder / "after.ckpt")
    others += [fit(folder / name) for name in ("epoch=0.ckpt", "after.ckpt")]
    last = max(unbroken.own)
    assert [distance(unbroken.own[last], each.own[last]) for each in others] == [0, 0, 0]
    return unbroken.own[last], weights(unbroken)


@pytest.mark.parametrize(
    ("name", "kind"), [*((name, "Regression") for name in WRAPS), ("FROST", "TwoOptimizers")]
)
def test_a_resumed_run_equals_an_unbroken_one(ranks, tmp_path, name, kind):
    own, ends = zip(*on(ranks, _stop_and_resume, WRAPS[name], tmp_path, kind), strict=True)
    assert distance(own[0], own[1]) > 1e-3
    for end in ends:
        support.assert_is_the_mean(name, end, own)


def _keep_the_first(folder):
    from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
    from lightning.pytorch.loggers import CSVLogger

    saving = ModelCheckpoint(folder / "saved", "{loss:.4f}", "step", save_last=True)
    latest = ModelCheckpoint(folder / "latest", save_last="link")
    callbacks = [saving, latest, EarlyStopping("step", patience=2), LearningRateMonitor()]
    trainer = _trainer(
        WRAPS["DTGO"], folder, None, callbacks, max_epochs=9, logger=CSVLogger(folder)
    )
    module = _fit(trainer, _modules().Regression(stateful=True))
    assert trainer.global_step == 9
    validated, final, loader = module.validated[3], weights(module), DataLoader(support.examples())
    assert len(trainer.predict(module, loader)) in (19, 20)
    assert distance(weights(module), final) == 0
    best = trainer.strategy.broadcast(saving.best_model_path)
    assert distance(weights(type(module).load_from_checkpoint(best)), validated) == 0
    trainer.test(module, loader, ckpt_path=best, verbose=False)
    assert distance(weights(module), validated) == 0
    trainer.save_checkpoint(folder / "changed.ckpt")
    resumed = [
        _fit(_trainer(WRAPS["DTGO"], folder, max_epochs=4), type(module)(stateful=True), path)
        for path in (folder / "saved/last.ckpt", folder / "latest/last.ckpt")
    ]
    assert distance(resumed[0].own[12], resumed[1].own[12]) == 0
    return module.own[3], validated, os.path.basename(best)


def test_validation_and_checkpoints_have_the_mean_model(ranks, tmp_path):
    own, validated, best = zip(*on(ranks, _keep_the_first, tmp_path), strict=True)
    assert distance(own[0], own[1]) > 1e-3
    assert max(distance(each, support.mean_of(own)) for each in validated) < 1e-6
    kept = {name + suffix for name in (best[0], "last.ckpt") for suffix in ("", ".ranks")}
    assert set(os.listdir(tmp_path / "saved")) == kept
    assert len(os.listdir(tmp_path / "saved/last.ckpt.ranks")) == 1
    assert len(list(tmp_path.glob("latest/*.ranks"))) == 1
    # The ranks' states would have replaced the weights that were loaded after fit.
    assert not (tmp_path / "changed.ckpt.ranks").exists()


def _with_callbacks(folder):
    modules, wrap = _modules(), WRAPS["DTGO"]
    plain = _fit(_trainer(wrap, folder))
    swapped = _fit(_trainer(wrap, folder, callbacks=[modules.SwapWeights()]))
    assert distance(plain.own[9], swapped.own[9]) == 0
    assert distance({k: 2 * v for k, v in plain.validated[9].items()}, swapped.validated[9]) == 0
    with pytest.warns(UserWarning, match="changed during validation"):
        _fit(_trainer(wrap, folder, callbacks=[modules.ChangeWeights()], max_epochs=1))
    failing = _trainer(wrap, folder, callbacks=[modules.FailInValidation()], num_sanity_val_steps=0)
    with pytest.raises(ArithmeticError):
        _fit(failing, module := modules.Regression())
    assert distance(weights(module), plain.own[3]) == 0


def test_callbacks_that_swap_weights_or_fail_leave_the_ranks_own_model(ranks, tmp_path):
    on(ranks, _with_callbacks, tmp_path)


def _with_the_finder(wrap, folder):
    from lightning.pytorch.callbacks import LearningRateFinder
    from lightning.pytorch.tuner import Tuner

    class BetweenEpochs(LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                self.lr_find(trainer, module)

    def trainer_with(*finders):
        callbacks = [kind(num_training_steps=4, update_attr=False) for kind in finders]
        return _trainer(wrap, folder, callbacks=callbacks, max_epochs=2)

    def find(trainer, module):
        loader, settings = DataLoader(support.examples(), 4), {"min_lr": 0.01, "update_attr": False}
        found = Tuner(trainer).lr_find(module, loader, loader, num_training=4, **settings)
        return found.results["lr"]

    plain = weights(_fit(trainer_with()))
    assert distance(weights(_fit(trainer_with(LearningRateFinder))), plain) == 0
    late = _fit(trainer_with(BetweenEpochs))
    assert list(late.validated) == [0, 3, 6]  # As under DDP.
    assert distance(late.validated[6], weights(late)) < 1e-6 < distance(late.own[6], weights(late))
    module, trainer = _modules().Regression(), trainer_with()
    under_ddp = find(_trainer(None, folder, max_epochs=2), _modules().Regression())
    assert find(trainer, module) == under_ddp != []
    step = max(module.validated)
    own, validated = module.own[step], module.validated[step]
    assert distance(weights(_fit(trainer, module)), plain) == 0
    return own, validated


@pytest.mark.parametrize("name", ["DTGO", "SparseRelay"])
def test_the_learning_rate_finder_validates_the_mean_and_leaves_no_trace(ranks, tmp_path, name):
    own, validated = zip(*on(ranks, _with_the_finder, WRAPS[name], tmp_path), strict=True)
    assert distance(own[0], own[1]) > 1e-3
    assert distance(validated[0], validated[1]) < 1e-6
    support.assert_is_the_mean(name, validated[0], own)
    assert not os.listdir(tmp_path)


def _test_during_fit(folder):
    plain = _fit(_trainer(WRAPS["DTGO"], folder, max_epochs=2))
    callbacks = [_modules().TestEachEpoch(DataLoader(support.examples(12), 4))]
    tested = _fit(
        _trainer(WRAPS["DTGO"], folder, None, callbacks, max_epochs=2, limit_val_batches=0)
    )
    assert distance(tested.validated[3], plain.validated[3]) == 0
    assert distance(tested.own[6], plain.own[6]) == 0


def test_a_test_loop_that_runs_during_fit_has_the_mean_model(ranks, tmp_path):
    on(ranks, _test_during_fit, tmp_path)


def _save(wrap, path, epochs, resume=None):
    module = _fit(trainer := _trainer(wrap, path.parent, max_epochs=epochs), resume=resume)
    trainer.save_checkpoint(path)
    return weights(module)


def _resume(paths):
    _fit(_trainer(dt.AllReduce, paths[0].parent), resume=paths[support.rank()])


def _resume_with_a_warning(path):
    with pytest.warns(UserWarning, match="is missing, so all ranks go on from the mean model"):
        _resume([path] * 2)


def test_checkpoints_pass_to_and_from_ddp_and_their_faults_are_named(ranks, tmp_path):
    path, copy = tmp_path / "run.ckpt", tmp_path / "copy/run.ckpt"
    on(ranks, _save, None, path, 1)
    on(ranks, _save, dt.AllReduce, path, 2, path)
    ends = [on(ranks, _save, None, tmp_path / "ddp.ckpt", 3, start)[0] for start in (path, None)]
    assert distance(*ends) < 1e-5

    def fails(paths, text):
        assert all(text in each for each in errors_on(ranks, _resume, paths, n=len(paths)))

    fails([path] * 2, "saved by 3 rank(s), and this run has 2")
    fails([path, path, copy], "Checkpoint file not found")
    copy.parent.mkdir()
    shutil.copy(path, copy)
    fails([path, path, copy], "has no rank2.pt")
    on(ranks, _resume_with_a_warning, copy, n=2)


def _refusals(folder):
    from decentorch.integrations.lightning import DecentralizedStrategy

    with pytest.raises(dt.UsageError, match="ddp_comm_hook needs DDP"):
        DecentralizedStrategy(ddp_comm_hook=print)
    with pytest.raises(dt.UsageError, match="asynchronous=True cannot be used"):
        _fit(_trainer(lambda optimizer: dt.DTGO(optimizer, asynchronous=True), folder))
    wrap = partial(dt.DiCSSVRG, topology="ring", full_closure=lambda: None)
    with pytest.raises(dt.UsageError, match="evaluates each batch twice"):
        _fit(_trainer(wrap, folder), _modules().Regression("SGD"))
    (idle := _modules().Regression()).configure_optimizers = lambda: None
    with pytest.raises(dt.UsageError, match="configure_optimizers returned none"):
        _fit(_trainer(dt.DTGO, folder), idle)


def test_what_cannot_work_is_refused(ranks, tmp_path):
    on(ranks, _refusals, tmp_path)


def _logging_auto(folder):
    _fit(_trainer(dt.auto, folder, logger=True, log_every_n_steps=6))


def test_tensorboard_shows_what_auto_chose(ranks, tmp_path):
    on(ranks, _logging_auto, tmp_path, n=2)
    sizes = support.curves_in(tmp_path)["auto/bytes_per_step"]
    assert sizes[11] > 0
    assert set(sizes) <= {5, 11}  # Lightning counts from 0.
