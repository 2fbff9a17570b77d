"""Modules and callbacks that know nothing of decentorch. Only the ranks import Lightning."""

import lightning
import torch
import torch.nn.functional as F

from tests.integrations import support


class Regression(lightning.LightningModule):
    def __init__(self, inner="Adam", stateful=False):
        super().__init__()
        self.save_hyperparameters()
        self.layers = support.network(stateful)
        self.own, self.validated, self.norms = {}, {}, []

    def configure_optimizers(self):
        settings = {"lr": 0.01} if self.hparams.inner == "Adam" else {"lr": 0.05, "momentum": 0.9}
        optimizer = getattr(torch.optim, self.hparams.inner)(self.parameters(), **settings)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def forward(self, batch):
        return self.layers(batch[0]).float()

    def training_step(self, batch):
        return F.mse_loss(self(batch), batch[1])

    def on_before_optimizer_step(self, optimizer):
        self.norms.append(float(self.layers[1].weight.grad.norm()))

    def on_train_batch_end(self, *_):
        self.own.setdefault(self.global_step, support.weights(self))

    def validation_step(self, batch):
        self.validated[self.global_step] = support.weights(self)
        self.log("loss", F.mse_loss(self(batch), batch[1]))  # It differs from rank to rank.
        self.log("step", float(self.global_step))

    test_step = validation_step


class TwoOptimizers(Regression):
    """As for a GAN: they take turns, and each toggles the other's parameters off."""

    def __init__(self, inner="Adam", stateful=False):
        super().__init__(inner, stateful)
        self.automatic_optimization = False

    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters(), 0.01) for part in self._parts()]

    def training_step(self, batch):
        for optimizer in self.optimizers():
            self.toggle_optimizer(optimizer)
            optimizer.zero_grad()
            self.manual_backward(super().training_step(batch))
            self.clip_gradients(optimizer, 0.5, "norm")
            optimizer.step()
            self.untoggle_optimizer(optimizer)

    def on_before_optimizer_step(self, optimizer):
        pass

    def _parts(self):
        return self.layers[:-1], self.layers[-1]


class SwapWeights(lightning.Callback):
    """As EMA callbacks do, it validates other weights and then puts the trained ones back."""

    def on_validation_start(self, trainer, module):
        self.kept = support.weights(module)
        module.load_state_dict({name: 2 * value for name, value in self.kept.items()})

    def on_validation_end(self, trainer, module):
        module.load_state_dict(self.kept)


class ChangeWeights(lightning.Callback):
    def on_validation_epoch_end(self, trainer, module):
        module.layers[1].weight.data.mul_(2)


class SaveInValidation(lightning.Callback):
    def on_validation_epoch_end(self, trainer, module):
        before = support.weights(module)
        trainer.save_checkpoint(f"{trainer.default_root_dir}/validating{trainer.global_step}.ckpt")
        assert support.distance(before, support.weights(module)) == 0


class FailInValidation(lightning.Callback):
    def on_validation_epoch_end(self, trainer, module):
        raise ArithmeticError


class TestEachEpoch(lightning.Callback):
    """`trainer.test` would end the fit, so it runs the loop alone."""

    def __init__(self, loader):
        self.loader = loader

    def on_train_epoch_end(self, trainer, module):
        module.test_dataloader = lambda: self.loader
        trainer.test_loop._data_source.instance, trainer.test_loop.verbose = module, False
        trainer.testing = True
        trainer.test_loop.run()
        trainer.training = True
