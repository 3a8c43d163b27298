"""The energy score of costs and decisions, as the loss of a sampler with inputs."""

import torch
from torch import Tensor

from torch_dfot.gradients.dual import Reduction, with_gradient
from torch_dfot.gradients.energy import decision_gradient
from torch_dfot.gradients.lifting import clipped_for
from torch_dfot.losses.base import OracleLoss
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decide
from torch_dfot.problem.logs import CostsOrLog, Decisions, check_paired_log, decisions_in, refuse_realism_from_log
from torch_dfot.problem.scenarios import checked_scenarios, cost_scores, energy_scores
from torch_dfot.runtime.checks import ArrayLike, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.markers import markers_in, without_markers
from torch_dfot.runtime.replay import Replay


class DFEnergyLoss(OracleLoss):
    """The energy score of a sampler's cost vectors and of their decisions, as a training loss.

    It trains a sampler that takes inputs, such as a probabilistic forecast. For each case, the sampler draws m
    scenarios `x₁, …, xₘ`, and these are scored against the one outcome y that followed. With `w*(x)` for the oracle's
    best decision for the cost vector x, a case's loss is

        realism·ES(x, y) + (1 − realism)·ES(w*(x), w*(y))

        ES(u, v) = Σᵢ ‖uᵢ − v‖ / m  −  Σᵢ Σⱼ ‖uᵢ − uⱼ‖ / (2·m·(m − 1))

    ES is the unbiased estimate of the energy score `E‖u − v‖ − ½·E‖u − u′‖`. That score is proper, so the value falls
    in training, and its mean is least for the true distribution of the outcome given the inputs. The first part is in
    the units of the costs, and the second in those of the decisions. `stats.scenario_scores` reports them separately.

    The gradient of the costs' part is exact. That of the decisions' part is zero almost everywhere, so the scenarios
    get a surrogate. Neither gradient has units, so one `realism` suits costs of any size. The oracle is called on the
    scenarios and the outcomes only.

    A cost of 1e20 or more in size marks a forbidden choice, and is not learnt. Where an outcome has such a marker, that
    item is left out of the case's costs' part. A scenario's marker counts as another scenario's cost for the item.

    Each argument is also an attribute. An assignment such as `loss.realism = 0.2` is checked as it is in the
    constructor, and holds from the next call.

    Args:
        oracle: the decision problem, which gives `w*`.
        realism: the weight of the costs' part, from 0 to 1. At 0 only the decisions count. At 1 the loss is the plain
            energy score, and never calls the oracle.
        reduction: how the losses of the B cases are combined: "mean", "sum" or "none".
        solve_share: the share of the scenarios that a training step passes to the oracle, from 0 to 1. Lower it for a
            slow oracle. The other scenarios get the best of the decisions found so far, and each outcome is solved once
            and remembered. Below 1, the value of a training step is approximate. It is exact after `eval()`, under
            `no_grad`, and for scenarios that need no gradient.

    Raises:
        ValueError: if `oracle` is not an `Oracle`, `realism` or `solve_share` is outside [0, 1], or `reduction` is
            unknown.

    Examples:
        One case has two equal scenarios. Their costs are 5 away from the outcome's, and their decision is √2 away.

        >>> import torch
        >>> from torch_dfot import DFEnergyLoss, oracles
        >>> scenarios = torch.tensor([[[0.0, 4.0], [0.0, 4.0]]], requires_grad=True)
        >>> loss = DFEnergyLoss(oracles.TopK(1))(scenarios, [[3.0, 0.0]])
        >>> round(loss.item(), 3)  # Half of 5, plus half of √2.
        3.207
        >>> loss.backward()

    References:
        - Gneiting and Raftery (2007). Strictly Proper Scoring Rules, Prediction, and Estimation. Journal of the
            American Statistical Association 102(477).

    See Also:
        - `stats.scenario_scores`: scores the trained sampler, with the two parts apart.
        - `DFLoss`: trains a sampler that takes no inputs, or trains on unpaired data.
        - `SPOPlusLoss`: trains a forecast of one cost vector for each case.
    """

    def __init__(
        self, oracle: Oracle, realism: float = 0.5, reduction: Reduction = "mean", *, solve_share: float = 1.0
    ) -> None:
        super().__init__(oracle, reduction, solve_share)
        self.realism = realism

    @entry_point
    def forward(self, scenarios: ArrayLike, outcomes: CostsOrLog) -> Tensor:
        """Return the loss of each case's scenarios against its outcome.

        Args:
            scenarios: the sampler's cost vectors, (B, m, d), with m ≥ 2 independent draws for each of B cases.
            outcomes: the cost vector that followed in each case, (B, d). With `realism=0` it may be a log of the best
                `Decisions` for those cost vectors, which gives the same value.

        Returns:
            A scalar, or one loss for each case, (B,), with `reduction="none"`.

        Raises:
            ValueError: if an input is not finite, or its shape does not suit the oracle or the other input; if a case
                has only one scenario; or if `outcomes` is a log and `realism` is above 0.
        """
        drawn, observed = checked_scenarios(self.oracle, scenarios, outcomes, may_be_log=True)
        from_log = isinstance(outcomes, Decisions)
        if from_log:
            refuse_realism_from_log(self.realism, "outcomes")
        replay = Replay.of(self, drawn) if self._is_approximate(drawn) else Replay()

        values = drawn.new_zeros(len(drawn), dtype=torch.float64)
        if self.realism > 0:
            values = values + self.realism * cost_scores(drawn, observed)
        if self.realism < 1:
            values = values + (1 - self.realism) * self._decision_scores(drawn, observed, from_log, replay)
        return self._reduced(replay.keep_with(values), result_dtype(scenarios, outcomes))

    def _decision_scores(self, scenarios: Tensor, outcomes: Tensor, from_log: bool, replay: Replay) -> Tensor:
        """Return the energy score of each case's decisions, (B,), with the surrogate as its gradient."""
        best = decisions_in(self.oracle, outcomes) if from_log else decide(self._data_oracle(), outcomes)
        oracle = self._model_oracle(scenarios, best, replay)
        scenarios = clipped_for(oracle, scenarios)
        decisions = decide(oracle, scenarios)
        if from_log:
            check_paired_log(oracle, best[:, None], scenarios, decisions, ("outcomes", "scenarios"))

        scores = energy_scores(decisions, best)
        if not (scenarios.requires_grad and torch.is_grad_enabled()):
            return scores

        (ordinary,) = without_markers(scenarios.detach())
        surrogate = decision_gradient(ordinary, decisions, best).masked_fill_(markers_in(scenarios), 0.0)
        return with_gradient(scores, scenarios, surrogate)

    def extra_repr(self) -> str:
        return f"realism={self.realism:g}{self._share_repr()}"
