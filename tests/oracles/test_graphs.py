import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from torch_dfot import oracles
from torch_dfot.oracles.graphs import network


def costs_with_ties(random, dim):
    return np.r_[random.lognormal(0, 2, (3, dim)), random.integers(0, 3, (3, dim))]


def weighted(graph, cost):
    graph = graph.copy()
    nx.set_edge_attributes(graph, dict(zip(graph.edges, cost, strict=True)), "weight")
    return graph


@pytest.fixture(scope="module", params=["sweeps", "Dijkstra"])
def each_method(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "Dijkstra":
            patch.setattr(network, "_MOST_SWEPT_ARCS", 0)
        yield


pytestmark = pytest.mark.usefixtures("each_method")


@given(seed=st.integers(0, 2**32), kind=st.sampled_from([nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph]))
def test_shortest_paths_match_networkx(seed, kind):
    random = np.random.default_rng(seed)
    graph = kind(
        [*nx.utils.pairwise(random.permutation(25).tolist(), True), *random.integers(25, size=(50, 2)).tolist()]
    )
    costs = costs_with_ties(random, len(graph.edges))
    for cost, decision in zip(costs, oracles.ShortestPath(graph, 3, 7)(costs).numpy(), strict=True):
        assert cost @ decision == pytest.approx(nx.dijkstra_path_length(weighted(graph, cost), 3, 7), rel=1e-12)
        taken = graph.edge_subgraph(edge for edge, used in zip(graph.edges, decision, strict=True) if used)
        assert nx.shortest_path_length(taken, 3, 7) == decision.sum()


@pytest.mark.parametrize("size", [20, 50], ids=["swept", "too large to sweep"])
def test_grids_match_scipy_and_ignore_the_rest_of_the_batch(size):
    random, arcs = np.random.default_rng(0), np.array(nx.DiGraph(nx.grid_2d_graph(size, size)).edges) @ [size, 1]
    oracle = oracles.ShortestPath(arcs, 0, size**2 - 1)
    costs = np.r_[random.lognormal(0, 2, (20, len(arcs))), random.integers(0, 3, (20, len(arcs)))]
    decisions = oracle(costs).numpy()
    for cost, decision in zip(costs, decisions, strict=True):
        assert cost @ decision == pytest.approx(dijkstra(csr_array((cost, tuple(arcs.T))), indices=0)[-1])
        assert np.array_equal(oracle(cost).numpy(), decision)


def test_a_path_that_turns_round_at_every_step():
    # Each node is one dear arc from the source, and the cheap way visits them from both ends in turn.
    winding = [0, *np.c_[100:0:-1, 101:201].ravel().tolist()]
    edges = [*((0, node) for node in winding[2:]), *nx.utils.pairwise(winding)]
    costs = np.array([[dear] * 199 + [1.0] * 200 for dear in (1000, 0.5)])
    assert oracles.ShortestPath([*edges, (200, 0)], 0, 200)(np.c_[costs, [1, 1]]).sum(1).tolist() == [200, 1]


def test_nodes_may_have_any_names():
    grid = nx.grid_2d_graph(3, 4)
    costs = np.random.default_rng(0).random((20, len(grid.edges)))
    expected = oracles.ShortestPath(nx.convert_node_labels_to_integers(grid), 0, 11)(costs)
    assert torch.equal(oracles.ShortestPath(grid, (0, 0), (2, 3))(costs), expected)
    assert torch.equal(oracles.ShortestPath(grid.edges, (0, 0), (2, 3), directed=False)(costs), expected)
    names = [[str(node) for node in edge] for edge in grid.edges]
    for edges in (names, np.array(names)):
        assert torch.equal(oracles.ShortestPath(edges, "(2, 3)", "(0, 0)", directed=False)(costs), expected)
    assert oracles.ShortestPath([[10**12, -4], [-4, 10**12]], 10**12, -4)([1.0, 1.0]).tolist() == [1, 0]


def test_a_networkx_graph_without_cycles_takes_negative_costs():
    oracle = oracles.ShortestPath(nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")]), "a", "c")
    assert oracle([-5.0, 0.0, 1.0]).tolist() == [1, 0, 1]


def test_a_loaded_state_dict_replaces_the_graph():
    oracle = oracles.ShortestPath([[0, 1], [0, 1]], 0, 1)
    assert not oracle.nonnegative
    oracle.load_state_dict({"edges": torch.tensor([[1, 0], [0, 1]])})
    assert oracle.nonnegative
    assert oracle([1.0, 2.0]).tolist() == [0, 1]
    with pytest.raises(RuntimeError, match="unreachable from source 0 along the loaded edges"):
        oracle.load_state_dict({"edges": torch.tensor([[1, 0], [1, 0]])})
    assert oracle([1.0, 2.0]).tolist() == [0, 1]


def test_lengths_that_would_overflow_still_give_the_shortest_path():
    oracle = oracles.ShortestPath([[0, 1], [1, 2], [1, 2], [2, 0]], 0, 2)
    assert oracle(np.array([1.5e308, 1.7e308, 1.6e308, 0])).tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(("rows", "cols"), [(1, 1), (1, 5), (4, 1), (3, 7), (12, 12)])
def test_terrain_paths_match_scipy(rows, cols):
    cells = np.indices((rows, cols)).reshape(2, -1).T
    touching = np.abs(cells[:, None] - cells).max(2) == 1
    maps = np.random.default_rng(0).lognormal(0, 2, (10, rows * cols))
    for heights, decision in zip(maps, oracles.TerrainPath(rows, cols)(maps).numpy(), strict=True):
        assert heights @ decision == pytest.approx(heights[0] + dijkstra(csr_array(touching * heights), indices=0)[-1])
        assert dijkstra(csr_array(touching * decision), indices=0)[-1] == decision.sum() - 1


def test_a_huge_cost_on_a_corner_changes_no_path():
    maps = np.random.default_rng(0).random((10, 25))
    marked = np.where(np.isin(range(25), (0, 24)), 1e30, maps)
    assert torch.equal(oracles.TerrainPath(5, 5)(marked), oracles.TerrainPath(5, 5)(maps))


@given(seed=st.integers(0, 2**32), sense=st.sampled_from(["min", "max"]))
def test_spanning_trees_match_networkx(seed, sense):
    random = np.random.default_rng(seed)
    graph = nx.MultiGraph([*nx.utils.pairwise(range(15)), *random.integers(15, size=(30, 2)).tolist()])
    costs, best = costs_with_ties(random, len(graph.edges)) - 1, getattr(nx, f"{sense}imum_spanning_tree")
    for cost, decision in zip(costs, oracles.SpanningTree(graph, sense)(costs).numpy(), strict=True):
        assert cost @ decision == pytest.approx(best(weighted(graph, cost)).size("weight"))
        assert nx.is_tree(graph.edge_subgraph(edge for edge, used in zip(graph.edges, decision, strict=True) if used))
        assert decision.sum() == 14


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oracles.ShortestPath([[0, 1], [1, 0], [2, 0]], 0, 2), "target 2 is unreachable from source 0"),
        (lambda: oracles.ShortestPath([["a", "b"]], "a", "c"), "which have no node 'c'"),
        (lambda: oracles.ShortestPath([["a", "b"]], "a", "a"), "must differ"),
        (lambda: oracles.ShortestPath(nx.empty_graph(3), 0, 1), "edges must have shape"),
        (lambda: oracles.ShortestPath([[0, 1, 2, 3], [1, 2, 3, 0]], 0, 1), "transpose"),
        (lambda: oracles.SpanningTree([[0, 1], [2, 3]]), "2 parts: no path joins 0 and 2"),
        (lambda: oracles.SpanningTree(nx.Graph({"a": ["b"], "alone": []})), "no path joins 'a' and 'alone'"),
        (lambda: oracles.TerrainPath(0, 3), "rows must be an integer"),
    ],
)
def test_bad_graphs_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


