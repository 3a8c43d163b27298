"""Logs of decisions, which take the place of the cost vectors that led to them."""

import math
from typing import Any, NoReturn, TypeAlias

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.vertices import best_among
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import FollowsInputDevice, input_device_of
from torch_dfot.runtime.frames import NamedDecisions, column_names

NO_COST_VECTORS = (
    "logged Decisions have no cost vectors. They serve as an x that counts by its decisions alone, and as the target "
    'of DFLoss(gradient="debiased"), DFEnergyLoss(realism=0), decision_mmd and DFEvaluation'
)
# A regret may be below zero by this share of the objective before the oracle or the log is blamed. It is about a
# hundred roundings of float32, in which a user's solver may work.
ORACLE_ROUNDING = 1e-5
# A logged decision counts as a known one if each entry is within this share of its coordinate's size. That allows for
# float32, for six printed decimals, and for a solver's tolerance.
_LOG_ROUNDING = 2e-6
# A message shows at most this many entries of a decision, which is enough to find it in the log.
_SHOWN_ENTRIES = 50


class Decisions(FollowsInputDevice):
    """A log of the decisions that a policy made, without the cost vectors that it made them for.

    A log can take the place of `x` wherever x counts only through its decision, as in `solve`, `spo_loss` and the
    statistics. So a deployed policy can be scored against observed costs without its forecasts, and without pairing
    each decision with a cost vector.

    A log can also take the place of `y` in `DFLoss(gradient="debiased")`, `DFEnergyLoss(realism=0)`,
    `stats.decision_mmd` and `DFEvaluation`. So a model can learn costs that lead to the logged decisions, even though
    no cost was ever observed.

    The decisions must be feasible, but need not be vertices of the feasible set. If one beats the oracle's best for a
    cost vector on the other side, it cannot be feasible, and the call that compares them raises `ValueError`. One that
    differs from the oracle's only by rounding counts as the same decision.

    Args:
        w: the decisions, (n, d), or (B, n, d) for a batch, in the form in which the oracle returns them. They are
            copied.

    Raises:
        ValueError: if `w` is not finite, or is a single number.

    Examples:
        The policy took item 0 twice. That is right for one of the two cost vectors, and loses 3 under the other.

        >>> from torch_dfot import Decisions, oracles, solve
        >>> log = Decisions([[1, 0], [1, 0]])
        >>> costs = [[3.0, 0.0], [0.0, 2.0]]
        >>> solve(log, costs, oracles.TopK(1, "min")).value
        tensor(1.5000)

    See Also:
        - `solve`: scores a log against observed costs that are not paired with it.
        - `spo_loss`: scores each logged decision against its own cost vector.
        - `DFLoss`: trains a model on a log.
    """

    def __init__(self, w: ArrayLike) -> None:
        self._w = as_finite(w, "w").detach().clone()
        self._input_device = input_device_of(w)
        self._columns = column_names(w)
        if self._w.ndim == 0:
            raise ValueError("w must have shape (n, d), got a single number")

    def __len__(self) -> int:
        return len(self._w)

    def __repr__(self) -> str:
        return f"Decisions(shape={tuple(self._w.shape)})"

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        # Every check of an array comes here, so a call that needs costs refuses a log with no code of its own.
        raise TypeError(NO_COST_VECTORS)


CostsOrLog: TypeAlias = ArrayLike | Decisions


def refuse_log(logged: bool, purpose: str) -> None:
    """Raise if x is a log. `purpose` names what needs the cost vectors of x, for the message."""
    if logged:
        raise ValueError(f"{purpose} needs the cost vectors of x, but {NO_COST_VECTORS}")


def refuse_realism_from_log(realism: float, name: str) -> None:
    """Raise if `realism` is above 0, given that the argument called `name` is a log."""
    if realism > 0:
        raise ValueError(
            f"realism={realism:g} needs the cost vectors of {name}, but logged Decisions have no cost vectors; to "
            "learn from a log, pass realism=0"
        )


def array_of(x: CostsOrLog) -> ArrayLike:
    """Return the array that the input checks should see: a log's decisions, or else `x` itself."""
    if not isinstance(x, Decisions):
        return x
    if x._columns is None:
        return x._w
    return NamedDecisions(x._w, x._columns)


