"""Learn how a model behaves, from its own answers to a few cost vectors.

PyEPO's interface leaves much open. `setObj` may add known costs, or take fewer costs than `num_cost` says, and the
objective that `solve` reports may have a constant or another unit.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.oracles.user_models.calls import (
    Answer,
    answer_of,
    library_of,
    objective_restored,
    set_costs,
    without_round_off,
)
from torch_dfot.runtime.entry import warn

# A reported objective agrees with the decision's costs within this share of their terms. PyEPO's decisions are float32.
_ROUNDING = 1e-6
# Two solves of one problem may end this share apart: twice the gap at which solvers stop by default.
_GAP = 2e-4
# The largest cost that a model is examined with. Larger ones could pass a hand-written solver's stand-in for infinity.
LARGEST_EXAMINED_COST = 1e6

HOW_TO_MAP = (
    "solve must return one entry for each cost that setObj takes: the amount that this cost is multiplied by. If one "
    "cost prices several variables, as a cell does its arcs, return their sum"
)


class Probe(NamedTuple):
    """A cost vector, and the answer of the user's model to it."""

    cost: np.ndarray
    answer: Answer


class Behaviour(NamedTuple):
    """Without known costs, the model reports the objective `slope·(cost·decision) + constant`."""

    size: int  # The number of costs that it takes.
    takes_tensors: bool
    probes: tuple[Probe, ...] = ()
    slope: float = 1.0
    constant: float = 0.0
    has_known_costs: bool = False
    is_rescalable: bool = False  # Whether its decisions were seen to ignore the costs' units.

    def explains(self, costs: np.ndarray, decisions: np.ndarray, objectives: np.ndarray | float) -> np.ndarray:
        """For each cost vector (..., size), whether the objective is that of the decision, with no known costs."""
        terms = self.slope * costs * decisions
        sizes = np.abs(terms).sum(-1) + np.abs(self.slope * costs).max(-1) + abs(self.constant)
        return np.abs(terms.sum(-1) + self.constant - objectives) <= _ROUNDING * sizes


def examine(model: Any, nonnegative: bool, has_known_costs: bool) -> Behaviour:
    """A model that answers none of the probes is not refused, as it may be bounded only for its user's costs."""
    with objective_restored(model), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        behaviour = _interface_of(model)
        probes = list(_probes(model, behaviour, 1.0))
        decisions = {without_round_off(probe.answer.decision).tobytes() for probe in probes if probe.cost.any()}
        # Negative costs come only if they must, since they can send a path search round a cycle for ever.
        if not nonnegative and len(decisions) < 2:
            probes += _probes(model, behaviour, -1.0)
        has_known_costs = has_known_costs or _states_known_costs(model, behaviour)
    behaviour = behaviour._replace(probes=tuple(probes))

    linear = None if has_known_costs else _with_linear_objective(behaviour)
    if linear is None:
        _check_known_costs(probes, int(model.modelSense))
        return behaviour._replace(has_known_costs=True)
    if _decides_by_units(probes):
        warn(
            "model's decisions change with the units of its costs, though the objective that it reports shows no known "
            "costs. It gets each cost vector as it is, and regret counts those costs alone"
        )
        return linear
    return linear._replace(is_rescalable=any(probe.cost.any() for probe in probes))


def is_same_answer(probe: Probe, answer: Answer) -> bool:
    """Whether a copy's answer is the model's own, but for a tie or the solver's gap."""
    own = probe.answer
    if answer.decision.shape != own.decision.shape:
        return False
    allowed = _GAP * (np.abs(probe.cost * own.decision).sum() + abs(own.objective))
    pays_the_same = abs(probe.cost @ (answer.decision - own.decision)) <= allowed
    reports_the_same = abs(answer.objective - own.objective) <= allowed
    return pays_the_same and reports_the_same


def _interface_of(model: Any) -> Behaviour:
    """How many costs the model takes, and in which form."""
    try:
        stated = model.num_cost
    except (TypeError, AttributeError) as error:
        raise ValueError("model does not say how many costs it takes; give its class a property num_cost") from error
    if model.c_pred_index is not None:
        stated = len(model._fullCost(np.zeros(stated)))
    # PyEPO's own setObj rounds an array to float32, and a tensor not. A user's is written for the arrays of its losses.
    prefers_tensors = type(model).setObj.__module__.startswith("pyepo.")
    size = stated
    for _ in range(2):
        takes_tensors, refusal = _form_of_costs(model, size, prefers_tensors)
        try:
            returned = len(answer_of(model).decision)
        except Exception:  # It may have no optimum for these costs.
            returned = size
        if returned == size and refusal is None:
            return Behaviour(size, takes_tensors)
        size = returned
    cause = "" if refusal is None else f" setObj raised {type(refusal).__name__} for {size} costs: {refusal}."
    raise ValueError(f"model has num_cost = {stated}, which its methods do not bear out.{cause} Its {HOW_TO_MAP}")


