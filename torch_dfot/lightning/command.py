"""LightningCLI for `DistributionMatcher`."""

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI

from torch_dfot.lightning.matcher import DistributionMatcher


class _KeepLastCurrent(Callback):
    """Lightning rewrites `last.ckpt` only when the monitored score improves. This does so after every epoch."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.save_last is True and callback.last_model_path:
                trainer.save_checkpoint(callback.last_model_path, callback.save_weights_only)


class _Command(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        loaders = {"model", "datamodule", "dataloaders"}
        return {"fit": loaders | {"train_dataloaders", "val_dataloaders"}, "validate": loaders, "test": loaders}

    def after_fit(self) -> None:
        scores = {name: value for name, value in self.trainer.callback_metrics.items() if name.startswith("val")}
        if scores and self.trainer.is_global_zero:
            print("Last validation:", ", ".join(f"{name} {float(value):.4g}" for name, value in scores.items()))


def run() -> None:
    """Run `fit`, `validate` or `test`, as the command line says."""
    _Command(
        DistributionMatcher,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        trainer_defaults={"callbacks": [_KeepLastCurrent()]},
        save_config_kwargs={"overwrite": True},
        parser_kwargs={"prog": "torch-dfot", "exit_on_error": False},
    )
