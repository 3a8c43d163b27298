"""The sentences that results print."""

from collections.abc import Sequence

from torch import Tensor

from torch_dfot.runtime.wording import listed


def figure(value: float) -> str:
    """Three digits, and no exponent for the sizes that costs have."""
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value + 0:.3g}"


def verdict(p_value: float, alpha: float) -> str:
    """One sentence on a test's outcome."""
    finding = "Decisions have changed" if p_value <= alpha else "No change in decisions was detected"
    return f"{finding} (p = {p_value:.2g})."


def item_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """`names`, or else the items' indices."""
    return tuple(names or (f"item {index}" for index in range(count)))


def describe(decision: Tensor, names: Sequence[str] | None, most: int = 6) -> str:
    """The items that a decision uses, with the amounts that are not 1."""
    labels = names or [str(index) for index in range(len(decision))]
    used = [(label, amount) for label, amount in zip(labels, decision.tolist(), strict=True) if amount]
    parts = [label if amount == 1 else f"{label}: {figure(amount)}" for label, amount in used]
    return "{" + (", ".join(parts) if len(parts) <= most + 1 else listed(parts, most)) + "}"
