"""A LightningModule that trains a model to match a distribution of cost vectors."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_dfot.lightning.batches import parts_named, parts_of
from torch_dfot.lightning.generation import Scenarios
from torch_dfot.lightning.networks import description_of
from torch_dfot.lightning.record import Record, in_order_of
from torch_dfot.losses import DFEnergyLoss
from torch_dfot.losses.transport import TransportLoss
from torch_dfot.models import MLP, Rescaled, needs_data
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.runtime.checks import as_count, as_number, as_real
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.frames import Names, completion_note
from torch_dfot.runtime.markers import in_unit
from torch_dfot.runtime.randomness import derived_seed, seeded
from torch_dfot.semidiscrete.loss import SemiDiscreteDFLoss
from torch_dfot.tables.reading import Paths
from torch_dfot.tables.table import Table

from .data import RandomBatches, TaskDataModule
from .framework import Callback, LightningModule
from .sizing import SizeNetwork, size_network

SETTINGS = ("noise_dim", "weight", "lr", "decay_steps", "seed", "scenarios")
# A checkpoint holds the attributes in `_KEPT`, and a description of the network, under this key.
CHECKPOINT_KEY = "torch_dfot"
_KEPT = ("record", "unit", "takes_inputs", "nonnegative")
# By default, a case gets this many scenarios for `DFEnergyLoss`. Four would train about as well, but more make the
# logged regret less noisy.
_DEFAULT_SCENARIOS = 8
_DEFAULT_NOISE_DIM = 32


class DistributionMatcher(LightningModule):
    """A LightningModule that trains a sampler or a predictor of cost vectors with Adam.

    It minimises `weight·loss + paired_loss`. `loss` compares all of the model's cost vectors in a batch with all of the
    data's. `paired_loss` sees only the pairs: the rows whose inputs and costs belong together. The two terms are logged
    as `train_distance` and `train_paired`, and the total as `train_loss`. The validation and test steps return what
    `DFEvaluation` needs.

    A batch takes one of three forms:

    - `costs`, of shape (B, d), to train a sampler.
    - `(inputs, costs)`, to train a predictor.
    - A dict with any of the keys `inputs`, `costs`, `unpaired_inputs` and `unpaired_costs`. For a loss that learns from
      a log of past decisions, it may have the key `decisions` in place of `costs`.

    With `DFEnergyLoss` and `noise_dim`, it trains a sampler that takes inputs, and gives several scenarios for each
    case (each row of inputs). The model gets each case's inputs several times, with fresh noise appended. Beside that
    loss, a `DFLoss` as `loss` sees one scenario of each case, and a `paired_loss` sees their mean. Without `noise_dim`,
    the model must itself map inputs to scenarios (B, m, d), or draw its own noise if `scenarios` is set.

    With a `TableDataModule`, the model has an output for each of the table's columns. Those are matched by name to the
    variables of a program, and the costs that its file states for any others complete both sides' cost vectors.

    Each step seeds its own randomness, so with our data modules a resumed run ends exactly as an unbroken one does.
    Loggers get the settings of the module and of its losses as hyperparameters, such as `loss/realism`.

    Args:
        model: the network, which maps inputs (B, k) or Gaussian noise (B, noise_dim) to cost vectors (B, d). A
            `models.MLP` or `models.Rescaled` takes what it lacks from the training data.
        loss: a module that is called as `loss(x, y)` on the model's and the data's cost vectors, such as `DFLoss` or
            `DFEnergyLoss`. It may also be a `SemiDiscreteDFLoss`, which holds its own target, or None.
        paired_loss: a module that is called as `paired_loss(x, y)` on the pairs, such as `SPOPlusLoss` or
            `torch.nn.MSELoss`.
        noise_dim: the length of a sampler's noise vector. Without it, a sampler is called with the number of points to
            draw; but an `MLP` whose inputs are left out gets 32.
        weight: the factor by which `loss` is multiplied.
        lr: Adam's learning rate. It also holds when a run resumes from a checkpoint that had another.
        decay_steps: the number of steps over which the learning rate falls to zero along a cosine. Without it, the rate
            is constant.
        seed: the seed of the noise, and of any other randomness within a step.
        scenarios: the number m of scenarios that are drawn for each case, at least 2. The default is 8 if there is a
            `DFEnergyLoss` and a `noise_dim`.

    Raises:
        ValueError: if `loss` and `paired_loss` are both None, or a number is out of range. A step raises it if its
            batch has none of the forms above, or lacks the pairs that `paired_loss` or `DFEnergyLoss` needs.

    Examples:
        >>> from torch_dfot import DFLoss, oracles
        >>> loss = DFLoss(oracles.GridShortestPath(5, 5))
        >>> module = DistributionMatcher(nn.Linear(2, 40), loss, noise_dim=2)
        >>> module.sample(3).shape
        torch.Size([3, 40])

    See Also:
        - `DFEvaluation`: scores the model after each validation or test epoch.
        - `TableDataModule`: makes batches from a file of costs.
        - `lightning.load`: builds the module again from its checkpoint.
        - `DFLoss`, `DFEnergyLoss`: the losses for a distribution of costs, and for scenarios given inputs.
    """

    scenarios: int | None = None  # This default also serves modules that were pickled before the setting existed.
    record: Record | None = None
    unit: float | None = None  # A cost of 1 is so much in the data, if that is known.
    predates_records = True  # This holds for pickles and checkpoints of 0.3.0 and earlier.
    takes_inputs: bool | None = None  # The first batch shows this.
    nonnegative = False  # This says whether the losses see the model's costs clipped at zero.
    model_config: dict[str, Any] | None = None  # The command sets this to the model's entry in its config.

    def __init__(
        self,
        model: nn.Module,
        loss: nn.Module | None,
        paired_loss: nn.Module | None = None,
        *,
        noise_dim: int | None = None,
        weight: float = 1.0,
        lr: float = 1e-2,
        decay_steps: int | None = None,
        seed: int = 0,
        scenarios: int | None = None,
    ) -> None:
        super().__init__()
        if loss is None and paired_loss is None:
            raise ValueError("loss and paired_loss cannot both be None")

        # The modules are left out of the hyperparameters, so that checkpoints load with weights_only=True.
        self.save_hyperparameters(ignore=["model", "loss", "paired_loss"], logger=False)
        network = model.model if isinstance(model, Rescaled) else model
        if isinstance(network, MLP) and not network.layers:
            if noise_dim is None and network.stated_sizes[0] is None:
                noise_dim = _DEFAULT_NOISE_DIM
            if network is model and network.stated_sizes[-1] is None and not network.residual:
                model = Rescaled(network)

        self.model = model
        self.loss = loss
        self.paired_loss = paired_loss
        self.noise_dim = None if noise_dim is None else as_count(noise_dim, "noise_dim")
        self.decay_steps = None if decay_steps is None else as_count(decay_steps, "decay_steps")
        self.weight = as_number(weight, "weight")
        self.lr = as_number(lr, "lr")
        self.seed = as_count(seed, "seed", 0)
        if scenarios is not None:
            self.scenarios = as_count(scenarios, "scenarios", 2)
        elif noise_dim is not None and self.gives_scenarios():
            self.scenarios = _DEFAULT_SCENARIOS
        self.unit = 1.0
        self.predates_records = False
        # The checked values are Python's own numbers, whereas a checkpoint with NumPy's would not load.
        self.hparams.update({name: getattr(self, name) for name in SETTINGS})

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the model's cost vectors for a batch of inputs.

        Args:
            inputs: the features of B cases, (B, k).

        Returns:
            One prediction for each case, (B, d); or m scenarios for each, (B, m, d), if the model draws scenarios.
        """
        if self.scenarios is None:
            return self.model(inputs)
        return self.sample(self.scenarios, inputs)

    def sample(self, count: int, inputs: Tensor | None = None) -> Tensor:
        """Draw cost vectors from a sampler, as a differentiable tensor in the unit that it is trained in.

        Args:
            count: the number of cost vectors to draw; with `inputs`, the number for each case.
            inputs: the features of B cases, (B, k), if the sampler takes any.

        Returns:
            Cost vectors of shape (count, d), or (B, count, d) with `inputs`.
        """
        if inputs is None:
            if self.noise_dim is None:
                return self.model(count)
            return self.model(self._noise(count))

        repeated = inputs.repeat_interleave(count, 0)
        if self.noise_dim is not None:
            if repeated.ndim == 1:  # Each case has a single feature.
                repeated = repeated[:, None]
            noise = self._noise(*repeated.shape[:-1])
            repeated = torch.cat([repeated, noise], -1)
        return self.model(repeated).unflatten(0, (len(inputs), count))

    def generate(
        self,
        count: int,
        data: Paths | None = None,
        *,
        seed: int | None = None,
        read: dict[str, Any] | None = None,
        progress: bool = True,
    ) -> Table:
        """Draw scenarios with the columns and in the unit of the table that the model was fitted to.

        They are drawn a few thousand at a time, so little memory is needed beside the result.

        Args:
            count: the number of scenarios; for a model with inputs, the number for each row. A model that predicts a
                single cost vector takes only 1.
            data: for a model with inputs, a file like the one that it was fitted to. Scenarios are drawn for each row
                whose costs are still blank. If lags are its only inputs, the step after the file's end is such a row.
            seed: the seed of the draws. Without it, they follow torch's global generator.
            read: keywords for `tables.read_table`, if `data` needs others than the model's table did.
            progress: whether to show a progress bar, if drawing takes longer than two seconds.

        Returns:
            A table of `count` rows. With inputs it has so many for each blank row, labelled by its date.

        Raises:
            ValueError: if `data` is missing or not needed, does not fit the model's table, or lacks the inputs of the
                next blank row; or if the model's unit is not known, as that of a checkpoint from 0.3.0 is not.
            TooLargeError: if the scenarios do not fit in memory. `torch-dfot sample` writes any number to a file.
        """
        return Scenarios(self, count, data, seed, read, progress).table()

    def in_data_unit(self, costs: Tensor) -> Tensor:
        """Return the model's outputs as the data would state them."""
        costs = in_unit(as_real(costs, "the model's output"), 1 / (self.unit or 1))
        return costs.clip(min=0) if self.nonnegative else costs

    def take_from(self, data: TaskDataModule) -> None:
        self.unit = data.unit
        self.takes_inputs = len(data.test) > 1
        self.record = getattr(data, "record", None) or self.record

    def setup(self, stage: str) -> None:
        """Check the table's columns against the oracle, and give the network what it lacks."""
        if (oracle := self._oracle_of(self.loss)) is not None:
            self.nonnegative = oracle.nonnegative
            if self.record and (columns := self.record["columns"]):
                _, variables = self._arranged(torch.zeros(len(columns)), self.loss)
                if variables and len(variables) > len(columns):
                    warn(completion_note("the table", columns, variables))
        size_network(self)

    def configure_callbacks(self) -> list[Callback]:
        # Lightning sets the module up after its callbacks, of which weight averaging copies the network.
        if needs_data(self.model):
            self.trainer.callbacks.insert(0, SizeNetwork())  # type: ignore[attr-defined]
        return []

    def on_fit_start(self) -> None:
        """Log the settings of the module and of its losses, by which the runs of a sweep differ."""
        self.unit = self.unit or 1.0  # From here on it is the data's, and our data modules will say which that is.
        settings = {name: value for name, value in self.hparams.items() if not name.startswith("_")}
        for role, loss in (("loss", self.loss), ("paired_loss", self.paired_loss)):
            if loss is not None:
                settings[role] = type(loss).__name__
                for name in inspect.signature(type(loss)).parameters.keys() & dir(loss):
                    value = getattr(loss, name)
                    settings[f"{role}/{name}"] = value if isinstance(value, int | float) else str(value)
        for logger in self.loggers if self.trainer.enable_autolog_hparams else ():
            logger.log_hyperparams(settings)

    def on_train_start(self) -> None:
        loader = self.trainer.train_dataloader
        if isinstance(loader, RandomBatches):  # It may have been given to the trainer without its data module.
            self.take_from(loader.data)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = {name: getattr(self, name) for name in _KEPT}
        # A subclass may use its network in another way, so `load` must not build this class in its place.
        is_plain = type(self) is DistributionMatcher
        kept["network"] = (description_of(self.model) or self.model_config) if is_plain else None
        checkpoint[CHECKPOINT_KEY] = kept

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.predates_records = CHECKPOINT_KEY not in checkpoint
        kept = checkpoint.get(CHECKPOINT_KEY, {"record": None, "unit": None})
        for name in kept.keys() & _KEPT:
            setattr(self, name, kept[name])
        self.model_config = self.model_config or kept.get("network")

        # The optimiser's state holds the old rate, which would silently replace this module's.
        before = checkpoint.get("hyper_parameters", {})
        if any(before.get(name, getattr(self, name)) != getattr(self, name) for name in ("lr", "decay_steps")):
            for optimizer in checkpoint.get("optimizer_states", ()):
                for group in optimizer["param_groups"]:
                    group["initial_lr"] = self.lr
                    group["lr"] = self.lr * self._learning_rate_factor(checkpoint["global_step"])
            for schedule in checkpoint.get("lr_schedulers", ()):
                schedule["base_lrs"] = [self.lr] * len(schedule["base_lrs"])

    def load_state_dict(self, *arguments: Any, **options: Any) -> Any:
        # Bare weights do not say what they mean. They also come back from training in spawned processes.
        if self.takes_inputs is None:
            self.unit = None
        return super().load_state_dict(*arguments, **options)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self.loss is None and self.paired_loss is None:
            raise ValueError("this module was loaded without its loss; to train it, pass loss to load")
        # The last key is 0 here and 1 in validation, so that the two never share their noise.
        step_seed = derived_seed(self.seed, self.global_rank, self.global_step, batch_idx, 0)
        terms: dict[str, Any] = {}
        with seeded(step_seed, self.device):
            x, y, pair_count = self._cost_vectors(batch)
            if self.loss is not None:
                terms["train_distance"] = self._term(self.loss, x, y, paired=False)
            if self.paired_loss is not None:
                if pair_count == 0:
                    raise ValueError("paired_loss needs batches with inputs and costs, got one without pairs")
                paired_y = y if pair_count == len(y) else y[:pair_count]
                terms["train_paired"] = self._term(self.paired_loss, x[:pair_count], paired_y, paired=True)

        total = self.weight * terms.get("train_distance", 0.0) + terms.get("train_paired", 0.0)
        self.log_dict(terms, batch_size=len(x))
        self.log("train_loss", total, prog_bar=True, batch_size=len(x))
        return total

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """Return, for `DFEvaluation`, the model's and the data's cost vectors and whether all their rows are pairs."""
        step_seed = derived_seed(self.seed, self.global_rank, dataloader_idx, batch_idx, 1)
        with seeded(step_seed, self.device):
            x, y, pair_count = self._cost_vectors(batch)
        x, _ = self._arranged(x, self.loss)
        y, columns = self._arranged(y, self.loss)
        named = {"columns": columns, "unit": self.unit} if columns else {}
        return {"x": x, "y": y, "paired": pair_count == len(x) == len(y)} | named

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        return self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the model's cost vectors for each row of a batch, in the data's unit. A batch may be inputs alone."""
        parts = parts_of(batch)
        is_sampler = self.noise_dim is not None and self.scenarios is None
        takes_inputs = not is_sampler if self.takes_inputs is None else self.takes_inputs
        if takes_inputs and parts.keys() == {"costs"}:
            parts = {"inputs": parts["costs"]}
        step_seed = derived_seed(self.seed, self.global_rank, dataloader_idx, batch_idx, 2)
        with seeded(step_seed, self.device):
            return self.in_data_unit(self._outputs(parts))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._learning_rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _learning_rate_factor(self, step: int) -> float:
        if self.decay_steps is None:
            return 1.0
        progress = min(step / self.decay_steps, 1)
        return (1 + math.cos(math.pi * progress)) / 2

    def gives_scenarios(self) -> bool:
        """Return whether the model's outputs are scenarios (B, m, d), and not one cost vector for each case."""
        has_energy_loss = isinstance(self.loss, DFEnergyLoss) or isinstance(self.paired_loss, DFEnergyLoss)
        return self.scenarios is not None or has_energy_loss

    def _noise(self, *shape: int) -> Tensor:
        return torch.randn(*shape, self.noise_dim or 0, device=self.device).to(self.dtype)

    def _term(self, loss: nn.Module, x: Tensor, y: CostsOrLog, paired: bool) -> Tensor:
        """Call a loss on the model's and the data's cost vectors, in the order and the form that it needs."""
        x, _ = self._arranged(x, loss)
        y, _ = self._arranged(y, loss)
        if self.gives_scenarios() and not isinstance(loss, DFEnergyLoss):
            if paired:
                x = x.mean(1)
            elif isinstance(loss, TransportLoss):
                x = x[:, 0]  # This loss needs independent draws, but a case's scenarios share their inputs.
        if isinstance(loss, SemiDiscreteDFLoss) and not paired:  # It draws from a target of its own.
            return loss(x)
        return loss(x, y)

    def _cost_vectors(self, batch: Any) -> tuple[Tensor, Any, int]:
        """Run the model on a batch. Return its cost vectors, the data's, and how many of the first rows are pairs."""
        parts = parts_of(batch)
        if isinstance(self.loss, DFEnergyLoss) and parts.keys() != {"inputs", "costs"}:
            raise ValueError(
                f"DFEnergyLoss needs batches of (inputs, costs), got {', '.join(parts)}. Give TableDataModule inputs "
                "or lags; or for a sampler without inputs, use DFLoss"
            )

        # On both sides, the pairs come first.
        x = self._outputs(parts)
        costs = parts_named(parts, "costs")
        has_pairs = "inputs" in parts and "costs" in parts
        pair_count = len(parts["costs"]) if has_pairs else 0
        if len(costs) == 1:  # A single part may be a log of decisions, which `torch.cat` would refuse.
            return x, costs[0], pair_count
        return x, torch.cat(costs) if costs else x[:0], pair_count

    def _outputs(self, parts: Mapping[str, Any]) -> Tensor:
        """Run the model on a batch's inputs. Without any, draw as many cost vectors as the batch has."""
        inputs = parts_named(parts, "inputs")
        self.takes_inputs = bool(inputs)
        if inputs:
            return self(torch.cat(inputs))
        return self.sample(sum(map(len, parts_named(parts, "costs"))))

    def _oracle_of(self, loss: nn.Module | None) -> Oracle | None:
        """Return a loss's oracle, or else that of the other loss, or None."""
        oracles = (getattr(own, "oracle", None) for own in (loss, self.loss, self.paired_loss))
        return next((oracle for oracle in oracles if isinstance(oracle, Oracle)), None)

    def _arranged(self, costs: Any, loss: nn.Module | None) -> tuple[Any, Names | None]:
        """Return costs that have the table's columns in the order of a loss's oracle, with their names."""
        if self.record is None:
            return costs, None
        return in_order_of(self._oracle_of(loss), costs, self.record["columns"], self.unit or 1)
