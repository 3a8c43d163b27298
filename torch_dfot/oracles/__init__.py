"""Decision problems: each oracle maps cost vectors to their best decisions."""

from torch_dfot.oracles.assignment import Assignment
from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.cached import Cached
from torch_dfot.oracles.cvxpy import Cvxpy
from torch_dfot.oracles.function import Function
from torch_dfot.oracles.knapsack import Knapsack
from torch_dfot.oracles.linear_program import LinearProgram
from torch_dfot.oracles.newsvendor import Newsvendor
from torch_dfot.oracles.parallel import Parallel
from torch_dfot.oracles.pyepo import PyEPO
from torch_dfot.oracles.ranking import Ranking
from torch_dfot.oracles.shortest_path import GridShortestPath, ShortestPath, TerrainPath
from torch_dfot.oracles.spanning_tree import SpanningTree
from torch_dfot.oracles.storage import Storage
from torch_dfot.oracles.top_k import TopK
from torch_dfot.oracles.travelling_salesman import TravellingSalesman
from torch_dfot.oracles.vertices import Vertices

__all__ = [
    "Assignment",
    "Cached",
    "Cvxpy",
    "Function",
    "GridShortestPath",
    "Knapsack",
    "LinearProgram",
    "Newsvendor",
    "Oracle",
    "Parallel",
    "PyEPO",
    "Ranking",
    "ShortestPath",
    "SpanningTree",
    "Storage",
    "TerrainPath",
    "TopK",
    "TravellingSalesman",
    "Vertices",
]
