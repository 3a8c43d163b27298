"""Distributions between two others."""

import torch
from torch import Tensor

from torch_dfot.couplings.coupling import Coupling
from torch_dfot.distance import coupling_of, solve
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import check_observed, checked_measures
from torch_dfot.problem.logs import Source
from torch_dfot.problem.measure import measure_of
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_number, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.solvers.settings import Mode, Settings


@entry_point
def df_average(
    x: ArrayLike,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """The decision-focused average: the law of `(X + Y)/2` under the coupling of `solve`, as points and weights.

    Examples:
        >>> from torch_dfot import oracles
        >>> df_average([[0.0, 1.0], [1.0, 0.0]], [[3.0, 0.0], [0.0, 2.0]], oracles.TopK(1, "min"))
        (tensor([[2.0000, 0.0000],
                [0.0000, 1.5000]]), tensor([0.5000, 0.5000]))
    """
    with torch.no_grad():
        return solve(x, y, oracle, a, b, mode, eps).coupling.interpolate(0.5)


@entry_point
def mccann_geodesic(
    x: Source, y: ArrayLike, oracle: Oracle, t: float, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Coupling:
    """The W2 geodesic from the law of `−w*(X)` to that of Y at time `t`, lifted to a coupling with `x`.

    This is the reduced-space interpolation of Liu and Liu's appendix. When maximising, it starts at `+w*(X)`.

    Returns:
        The lift, which is an optimistic coupling. Its `y` and `b` are the geodesic's points and weights.

    Examples:
        >>> from torch_dfot import oracles
        >>> mccann_geodesic([[0.0, 1.0]], [[3.0, 1.0]], oracles.TopK(1, "min"), t=0.5).y
        tensor([[1.0000, 0.5000]])
    """
    t = as_number(t, "t", 0, 1)
    source, target = checked_measures(oracle, x, y, a, b)
    whole = TransportBatch.between(source, target, oracle, Settings())[0]
    j, row, mass = whole.entries
    points = target.tensor(t * to_numpy(target.points[0, j]) - (1 - t) * whole.problem.grouping.decisions[row])
    check_observed(oracle, points, f"the geodesic's points at t={t:g}, which start from −w*(x),")
    between = measure_of(oracle, points, target.tensor(mass))
    lift = TransportBatch.between(source.copy(source.names), between, oracle, Settings())[0]
    return coupling_of(lift, result_dtype(x, y))