def _form_of_costs(model: Any, size: int, prefers_tensors: bool) -> tuple[bool, Exception | None]:
    """Whether to pass tensors, and the error if the model takes neither those nor arrays of this size."""
    refusals = []
    for as_tensor in (prefers_tensors, not prefers_tensors):
        try:
            set_costs(model, np.arange(1.0, size + 1), as_tensor)
        except Exception as error:
            refusals.append(error)
        else:
            return as_tensor, None
    return prefers_tensors, refusals[0]


def _probes(model: Any, behaviour: Behaviour, sign: float) -> Iterator[Probe]:
    """Zeros, and vectors of opposite rankings in several units. The large ones are whole, in case a model rounds."""
    ranks = np.random.default_rng(0).permutation(np.linspace(1, 1000, behaviour.size).round())
    opposite = 1001 - ranks
    small = np.ceil(ranks / 125)
    costs = (0 * ranks, small, ranks, opposite, small * 1e5, opposite * 1e3, ranks / 2**13, opposite / 2**13)
    for cost in costs:
        try:
            set_costs(model, sign * cost, behaviour.takes_tensors)
            answer = answer_of(model)
        except Exception:  # It may have no optimum for these costs.
            continue
        if len(answer.decision) != behaviour.size:
            raise ValueError(f"model took {behaviour.size} costs and returned {len(answer.decision)}. Its {HOW_TO_MAP}")
        yield Probe(sign * cost, answer)


def _states_known_costs(model: Any, behaviour: Behaviour) -> bool:
    """Gurobi can be asked. That also finds the costs of variables which no probe's decision uses."""
    problem: Any = getattr(model, "_model", None)
    if library_of(problem) != "gurobipy":
        return False
    try:
        set_costs(model, np.zeros(behaviour.size), behaviour.takes_tensors)
    except Exception:
        return False
    problem.update()
    return any(variable.Obj and variable.LB < variable.UB for variable in problem.getVars())


def _with_linear_objective(behaviour: Behaviour) -> Behaviour | None:
    """With the slope and the constant that explain every objective, if there are such."""
    probes = [probe for probe in behaviour.probes if (probe.cost == probe.cost.round()).all()]
    if not probes:
        return behaviour
    paid = np.array([cost @ answer.decision for cost, answer in probes])
    reported = np.array([answer.objective for _, answer in probes])
    least = np.abs(paid).argmin()
    most = np.abs(paid).argmax()
    slopes = [1.0]
    if paid[least] != paid[most]:
        slopes.append((reported[most] - reported[least]) / (paid[most] - paid[least]))
    fits = (behaviour._replace(slope=slope, constant=reported[least] - slope * paid[least]) for slope in slopes)
    return next((fit for fit in fits if all(fit.explains(cost, *answer) for cost, answer in probes)), None)


def _check_known_costs(probes: list[Probe], sense: int) -> None:
    """What is left of an objective must depend on the decision alone. Then no probe's decision beats another's."""
    for cost, own in probes:
        for other_cost, other in probes:
            known = other.objective - other_cost @ other.decision
            gain = sense * (own.objective - cost @ other.decision - known)
            own_size = np.abs(cost * own.decision).sum() + abs(own.objective)
            if gain > _GAP * own_size + _ROUNDING * np.abs(other_cost * other.decision).sum():
                raise ValueError(
                    "the objective that model reports is not the costs times the decision, even with known costs "
                    f"added, so its regret cannot be computed. Check its modelSense. Its {HOW_TO_MAP}"
                )


def _decides_by_units(probes: list[Probe]) -> bool:
    """Whether two probes that differ only in their units got decisions of different worth."""
    for cost, own in probes:
        for other_cost, other in probes:
            is_rescaled = (
                cost.any() and other_cost.any() and np.allclose(cost / cost.sum(), other_cost / other_cost.sum())
            )
            difference = abs(cost @ (own.decision - other.decision))
            if is_rescaled and cost @ other_cost > 0 and difference > _GAP * np.abs(cost * own.decision).sum():
                return True
    return False
