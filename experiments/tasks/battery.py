"""The battery's linear program, solved by dynamic programming so that a study can afford millions of solves."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_dfot.oracles import Oracle
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.kernels import kernel

_RATE = 0.5  # The most that is bought or sold in an hour.
_MOVES = (0, -1, 1)  # In steps of the rate. On a tie, the first wins.


class Battery(Oracle):
    """Minimises the cost of net purchases in [−0.5, 0.5] an hour, whose running total stays in [0, capacity].

    The constraints are totally unimodular, so at every vertex the charge is a multiple of 0.5.
    """

    def __init__(self, capacity: int = 2) -> None:
        super().__init__()
        self.capacity = capacity

    def minimize(self, costs: Tensor) -> Tensor:
        moves = _best_moves(to_numpy(costs), round(self.capacity / _RATE) + 1)
        return torch.from_numpy(_RATE * moves).to(costs)

    def relaxation(self, dim: int) -> Polytope:
        rates = np.full(dim, _RATE)
        return Polytope(dim, csr_array(np.tri(dim)), np.zeros(dim), np.full(dim, float(self.capacity)), -rates, rates)


@kernel
def _best_moves(prices: np.ndarray, levels: int) -> np.ndarray:
    """Find each day's best move at every hour and level, from the last hour back, and follow them from empty."""
    days, hours = prices.shape
    moves = np.empty((days, hours))
    best_move = np.empty((hours, levels), np.int64)
    cost_to_come = np.zeros((hours + 1, levels))
    for day in range(days):
        for hour in range(hours - 1, -1, -1):
            for level in range(levels):
                cost_to_come[hour, level] = np.inf
                for move in _MOVES:
                    if 0 <= level + move < levels:
                        cost = cost_to_come[hour + 1, level + move] + prices[day, hour] * move
                        if cost < cost_to_come[hour, level]:
                            cost_to_come[hour, level] = cost
                            best_move[hour, level] = move
        level = 0
        for hour in range(hours):
            moves[day, hour] = best_move[hour, level]
            level += best_move[hour, level]
    return moves
