"""Learn how a PyEPO model behaves, from its own answers to a few cost vectors, which are called *probes*.

PyEPO's interface leaves much open. `setObj` may add known costs, which are the model's own and are not predicted. It
may take fewer costs than `num_cost` says. And the objective that `solve` reports may have a constant or another unit.
"""

import itertools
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
# Two solves of one problem may end this share apart, which is twice the gap at which solvers stop by default.
_GAP = 2e-4
# No probe has a larger cost than this. Larger ones could pass a hand-written solver's stand-in for infinity.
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
    """What the probes showed about a model.

    Without known costs, the model reports the objective `slope·(cost·decision) + constant`.
    """

    size: int  # The number of costs that it takes.
    takes_tensors: bool
    probes: tuple[Probe, ...] = ()
    slope: float = 1.0
    constant: float = 0.0
    has_known_costs: bool = False
    is_rescalable: bool = False  # It is true if the model's decisions were seen to ignore the costs' units.

    def explains(self, costs: np.ndarray, decisions: np.ndarray, objectives: np.ndarray | float) -> np.ndarray:
        """Return for each cost vector (..., size) whether its decision gives its objective, with no known costs."""
        scaled_costs = self.slope * costs
        terms = scaled_costs * decisions
        expected = terms.sum(-1) + self.constant
        sizes = np.abs(terms).sum(-1) + np.abs(scaled_costs).max(-1) + abs(self.constant)
        return np.abs(expected - objectives) <= _ROUNDING * sizes


def examine(model: Any, nonnegative: bool, has_known_costs: bool) -> Behaviour:
    """Solve the model for the probes, and return what they show. The model gets its objective back afterwards.

    A model that answers none of them is not refused, as it may be bounded only for its user's costs. `nonnegative`
    spares it negative costs, and `has_known_costs` is the user's word, which holds even if the probes show none.
    """
    with objective_restored(model), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        behaviour = _interface_of(model)
        probes = list(_solve_probes(model, behaviour, sign=1.0))
        decisions = {without_round_off(answer.decision).tobytes() for cost, answer in probes if cost.any()}
        # Negative costs come only if they must, since they can send a path search round a cycle for ever.
        if not nonnegative and len(decisions) < 2:
            probes += _solve_probes(model, behaviour, sign=-1.0)
        has_known_costs = has_known_costs or _gurobi_shows_known_costs(model, behaviour)
    behaviour = behaviour._replace(probes=tuple(probes))

    fitted = None if has_known_costs else _fit_linear_objective(behaviour)
    if fitted is None:
        _check_known_costs(probes, int(model.modelSense))
        return behaviour._replace(has_known_costs=True)
    if _decisions_depend_on_units(probes):
        warn(
            "model's decisions change with the units of its costs, though the objective that it reports shows no known "
            "costs. It gets each cost vector as it is, and regret counts those costs alone"
        )
        return fitted
    return fitted._replace(is_rescalable=any(probe.cost.any() for probe in probes))


def is_same_answer(probe: Probe, answer: Answer) -> bool:
    """Return whether a copy's answer to a probe is that of the user's model, but for a tie or the solver's gap."""
    original = probe.answer
    if answer.decision.shape != original.decision.shape:
        return False
    tolerance = _GAP * (_term_size(probe) + abs(original.objective))
    pays_the_same = abs(probe.cost @ (answer.decision - original.decision)) <= tolerance
    reports_the_same = abs(answer.objective - original.objective) <= tolerance
    return pays_the_same and reports_the_same


def _term_size(probe: Probe) -> float:
    """Return the sum of the absolute values of the terms of `cost·decision`, which tolerances are a share of."""
    return np.abs(probe.cost * probe.answer.decision).sum()


def _interface_of(model: Any) -> Behaviour:
    """Find how many costs the model takes, and in which form. If `num_cost` is wrong, try its decision's length."""
    try:
        stated_size = model.num_cost
    except (TypeError, AttributeError) as error:
        raise ValueError("model does not say how many costs it takes; give its class a property num_cost") from error
    if model.c_pred_index is not None:  # A model from PyEPO's DSL is given a cost for each of its variables.
        stated_size = len(model._fullCost(np.zeros(stated_size)))
    # PyEPO's own setObj rounds an array to float32, but not a tensor. A user's is written for the arrays of its losses.
    prefers_tensors = type(model).setObj.__module__.startswith("pyepo.")

    size = stated_size
    for _ in range(2):
        takes_tensors, refusal = _try_setting_costs(model, size, prefers_tensors)
        try:
            decision_size = len(answer_of(model).decision)
        except Exception:  # It may have no optimum for these costs.
            decision_size = size
        if decision_size == size and refusal is None:
            return Behaviour(size, takes_tensors)
        size = decision_size

    cause = "" if refusal is None else f" setObj raised {type(refusal).__name__} for {size} costs: {refusal}."
    raise ValueError(f"model has num_cost = {stated_size}, which its methods do not bear out.{cause} Its {HOW_TO_MAP}")


