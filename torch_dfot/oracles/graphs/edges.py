"""Read a graph from a list of edges, or from networkx without importing it."""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_dfot.oracles.base import ONE_FEASIBLE_SET
from torch_dfot.runtime.checks import as_integers
from torch_dfot.runtime.devices import CPU


class EdgeList(NamedTuple):
    """A graph whose nodes have whole numbers for ids."""

    ends: Tensor  # (d, 2), int64.
    ids: dict[Hashable, int]  # The id of each of the user's nodes, those without an edge too.
    directed: bool | None  # None if the input does not say.


def read_edges(edges: Any) -> EdgeList:
    """Nodes that are whole numbers keep them as their ids. Any others are numbered in order of appearance."""
    nodes, directed = [], None
    if hasattr(edges, "is_directed") and hasattr(edges, "nodes"):
        nodes, directed, edges = list(edges.nodes), edges.is_directed(), list(edges.edges())
    elif not hasattr(edges, "shape") and hasattr(edges, "__iter__"):
        edges = list(edges)
    elif getattr(getattr(edges, "dtype", None), "kind", "i") in "OU":
        edges = edges.tolist()

    named = not all(isinstance(node, numbers.Integral) for node in nodes) or _has_named_nodes(edges)
    if named:
        nodes += [node for edge in edges for node in edge]
        ids = {node: number for number, node in enumerate(dict.fromkeys(nodes))}
        edges = [[ids[node] for node in edge] for edge in edges]
    ends = as_integers(edges, "edges").to(CPU, torch.int64, copy=True)
    if ends.ndim != 2 or ends.shape[1] != 2 or len(ends) == 0:
        raise ValueError(f"edges must have shape (d, 2) with d ≥ 1, got {tuple(ends.shape)}{_advice_on(ends)}")
    return EdgeList(ends, ids if named else {node: int(node) for node in nodes + ends.flatten().tolist()}, directed)


def _has_named_nodes(edges: Any) -> bool:
    """Whether it is a list of pairs, with strings or tuples such as (row, column) in them."""
    if not (isinstance(edges, list) and all(isinstance(edge, list | tuple) and len(edge) == 2 for edge in edges)):
        return False
    nodes = [node for edge in edges for node in edge]
    return any(isinstance(node, str | tuple) for node in nodes) and all(isinstance(node, Hashable) for node in nodes)


def _advice_on(ends: Tensor) -> str:
    if ends.ndim > 2:
        return f"; {ONE_FEASIBLE_SET}"
    return "; transpose an index of shape (2, d)" if ends.ndim == 2 and len(ends) == 2 and ends.shape[1] > 3 else ""