STREETS = [("home", "bridge", 0), ("home", "bridge", 1), ("bridge", "work", 0), ("home", "work", 0)]


@pytest.mark.parametrize(
    "edges",
    [
        STREETS,
        nx.MultiDiGraph([(*edge, {"length": 2.0}) for edge in STREETS[:3]]).edges(keys=True, data=True),
        np.array(STREETS, object),
        pd.DataFrame(STREETS, columns=["a", "b", "key"])[["a", "b"]],
        pd.DataFrame(STREETS, columns=["a", "b", "lane"]),
        pd.DataFrame(STREETS, columns=["Source", "Target", "name"]).astype("category").iloc[:, ::-1],
        pd.DataFrame(STREETS, columns=["u", "v", "key"]).assign(length=1.5).set_index(["u", "v", "key"]),
        pl.DataFrame(STREETS, ["from", "to", "key"], orient="row"),
    ],
)
def test_edges_may_have_keys_or_come_in_a_frame(edges):
    path = oracles.ShortestPath(edges, "home", "work")
    assert path([3.0, 1.0, 1.0, 9.0][: path.dim])[:3].tolist() == [0, 1, 1]


def test_numbered_edges_may_have_keys_where_that_is_unambiguous():
    triples = [(5, 6, 0), (5, 6, 1), (6, 7, 0)]
    for edges in (triples, torch.tensor(triples), pd.DataFrame(triples, columns=["a", "b", "key"])):
        assert oracles.ShortestPath(edges, 5, 7)([3.0, 1.0, 1.0]).tolist() == [0, 1, 1]
    for edges, message in (
        (torch.tensor(triples)[:, :2].T, "transpose an index"),
        (pd.DataFrame(triples, columns=["id", "a", "b"]), "two that are named source and target, got 'id'"),
        (pd.DataFrame({"u": ["a", None], "v": ["b", "c"]}), "no missing nodes, got one in the column 'u'"),
    ):
        with pytest.raises(ValueError, match=message):
            oracles.ShortestPath(edges, 5, 7)
