"""Fill-reducing orderings of a symmetric pattern, and what its factorisation would cost."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from ippg.arrays import Array, Matrix
from ippg.problem.matrices import with_entries

#: SuperLU takes some hundredths of a second for a dense block of the first order, and some
#: seconds for one of the second.
CHEAP_BLOCK, COSTLY_BLOCK = 700, 3000
#: The time limit under which one costly block is allowed, and how many of them without a limit.
_COSTLY_SECONDS, _MOST_COST = 10.0, 8.0
#: Elimination on a graph with small separators never multiplies its edges by this much before
#: they show. On a graph without them it does so within a few rounds.
_MOST_GROWTH = 1.5
_MOST_ROUNDS = 30


def largest_block(max_time: float) -> float:
    """A factorisation cannot be interrupted, so none may take much of the time allowed."""
    return float(COSTLY_BLOCK * np.clip(max_time / _COSTLY_SECONDS, 0.01, _MOST_COST) ** (1 / 3))


def graph_of(i: Array, j: Array, size: int) -> Matrix:
    """The symmetric pattern with these entries and a full diagonal."""
    nodes = np.arange(size)
    at = np.concatenate((i, j, nodes)), np.concatenate((j, i, nodes))
    return sparse.csr_matrix((np.ones(at[0].size, bool), at), shape=(size, size))


def dense_nodes(graph: Matrix) -> Array:
    """The rows, or columns, so long that eliminating them early would fill the factors."""
    degrees = np.diff(graph.indptr)
    return degrees > max(50, min(10 * np.sqrt(degrees.size), 40 * degrees.mean()))


def minimum_degree_order(graph: Matrix) -> Array:
    """The nodes in their order of elimination, with the dense ones last."""
    dense = dense_nodes(graph)
    light = (~dense).nonzero()[0]
    if not light.size:
        return np.arange(dense.size)
    part = _subgraph(graph, ~dense)
    # scipy offers SuperLU's ordering only with a factorisation, so ask for one that drops all.
    matrix = sparse.csc_matrix((np.ones(part.nnz), part.indices, part.indptr), shape=part.shape)
    matrix.setdiag(float(part.nnz))
    places = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    ).perm_c
    return np.concatenate((light[np.argsort(places)], dense.nonzero()[0]))


def has_small_separators(graph: Matrix, most: float) -> bool:
    """Whether the factors' largest dense block would have an order of about `most` or less.

    That block costs the cube of its order, and so decides whether a factorisation is affordable.
    The widest front of a breadth-first sweep bounds it. Trees have wide fronts and no fill, so
    nodes of low degree are eliminated for as long as that leaves the graph sparse.
    """
    edges = graph.nnz
    if graph.shape[0] > most:
        graph = with_entries(graph, np.ones(edges, bool))
    for _ in range(_MOST_ROUNDS):
        if graph.shape[0] <= most:
            return True
        dense = dense_nodes(graph)
        graph, most = _subgraph(graph, ~dense), most - np.count_nonzero(dense)
        if most <= 0 or graph.nnz > _MOST_GROWTH * edges:
            return False
        if _widest_front(graph) <= most:
            return True
        graph = _eliminate_low_degrees(graph)
    return False


def _eliminate(graph: Matrix, chosen: Array) -> Matrix:
    """The graph of the other nodes after these, of which no two are adjacent, are eliminated."""
    links = graph[chosen][:, ~chosen]
    return sparse.csr_matrix(_subgraph(graph, ~chosen) + links.T @ links)


def _subgraph(graph: Matrix, chosen: Array) -> Matrix:
    return graph if chosen.all() else graph[chosen][:, chosen]


def _widest_front(graph: Matrix) -> int:
    """The most nodes that are adjacent to eliminated ones, in the Cuthill-McKee order reversed."""
    size = graph.shape[0]
    places = np.empty(size, np.intp)
    places[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    joins = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return int(np.cumsum(np.bincount(joins, minlength=size) - 1).max())


def _eliminate_low_degrees(graph: Matrix) -> Matrix:
    """The graph after eliminating the nodes whose degree is low, and less than each neighbour's."""
    degrees = np.diff(graph.indptr)
    keys = degrees + np.arange(degrees.size) * 0.6180339887 % 1  # ties fall evenly
    lowest = keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
    return _eliminate(graph, lowest & (degrees <= np.median(degrees)))
