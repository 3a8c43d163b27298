"""The expected regret of a coupling that the user supplies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_clouds
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of
from torch_dfot.problem.measure import normalised
from torch_dfot.regret import paired_regrets, spo_cost
from torch_dfot.runtime.checks import ArrayLike, as_finite, as_weights, finite_result, result_dtype
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.entry import entry_point


@entry_point
def df_divergence(x: CostsOrLog, y: ArrayLike, oracle: Oracle, coupling: Any = None) -> Tensor:
    """Return the expected regret under a given coupling, which is the decision-focused divergence.

    With `w*(x)` for the oracle's best decision for the cost vector x, and γ for the coupling, it is

        Σᵢ Σⱼ γ[i, j]·(y[j]·w*(x[i]) − y[j]·w*(y[j]))

    and is negated if the oracle maximises. Use it when you know which x goes with which y. `solve` finds the couplings
    for which it is least and greatest.

    Args:
        x: the cost vectors that decisions are made for, (n, d), or a log of the `Decisions` themselves.
        y: the true cost vectors, under which those decisions are judged, (m, d).
        oracle: the decision problem, which gives `w*`.
        coupling: non-negative masses, which are normalised to a total of 1. It may be an (n, m) matrix, either dense or
            a sparse one from torch or SciPy. If n = m, it may also be (n,) weights for the pairs `(x[i], y[i])`, or
            None to weigh those pairs equally.

    Returns:
        A scalar, which is differentiable in `y`, and in `coupling` if that is a tensor.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other inputs; or if the
            masses are negative or all zero.
        TooLargeError: if the coupling is dense, and the (n, m) table of regrets does not fit in memory.

    Examples:
        >>> from torch_dfot import df_divergence, oracles
        >>> x = [[0.0, 1.0], [1.0, 0.0]]
        >>> y = [[3.0, 0.0], [0.0, 2.0]]
        >>> df_divergence(x, y, oracles.TopK(1, "min"), [[1, 1], [0, 2]])
        tensor(1.7500)

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Definition 1.

    See Also:
        - `solve`: finds the best or the worst coupling.
        - `spo_loss`: gives the regret of each pair `(x[i], y[i])`.
        - `spo_cost`: gives the regret of every pair `(x[i], y[j])`.
    """
    (sources, _), (targets, _) = checked_clouds(oracle, array_of(x), y, None, None, batched=False)
    shape = (len(sources), len(targets))
    pairs, masses = _entries(coupling, shape, targets.device)

    if pairs is None:
        checked_x = Decisions(sources) if isinstance(x, Decisions) else sources
        regrets = spo_cost(checked_x, targets.double(), oracle).flatten()
    else:
        regrets, _ = paired_regrets(oracle, x, sources, targets, pairs)

    # The masses are checked as the weights of a sample that has one point for each pair.
    as_sample = regrets[:, None]
    weights = normalised(as_weights(masses, "coupling", as_sample), as_sample)
    # The total is 1 already. Dividing by it again makes the gradient allow for the normalisation.
    return finite_result(weights @ regrets / weights.sum(), result_dtype(x, y))


def _entries(coupling: Any, shape: tuple[int, int], device: torch.device) -> tuple[tuple[Any, Any] | None, Tensor]:
    """Check the shape of a coupling, and return the pairs that it lists and their masses.

    The pairs are an index into the rows of x and one into those of y. For a dense matrix they are None, and the masses
    are all its entries, row by row.
    """
    n, m = shape
    if hasattr(coupling, "tocoo"):
        entries = coupling.tocoo()  # It is a sparse matrix of SciPy's.
        indices = torch.from_numpy(np.array([entries.row, entries.col]))
        coupling = torch.sparse_coo_tensor(indices, entries.data, entries.shape, device=CPU, check_invariants=True)
    is_sparse = isinstance(coupling, Tensor) and coupling.layout != torch.strided
    if is_sparse:
        masses = coupling
    elif coupling is None:
        masses = as_finite([1.0] * n, "coupling")
    else:
        masses = as_finite(coupling, "coupling")

    if not is_sparse and n == m and masses.shape == (n,):
        every_row = slice(None)
        return (every_row, every_row), masses
    if masses.shape != shape:
        got = "None" if coupling is None else f"shape {tuple(masses.shape)}"
        raise ValueError(f"coupling must have shape {shape}, or pair the rows of x and y one to one, got {got}")
    if not is_sparse:
        return None, masses.flatten()

    masses = masses.to_sparse_coo().coalesce().to(device)
    rows, columns = masses.indices()
    return (rows, columns), masses.values()
