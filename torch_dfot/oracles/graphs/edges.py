"""Read a graph from a list or a frame of edges, or from networkx without importing it."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_dfot.oracles.base import ONE_FEASIBLE_SET
from torch_dfot.runtime.checks import as_integers
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.frames import is_frame
from torch_dfot.runtime.wording import format_list

# A frame's columns are taken as the two ends of an edge if they have one of these pairs of names.
_NAMES_OF_ENDS = (("source", "target"), ("u", "v"), ("from", "to"), ("tail", "head"), ("origin", "destination"))


class EdgeList(NamedTuple):
    """A graph whose nodes have whole numbers for ids."""

    ends: Tensor  # The ids of each edge's two nodes, (d, 2), in int64.
    ids: dict[Hashable, int]  # The id of each of the user's nodes, including those without an edge.
    directed: bool  # A graph is directed unless it says that it is not.


def read_edges(edges: Any) -> EdgeList:
    """Read a graph from a list, an array or a frame of edges, or from a networkx graph.

    If all nodes are whole numbers, those are their ids. Otherwise the nodes are numbered in order of appearance.
    """
    nodes = []
    directed = True
    if hasattr(edges, "is_directed") and hasattr(edges, "nodes"):  # It is a networkx graph.
        nodes = list(edges.nodes)
        directed = edges.is_directed()
        edges = list(edges.edges())
    elif is_frame(edges):
        edges = _ends_in_frame(edges)
    elif not hasattr(edges, "shape") and hasattr(edges, "__iter__"):
        edges = list(edges)
    elif getattr(getattr(edges, "dtype", None), "kind", None) in ("O", "U"):  # It is an array of objects or strings.
        edges = edges.tolist()

    # Keep the two nodes of each `(u, v, key)`, `(u, v, data)` or `(u, v, key, data)`, as networkx lists them.
    shape = tuple(getattr(edges, "shape", ()))
    if isinstance(edges, list):
        edges = [edge[:2] if _has_key_or_data(edge) else edge for edge in edges]
    elif shape[1:] == (3,) and shape[0] != 2:  # The shape (2, 3) may also be a transposed list of three edges.
        edges = edges[:, :2]

    needs_numbering = not all(isinstance(node, numbers.Integral) for node in nodes) or _has_named_nodes(edges)
    if needs_numbering:
        nodes += [node for edge in edges for node in edge]
        ids = {node: number for number, node in enumerate(dict.fromkeys(nodes))}
        ends = _as_ends([[ids[node] for node in edge] for edge in edges])
    else:
        ends = _as_ends(edges)
        nodes += ends.flatten().tolist()
        ids = {node: int(node) for node in nodes}
    return EdgeList(ends, ids, directed)


def _as_ends(edges: Any) -> Tensor:
    """Return pairs of whole numbers as a new int64 tensor (d, 2), and raise `ValueError` for anything else."""
    ends = as_integers(edges, "edges").to(CPU, torch.int64, copy=True)
    if ends.ndim != 2 or ends.shape[1] != 2 or len(ends) == 0:
        advice = f"; {ONE_FEASIBLE_SET}" if ends.ndim > 2 else ""
        if ends.ndim == 2 and len(ends) == 2 and ends.shape[1] > 2:
            advice = "; transpose an index of shape (2, d)"
        raise ValueError(f"edges must have shape (d, 2) with d ≥ 1, got {tuple(ends.shape)}{advice}")
    return ends


def _ends_in_frame(frame: Any) -> list[tuple[Any, ...]]:
    """Return the (tail, head) pairs in a frame's columns, or in the levels of its index."""
    index = getattr(frame, "index", None)
    if len(getattr(index, "names", ())) > 1:
        frame = frame.reset_index()
    columns = {str(name).lower(): frame[name].to_list() for name in getattr(frame, "columns", ())}

    names = _columns_of_nodes(columns)
    if len(names) != 2:
        raise ValueError(
            "edges must have two columns of nodes, or two that are named source and target, "
            f"got {format_list(map(repr, columns), 12) or 'a series'}"
        )
    for name in names:
        # NaN and pandas's NA are known by how they print. The text "nan" is a valid name.
        if any(not isinstance(node, str) and str(node) in ("None", "nan", "<NA>") for node in columns[name]):
            raise ValueError(f"edges must have no missing nodes, got one in the column {name!r}")

    tail_name, head_name = names
    return list(zip(columns[tail_name], columns[head_name], strict=True))


def _columns_of_nodes(columns: dict[str, list[Any]]) -> list[str]:
    """Return the names of the columns that may hold the nodes. The frame can be read only if there are two.

    They are the columns that are named like a tail and a head, or else both columns of a frame that has only two.
    Failing that, they are the columns of text if there are any, and otherwise those of whole numbers.
    """
    for tail_name, head_name in _NAMES_OF_ENDS:
        if tail_name in columns and head_name in columns:
            return [tail_name, head_name]
    if len(columns) == 2:
        return list(columns)

    candidates = {name: entries for name, entries in columns.items() if name != "key"}
    of_text = [name for name, entries in candidates.items() if all(isinstance(entry, str) for entry in entries)]
    if of_text:
        return of_text
    return [name for name, entries in candidates.items() if all(isinstance(entry, int) for entry in entries)]


def _has_key_or_data(edge: Any) -> bool:
    if not isinstance(edge, list | tuple) or any(isinstance(node, list) for node in edge[:2]):
        return False
    return len(edge) == 3 or (len(edge) == 4 and isinstance(edge[3], Mapping))


def _has_named_nodes(edges: Any) -> bool:
    """Return whether `edges` is a list of pairs in which some nodes are strings, or tuples such as (row, column)."""
    if not isinstance(edges, list) or not all(isinstance(edge, list | tuple) and len(edge) == 2 for edge in edges):
        return False
    nodes = [node for edge in edges for node in edge]
    return any(isinstance(node, str | tuple) for node in nodes) and all(isinstance(node, Hashable) for node in nodes)
