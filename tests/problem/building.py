"""A `Problem` from the arguments of `minimize_ip`, without solving it."""

import numpy as np

from ippg.adapters.assemble import Purpose, read_problem
from ippg.adapters.statement import Statement
from ippg.problem.budget import Budget
from ippg.workers import Workers


def build(fun, x0, term=None, *, jac=None, hess=None, hessp=None, bounds=None, constraints=()):
    statement = Statement(fun, x0, term, (), jac, hess, hessp, bounds, constraints)
    return read_problem(statement, {}, np.geterr(), Budget(), Workers(), Purpose.SOLVE)[0]


def strict_constraints(problem):
    return problem.c_lb < problem.c_ub


def start_of(problem, sizes=1.0):
    """The start with its derivatives, keeping every inequality."""
    x = problem.x0
    with np.errstate(all="ignore"):
        sizes = np.full(problem.n, sizes)
        return problem.point(
            x, problem.objective(x), problem.c0, strict_constraints(problem), sizes
        )


def hessian_at_start(problem, y=()):
    """The Hessian, and a dense copy made from its products."""
    with np.errstate(all="ignore"):
        sizes, point = np.ones(problem.n), start_of(problem)
        hessian = problem.hessian(point, np.array(y, float), strict_constraints(problem), sizes)
        return hessian, None if hessian is None else hessian @ np.eye(problem.n)
