"""The SPO+ loss of a point forecast."""

from torch import Tensor

from torch_dfot.gradients.dual import Reduction
from torch_dfot.gradients.lifting import clipped_for
from torch_dfot.losses.base import OracleLoss
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decide
from torch_dfot.problem.inputs import checked_pairs
from torch_dfot.problem.logs import Decisions, array_of, check_paired_log
from torch_dfot.problem.probes import mirrored_decisions
from torch_dfot.regret import regret_of
from torch_dfot.runtime.checks import ArrayLike, as_real, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.replay import Replay


class SPOPlusLoss(OracleLoss):
    """The SPO+ loss of Elmachtoub and Grigas, which trains a forecast of cost vectors on paired data.

    Let `w*(x)` be the oracle's best decision for the cost vector x. For a prediction x and the true costs y,

        SPO+(x, y) = (2x − y)·(w*(y) − w*(2x − y))

        subgradient in x = 2·(w*(y) − w*(2x − y))

    and both are negated if the oracle maximises. The loss is convex in x, and is an upper bound on the regret
    `y·w*(x) − y·w*(y)`, whose own gradient in x is zero almost everywhere.

    The oracle may have no decision for `2x − y` even though it has one for x and for y. That happens in two ways, and
    in both the value is still an upper bound on the regret:

    - Where the program is unbounded at `2x − y`, the loss would be infinite. The decision there is the better of those
        for x and y, plus one finite step in the direction in which the objective keeps improving.
    - Where the oracle needs non-negative costs and `2x − y` has a negative one, the decision is the best of three:
        those for x, for y, and for `2x − y` clipped at zero.

    Each argument is also an attribute. An assignment such as `loss.reduction = "sum"` is checked as it is in the
    constructor, and holds from the next call.

    Args:
        oracle: the decision problem, which gives `w*`.
        reduction: how the losses of the pairs are combined: "mean", "sum" or "none".
        solve_share: the share of the vectors `2x − y` that a training step passes to the oracle, from 0 to 1. Lower it
            for a slow oracle. The others get the best of the decisions found so far, and each row of `y` is solved once
            and remembered. Below 1, the value of a training step is approximate. It is exact after `eval()`, under
            `no_grad`, and for an `x` that needs no gradient.

    Raises:
        ValueError: if `oracle` is not an `Oracle`, `solve_share` is outside [0, 1], or `reduction` is unknown.

    Examples:
        The prediction leads to item 0, with a regret of 3. The loss is above that.

        >>> import torch
        >>> from torch_dfot import SPOPlusLoss, oracles
        >>> x = torch.tensor([[0.0, 1.0]], requires_grad=True)
        >>> loss = SPOPlusLoss(oracles.TopK(1, "min"))(x, [[3.0, 0.0]])
        >>> loss.item()
        5.0
        >>> loss.backward()
        >>> x.grad
        tensor([[-2.,  2.]])

    References:
        - Elmachtoub and Grigas (2022). Smart "Predict, then Optimize". Management Science 68(1).

    See Also:
        - `spo_loss`: gives the regret that this loss bounds.
        - `DFLoss`: trains on predictions and costs that are not paired.
        - `DFEnergyLoss`: trains a forecast of several scenarios for each case.
    """

    def __init__(self, oracle: Oracle, reduction: Reduction = "mean", *, solve_share: float = 1.0) -> None:
        super().__init__(oracle, reduction, solve_share)

    @entry_point
    def forward(self, x: ArrayLike, y: ArrayLike, w: ArrayLike | None = None, z: ArrayLike | None = None) -> Tensor:
        """Return the loss of the predictions `x` for the true cost vectors `y`.

        The arguments are in the order of PyEPO's `SPOPlus`, so this loss can take its place.

        Args:
            x: the predicted cost vectors, (..., d).
            y: the true cost vectors, in a shape that broadcasts with that of `x`.
            w: the best decisions for `y`, in the shape of `y`. If they are given, the oracle is not called on `y`.
            z: the objectives of those decisions, one for each cost vector of `y`. They follow from `y` and `w`, so only
                their number is checked.

        Returns:
            A scalar, or with `reduction="none"` one loss for each pair, in the broadcast shape without its last
            dimension.

        Raises:
            ValueError: if `x`, `y` or `w` is not finite; if a shape does not suit the oracle or the other inputs; or if
                a decision in `w` beats the oracle's for `2x − y`, which shows that it is not feasible.
        """
        order = self.oracle.new_column_order()
        predicted, true = checked_pairs(self.oracle, x, y, order)
        replay = Replay.of(self, predicted) if self._is_approximate(predicted) else Replay()
        expected = true.shape[:-1].numel()
        if z is not None and (count := as_real(z, "z").numel()) != expected:
            raise ValueError(f"z must hold one objective for each cost vector of y, {expected}, got {count}")

        if w is None:
            best = decide(self._data_oracle(), true)
        else:
            rows = array_of(Decisions(w))
            given = order.arranged(as_real(rows, "w"), rows, "w").to(true.device)
            if given.shape != true.shape:
                raise ValueError(
                    f"w must hold the best decision for each cost vector of y, shape {tuple(true.shape)}, got "
                    f"{tuple(given.shape)}; leave out w and z to have the oracle find them"
                )
            best = self.oracle.as_costs(given).double()
        oracle = self._model_oracle(predicted, best.reshape(-1, best.shape[-1]), replay)

        predicted = clipped_for(oracle, predicted)
        mirrored = 2 * predicted - true
        best_for_true = best.expand_as(mirrored)
        best_for_mirrored = mirrored_decisions(mirrored.detach(), predicted, best_for_true, oracle)
        if w is not None:
            check_paired_log(oracle, best_for_true, mirrored, best_for_mirrored, ("w", "2x − y"))

        # SPO+ is the regret of the true decision under the costs 2x − y.
        values = regret_of(best_for_true, best_for_mirrored, mirrored, oracle)
        return self._reduced(replay.keep_with(values), result_dtype(x, y))
