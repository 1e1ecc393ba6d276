"""A `Problem` from the arguments of `minimize_ip`, without solving it."""

import numpy as np

from ippg.adapters.arguments import read_bounds, read_start
from ippg.adapters.assemble import assemble
from ippg.adapters.functions import Rules, read_objective
from ippg.adapters.options import read_steps
from ippg.problem.budget import Budget
from ippg.workers import Workers


def build(fun, x0, term=None, *, jac=None, hess=None, hessp=None, bounds=None, constraints=()):
    x0 = read_start(x0)
    n, errors = len(x0), np.geterr()
    rules = Rules(read_steps({}, n), jac)
    smooth = read_objective(fun, jac, hess, hessp, (), n, rules, errors, Budget(), Workers())
    return assemble(smooth, term, [x0], read_bounds(bounds, n), constraints, rules, errors)


def kept_rows(problem):
    return problem.row_lb < problem.row_ub


def start_of(problem, sizes=1.0):
    """The start with its derivatives, keeping every inequality."""
    x = problem.x0
    with np.errstate(all="ignore"):
        sizes = np.full(problem.n, sizes)
        return problem.point(x, problem.objective(x), problem.c0, kept_rows(problem), sizes)


def hessian_at_start(problem, y=()):
    """The Hessian, and a dense copy made from its products."""
    with np.errstate(all="ignore"):
        sizes, point = np.ones(problem.n), start_of(problem)
        hessian = problem.hessian(point, np.array(y, float), kept_rows(problem), sizes)
        return hessian, None if hessian is None else hessian @ np.eye(problem.n)
