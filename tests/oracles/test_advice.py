"""Two things that users try, and that get a message on what to do."""

import numpy as np
import pytest
import torch

import torch_dfot as dfot
from torch_dfot import oracles

TERRAIN, MAPS, ANY_SIZE = oracles.TerrainPath(3, 4), torch.ones(5, 3, 4), oracles.TopK(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: TERRAIN(MAPS[0]),
        lambda: oracles.Cached(TERRAIN)(MAPS),
        lambda: dfot.DFLoss(TERRAIN)(MAPS, MAPS),
        lambda: dfot.DFLoss(TERRAIN)(MAPS.flatten(1), MAPS),
        lambda: dfot.DFLoss(TERRAIN)(MAPS[:, None], MAPS[:, None]),
        lambda: dfot.SPOPlusLoss(TERRAIN)(MAPS, MAPS),
        lambda: dfot.SPOPlusLoss(TERRAIN)(MAPS.flatten(1), MAPS),
        lambda: dfot.spo_cost(MAPS, MAPS, TERRAIN),
        lambda: dfot.stats.decision_mmd(MAPS, MAPS, TERRAIN),
        lambda: dfot.solve(MAPS, MAPS[:2], ANY_SIZE),
        lambda: dfot.solve(MAPS, MAPS, oracles.Assignment(3, columns=4)),
        lambda: dfot.solve(MAPS, MAPS, oracles.Function(TERRAIN, dim=12)),
        lambda: oracles.Function(lambda costs: costs.view(-1, 3, 4))(MAPS.flatten(1)),
    ],
)
def test_image_shaped_costs_are_to_be_flattened(call):
    with pytest.raises(ValueError, match=r"flatten it row by row, as `costs.flatten\(1\)`"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: oracles.Knapsack(np.ones((8, 3)), 2),
        lambda: oracles.Knapsack(np.ones(3), np.ones(8)),
        lambda: oracles.Knapsack(np.ones((2, 3)), np.ones((8, 2))),
        lambda: oracles.Knapsack(np.ones((8, 2, 3)), np.ones((8, 2))),
        lambda: oracles.LinearProgram(np.ones((8, 2, 3)), np.ones((8, 2))),
        lambda: oracles.LinearProgram(A_eq=np.ones((2, 3)), b_eq=np.ones((8, 2))),
        lambda: oracles.LinearProgram(bounds=(0, np.ones((8, 3)))),
        lambda: oracles.TopK(torch.tensor([1, 2])),
        lambda: oracles.Ranking(np.ones((8, 3))),
        lambda: oracles.Vertices(np.ones((8, 2, 3))),
        lambda: oracles.ShortestPath([[0, 1], [1, 2]], [0, 1], 2),
        lambda: oracles.SpanningTree(np.ones((8, 3, 2))),
        lambda: oracles.Function(lambda costs, budget: costs < budget),
        lambda: dfot.DFLoss([ANY_SIZE, oracles.TopK(2)]),
    ],
)
def test_constraints_that_vary_by_sample_are_to_be_grouped(call):
    with pytest.raises(ValueError, match=r"constraints cannot vary by sample.* give each group its own oracle"):
        call()
