"""An oracle that solves a user's PyEPO model.

A model may add known costs to the predicted ones, and regret must count those too. So they become one more item: a
cost vector ends in their weight, and a decision ends in their total. There are three kinds of model:

- One from PyEPO's DSL states the known cost of each variable, so the total is computed directly.
- Any other with known costs reveals their total only as the part of its objective that the given costs do not explain.
- One without known costs needs no extra item. Its objectives are checked, in case it has some after all.
"""

import contextlib
import math
import re
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torch_dfot.oracles.base import IF_NEVER_NEGATIVE, Sense
from torch_dfot.oracles.external import LARGEST_COST, ExternalOracle
from torch_dfot.oracles.programs.errors import UnboundedError
from torch_dfot.oracles.user_models.calls import Answer, without_round_off
from torch_dfot.oracles.user_models.copies import from_picklable, to_picklable
from torch_dfot.oracles.user_models.examination import HOW_TO_MAP, LARGEST_EXAMINED_COST, Behaviour, examine
from torch_dfot.oracles.user_models.stand_in import StandIn, Uncopyable, checked_copy
from torch_dfot.runtime.arithmetic import divide_or_zero
from torch_dfot.runtime.checks import as_flag, import_extra
from torch_dfot.runtime.stored import stored_form

# A total of known costs is a difference of two objectives. It is rounded to this many digits, to drop their round-off.
_DIGITS_OF_KNOWN_COSTS = 8
# If the first solves show only totals below this, those are round-off, and say nothing about the known costs' size.
_ROUND_OFF_OF_PROBES = 1e-6
# Costs larger than those that a model was examined with go to it unscaled, up to this size, which solvers still take.
_LARGEST_UNSCALED_COST = 1e12
# These match the messages by which solvers say that there is no optimum. Gurobi gives only the number of its status.
_UNBOUNDED = re.compile(r"unbounded|gurobi.*status [45]\b")
_INFEASIBLE = re.compile(r"gurobi.*status 3\b")


