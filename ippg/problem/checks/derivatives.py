"""Check the gradient, Jacobians and Hessians that the user gave, at the start."""

from __future__ import annotations

from functools import partial

import numpy as np

from ippg.arrays import Array
from ippg.problem.blocks import NonlinearBlock
from ippg.problem.checks.compare import Comparison
from ippg.problem.differences.region import Region
from ippg.problem.lifted import LiftedProblem
from ippg.problem.magnitudes import first_magnitudes
from ippg.problem.point import Point
from ippg.problem.problem import Problem, weighted_gradients
from ippg.problem.user import UserFunction


def check_derivatives(problem: Problem) -> None:
    """Raise a ValueError that names the worst entry of the first derivative that is wrong."""
    if not np.isfinite(problem.x0).all():
        return
    if problem.term is not None:
        problem.term.evaluate(
            problem.x0, min(1.0, problem.term.max_step / 2)
        )  # a user's checks itself
    if isinstance(problem, LiftedProblem):
        problem = problem.inner
    x, c, typical_x = problem.x0, problem.c0, first_magnitudes(problem)
    f = problem.objective(x)
    if not (np.isfinite(f) and np.isfinite(c).all()):
        return  # the method will report that
    strict = problem.strict_at(c)
    point = problem.point(x, f, c, strict, typical_x)
    # Jacobians come first, because probes of `fun` rely on them to find room.
    for block in problem.constraints.nonlinear:
        _check_block(problem, block, point, typical_x)
    _check_objective(problem, point, strict, typical_x)


def _gradient_entry(problem: Problem, row: int, column: int) -> str:
    if problem.names is None:
        return f"entry [{column}]"
    return f"the entry for {problem.variable_name(column)}"


def _matrix_entry(row: int, column: int) -> str:
    return f"entry [{row}, {column}]"


def _check_objective(problem: Problem, point: Point, strict: Array, typical_x: Array) -> None:
    smooth, region = problem.smooth, problem.region(point, strict)
    if smooth.differencer is None:
        values = Comparison(
            smooth.sample, np.array([point.f]), region, typical_x, problem.precision
        )
        values.check("jac", point.gradient[None], partial(_gradient_entry, problem))
    if smooth.hessp is None and not isinstance(smooth.hess, UserFunction):
        return
    name = "hess" if smooth.hessp is None else "hessp"
    hessian = problem.objective_hessian(point, strict, typical_x)
    if smooth.differencer is None:
        slopes = Comparison(
            smooth.sample_gradients, point.gradient, region, typical_x, problem.precision
        )
        slopes.check(name, hessian, _matrix_entry)


def _check_block(problem: Problem, block: NonlinearBlock, point: Point, typical_x: Array) -> None:
    if not isinstance(block.jac, UserFunction):
        return

    def sample(probes: Array) -> Array:
        block.nfev += len(probes)
        return np.array([block.fun(probe) for probe in probes])

    box, jacobian = Region(point.x, problem.lb, problem.ub), point.jacobian[block.rows]
    values = Comparison(sample, point.c[block.rows], box, typical_x, block.precision)
    values.check(f"{block.name}.jac", jacobian, _matrix_entry)
    if isinstance(block.hess, UserFunction):
        # Unequal weights expose a Hessian that ignores or mixes up the entries of v.
        v = np.random.default_rng(0).uniform(0.5, 1.5, len(block.lb))
        gradients = partial(weighted_gradients, block, v)
        slopes = Comparison(gradients, jacobian.T @ v, box, typical_x, block.precision)
        slopes.check(
            f"{block.name}.hess",
            problem.block_hessian(block, point, v.copy(), typical_x),
            _matrix_entry,
        )
