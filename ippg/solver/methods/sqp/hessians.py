"""Which model of the Hessian suits SQP on a problem."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.hessians.dense import DenseModel
from ippg.hessians.limited import LimitedModel
from ippg.hessians.model import MOST_ENTRIES, HessianModel
from ippg.problem.problem import Problem
from ippg.solver.settings import Settings

#: The most variables for a dense model. A prox leaves few of them free, which limited memory can
#: exploit sooner. But one or two functions seldom need convexification, which is the costly part.
_DENSE_WITH_PROX, _DENSE, _DENSE_FOR_FEW_FUNCTIONS = 50, 100, 250
#: Pairs of L-BFGS: on large problems, usually, and along warm starts, which reuse what they learn.
_FEW_PAIRS, _PAIRS, _WARM_PAIRS = 8, 20, 80
#: Large begins here, since each pair costs products with g's Jacobian and the constraints.
_MANY_COUPLED_VARIABLES, _MANY_VARIABLES, _MANY_CONSTRAINTS = 500, 10_000, 1000
#: From this many variables, passes over the pairs cost more than the steps that more of them save.
_HUGE, _FEWEST_PAIRS = 200_000, 4


def choose_hessian(
    problem: Problem, settings: Settings, scales: Array, guess: float, measured: Array | None
) -> HessianModel:
    """`guess` is the first guess of the curvature, in the variables' scales.

    A `measured` matrix was costly, and is worth a dense model at any size.
    """
    n, term = problem.n, problem.term
    count = np.count_nonzero(~problem.exact_constraints) + (not problem.exact_objective)
    if not count:
        return HessianModel(problem, scales)
    most = _DENSE if term is None or problem.exact_objective else _DENSE_WITH_PROX
    if count <= 2 and problem.m <= n and term is None:
        most = _DENSE_FOR_FEW_FUNCTIONS
    if measured is not None and measured.ndim == 2:
        most = n
    if settings.memory is None and n <= most and count * n * n <= MOST_ENTRIES:
        return DenseModel(problem, scales, guess)
    coupled = term is not None and not term.separable
    pairs = _PAIRS if settings.warm_start is None else _WARM_PAIRS
    if (
        n > (_MANY_COUPLED_VARIABLES if coupled else _MANY_VARIABLES)
        or problem.m > _MANY_CONSTRAINTS
    ):
        pairs = _FEW_PAIRS if n < _HUGE else _FEWEST_PAIRS
    return LimitedModel(problem, scales, guess, settings.memory or pairs)
