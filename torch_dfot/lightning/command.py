"""The commands `torch-dfot fit`, `validate` and `test`, which run `DistributionMatcher` through LightningCLI."""

import itertools
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback

from torch_dfot.lightning.evaluation import DFEvaluation
from torch_dfot.lightning.loading import read_checkpoint
from torch_dfot.lightning.matcher import SETTINGS, DistributionMatcher
from torch_dfot.lightning.networks import description_of, foreign_class
from torch_dfot.lightning.table_data import TableDataModule

# The best checkpoint is chosen by the first of these scores that is logged.
_SCORES = ("scenario_decisions", "regret", "mmd_total", "mmd")


class _SaveConfig(SaveConfigCallback):
    """A callback that saves the config under a name that no file has yet."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.config_filename = _free_name(str(trainer.log_dir), "config", ".yaml")
        super().setup(trainer, pl_module, stage)


class _KeepBest(ModelCheckpoint):
    """A callback that keeps `best.ckpt`, by whichever score of a `DFEvaluation` suits the model."""

    state_key = "best by DFEvaluation"

    def __init__(self, name: str) -> None:
        super().__init__(filename="best")
        self._name = name
        self._has_validated = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Without realism the costs are not trained, so their score is only noise.
        unfit = "mmd_total" if getattr(pl_module.loss, "realism", None) == 0 else None
        names = [f"val_{self._name}_{score}{loader}" for score in _SCORES if score != unfit for loader in ("", "_0")]
        if not trainer.sanity_checking:
            self._has_validated = True
            self.monitor = next((name for name in names if name in trainer.callback_metrics), None)
        super().on_validation_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed run ends its first epoch before it validates. Its unscored weights must not take the best's name.
        awaits_score = trainer.ckpt_path and trainer.enable_validation and not self._has_validated
        if self.monitor or not (awaits_score or self.best_k_models):
            super().on_train_epoch_end(trainer, pl_module)


class _KeepLastCurrent(Callback):
    """A callback that rewrites `last.ckpt` after every epoch, where Lightning does so only if the score improves."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.save_last is True and callback.last_model_path:
                trainer.save_checkpoint(callback.last_model_path, callback.save_weights_only)