def decisions_in(oracle: Oracle, log: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the rows of a checked log (..., d) that have weight, as signed decisions (n, d) in float64."""
    rows = log.flatten(0, -2) if weights is None else log[weights > 0]
    return oracle.as_costs(rows).double()


def logged_decisions(oracle: Oracle, log: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct signed decisions (V, d) of a checked log (..., d), and each row's index into them.

    A row that differs only by rounding from one of the signed decisions `known` is replaced by that decision.
    """
    rows = oracle.as_costs(log.reshape(-1, log.shape[-1]))
    if len(rows) == 0:
        return rows.double(), rows.new_zeros(log.shape[:-1], dtype=torch.int64)
    decisions, choice = distinct_rows(rows)

    # A row of integers that the log's dtype holds exactly is taken as it is.
    is_integral = (decisions == decisions.round()).all(1)
    fits_dtype = decisions.abs().amax(1) < 1 / torch.finfo(log.dtype).eps
    may_be_rounded = ~(is_integral & fits_dtype)
    if len(known) and may_be_rounded.any():
        decisions[may_be_rounded] = _snapped_to_known(decisions[may_be_rounded], known)
        decisions, merged = distinct_rows(decisions)
        choice = merged[choice]
    return decisions, choice.view(log.shape[:-1])


def _snapped_to_known(decisions: Tensor, known: Tensor) -> Tensor:
    """Replace each decision by the nearest `known` one, if the two differ only by rounding.

    Decisions are told apart by exact equality, so a rounding error would otherwise look like a change of policy.
    """
    from scipy.spatial import KDTree

    # Each coordinate is measured in units of its own size. One that is always zero borrows the smallest size.
    sizes = known.abs().amax(0)
    smallest_size = sizes[sizes > 0].min() if sizes.any() else 1.0
    sizes = sizes.where(sizes > 0, smallest_size)
    tree = KDTree(to_numpy((known - known[0]) / sizes))
    scaled = to_numpy((decisions - known[0]) / sizes)

    # A decision that has no close neighbour gets the index `len(known)`.
    _, index = tree.query(scaled, p=math.inf, distance_upper_bound=_LOG_ROUNDING)
    nearest = from_numpy(index, known.device)
    return torch.where(nearest[:, None] < len(known), known[nearest % len(known)], decisions)


def check_log(oracle: Oracle, logged: Tensor, costs: Tensor, best: Tensor, names: tuple[str, str] = ("x", "y")) -> None:
    """Raise if any of the signed decisions `logged` (K, d) beats the oracle's `best` (m, d) for any row of `costs`.

    `names` are what the message calls the log and the costs.
    """
    if len(logged) and len(costs):
        costs = oracle.clipped(costs.detach())  # A model's costs may be negative, and `best` is for the clipped ones.
        best_logged = logged[best_among(costs, logged)]
        check_paired_log(oracle, best_logged, costs, best, names)


def check_paired_log(
    oracle: Oracle, logged: Tensor, costs: Tensor, best: Tensor, names: tuple[str, str] = ("x", "y")
) -> None:
    """Raise if a signed decision in `logged` beats the oracle's `best` for the row of `costs` that it is paired with.

    The three shapes must broadcast. `names` are what the message calls the log and the costs.
    """
    d = costs.shape[-1]
    logged, costs, best = (rows.reshape(-1, d) for rows in torch.broadcast_tensors(logged, costs.detach(), best))

    # Only the coordinates on which the two decisions differ can add a rounding error to the gain.
    gain = (costs * (best - logged)).sum(1)
    term_sizes = costs.abs() * torch.maximum(logged.abs(), best.abs())
    size = (term_sizes * (logged != best)).sum(1)
    beats_oracle = gain > ORACLE_ROUNDING * size
    if oracle.always_optimal and beats_oracle.any():
        worst = (gain * beats_oracle).argmax()
        entries = oracle.as_costs(logged[worst])[:_SHOWN_ENTRIES] + 0  # Adding 0 turns −0 into 0.
        shown = ", ".join(f"{entry:g}" for entry in entries.tolist()) + (", ..." if d > _SHOWN_ENTRIES else "")
        log_name, costs_name = names
        raise ValueError(
            f"{log_name} holds the decision [{shown}], which beats the oracle's best by {gain[worst]:.3g} for a cost "
            f"vector of {costs_name}, so it is not feasible; check the log's columns and units, and the oracle's "
            f"constraints and its sense, which is {oracle.sense!r}"
        )
