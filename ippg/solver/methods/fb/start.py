"""The first subproblem: which sides go under the barrier, and what a warm start passes on."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.fb.backward import Backward
from ippg.solver.methods.fb.barriers import choose_barrier
from ippg.solver.methods.fb.penalty import Penalty
from ippg.solver.methods.fb.sides import Sides
from ippg.solver.methods.fb.subproblem import Subproblem, norm
from ippg.solver.settings import Settings
from ippg.solver.state import WarmStart

# With these an equality adds a curvature of 25 at most: firm, but not stiff.
_FIRST_RHO, _FIRST_WIDTH = 10.0, 0.1
# Larger multipliers come from a failed solve, and would only make the penalty stiff.
_LARGEST_WARM_RHO = 1e6
# Smaller slacks make a warm start crawl; larger ones throw away what it knows.
_SLACK_PER_DISTANCE = 0.3


def first_penalty(sides: Sides, point: Point | None = None) -> Penalty:
    """An equality that is steep at the point gets a wider penalty, to even out the curvature."""
    width = np.full(sides.row.size, _FIRST_WIDTH)
    if point is not None:
        steepness = ((point.jacobian * point.jacobian) @ np.ones(point.x.size))[sides.row]
        width *= np.where(sides.equality, np.maximum(steepness, 1.0), 1.0)
    return Penalty(sides.equality, _FIRST_RHO, width, np.zeros(width.size))


def first_subproblem(problem: Problem, settings: Settings, typical_x: Array) -> Subproblem:
    """Walls for what holds at x0. No side is strict yet: `Subproblem.promoted` sees to that."""
    sides = Sides.of(problem)
    t = sides.values(problem.c0)
    wall = np.where((t < 0) & ~sides.equality, 0.0, np.inf)
    wall[(t >= 0) & problem.keep_feasible[sides.row]] = np.nextafter(0.0, 1.0)  # admits t = 0
    return Subproblem(
        problem=problem,
        sides=sides,
        backward=Backward(problem),
        typical_x=typical_x,
        barrier=choose_barrier(settings.barrier),
        mu=settings.mu0,
        penalty=first_penalty(sides),
        strict=np.zeros(t.size, dtype=bool),
        wall=wall,
        relaxed=np.zeros(t.size, dtype=bool),
    )


def without_broken_walls(sub: Subproblem, c: Array) -> Subproblem:
    """A side that the move into the domain of g breaks counts as violated from the start."""
    broken = sub.sides.values(c) >= sub.wall
    return replace(sub, wall=np.where(broken, np.inf, sub.wall))


class Resumed(NamedTuple):
    sub: Subproblem
    gamma: float | None
    distance: float | None  # from KKT; it stands in for the first residual


def remember(sub: Subproblem, gamma: float) -> dict[str, Array]:
    """What `resume` reads back."""
    return {
        "fb_gamma": np.array(gamma),
        "fb_rho": np.array(sub.penalty.rho),
        "fb_width": sub.penalty.width.copy(),
        "fb_estimate": sub.penalty.estimate.copy(),
    }


def resume(
    sub: Subproblem, point: Point, warm: WarmStart, tolerance: float, longest_step: float
) -> Resumed:
    """Go on from an earlier result.

    If it still nearly solves the problem, all is taken up where it was left. Otherwise the
    last mu would hold x so near the boundary that it could only crawl along it, so mu goes
    back up until the slacks are in proportion to the distance that is left.
    """
    sides, memory = sub.sides, warm.memory
    y = sides.from_rows(np.nan_to_num(warm.y))
    ours = memory.keys() >= remember(sub, 1.0).keys() and np.shape(memory["fb_width"]) == y.shape
    gamma = min(float(memory["fb_gamma"]) if ours else 1e-4, longest_step)
    landing = sub.backward(point.x - gamma * sub.gradient(point, y), gamma)
    if landing is None:
        return Resumed(sub, None, None)
    primal = sides.primal_residuals(sides.values(point.c), y).max(initial=0.0)
    distance = max(norm(landing.x - point.x) / gamma, float(primal))
    last_mu = warm.barrier_parameter if ours else 0.0
    if last_mu > 0 and distance <= 2 * tolerance:
        rho, width, estimate = float(memory["fb_rho"]), memory["fb_width"], memory["fb_estimate"]
        penalty = Penalty(sides.equality, rho, width, estimate)
        return Resumed(replace(sub, mu=last_mu, penalty=penalty), gamma, 0.0)

    slack = max(_SLACK_PER_DISTANCE * distance, tolerance / 2, 1e-12)
    force = max(y[~sides.equality].max(initial=0.0), slack)
    mu = min(sub.mu, max(last_mu, force / sub.barrier(np.array([-slack]))[1][0]))
    rho = float(np.clip(4 * np.abs(y).max(initial=0.0), _FIRST_RHO, _LARGEST_WARM_RHO))
    # A penalised inequality comes to rest at the slack rho * width / y.
    width = np.where(sides.equality, sub.penalty.width, min(_FIRST_WIDTH, slack * force / rho))
    penalty = Penalty(sides.equality, rho, width, y).centred_on(y)
    # A barrier with a new mu needs a new step size.
    sub = replace(sub, mu=float(mu), penalty=penalty)
    return Resumed(sub, None if sub.strict.any() else gamma, distance)