class _Command(LightningCLI):
    """LightningCLI without `predict`, whose checkpoints stand alone, and with a summary at the end of `fit`."""

    _checkpoint: dict[str, Any] | None = None

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Return each subcommand, with the arguments of its `Trainer` method that the command line leaves out."""
        left_out = {"model", "datamodule", "dataloaders"}
        return {"fit": left_out | {"train_dataloaders", "val_dataloaders"}, "validate": left_out, "test": left_out}

    def _parse_ckpt_path(self) -> None:
        """Take from a checkpoint only the settings that are not stated. Lightning would put its own over those."""
        subcommand = self.config.subcommand
        path = self.config[subcommand].get("ckpt_path")
        if path and Path(path).is_file():
            self._checkpoint = read_checkpoint(path)
            saved = self._checkpoint.get("hyper_parameters", {})
            self._parser(subcommand).set_defaults({f"model.{name}": saved[name] for name in SETTINGS if name in saved})
            self.parse_arguments(self.parser, None)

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

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[Callback]) -> Trainer:
        """Keep the best checkpoint beside the latest, if the config scores the model and has no rule of its own."""
        stated = config.get("callbacks")
        stated = stated if isinstance(stated, list) else [stated]
        names = [callback.name for callback in stated if isinstance(callback, DFEvaluation)]
        has_own = any(isinstance(callback, ModelCheckpoint) for callback in stated)
        if names and not has_own and config.get("enable_checkpointing") is not False and not config.get("barebones"):
            # In this order, the latest checkpoint knows the best score so far.
            callbacks = [*callbacks, _KeepBest(names[0]), ModelCheckpoint()]
        return super()._instantiate_trainer(config, callbacks)

    def after_instantiate_classes(self) -> None:
        """Tell the module how its network is built, and hand it a checkpoint's record before the table is read."""
        config = self._parser(self.subcommand).dump(self.config[self.subcommand], skip_none=False)
        self.model.model_config = yaml.safe_load(config)["model"]["model"]
        if self._checkpoint is not None:
            self.model.on_load_checkpoint(self._checkpoint)
            try:
                self.model.load_state_dict(self._checkpoint["state_dict"])
            except RuntimeError as error:
                raise ValueError(f"the checkpoint is of another model; use the config of its run. {error}") from None

    def after_fit(self) -> None:
        """Print the scores of the last validation, the checkpoint to use, and the command that samples from it."""
        trainer = self.trainer
        keepers = [callback for callback in trainer.checkpoint_callbacks if isinstance(callback, ModelCheckpoint)]
        keeper = max(keepers, key=lambda callback: callback.monitor is not None, default=None)
        path = keeper and (keeper.best_model_path or keeper.last_model_path)
        took_no_step = self._checkpoint is not None and trainer.global_step == self._checkpoint["global_step"]
        if keeper and took_no_step and self.model.predates_records:
            # This only adds what a checkpoint of an earlier release lacks.
            folder = str(keeper.dirpath)
            path = os.path.join(folder, trainer.strategy.broadcast(_free_name(folder, "upgraded", ".ckpt")))
            trainer.save_checkpoint(path, weights_only=False)
        if not trainer.is_global_zero:
            return

        scores = {name: value for name, value in trainer.callback_metrics.items() if name.startswith("val")}
        if scores:
            summary = ", ".join(f"{name} {float(value):.4g}" for name, value in scores.items())
            print(f"Last validation: {summary}")
        if keeper and path:
            path = Path(path).relative_to(Path.cwd()).as_posix() if Path(path).is_relative_to(Path.cwd()) else path
            kind = "Best" if keeper.monitor or isinstance(keeper, _KeepBest) else "Last"
            has_score = keeper.monitor and keeper.best_model_score is not None
            score = f", with {keeper.monitor} {keeper.best_model_score:.4g}" if has_score else ""
            print(f"{kind} checkpoint{score}: {path}")
            self._print_how_to_sample(path)

    def _print_how_to_sample(self, path: str) -> None:
        module = self.model
        table = self.datamodule if isinstance(self.datamodule, TableDataModule) else None
        takes_inputs = module.takes_inputs or (table and (table.inputs or table.lags))
        count = "1" if takes_inputs and not module.gives_scenarios() else "1000"
        words = ["torch-dfot", "sample", path, "-n", count, "--out", "scenarios.csv"]
        if takes_inputs:
            if table is None:
                return
            words += ["--data", table.file]
        if foreign_class(description_of(module.model) or module.model_config):
            words.append("--trust-code")
        print(f"To draw from it: {shlex.join(words)}")


def _free_name(folder: str, stem: str, ending: str) -> str:
    """Return a name that no file in a folder has, numbered as Lightning numbers checkpoints."""
    names = (f"{stem}-v{version}{ending}" if version else stem + ending for version in itertools.count())
    return next(name for name in names if not get_filesystem(folder).lexists(os.path.join(folder, name)))


def _losses_without_realism(section: Any, prefix: str = "") -> Iterator[str]:
    """Yield the dotted key that `realism` would have, for each transport loss in a config that does not list it."""
    if isinstance(section, dict):
        if str(section.get("class_path")).endswith("DFLoss") and "realism" not in section.get("init_args", ()):
            yield f"{prefix}init_args.realism"
        for name, part in section.items():
            yield from _losses_without_realism(part, f"{prefix}{name}.")


def run() -> None:
    _Command(
        DistributionMatcher,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        trainer_defaults={"callbacks": [_KeepLastCurrent()]},
        save_config_callback=_SaveConfig,
        parser_kwargs={"prog": "torch-dfot", "exit_on_error": False},
    )
