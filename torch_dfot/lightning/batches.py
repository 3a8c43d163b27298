"""The forms that a batch for `DistributionMatcher` may take."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_dfot.problem.logs import Decisions

_BATCH_KEYS = ("inputs", "costs", "decisions", "unpaired_inputs", "unpaired_costs")


def parts_of(batch: Any) -> Mapping[str, Any]:
    """Return a batch of any form as a dict of its parts. A log of decisions goes under "costs", as `Decisions`."""
    if isinstance(batch, Tensor | Decisions):
        return {"costs": batch}

    if isinstance(batch, list | tuple) and batch:
        if len(batch) == 1:
            return {"costs": batch[0]}
        return {"inputs": batch[0], "costs": batch[1]}

    if isinstance(batch, Mapping) and batch and batch.keys() <= set(_BATCH_KEYS):
        if "decisions" not in batch:
            return batch
        if "costs" in batch or "unpaired_costs" in batch:
            raise ValueError("a batch may hold costs or decisions, but not both")
        parts = dict(batch)
        parts["costs"] = Decisions(parts.pop("decisions"))
        return parts

    actual = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
    raise ValueError(f"a batch must be costs, (inputs, costs), or a dict with keys among {_BATCH_KEYS}, got {actual}")


def parts_named(parts: Mapping[str, Any], name: str) -> list[Any]:
    """Return a batch's paired and unpaired inputs or costs, as far as it has them."""
    return [parts[key] for key in (name, f"unpaired_{name}") if key in parts]
