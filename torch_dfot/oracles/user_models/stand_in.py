"""The model that an oracle solves in place of the user's: a checked copy, or failing that the user's own."""

import contextlib
import threading
from typing import Any, NoReturn, Self

import numpy as np

from torch_dfot.oracles.user_models.calls import Answer, answer_of, library_of, set_costs
from torch_dfot.oracles.user_models.copies import edits_of, fresh_copy
from torch_dfot.oracles.user_models.examination import Behaviour, is_same_answer
from torch_dfot.oracles.user_models.warm_starts import GlopRequest, forget_earlier_solves, uses_glop

HOW_TO_COPY = (
    "Have its class build the whole problem from its constructor's arguments, with no random draws, and change it "
    "afterwards only through addConstr"
)


class StandIn:
    """Solves a model for one cost vector after another, so that no answer depends on the earlier ones.

    It is safe in threads. `model` is a copy that has solved nothing, or else the user's own. A copy must give the
    answers that `behaviour` records. If its ties depend on earlier solves, it is copied again for each cost vector.
    """

    def __init__(self, model: Any, edits: bytes | str | None, behaviour: Behaviour, is_copy: bool) -> None:
        self._template = model
        self._edits = edits
        self._takes_tensors = behaviour.takes_tensors
        self._lock = threading.Lock()
        self._model = fresh_copy(model, edits) if is_copy else model
        self._request = GlopRequest(self._model) if GlopRequest.can_serve(self._model) else None
        self._is_reusable = not (is_copy and uses_glop(model))
        if is_copy:
            self._check(behaviour)

    def answer(self, cost: np.ndarray) -> Answer:
        """Solve for one cost vector, which is in the model's own sense."""
        with self._lock:
            if self._request is not None:
                return self._request.answer(cost)
            model = self._model if self._is_reusable else fresh_copy(self._template, self._edits)
            set_costs(model, cost, self._takes_tensors)
            forget_earlier_solves(model)
            return answer_of(model)

    def _check(self, behaviour: Behaviour) -> None:
        """Check that the copy answers the probes as the user's model did, and learn whether it can be reused.

        It can if the first two probes, which have ties, get the same decisions again after the others.
        """
        message = f"a copy of model does not give the answers of the model itself. {HOW_TO_COPY}"
        try:
            answers = [self.answer(probe.cost) for probe in behaviour.probes]
            repeated = [self.answer(probe.cost) for probe in behaviour.probes[:2]]
        except Exception as error:
            raise ValueError(message) from error
        if not all(map(is_same_answer, behaviour.probes, answers)):
            raise ValueError(message)

        for first, again in zip(answers, repeated, strict=False):
            if not np.allclose(first.decision, again.decision):
                self._is_reusable = False


def checked_copy(model: Any, behaviour: Behaviour) -> tuple[Any, bytes | str | None, StandIn] | None:
    """Return a copy that has solved nothing, its edits and its stand-in, or None if no copy proves faithful."""
    # A user's class may fail to be copied with any error.
    with contextlib.suppress(Exception):
        edits = edits_of(model)
        copy = fresh_copy(model, edits)
        if behaviour.probes and _constraint_checksum(copy) == _constraint_checksum(model):
            return copy, edits, StandIn(copy, edits, behaviour, is_copy=True)
    return None


def _constraint_checksum(model: Any) -> int | None:
    """Gurobi's checksum of a model without its objective shows a lost constraint, even one that binds at no probe."""
    if library_of(getattr(model, "_model", None)) != "gurobipy":
        return None
    model._model.update()
    problem = model._model.copy()
    problem.setObjective(0)
    problem.update()
    return problem.Fingerprint


class Uncopyable:
    """Holds a model of which there is no faithful copy. Deep copies share it, and pickling says what to change."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"this PyEPO model cannot be pickled, as no copy of it gives its own answers. {HOW_TO_COPY}")
