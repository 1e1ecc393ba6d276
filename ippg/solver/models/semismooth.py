"""Semismooth Newton on a model's KKT conditions: quick from a good guess, but it may cycle."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Matrix, Step
from ippg.linalg.quasi_newton import X
from ippg.linalg.saddle import Solve
from ippg.linalg.systems import Linearized, factor
from ippg.prox._jacobians import Diagonal, Jacobian
from ippg.solver.models.subproblem import STATS, Guess, Limits, Subproblem

TRACE = int(os.environ.get("TRACE", 0))
_MOST_STEPS = 30


class Iterate(NamedTuple):
    guess: Guess
    gamma: Step
    z: Array  # x + d + gamma * v
    w: Array  # the prox of z, which is x + d at a solution
    jacobian: Jacobian


class Factored(NamedTuple):
    active: Array
    jacobian: Jacobian
    normals: Matrix
    solve: Solve


class Semismooth:
    def __init__(self, sub: Subproblem) -> None:
        self.sub, self.operator = sub, sub.term.operator
        self.factored: Factored | None = None
        # Where g is curved, a step that overshoots is better halved than taken.
        self.retreats = 0 if sub.term.has_kinks else 2

    def at(self, guess: Guess, gamma: Step) -> Iterate:
        z = self.sub.model.x + guess.d + gamma * guess.v
        return Iterate(guess, gamma, z, *self.operator._linearize(z, gamma))

    def run(
        self, now: Iterate, limits: Limits, patience: int, resume: bool = False
    ) -> tuple[Iterate, float]:
        """The best iterate, and its squared residual as a multiple of what would do.

        Gives up after `patience` steps without progress. `resume` says that `now` solved this
        model for nearby limits, so that the last factorisation serves for one more step.
        """
        sub = self.sub
        best, least, error, idle, centre = now, np.inf, np.inf, 0, now.guess.y
        equal, weight = limits.lower == limits.upper, sub.delta - limits.softness
        if not resume:
            self.factored = None
        before, previous = now, np.inf
        for count in range(_MOST_STEPS):
            for retreats in range(self.retreats, -1, -1):
                d, y, _ = now.guess
                excess = limits.excess(sub.rows.dot(d) + weight * y)
                if count:
                    residual, wanted = self._residual(now, excess - sub.delta * y)
                if count < 2 or not retreats or not previous <= residual < 1e12 * previous:
                    break
                share = max(0.5 * (previous / residual) ** 0.25, 0.1)
                pairs = zip(before.guess, now.guess, strict=True)
                now = self.at(Guess(*(old + share * (new - old) for old, new in pairs)), now.gamma)
            if count:
                before, previous = now, residual
                if TRACE > 1:
                    print(f"      newton {count} res {residual**.5:.1e} want {wanted**.5:.1e} act {np.count_nonzero(excess)} nz {np.count_nonzero(now.w)}")
                idle = 0 if residual < 0.5 * least else idle + 1
                if residual < least:
                    best, least, error = now, residual, residual / wanted
                    centre = y if error < 1e12 else centre
                if error <= 1 or idle >= patience or not residual < 1e12 * least:
                    break
            active = np.logical_or(excess, equal).nonzero()[0]
            factored = self._factor(now, active, limits, stale=count == 0)
            if factored is None:
                break
            target = np.where(excess > 0, limits.upper, limits.lower)[active]
            now = self.at(self._step(now, factored, centre, target, limits), now.gamma)
        return best, error

    def _residual(self, now: Iterate, gap: Array) -> tuple[float, float]:
        sub, (d, y, _), z = self.sub, now.guess, now.z
        miss = now.w - sub.model.x - d
        residual = miss.dot(sub.scale * miss) + gap.dot(gap / sub.delta)
        # An error of the order of the step's square keeps the outer convergence quadratic.
        step = d.dot(sub.scale * d)
        loosest = 1e-18 if sub.term.box_rows.size else X("LOOSE", 1e-6)
        wanted = step * min(max(1e-2 * step / sub.energy, 1e-18), loosest)
        wanted += (4 * EPS) ** 2 * y.dot(sub.delta * y) + self.operator._noise**2 * z.dot(sub.scale * z)
        return residual, wanted + 1e-300

    def _factor(self, now: Iterate, active: Array, limits: Limits, stale: bool) -> Factored | None:
        sub, old, jacobian = self.sub, self.factored, now.jacobian
        if old is not None and old.active.size == active.size and (old.active == active).all():
            if stale or (
                isinstance(jacobian, Diagonal)
                and isinstance(old.jacobian, Diagonal)
                and (jacobian.diagonal == old.jacobian.diagonal).all()
            ):
                return old
        self.factored = None
        normals, give = sub.active_rows(active), (sub.regular + limits.softness)[active]
        g = Linearized(jacobian, now.gamma, envelope=False)
        STATS["newton"] += 1
        solve = factor(sub.model.curvature, g, normals, give, sub.scale)
        if solve is not None:
            self.factored = Factored(active, jacobian, normals, solve)
        return self.factored

    def _step(
        self, now: Iterate, factored: Factored, centre: Array, target: Array, limits: Limits
    ) -> Guess:
        sub, (active, _, normals, solve) = self.sub, factored
        d, y_active = now.w - sub.model.x, centre[active]
        force = sub.pull(d) + y_active @ normals
        move, y_move = solve(
            (now.w - now.z) / now.gamma - force,
            target + limits.softness[active] * y_active - normals.dot(d),
        )
        y = np.zeros(centre.size)
        y[active] = y_active + y_move
        return Guess(d + move, y, -(force + sub.model.curvature.times(move) + y_move @ normals))
