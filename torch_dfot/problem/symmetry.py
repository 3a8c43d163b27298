"""The two ways to make a decision-focused distance symmetric (Liu and Liu, Section 2)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch_dfot.problem.measure import Measure

Symmetry = Literal["sum", "js"]


class Term(NamedTuple):
    """One term of a loss: `factor` times the distance from "x" or "y" to the other, or to the equal mixture of both."""

    source: str
    targets: tuple[str, ...]
    factor: float = 1.0

    def measures(self, pair: Sequence[Measure]) -> tuple[Measure, Measure]:
        """Return the term's source and target, from the measures of x and y. A mixture needs shared decisions."""
        x, y = pair
        source, other = (x, y) if self.source == "x" else (y, x)
        return source, other if len(self.targets) == 1 else x.mixed_with(y)


FORWARD = Term("x", ("y",))
BACKWARD = Term("y", ("x",))

# The terms that each value of `symmetry` adds up, where μ is the distribution of x and ν that of y.
SYMMETRIES: dict[Symmetry | None, list[Term]] = {
    # W(μ, ν)
    None: [FORWARD],
    # W(μ, ν) + W(ν, μ)
    "sum": [FORWARD, BACKWARD],
    # ½·W(μ, (μ + ν)/2) + ½·W(ν, (μ + ν)/2), in the manner of the Jensen–Shannon divergence
    "js": [Term("x", ("x", "y"), factor=0.5), Term("y", ("x", "y"), factor=0.5)],
}
