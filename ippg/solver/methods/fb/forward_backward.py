"""Algorithm 2: proximal gradient steps on q_mu, backtracking until they are strictly feasible."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.solver.methods.fb.backward import Landing
from ippg.solver.methods.fb.subproblem import Iterate, Subproblem, Trial, norm
from ippg.solver.settings import Settings

# A line search that has shrunk its step by this factor is not going to succeed.
_COLLAPSE = EPS**2
# Steps stay this far under the threshold of prox-boundedness: the paper's gamma_g - delta.
_UNDER_THRESHOLD = 0.99
# Where x stands still the step grows at every iteration, and must not overflow.
_LONGEST_STEP = 1e100


class Step(NamedTuple):
    """An accepted step: where it landed, and how near that is to being stationary."""

    z: Iterate
    landing: Landing
    gamma: float
    normal: Array  # a subgradient of g and the bounds at z
    residual: float  # the norm in the exit test of Algorithm 2
    fall: float  # how far q_mu fell, at least


def forward_backward(
    sub: Subproblem, z: Iterate, landing: Landing, gamma: float, settings: Settings
) -> Iterator[Step]:
    """Yield every accepted step from z, and end only if the step size collapses.

    The exit test, `residual <= epsilon`, is left to the caller.
    """
    longest = longest_step(sub, settings)
    gamma_before = None
    while step := _backtrack(sub, z, landing, min(gamma, longest), settings):
        yield step
        regret = settings.regret
        if isinstance(regret, str):  # "adaptive"; it needs two steps to compare
            regret = math.sqrt(1 + step.gamma / gamma_before) if gamma_before else 1.0
        z, landing, gamma_before, gamma = step.z, step.landing, step.gamma, regret * step.gamma


def _backtrack(
    sub: Subproblem, z: Iterate, landing: Landing, gamma: float, settings: Settings
) -> Step | None:
    """The while loop of Algorithm 2: shrink gamma until its three conditions hold."""
    alpha, x, shortest = settings.alpha, z.point.x, _COLLAPSE * gamma
    while gamma > shortest:
        forward = x - gamma * z.gradient
        landed = sub.backward(forward, gamma, landing.y_bounds)
        distance = norm(landed.x - x) if landed else math.nan
        # (a) Strict feasibility.
        if landed and distance < math.inf and (trial := sub.trial(landed.x)):
            # (b) Sufficient decrease.
            fall = _fall(sub, z, landing.g, trial, landed.g, gamma)
            shortfall = (1 - alpha) / (2 * gamma) * distance * distance - fall
            if shortfall <= 0 or shortfall <= rounding_of_q(sub, z, landing.g):
                # (c) The gradient changes no faster than the step size presumes.
                z_bar = sub.differentiate(trial)
                if norm(z_bar.gradient - z.gradient) <= alpha / gamma * distance or not distance:
                    # The paper's (x - x_bar)/gamma - gradient, but from the forward point as it
                    # was rounded. A step too short to change x then leaves a residual, not 0.
                    normal = (forward - landed.x) / gamma
                    return Step(z_bar, landed, gamma, normal, norm(normal + z_bar.gradient), fall)
        gamma *= settings.beta
    return None


def _fall(
    sub: Subproblem, z: Iterate, g: float | None, trial: Trial, g_bar: float | None, gamma: float
) -> float:
    """How far q_mu falls from z to the trial; infinitely far from outside the domain of g.

    Where the values of g are unknown or rough, the optimality of the prox bounds the fall from
    below, and condition (b) on that bound is the quadratic upper bound on f_mu.
    """
    change_of_g = math.inf if g is None or g_bar is None else g_bar - g
    if g is None or g_bar is None or sub.rough_g:
        move = trial.x - z.point.x
        bound = -float(z.gradient.dot(move)) - float(move.dot(move)) / (2 * gamma)
        change_of_g = min(bound, change_of_g)
    return z.f_mu - trial.f_mu - change_of_g


def rounding_of_q(sub: Subproblem, z: Iterate, g: float | None) -> float:
    """The slack in condition (b). Without it, noise in q_mu collapses the step near a solution."""
    from_x = float(np.abs(z.point.gradient).dot(np.abs(z.point.x)))
    return 10 * sub.problem.precision * (abs(z.f_mu) + abs(g or 0.0) + from_x)


def first_step(sub: Subproblem, z: Iterate, settings: Settings) -> float:
    """alpha / L, with L a secant estimate of the Lipschitz constant of the gradient of f_mu."""
    x, h = z.point.x, 1.0
    room_above, room_below = sub.problem.ub - x, x - sub.problem.lb
    while h > EPS:
        # The paper's x + h, but downward for an entry that an upper bound hems in.
        probe = sub.backward.clip(np.where(room_above >= np.minimum(h, room_below), x + h, x - h))
        if (probe != x).any() and (trial := sub.trial(probe)):
            lipschitz = norm(sub.differentiate(trial).gradient - z.gradient) / norm(probe - x)
            if lipschitz == 0:
                break
            if lipschitz < math.inf:
                return settings.alpha / lipschitz
        h *= settings.beta
    return 1.0  # with nothing to go by, any step will do: backtracking and regret correct it


def longest_step(sub: Subproblem, settings: Settings) -> float:
    term = sub.problem.term
    threshold = min(settings.max_step or math.inf, math.inf if term is None else term.max_step)
    return min(_UNDER_THRESHOLD * threshold, _LONGEST_STEP)
