"""A test of functions that may have taken a value out of the library.

`x[0].item()` in a log line does no harm. In a formula it makes the derivative silently wrong, and a
solve would then vouch for a wrong point. Two nearby values tell these apart.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ippg.analysis.solution import strict_constraints, unlifted
from ippg.arrays import EPS, Array, Matrix, largest
from ippg.autodiff.function import Differentiable, Hessian, left_the_library
from ippg.autodiff.supply import Autodiff
from ippg.problem.magnitudes import first_magnitudes
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: The two points are this share of the variables' sizes apart, or less if there is no room.
_STEPS = (1e-6, 1e-8)
#: The derivative may miss the change by this share of its terms, and by this many roundings.
_MISMATCH, _ROUNDINGS = 1e-3, 1e4
_TESTED_STEPS = (10, 100, 1000)


def verifying(
    notify: Callable[..., bool] | None, autodiff: Autodiff, problem: Problem
) -> Callable[..., bool]:
    """The solve's callback, with a test now and then: a lost term may be flat at the start."""
    steps = count(1)

    def verify_and_notify(x: Array, result: Callable[[], Any]) -> bool:
        if next(steps) in _TESTED_STEPS:
            verify_derivatives(autodiff, problem, x)
        return notify is not None and notify(x, result)

    return verify_and_notify


def verify_derivatives(autodiff: Autodiff, problem: Problem, x: Array) -> None:
    """Raise a TypeError if a suspect function's derivative is wrong near x."""
    suspects = {name for name, one in autodiff.differentiated.items() if one.suspect}
    problem = unlifted(problem)
    ends = _two_points(problem, x[: problem.n]) if suspects and np.isfinite(x).all() else None
    if ends is None:
        return
    first, second = ends
    move = second.x - first.x

    def wrong(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> Array:
        rounding = _ROUNDINGS * problem.precision * np.abs(values[0])
        return _misses(values[1] - values[0], slopes, move, rounding)

    values = np.array([first.f]), np.array([second.f])
    failed = ["fun"] * int(wrong(values, (first.gradient[None], second.gradient[None]))[0])
    rows = wrong((first.c, second.c), (first.jacobian, second.jacobian))
    failed += [block.name for block in problem.constraints.nonlinear if rows[block.rows].any()]
    for name in failed:
        if name in suspects:
            raise left_the_library(name, autodiff.library.advice)
    for name in sorted(suspects & autodiff.curved.keys()):
        if _hessian_is_wrong(
            autodiff.differentiated[name], autodiff.curved[name], first.x, second.x
        ):
            del autodiff.curved[name]  # one warning is enough
            warnings.warn(
                f"`{name}` cuts a value off from x in a way that leaves its first derivatives "
                "right but its second ones wrong. The solve may be slow, and `covariance` wrong. "
                'Give it `hess="3-point"`.',
                OptimizeWarning,
                stacklevel=3,
            )


def _hessian_is_wrong(function: Differentiable, hessian: Hessian, start: Array, end: Array) -> bool:
    """As where the envelope theorem lets an inner solution be treated as a constant."""
    weights, move = np.random.default_rng(0).uniform(1, 2, function.m), end - start
    gradients, matrices = [], []
    for x in (start, end):
        gradients.append(function.values_and_gradient(x, weights)[1])
        matrices.append(hessian(x, weights))
    rounding = _ROUNDINGS * EPS * largest(np.abs(gradients[0]))
    return bool(_misses(gradients[1] - gradients[0], matrices, move, rounding).any())


def _misses(change: Array, slopes: Sequence[Matrix], move: Array, rounding: Any) -> Array:
    """Which entries of a change the derivatives at both ends of the move fail to explain."""
    before, after = slopes[0] @ move, slopes[1] @ move
    allowed = np.abs(after - before) + _MISMATCH * (abs(slopes[0]) @ np.abs(move)) + rounding
    return np.abs(change - (before + after) / 2) > allowed


def _two_points(problem: Problem, x: Array) -> tuple[Point, Point] | None:
    """Near x and as far inside as it is, with their derivatives."""
    c, typical_x = problem.constraint_values(x), np.maximum(np.abs(x), first_magnitudes(problem))
    strict = strict_constraints(problem)
    jacobian = problem.constraints.linearize(x, c, None, typical_x).jacobian
    region = problem.region(Point(x, np.nan, c, x, jacobian), strict)
    directions = np.outer([-1, 1], np.random.default_rng(0).uniform(0.3, 1, x.size))
    for share in _STEPS:
        steps = np.minimum(share * typical_x, (problem.ub - problem.lb) / 4)
        if (centre := region.centre(steps, together=True)) is None:
            continue
        ends = np.clip(centre + directions * steps, region.lb, region.ub)
        if region.verify is None or region.verify(ends, None).all():
            first, second = (
                problem.point(
                    end, problem.objective(end), problem.constraint_values(end), strict, typical_x
                )
                for end in ends
            )
            return first, second
    return None