class PyEPO(ExternalOracle):
    """Makes an oracle from a PyEPO `optModel`. Needs the `pyepo` extra.

    For a cost vector c, it solves

        minimise c·w  over the model's feasible set    (maximise, if the model does)

    A cost vector holds the costs that the model's `setObj` takes, and a decision is the solution that its `solve`
    returns, with one entry for each cost.

    A model may have known costs besides the predicted ones. Its cost vectors then end in one more entry, the weight of
    the known costs, which must be 1. Its decisions end in the total of those costs, so that regret counts them too.

    The constructor solves the model about twenty times, to learn how it behaves. After that a copy is solved in its
    place, and costs are rescaled to units that suit solvers. Each of these is done only if it gives the same answers.
    A warning says so if the decisions depend on the units, though the objective shows no known costs. A pickled copy is
    checked again at its first solve. Solves start from scratch, so that ties depend on the cost vector alone.

    Args:
        model: the PyEPO model, with a linear objective. It gets its objective back after those first solves. If no
            copy gives the same answers, the model itself is solved.
        progress: whether a batch that takes longer than two seconds shows a progress bar.
        nonnegative: whether the model needs non-negative costs, as Dijkstra's algorithm and covering problems do. A
            network's output is then clipped at zero, and a negative observed cost is an error.
        known_costs: True to declare that the model has known costs, even if the first solves do not show them.

    Raises:
        ImportError: if PyEPO is not installed.
        ValueError: if `model` is not an `optModel`, if its objective is quadratic, or if its solution is not the
            vector that its costs multiply. A call raises it if the model finds no decision, as when it is infeasible
            or unbounded, or if it shows known costs that were neither detected nor declared.

    Examples:
        >>> from pyepo.model import shortestPathModel
        >>> model = shortestPathModel((2, 2), backend="ortools")
        >>> PyEPO(model)([[5.0, 1.0, 1.0, 1.0]])
        tensor([[0., 1., 0., 1.]])

    References:
        - Tang and Khalil (2024). PyEPO: a PyTorch-based end-to-end predict-then-optimize library for linear and
          integer programming. Mathematical Programming Computation 16.

    See Also:
        - `oracles.LinearProgram`: solves linear and mixed-integer programs much faster.
        - `oracles.Parallel`: solves the model in several processes.
    """

    # This is the solver's record of an OR-Tools model, kept only if a fresh copy would differ from the model.
    _edits: bytes | str | None = None
    # This is False if `model` is the user's own object, because no copy gave the same answers.
    _is_copy = True
    _unchangeable_fields = ("model", "sense")

    def __init__(
        self, model: Any, *, progress: bool = True, nonnegative: bool = False, known_costs: bool = False
    ) -> None:
        opt_model = import_extra("pyepo.model.opt", "pyepo").optModel
        if not isinstance(model, opt_model):
            raise ValueError(f"model must be a PyEPO optModel, got {type(model).__name__}")
        dsl_problem = getattr(model, "problem", None)
        if getattr(dsl_problem, "obj_Q", None) is not None:
            raise ValueError("model must have a linear objective, got one with a quadratic term")
        sense: Sense = "max" if int(model.modelSense) < 0 else "min"
        super().__init__(sense, None, progress, nonnegative)

        is_from_dsl = model.c_pred_index is not None
        declares_known_costs = as_flag(known_costs, "known_costs") and not is_from_dsl
        behaviour = examine(model, self.nonnegative, declares_known_costs)
        self._examined: Behaviour | None = behaviour
        # Known costs are one more item.
        if is_from_dsl:
            self.dim = model.num_cost + int(_known_costs_in_dsl(model).any())
        else:
            self.dim = behaviour.size + int(behaviour.has_known_costs)

        self._follow_changes()  # Otherwise the first call would discard the stand-in.
        if copy := checked_copy(model, behaviour):
            self.model, self._edits, self._stand_in = copy
        else:
            self.model = model
            self._is_copy = False

    def check_dim(self, costs: Tensor, name: str) -> None:
        predicted_count = self._behaviour.size if self.model.c_pred_index is None else self.model.num_cost
        if self.dim != predicted_count and costs.shape[-1:] == (predicted_count,):
            raise ValueError(
                f"{name} must have shape (..., {self.dim}), got {tuple(costs.shape)}: the model has known costs too, "
                "so append their weight, as in torch.nn.functional.pad(costs, (0, 1), value=1)"
            )
        super().check_dim(costs, name)
        if self._behaviour.has_known_costs and (costs[..., -1] < 0).any():
            raise ValueError(
                f"the last entry of {name} is the weight of model's known costs, and must be 1, "
                f"got {costs[..., -1].min().item():g}"
            )

    def work(self, dim: int) -> float:
        return 100_000 * dim

    def solve_scaled(self, costs: np.ndarray) -> np.ndarray:
        # Changing the sign a second time restores the user's vectors, which the model takes in its own sense.
        vectors = self.as_costs(costs)
        if self.model.c_pred_index is not None:
            return self._decisions_in_dsl(vectors)
        if self._behaviour.has_known_costs:
            return self._decisions_with_known_costs(vectors)
        return self._checked_decisions(vectors)

    def _solve_rows(self, costs: np.ndarray) -> np.ndarray:
        """Return the decision of each row, and rescale a row only where that is known to be safe."""
        if not self._behaviour.is_rescalable:
            return self.solve_scaled(costs)

        # Rows beyond the examined size are first tried as they are. Scaling them down could hide known costs of their
        # size, which the model would then merely avoid.
        largest = np.abs(costs).max(1)
        is_large = (largest > LARGEST_EXAMINED_COST) & (largest <= _LARGEST_UNSCALED_COST)
        decisions = np.full(costs.shape, np.nan)
        for row in np.flatnonzero(is_large & self._fits_one_tier(costs)):
            with contextlib.suppress(_NoDecisionError):
                decisions[row] = self.solve_scaled(costs[row, None])[0]

        unsolved = np.isnan(decisions[:, 0])
        decisions[unsolved] = super()._solve_rows(costs[unsolved])
        return decisions

    @cached_property
    def _behaviour(self) -> Behaviour:
        """Return what the first solves showed about the model. One that an earlier release pickled is examined now."""
        behaviour = getattr(self, "_examined", None)
        if behaviour is None:
            behaviour = examine(self.model, self.nonnegative, has_known_costs=False)
            if behaviour.has_known_costs:
                raise ValueError("model has known costs, which this stored oracle leaves out; wrap oracle.model anew")
        return behaviour

    @cached_property
    def _stand_in(self) -> StandIn:
        """Return the object that solves the model. After a pickle, the first solve builds and checks it again."""
        return StandIn(self.model, self._edits, self._behaviour, self._is_copy)

    def _decisions_in_dsl(self, vectors: np.ndarray) -> np.ndarray:
        """A model from PyEPO's DSL is given a cost for each variable, so its known costs can be weighted exactly."""
        predicted = self.model.c_pred_index
        known_costs = _known_costs_in_dsl(self.model)
        # If the model has no known costs, the last entry is no weight, but it then multiplies only zeros.
        costs = known_costs * vectors[:, -1:]
        costs[:, predicted] += vectors[:, : len(predicted)]

        solutions = self._checked_decisions(costs)
        totals = (solutions * known_costs).sum(1)
        decisions = np.c_[solutions[:, predicted], totals]
        return decisions[:, : vectors.shape[1]]  # This drops the totals if there are no known costs.

    def _decisions_with_known_costs(self, vectors: np.ndarray) -> np.ndarray:
        """Return the decisions of a model with known costs, each followed by its total of those costs.

        The model always gives its known costs the weight 1, so the predicted costs are divided by the weight instead.
        """
        predicted = vectors[:, :-1]
        weights = vectors[:, -1:]
        # A gradient may ask about a weight of 0 or less. The largest costs that are safe come nearest to that.
        least_weights = np.abs(predicted).max(1, keepdims=True) / LARGEST_EXAMINED_COST
        costs = divide_or_zero(predicted, np.where(weights > 0, weights, least_weights))

        decisions, objectives = self._answers(costs)
        totals = objectives - (costs * decisions).sum(1)

        # Equal decisions must have equal digits, so the totals of the first solves set the decimals for all later ones.
        # If those were only round-off, each total is rounded by its own size.
        probed_totals = [answer.objective - cost @ answer.decision for cost, answer in self._behaviour.probes]
        largest = max(map(abs, probed_totals), default=0.0)
        for row, total in enumerate(totals):
            size = largest if largest > _ROUND_OFF_OF_PROBES else abs(total) or 1.0
            totals[row] = round(total, _DIGITS_OF_KNOWN_COSTS - 1 - math.floor(math.log10(size)))
        return np.c_[decisions, totals + 0.0]  # Adding zero turns -0.0 into 0.0.

    def _checked_decisions(self, costs: np.ndarray) -> np.ndarray:
        """Return the model's decisions, and raise `ValueError` if its objectives show costs besides the given ones."""
        decisions, objectives = self._answers(costs)
        is_explained = self._behaviour.explains(costs, decisions, objectives)
        for row in np.flatnonzero(~is_explained):
            # The model may just round its costs. A second solve, with large whole numbers, rules that out.
            largest = np.abs(costs[row]).max()
            whole_costs = np.rint(divide_or_zero(costs[row], largest) * max(largest, LARGEST_COST))
            answer = self._answer(whole_costs)
            if not self._behaviour.explains(whole_costs, answer.decision, answer.objective):
                raise ValueError(
                    f"model reports the objective {objectives[row]:g} for a decision whose costs add up to "
                    f"{costs[row] @ decisions[row]:g}. If it has known costs, wrap it with known_costs=True. If not, "
                    f"its {HOW_TO_MAP}"
                )
        return decisions

    def _answers(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's decisions (n, d) and objectives (n,), for costs in the model's own sense."""
        answers = [self._answer(cost) for cost in costs]
        decisions = np.reshape([answer.decision for answer in answers], costs.shape)
        objectives = np.array([answer.objective for answer in answers])
        return without_round_off(decisions), objectives

    def _answer(self, cost: np.ndarray) -> Answer:
        """Solve the model for one cost vector, and turn any error of its solver into a `ValueError` of ours."""
        stand_in = self._stand_in  # An error in building it is not the solver's, so this stays outside the `try`.
        try:
            return stand_in.answer(cost)
        except Exception as error:
            cause = str(error).lower()
            if _UNBOUNDED.search(cause):
                raise UnboundedError(f"model found no decision, and may be unbounded: {cause}") from error
            if _INFEASIBLE.search(cause):
                cause = "it is infeasible"
            advice = f". {IF_NEVER_NEGATIVE}" if cost.min() < 0 and not self.nonnegative else ""
            raise _NoDecisionError(f"model found no decision: {type(error).__name__}: {cause}{advice}") from error

    def __getstate__(self) -> dict[str, Any]:
        model = to_picklable(self.model) if self._is_copy else Uncopyable(self.model)
        return super().__getstate__() | {"model": stored_form(model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        stored = vars(self)["model"]
        vars(self)["model"] = stored.model if isinstance(stored, Uncopyable) else from_picklable(stored)


class _NoDecisionError(ValueError):
    """The model raised an error of its own."""


def _known_costs_in_dsl(model: Any) -> np.ndarray:
    """Return the known cost that a model from PyEPO's DSL adds to the predicted one, for each of its variables."""
    return np.asarray(model._fullCost(np.zeros(model.num_cost)))
