"""The commands `torch-dfot fit`, `validate` and `test`, which run `DistributionMatcher` through LightningCLI."""

from collections.abc import Iterator
from typing import Any

import yaml
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI

from torch_dfot.lightning.matcher import DistributionMatcher


class _KeepLastCurrent(Callback):
    """A callback that rewrites `last.ckpt` after every epoch, where Lightning does so only if the score improves."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.save_last is True and callback.last_model_path:
                trainer.save_checkpoint(callback.last_model_path, callback.save_weights_only)


class _Command(LightningCLI):
    """LightningCLI without `predict`, and with a summary at the end of `fit`."""

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Return each subcommand, with the arguments of its `Trainer` method that the command line leaves out."""
        left_out = {"model", "datamodule", "dataloaders"}
        return {"fit": left_out | {"train_dataloaders", "val_dataloaders"}, "validate": left_out, "test": left_out}

    def before_instantiate_classes(self) -> None:
        """Give `realism=0` to each loss of a config that was saved before that setting existed, as it trained so."""
        config = self.config[self.subcommand] if self.subcommand else self.config
        for path in config.get("config") or ():
            text = path.get_content() if path else ""
            # Lightning starts a config that it saves with its own version, and lists every argument.
            if text.startswith("# lightning.pytorch=="):
                for key in _losses_without_realism(yaml.safe_load(text)):
                    if config.get(key, 0.0) is None:
                        config[key] = 0.0

    def after_fit(self) -> None:
        """Print the scores of the last validation."""
        scores = {name: value for name, value in self.trainer.callback_metrics.items() if name.startswith("val")}
        if scores and self.trainer.is_global_zero:
            summary = ", ".join(f"{name} {float(value):.4g}" for name, value in scores.items())
            print(f"Last validation: {summary}")


def _losses_without_realism(section: Any, prefix: str = "") -> Iterator[str]:
    """Yield the dotted key that `realism` would have, for each transport loss in a config that does not list it."""
    if isinstance(section, dict):
        if str(section.get("class_path")).endswith("DFLoss") and "realism" not in section.get("init_args", ()):
            yield f"{prefix}init_args.realism"
        for name, part in section.items():
            yield from _losses_without_realism(part, f"{prefix}{name}.")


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
