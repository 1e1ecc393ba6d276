"""Which problems the barrier method takes."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import Matrix
from ippg.kkt.ordering import CHEAP_BLOCK, graph_of, has_small_separators
from ippg.problem.problem import Problem
from ippg.prox._kinks import kinks_of
from ippg.solver.path import Start
from ippg.solver.settings import Settings

#: Under these counts the other paths solve their models quickly, and need fewer gradients.
_MANY_CONSTRAINTS, _MANY_VARIABLES = 250, 1000
#: Up to this many variables SQP learns a dense Hessian, which beats limited memory.
_FEW_VARIABLES = 250
#: With more entries than this per row and column, dense products are the better tool.
_MOST_ENTRIES = 25


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    if not problem.exact_objective and problem.n - problem.n_auxiliary <= _FEW_VARIABLES:
        return None
    many = problem.m >= _MANY_CONSTRAINTS
    if not (many or (problem.n >= _MANY_VARIABLES and problem.exact_objective)):
        return None
    if not (_has_convex_kinks(problem) and _is_sparse(start.point.jacobian)):
        return None
    if problem.constraints.differenced and not sparse.issparse(start.point.jacobian):
        return None  # each Jacobian costs n evaluations, and SQP needs fewer
    if many:
        return f"a primal-dual barrier method, because there are {problem.m:,} sparse constraints"
    hessian = problem.hessian(start.point, np.ones(problem.m), start.strict, start.scales)
    if sparse.issparse(hessian) and _is_sparse(hessian) and _couples_cheaply(hessian):
        return "a primal-dual barrier method, because the Hessian is large and sparse"
    return None


def _has_convex_kinks(problem: Problem) -> bool:
    """Whether g is absent, or made of absolute values, squares and a box that meets the bounds."""
    if problem.term is None:
        return True
    kinks = kinks_of(problem.term, problem.x0) if problem.term._convex else None
    return kinks is not None and bool(((kinks.lb <= problem.ub) & (problem.lb <= kinks.ub)).all())


def _couples_cheaply(hessian: Matrix) -> bool:
    """Whether it has cheap factors, yet is not diagonal: then SQP finds the active set at once."""
    entries, n = hessian.tocoo(), hessian.shape[0]
    graph = graph_of(entries.row, entries.col, n)
    return graph.nnz > n and has_small_separators(graph, CHEAP_BLOCK)


def _is_sparse(matrix: Matrix) -> bool:
    entries = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return bool(entries <= _MOST_ENTRIES * sum(matrix.shape))
