"""A callback that scores any LightningModule by its decisions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_dfot import plot
from torch_dfot.couplings.coupling import Coupling
from torch_dfot.distance import coupling_of
from torch_dfot.lightning.epoch import Epoch
from torch_dfot.lightning.record import in_order_of
from torch_dfot.lightning.sampler_scores import sampler_scores
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.problem.inputs import check_same_problem
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.problem.matched import matched_values
from torch_dfot.problem.on_device import solve_on_device
from torch_dfot.problem.sides import Side, checked_sides, host_measures
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.regret import normalized_regret_between
from torch_dfot.runtime.checks import as_flag, check_choice, import_extra
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.markers import without_markers
from torch_dfot.runtime.shards import ALONE, shards_of
from torch_dfot.runtime.stored import Stored
from torch_dfot.solvers.settings import MODES, HasSettings, Mode, Settings
from torch_dfot.stats.scenarios import mean_scenario_scores

from .framework import Callback, CombinedLoader, LightningModule, TensorBoardLogger, Trainer
from .table_data import TableDataModule

# GeomLoss holds several n×m tables, so it gets a subsample of this size, which keeps each to tens of MB.
_GEOMLOSS_POINTS = 2000
# An earlier release's pickle has the class under this name, if the callback was saved in the middle of an epoch.
_Epoch = Epoch


class DFEvaluation(Stored, Callback, HasSettings):
    """A callback that logs decision-focused distances and a sampler's scores over each validation and test epoch.

    A distance between distributions is not a mean over batches. So the callback collects the model's cost vectors x and
    the data's y over the whole epoch and all ranks, and scores them at its end. It finds them by the first of these
    rules that applies:

    1. It calls `extract`, if that is given.
    2. It takes them from a step that returns `{"x": predictions, "y": costs}`.
    3. It takes a batch `(inputs, costs)`, and calls the module on the inputs.

    Cost vectors may come in any shape (..., d). Those of a `TableDataModule` are matched by name to the oracle's
    variables. A distributed sampler repeats an item of the data set to give every rank equally many. That repeat is
    dropped, however many cost vectors it holds.

    It logs the names below. A test has `test_` in place of `val_`, and several dataloaders add `_0`, `_1` and so on.

    - `val_df_optimistic`, `val_df_independent` and `val_df_robust`: the distances. Each is the mean regret of deciding
      for x and facing y, under the best, the independent or the worst coupling of the two samples.
    - `val_df_mmd`, `val_df_cost_mmd` and `val_df_objective_error`: `stats.decision_mmd`, `stats.cost_mmd` on at most
      4,096 random rows of each side, and `stats.objective_error`. MMD stands for maximum mean discrepancy.
    - `val_df_mmd_total`: the score by which to choose a sampler. It is the cost MMD, plus the decision MMD divided by
      the mean distance between the data's decisions, so neither part has units. Where either side has costs far out in
      a tail, such as rare spikes, it adds the squared error in their part of the mean, relative to the data's width.
      The MMD hardly sees that error.
    - `val_df_regret`: the normalised regret, if the rows are pairs.
    - `val_df_scenario_decisions`, `val_df_scenario_costs` and `val_df_scenario_regret`: `stats.scenario_scores`, if x
      holds scenarios (B, m, d) for outcomes y (B, d). The other scores then pool the scenarios of all cases.
    - `val_df_geomloss`: GeomLoss's Sinkhorn divergence, if `geomloss` is set.

    If y is a log of past `Decisions`, it logs only what needs no observed costs: `val_df_mmd` and
    `val_df_scenario_decisions`. The progress bar shows the regret, the scenarios' decisions, or else the decision MMD.

    Each argument is also an attribute, as are the solver's settings `tol`, `max_iter` and `strict`. A value that is
    assigned to one is checked at once, and applies from the next epoch's scores.

    Args:
        oracle: the decision problem, which maps cost vectors to optimal decisions.
        modes: the distances to log, as a list of any of "optimistic", "independent" and "robust".
        eps: the strength of the distances' entropic regularisation, which penalises a coupling's KL divergence from the
            independent one. The distances include that term. With 0, the problems are solved exactly.
        paired: whether row i of x predicts row i of y. A step may also return `"paired": False` to deny this.
        extract: a function that maps `(module, batch, step output)` to `(x, y)`, for when no other rule fits.
        name: the text that replaces `df` in the logged names, to tell two callbacks apart.
        mmd: whether to log the MMDs and the objective error, in any epoch with at least two points on each side. The
            decision MMD's time grows with the square of the number of distinct decisions. A score is left out if the
            data give it nothing to divide by, as when all rows are the same or all objectives are 0.
        geomloss: whether to log GeomLoss's default Sinkhorn divergence too, on at most 2,000 points of each side.
        figure: whether to log `val_df_flow`, a picture of the optimistic coupling from `plot.decision_flow`. It goes to
            TensorBoard, or else to a PNG file in the log folder. This needs the `plot` extra.

    Raises:
        ValueError: if an argument is invalid. During a run, it is raised if two of these callbacks have the same
            `name`, if no rule finds the cost vectors, if they are not finite or do not fit the oracle, or if y is a log
            and `mmd=False` leaves nothing to score.
        ImportError: if `figure` is set and matplotlib is not installed.

    Examples:
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> from torch_dfot import oracles
        >>> evaluation = DFEvaluation(oracles.GridShortestPath(5, 5))
        >>> callbacks = [evaluation, EarlyStopping("val_df_mmd_total")]

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 2.

    See Also:
        - `DistributionMatcher`: a module whose steps return what this callback needs.
        - `DFDistanceMetric`, `DecisionMMDMetric`: single scores, for a module that logs its own.
    """

    mmd = True  # This default serves callbacks that were pickled before the setting existed.

    def __init__(
        self,
        oracle: Oracle,
        modes: Sequence[Mode] = MODES,
        eps: float = 0.0,
        *,
        paired: bool = True,
        extract: Callable[[LightningModule, Any, Any], tuple[Tensor, CostsOrLog]] | None = None,
        name: str = "df",
        mmd: bool = True,
        geomloss: bool = False,
        figure: bool = False,
    ) -> None:
        self.oracle = oracle
        self.modes = modes
        self.settings = Settings(eps=eps)
        self.paired = paired
        self.extract = extract
        self.name = name
        self.mmd = mmd
        self.geomloss = geomloss
        self.figure = figure
        self._epochs: list[Epoch] = []

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "oracle":
            check_oracle(value)
        elif name == "modes":
            if isinstance(value, str):
                raise ValueError(f"modes must be a list, such as [{value!r}], got {value!r}")
            value = tuple(value)
            for mode in value:
                check_choice(mode, "each of modes", MODES)
        elif name == "mode":
            raise ValueError(f"DFEvaluation logs a list of distances, so assign modes = [{value!r}] in place of mode")
        elif name in ("paired", "mmd", "geomloss", "figure"):
            value = as_flag(value, name)
        if name == "figure" and value:
            import_extra("matplotlib", "plot")
        super().__setattr__(name, value)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self.name)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        names = [callback.name for callback in callbacks if isinstance(callback, DFEvaluation)]
        if names.count(self.name) > 1:
            raise ValueError(f"two DFEvaluation callbacks have the name {self.name!r}; give each its own")

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        if not isinstance(loaders, CombinedLoader):  # This lists any collection in the order of Lightning's numbers.
            loaders = CombinedLoader(loaders, "sequential")
        # This moves the user's oracle too, whose tensors would be of no use in training if made in inference mode.
        with torch.inference_mode(False):
            self._epochs = [Epoch(self.oracle, loader).to(pl_module.device) for loader in loaders.flattened]

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self.extract is not None:
            x, y = self.extract(pl_module, batch, outputs)
        elif isinstance(outputs, Mapping) and {"x", "y"} <= outputs.keys():
            x = outputs["x"]
            y = outputs["y"]
        elif isinstance(batch, Sequence) and len(batch) >= 2:
            with trainer.precision_plugin.forward_context():
                x = pl_module(batch[0])
                y = batch[1]
        else:
            raise ValueError(
                'DFEvaluation found no cost vectors: return {"x": predictions, "y": costs} from the step, '
                "use batches of (inputs, costs), or pass extract"
            )

        stated = outputs if isinstance(outputs, Mapping) else {}
        paired = self.paired and bool(stated.get("paired", True))
        # A table's names hold for the costs of its batches, and a `DistributionMatcher` says how it has arranged them.
        data = getattr(trainer, "datamodule", None)
        columns = stated.get("columns") if y is stated.get("y") else None
        if columns is None and isinstance(data, TableDataModule) and y is batch[-1]:
            columns = data.columns
        if columns:
            unit = data.unit if isinstance(data, TableDataModule) else stated.get("unit", 1.0)
            x, _ = in_order_of(self.oracle, x, columns, unit)
            y, _ = in_order_of(self.oracle, y, columns, unit)
        self._epochs[dataloader_idx].add(x, y, paired, batch_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Collective: gather each dataloader's points from all ranks, score them, and log the scores."""
        epochs = self._epochs
        self._epochs = []
        shards = shards_of("world", pl_module)
        check_same_problem(self.oracle, shards)

        prefix = f"test_{self.name}_" if trainer.testing else f"val_{self.name}_"
        for number, epoch in enumerate(epochs):
            if shards.total(epoch.update_count) == 0:
                continue
            x, y, counts = epoch.gathered(shards)
            unpaired_ranks = shards.total(not epoch.paired)
            model, data = checked_sides(self.oracle, x, y, y_may_be_log=True)
            scores = self._scores(model, data, counts, paired=unpaired_ranks == 0)

            suffix = f"_{number}" if len(epochs) > 1 else ""
            names_by_preference = ["regret", "scenario_decisions", "mmd", *scores]
            in_bar = next((name for name in names_by_preference if name in scores), None)
            for name, score in scores.items():
                # A score is on another device only if the module's device lacks float64.
                value = score.to(x.dtype if score.device == pl_module.device else torch.float32)
                # Every rank has the same value. Reducing by the maximum keeps it exact, where a mean would round it.
                pl_module.log(prefix + name + suffix, value, prog_bar=name == in_bar, sync_dist=True, reduce_fx="max")

            if self.figure and not data.logged and not trainer.sanity_checking:
                folder = Path(trainer.log_dir or trainer.default_root_dir)  # Every rank must ask for `log_dir`.
                if trainer.is_global_zero:
                    names = self.oracle.new_column_order().names
                    source, target = (side.copy(names) for side in host_measures(self.oracle, model, data, ALONE))
                    transport = TransportBatch.between(source, target, self.oracle, Settings())[0]
                    _log_flow(coupling_of(transport, x.dtype), f"{prefix}flow{suffix}", trainer, folder)

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def _scores(self, model: Side, data: Side, counts: Tensor, paired: bool) -> dict[str, Tensor]:
        """Return every score that applies to an epoch, by name.

        The data's row i has `counts[i]` scenarios among the model's rows, or 0 if the model gives no scenarios.
        """
        scores: dict[str, Tensor] = {}
        if counts.all():
            scenario_scores = mean_scenario_scores(model, data, counts, self.oracle)
            scores |= {f"scenario_{name}": score for name, score in scenario_scores.items()}
        if self.mmd and min(len(model.points), len(data.points)) > 1:
            scores |= sampler_scores(model, data, self.oracle)

        # The other scores need observed costs, which a log of decisions lacks.
        if data.logged:
            if not self.mmd and not scores:
                raise ValueError("DFEvaluation scores a log of Decisions by the decision MMD, so it needs mmd=True")
            return scores

        measures = None
        for mode in self.modes:
            settings = replace(self.settings, mode=mode)
            if solved := solve_on_device(model, data, self.oracle, settings):
                scores[mode], _ = solved
            elif (matched := matched_values(model, data, settings, torch.float64)) is not None:
                scores[mode] = matched
            else:
                measures = measures or host_measures(self.oracle, model, data, ALONE)
                distance = TransportBatch.between(measures[0], measures[1], self.oracle, settings).values()[0]
                scores[mode] = data.listed.new_tensor(distance)
        if paired:
            scores["regret"] = normalized_regret_between(model, data, self.oracle)
        if self.geomloss:
            scores["geomloss"] = _sinkhorn_divergence(model.points, data.points)
        return scores


def _sinkhorn_divergence(x: Tensor, y: Tensor) -> Tensor:
    from geomloss import SamplesLoss

    generator = torch.Generator().manual_seed(0)

    def subsample(points: Tensor) -> Tensor:
        order = torch.randperm(len(points), generator=generator, device=CPU)
        return points[order[:_GEOMLOSS_POINTS]]

    x, y = without_markers(subsample(x), subsample(y))

    low, high = torch.cat([x, y]).aminmax(dim=0)
    diameter = (high - low).norm().item()
    if diameter == 0:  # All points are the same, but GeomLoss needs a positive diameter.
        diameter = 1.0
    with torch.no_grad(), x.device:  # GeomLoss turns gradients on; leaving this block restores the caller's mode.
        return SamplesLoss(backend="tensorized", diameter=diameter)(x, y)


def _log_flow(coupling: Coupling, name: str, trainer: Trainer, folder: Path) -> None:
    """Draw a coupling's decision flow, and send it to TensorBoard, or else save it as a PNG file in `folder`."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    plot.decision_flow(coupling, ax=figure.subplots())

    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    for board in boards:
        board.experiment.add_figure(name, figure, trainer.global_step, close=False)
    if not boards:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}_step{trainer.global_step}.png")
