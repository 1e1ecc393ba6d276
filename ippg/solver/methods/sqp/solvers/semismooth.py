"""Semismooth Newton on a subproblem's KKT conditions: quick from a good guess, but it may cycle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Matrix, Step
from ippg.kkt import Solve
from ippg.kkt.systems import Linearized, factor
from ippg.prox._jacobians import Diagonal, Jacobian
from ippg.solver.methods.sqp.nonsmooth import FARTHEST
from ippg.solver.methods.sqp.solvers.proximal_form import Elastic, Guess, ProximalForm

_MOST_STEPS = 30
#: Newton's method stops this near its aim only on noise in the prox, where no other does better.
_NEAR_MISS = 1e3
#: A squared residual that has grown by this much comes from constraints that cannot all hold.
_EXPLODED = 1e12
#: A step has made progress if it cuts the least squared residual to this share.
_PROGRESS = 0.5
#: Where g is curved, a step that overshoots is shortened this often, to no less than this share.
_RETREATS, _LEAST_SHARE = 2, 0.1
#: The forcing term, squared: a share of the step's relative square, and its least and most.
_FORCING, _TIGHTEST, _LOOSEST = 1e-2, 1e-18, 1e-6


class ProxPoint(NamedTuple):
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
    def __init__(self, form: ProximalForm) -> None:
        self.form, self.operator = form, form.term.operator
        self.factored: Factored | None = None
        self.retreats = 0 if form.term.has_kinks else _RETREATS

    def at(self, guess: Guess, gamma: Step) -> ProxPoint:
        z = self.form.program.x + guess.d + gamma * guess.v
        return ProxPoint(guess, gamma, z, *self.operator._linearize(z, gamma))

    def run(
        self, now: ProxPoint, limits: Elastic, patience: int, resume: bool = False
    ) -> tuple[ProxPoint, float]:
        """The best iterate, and its squared residual as a multiple of what would do.

        Gives up after `patience` steps without progress. `resume` says that `now` solved this
        subproblem for nearby limits, so that the last factorisation serves for one more step.
        """
        best, least, error, idle = now, np.inf, np.inf, 0
        if not resume:
            self.factored = None
        equal, centre = limits.lower == limits.upper, now.guess.y
        excess, previous = self._excess(now, limits), np.inf
        for count in range(_MOST_STEPS):
            active = np.logical_or(excess, equal).nonzero()[0]
            factored = self._factor(now, active, limits, stale=count == 0)
            if factored is None:
                break
            target = np.where(excess > 0, limits.upper, limits.lower)[active]
            before, guess = now.guess, self._step(now, factored, centre, target, limits)
            for _ in range(1 + self.retreats):
                now = self.at(guess, now.gamma)
                excess = self._excess(now, limits)
                residual, wanted = self._residual(now, excess)
                if not previous <= residual < _EXPLODED * previous:
                    break
                share = max(0.5 * (previous / residual) ** 0.25, _LEAST_SHARE)
                guess = Guess(*(a + share * (b - a) for a, b in zip(before, guess, strict=True)))
            previous, idle = residual, 0 if residual < _PROGRESS * least else idle + 1
            if residual < least:
                best, least, error = now, residual, residual / wanted
                # The constraints give around `centre`, so wild multipliers must not become it.
                centre = now.guess.y if error < _EXPLODED else centre
            if error <= 1 or idle >= patience or not residual < _EXPLODED * least:
                break
        return best, error / _NEAR_MISS

    def _excess(self, now: ProxPoint, limits: Elastic) -> Array:
        """Nonzero for the constraints that are violated or whose multipliers push the right way."""
        d, y, _ = now.guess
        return limits.excess(
            self.form.normals.dot(d) + (self.form.compliance - limits.elasticity) * y
        )

    def _residual(self, now: ProxPoint, excess: Array) -> tuple[float, float]:
        """The squared residual, and what to aim for."""
        form, (d, y, _), z = self.form, now.guess, now.z
        miss, pushed = now.w - form.program.x - d, form.compliance * y
        gap = excess - pushed
        residual = miss.dot(form.diagonal * miss) + gap.dot(gap / form.compliance)
        # An error of the order of the step's square keeps the outer convergence quadratic.
        # Bounds outside the prox are clipped to afterwards, which must move nothing much.
        step = d.dot(form.diagonal * d)
        loosest = _TIGHTEST if form.term.separate_bounds.size else _LOOSEST
        wanted = step * min(max(_FORCING * step / form.energy, _TIGHTEST), loosest)
        blurred = z.dot(form.diagonal * z)
        if not form.term.has_kinks:
            blurred = min(blurred, FARTHEST**2 * form.energy)
        rounding = (4 * EPS) ** 2 * y.dot(pushed) + self.operator._noise**2 * blurred
        return residual, wanted + rounding + 1e-300

    def _factor(
        self, now: ProxPoint, active: Array, limits: Elastic, stale: bool
    ) -> Factored | None:
        form, old, jacobian = self.form, self.factored, now.jacobian
        if (
            old is not None
            and (stale or _same(jacobian, old.jacobian))
            and np.array_equal(active, old.active)
        ):
            return old
        form.program.check_time()
        self.factored = old = None  # free the old factors before making new ones
        normals = form.active_normals(active)
        regularization = (form.regularization + limits.elasticity)[active]
        g = Linearized(jacobian, now.gamma, envelope=False)
        solve = factor(form.program.hessian, g, normals, regularization, form.diagonal)
        if solve is not None:
            self.factored = Factored(active, jacobian, normals, solve)
        return self.factored

    def _step(
        self, now: ProxPoint, factored: Factored, centre: Array, target: Array, limits: Elastic
    ) -> Guess:
        form, (active, _, normals, solve) = self.form, factored
        d, y_active = now.w - form.program.x, centre[active]
        residual = form.gradient_at(d) + y_active @ normals
        move, y_move = solve(
            (now.w - now.z) / now.gamma - residual,
            target + limits.elasticity[active] * y_active - normals.dot(d),
        )
        y = np.zeros(centre.size)
        y[active] = y_active + y_move
        return Guess(d + move, y, -(residual + form.program.hessian.times(move) + y_move @ normals))


def _same(one: Jacobian, other: Jacobian) -> bool:
    return (
        isinstance(one, Diagonal)
        and isinstance(other, Diagonal)
        and not np.count_nonzero(one.diagonal != other.diagonal)
    )
