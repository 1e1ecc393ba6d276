"""Semismooth Newton on a subproblem's KKT conditions: quick from a good guess, but it may cycle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Matrix, Step
from ippg.jacobians import Diagonal, Jacobian
from ippg.kkt import Solve
from ippg.kkt.systems import Linearized, factor
from ippg.solver.methods.sqp.nonsmooth import FARTHEST
from ippg.solver.methods.sqp.solvers.program import Limits
from ippg.solver.methods.sqp.solvers.proximal_form import Guess, ProximalForm

_MOST_STEPS = 30
#: Newton's method stops this near its aim only on noise in the prox, where no other does better.
_NEAR_MISS = 1e3
#: A squared residual that has grown by this much comes from constraints that cannot all hold.
_EXPLODED = 1e12
#: A step has made progress if it cuts the least squared residual to this share.
_PROGRESS = 0.5
#: Where g is curved, a step that overshoots is shortened this often, to no less than this share.
_RETREATS, _LEAST_SHARE = 2, 0.1
#: The forcing term, squared. It is a multiple of the step's relative square, which keeps the outer
#: convergence quadratic, up to a most; both are far larger where a rough solution will do.
_FORCING, _ROUGH_FORCING, _TIGHTEST = (1e-2, 1e-6), (1e3, 1e-2), 1e-18


class ProxPoint(NamedTuple):
    guess: Guess
    gamma: Step
    z: Array  # x + d + gamma * v
    w: Array  # the prox of z, which is x + d at a solution
    jacobian: Jacobian


class Factored(NamedTuple):
    active: bytes
    jacobian: Jacobian
    normals: Matrix
    solve: Solve


class Semismooth:
    def __init__(self, form: ProximalForm) -> None:
        self.form, self.operator = form, form.term.operator
        self.factored: Factored | None = None
        self.retreats = 0 if form.term.has_kinks else _RETREATS
        self.forcing = _ROUGH_FORCING if form.program.rough else _FORCING
        if form.term.separate_bounds.size:  # clipping to them must move nothing much
            self.forcing = 0.0, 0.0

    def at(self, guess: Guess, gamma: Step) -> ProxPoint:
        z = self.form.program.x + guess.d + gamma * guess.v
        return ProxPoint(guess, gamma, z, *self.operator.linearize(z, gamma))

    def run(
        self,
        now: ProxPoint,
        gamma: Step,
        limits: Limits,
        patience: int,
        resume: bool = False,
        start: float = np.inf,
    ) -> tuple[ProxPoint, float]:
        """The best iterate for the prox step `gamma`, and its error as a share of what would do.

        Gives up after `patience` steps without progress. `resume` says that `now` solved this
        subproblem for nearby limits, so that the last factorisation serves for one more step.
        `start` is the squared residual of `now`, if that is known.
        """
        best, least, error, idle = now, np.inf, np.inf, 0
        if not resume:
            self.factored = None
        form, equal, centre = self.form, limits.lower == limits.upper, now.guess.y
        # The excess is nonzero where a constraint is violated or its multiplier pushes rightly.
        give = form.compliance - limits.elasticity
        excess = limits.excess(form.normals.dot(now.guess.d) + give * centre)
        previous = np.inf
        for count in range(_MOST_STEPS):
            active = np.logical_or(excess, equal).nonzero()[0]
            factored = self._factor(now, active, limits, stale=count == 0)
            if factored is None:
                break
            target = np.where(excess > 0, limits.upper, limits.lower) + limits.elasticity * centre
            before, guess = now.guess, self._step(now, factored, active, centre, target)
            for _ in range(1 + self.retreats):
                now = self.at(guess, gamma)
                excess = limits.excess(form.normals.dot(guess.d) + give * guess.y)
                residual = self._residual(now, excess)
                if not previous <= residual < _EXPLODED * previous:
                    break
                share = max(0.5 * (previous / residual) ** 0.25, _LEAST_SHARE)
                guess = Guess(*(a + share * (b - a) for a, b in zip(before, guess, strict=True)))
            previous, idle = residual, 0 if residual < _PROGRESS * least else idle + 1
            if residual < least:
                wanted, acceptable = self.tolerances(now, residual)
                best, least, error = now, residual, residual / acceptable
                if residual <= wanted:
                    break
                # The constraints give around `centre`, so wild multipliers must not become it.
                centre = now.guess.y if error * _NEAR_MISS < _EXPLODED else centre
            if idle >= patience or not residual < _EXPLODED * min(least, start):
                break
        return best, error

    def residual_at(self, now: ProxPoint, limits: Limits) -> float:
        """The squared residual of a point that another method found."""
        form, (d, y, _) = self.form, now.guess
        values = form.normals.dot(d) + (form.compliance - limits.elasticity) * y
        return self._residual(now, limits.excess(values))

    def _residual(self, now: ProxPoint, excess: Array) -> float:
        """Its square."""
        form, (d, y, _) = self.form, now.guess
        miss = now.w - form.program.x - d
        residual = miss.dot(form.diagonal * miss)
        if y.size:
            gap = excess - form.compliance * y
            residual += gap.dot(gap / form.compliance)
        return float(residual)

    def tolerances(self, now: ProxPoint, residual: float) -> tuple[float, float]:
        """The squared residual to aim for, and the one that will do if Newton's method stops."""
        form, (d, y, _), (multiple, most) = self.form, now.guess, self.forcing
        step = float(d.dot(form.diagonal * d))
        forced = step * max(min(multiple * step / form.energy, most), _TIGHTEST) + 1e-300
        if residual <= forced:
            return forced, forced
        blurred = float(now.z.dot(form.diagonal * now.z))
        if not form.term.has_kinks:
            blurred = min(blurred, FARTHEST**2 * form.energy)
        rounding = (4 * EPS) ** 2 * y.dot(form.compliance * y) + self.operator.noise**2 * blurred
        leeway = 1.0 if form.program.rough and most else _NEAR_MISS
        return forced + rounding, leeway * forced + _NEAR_MISS * rounding

    def _factor(
        self, now: ProxPoint, active: Array, limits: Limits, stale: bool
    ) -> Factored | None:
        form, old, jacobian, key = self.form, self.factored, now.jacobian, active.tobytes()
        if old is not None and key == old.active and (stale or _same(jacobian, old.jacobian)):
            return old
        form.program.check_time()
        self.factored = old = None  # free the old factors before making new ones
        normals = form.active_normals(active)
        regularization = (form.regularization + limits.elasticity)[active]
        g = Linearized(jacobian, now.gamma, envelope=False)
        solve = factor(form.program.hessian, g, normals, regularization, form.diagonal)
        if solve is not None:
            self.factored = Factored(key, jacobian, normals, solve)
        return self.factored

    def _step(
        self, now: ProxPoint, factored: Factored, active: Array, centre: Array, target: Array
    ) -> Guess:
        """Newton's step from the prox's output, with the multipliers `centre`."""
        program, normals = self.form.program, factored.normals
        d, y_active = now.w - program.x, centre[active]
        residual = program.gradient + y_active @ normals
        if now.w is not program.x:
            residual += program.hessian.times(d)
        move, y_move = factored.solve(
            (now.w - now.z) / now.gamma - residual, target[active] - normals.dot(d)
        )
        y = np.zeros(centre.size)
        y[active] = y_active + y_move
        residual += program.hessian.times(move)
        residual += y_move @ normals
        return Guess(d + move, y, -residual)


def _same(one: Jacobian, other: Jacobian) -> bool:
    return (
        type(one) is Diagonal
        and type(other) is Diagonal
        and not np.count_nonzero(one.diagonal != other.diagonal)
    )
