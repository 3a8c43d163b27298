"""The paper's two ways to make a distance symmetric."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch_dfot.problem.measure import Measure

Symmetry = Literal["sum", "js"]


class Term(NamedTuple):
    """A `factor` times the distance from one of two measures to the other, or to the equal mixture of both."""

    source: int
    targets: tuple[int, ...]
    factor: float = 1.0

    def measures(self, pair: Sequence[Measure]) -> tuple[Measure, Measure]:
        """Return its source and its target. For a mixture, the two measures must share their decisions."""
        return pair[self.source], pair[self.targets[0]] if len(self.targets) == 1 else pair[0].mixed_with(pair[1])


FORWARD = Term(source=0, targets=(1,))
BACKWARD = Term(source=1, targets=(0,))
# `W(μ, ν)`; for "sum", `W(μ, ν) + W(ν, μ)`; for "js", the mean of both distances to `(μ + ν)/2`.
SYMMETRIES: dict[Symmetry | None, list[Term]] = {
    None: [FORWARD],
    "sum": [FORWARD, BACKWARD],
    "js": [Term(0, (0, 1), 0.5), Term(1, (0, 1), 0.5)],
}