def _try_setting_costs(model: Any, size: int, prefers_tensors: bool) -> tuple[bool, Exception | None]:
    """Return whether the model takes `size` costs as a tensor, and its first error if it takes no array either."""
    refusals = []
    for as_tensor in (prefers_tensors, not prefers_tensors):
        try:
            set_costs(model, np.arange(1.0, size + 1), as_tensor)
        except Exception as error:
            refusals.append(error)
        else:
            return as_tensor, None
    return prefers_tensors, refusals[0]


def _solve_probes(model: Any, behaviour: Behaviour, sign: float) -> Iterator[Probe]:
    """Yield the model's answers to zeros, and to two opposite rankings in several units, all with this sign.

    All but the smallest are whole numbers, in case a model rounds its costs. The first two vectors have many ties.
    """
    ranks = np.random.default_rng(0).permutation(np.linspace(1, 1000, behaviour.size).round())
    opposite = 1001 - ranks
    coarse = np.ceil(ranks / 125)  # These run from 1 to 8.
    for unsigned in (0 * ranks, coarse, ranks, opposite, coarse * 1e5, opposite * 1e3, ranks / 2**13, opposite / 2**13):
        cost = sign * unsigned
        try:
            set_costs(model, cost, behaviour.takes_tensors)
            answer = answer_of(model)
        except Exception:  # It may have no optimum for these costs.
            continue
        if len(answer.decision) != behaviour.size:
            raise ValueError(f"model took {behaviour.size} costs and returned {len(answer.decision)}. Its {HOW_TO_MAP}")
        yield Probe(cost, answer)


def _gurobi_shows_known_costs(model: Any, behaviour: Behaviour) -> bool:
    """Return whether the model uses Gurobi, and a variable that is not fixed keeps a cost when all given costs are 0.

    Asking the solver also finds the known costs of variables that no probe's decision uses.
    """
    problem: Any = getattr(model, "_model", None)
    if library_of(problem) != "gurobipy":
        return False
    try:
        set_costs(model, np.zeros(behaviour.size), behaviour.takes_tensors)
    except Exception:
        return False
    problem.update()
    return any(variable.Obj != 0 and variable.LB < variable.UB for variable in problem.getVars())


def _fit_linear_objective(behaviour: Behaviour) -> Behaviour | None:
    """Return the behaviour with a slope and a constant that explain the reported objectives, or None if none do.

    Only probes with whole costs count, in case the model rounds. A slope of 1 is tried first, and then that of the line
    through the probes with the smallest and the largest `|cost·decision|`.
    """
    probes = [probe for probe in behaviour.probes if (probe.cost == probe.cost.round()).all()]
    if not probes:
        return behaviour
    paid = np.array([probe.cost @ probe.answer.decision for probe in probes])
    reported = np.array([probe.answer.objective for probe in probes])

    least = np.abs(paid).argmin()
    most = np.abs(paid).argmax()
    slopes = [1.0]
    if paid[least] != paid[most]:
        slopes.append((reported[most] - reported[least]) / (paid[most] - paid[least]))

    for slope in slopes:
        fitted = behaviour._replace(slope=slope, constant=reported[least] - slope * paid[least])
        if all(fitted.explains(cost, answer.decision, answer.objective) for cost, answer in probes):
            return fitted
    return None


def _check_known_costs(probes: list[Probe], sense: int) -> None:
    """Raise a `ValueError` unless known costs can explain the reported objectives. `sense` is 1, or −1 to maximise.

    What an objective holds beyond `cost·decision` must depend on the decision alone. Each probe's decision then has a
    known objective under every other probe's costs, and must not beat the optimum that was reported for those.
    """
    for probe, rival in itertools.product(probes, repeat=2):
        rival_known_costs = rival.answer.objective - rival.cost @ rival.answer.decision
        rival_gain = sense * (probe.answer.objective - probe.cost @ rival.answer.decision - rival_known_costs)
        tolerance = _GAP * (_term_size(probe) + abs(probe.answer.objective)) + _ROUNDING * _term_size(rival)
        if rival_gain > tolerance:
            raise ValueError(
                "the objective that model reports is not the costs times the decision, even with known costs "
                f"added, so its regret cannot be computed. Check its modelSense. Its {HOW_TO_MAP}"
            )


def _decisions_depend_on_units(probes: list[Probe]) -> bool:
    """Return whether two probes whose costs differ only in their units got decisions that are not equally good."""
    for probe, other in itertools.product(probes, repeat=2):
        if probe.cost @ other.cost > 0 and np.allclose(probe.cost / probe.cost.sum(), other.cost / other.cost.sum()):
            difference = abs(probe.cost @ (probe.answer.decision - other.answer.decision))
            if difference > _GAP * _term_size(probe):
                return True
    return False
