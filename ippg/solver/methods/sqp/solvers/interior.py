"""Mehrotra's interior point method, for a subproblem whose g is made of kinks and a box.

Every limit of a constraint, every bound and every kink is a hinge cap * max(t, 0) in one value t,
with an infinite cap for a constraint. With t = p - q and a multiplier 0 < y < cap, the central
path is q y = p (cap - y) = mu. Its length hardly depends on how many hinges change sides,
which is what defeats Newton's method on long horizons and degenerate vertices.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ippg.arrays import Array
from ippg.kkt import Solve
from ippg.kkt.sparse_lu import SparseLU
from ippg.kkt.systems import factor_smooth
from ippg.solver.methods.sqp.solvers.program import Limits
from ippg.solver.methods.sqp.solvers.proximal_form import Guess, ProximalForm
from ippg.term import AbsoluteValues

_MOST_STEPS = 60
#: A guess is offered at each of these duality gaps, relative to the first.
_GAPS = (1e-6, 1e-9, 1e-12, 1e-15)
#: The residuals that are left count as a gap of this many times their share.
_RESIDUAL_WEIGHT = 1e-3
#: The method is stuck after one step this short, or this many in a row under the second length,
#: or if the gap has grown by this factor.
_VANISHING, _MOST_SHORT, _SHORT, _DIVERGED = 1e-6, 5, 0.05, 1e8
#: The start is well inside: slacks of this share of their scales, and mu this multiple of a
#: variable's mean effect on the objective, but no less than this share of the objective's scale.
_FIRST_SLACK, _FIRST_MU, _LEAST_EFFECT = 0.3, 10.0, 1e-2
#: One step goes this share of the way to the boundary, and cuts mu to no less than this share.
_TO_BOUNDARY, _LEAST_CENTRING = 0.995, 1e-3
#: Keep the systems regular: the give of a bound, and the least stiffness of a constraint.
_BOUND_REGULARIZATION, _LEAST_STIFFNESS = 1e-13, 1e-12


def improvements(
    form: ProximalForm, limits: Limits, kinks: AbsoluteValues
) -> Iterator[tuple[Guess, float]]:
    """Ever better guesses, for the full prox step."""
    path = CentralPath(form, limits, kinks)
    first, left, short = path.gap(), 1.0, 0
    gaps = list(_GAPS)
    for _ in range(_MOST_STEPS):
        form.program.check_time()
        length = path.advance()
        left *= 1 - length
        short = short + 1 if length < _SHORT else 0
        if not length > _VANISHING or short == _MOST_SHORT or not path.gap() < _DIVERGED * first:
            return  # the constraints cannot be met, or the subproblem is not convex
        error = max(path.gap() / first, _RESIDUAL_WEIGHT * left)
        if error <= gaps[0]:
            yield path.guess(), 1.0
            gaps = [gap for gap in gaps if gap < error]
            if not gaps:
                return


class CentralPath:
    """Values are the m constraints, then the n variables. Kinks come last among the hinges."""

    def __init__(self, form: ProximalForm, limits: Limits, kinks: AbsoluteValues) -> None:
        program, self.form, self.m = form.program, form, form.compliance.size
        x, n = program.x, program.x.size
        lower = np.concatenate((limits.lower, kinks.lb - x))
        upper = np.concatenate((limits.upper, kinks.ub - x))
        regularization = np.concatenate(
            (form.regularization + limits.elasticity, _BOUND_REGULARIZATION / form.diagonal)
        )
        self.elasticity = np.concatenate((limits.elasticity, np.zeros(n)))
        equal = lower == upper
        self.pinned, self.pins, self.pin_regularization = (
            equal.nonzero()[0],
            lower[equal],
            regularization[equal],
        )
        tops, bottoms = ((np.isfinite(ends) & ~equal).nonzero()[0] for ends in (upper, lower))
        bent = kinks.weight.nonzero()[0]
        self.k = k = tops.size + bottoms.size
        self.at = np.concatenate((tops, bottoms, bent + self.m))
        self.sign = np.ones(self.at.size)
        self.sign[tops.size : k] = -1
        self.offset = np.concatenate((upper[tops], -lower[bottoms], (kinks.center - x)[bent]))
        self.regularization, self.cap = regularization[self.at], 2 * kinks.weight[bent]
        self.curvature_of_g, self.tilt = (
            kinks.ridge,
            kinks.ridge * (x - kinks.center) - kinks.weight,
        )

        units = np.concatenate((abs(form.normals) @ program.scales, program.scales))[self.at]
        units[units == 0] = 1.0
        mu = _FIRST_MU * max(
            (np.abs(program.gradient) + kinks.weight).dot(program.scales) / n,
            _LEAST_EFFECT * program.objective_scale,
        )
        slack = np.maximum(np.abs(self.offset[:k]), _FIRST_SLACK * units[:k])
        self.y = np.concatenate((mu / slack, self.cap / 2))
        self.q = np.concatenate((slack, np.maximum(self.offset[k:], 0) + 2 * mu / self.cap))
        self.p = self.q[k:] - self.offset[k:]
        self.factorer = SparseLU()
        self.d, self.pin_multipliers = np.zeros(n), np.zeros(self.pinned.size)

    def gap(self) -> float:
        total = self.q.dot(self.y) + self.p.dot(self.cap - self.y[self.k :])
        return float(total) / max(self.q.size + self.p.size, 1) + 1e-300

    def guess(self) -> Guess:
        multipliers = self._per_value(self.sign * self.y, self.pin_multipliers)
        return Guess(
            self.d,
            multipliers[: self.m],
            multipliers[self.m :] + self.tilt + self.curvature_of_g * self.d,
        )

    def advance(self) -> float:
        """One predictor and corrector step; returns its length."""
        form, k, m, y, q, p = self.form, self.k, self.m, self.y, self.q, self.p
        room = self.cap - y[k:]
        compliance = q / y + self.regularization
        compliance[k:] += p / room
        stiffness = self._per_value(1 / compliance, 1 / self.pin_regularization)
        stiffness[:m] = np.maximum(stiffness[:m], _LEAST_STIFFNESS / form.compliance)
        curvature = form.program.hessian.plus(stiffness[m:] + self.curvature_of_g)
        solve = factor_smooth(
            curvature, form.normals, 1 / stiffness[:m], form.diagonal + stiffness[m:], self.factorer
        )

        _, multipliers, v = self.guess()
        dual = form.gradient_at(self.d) + multipliers @ form.normals + v
        values = np.concatenate((form.normals.dot(self.d), self.d))
        primal = self.sign * values[self.at] - self.offset - self.elasticity[self.at] * y + q
        primal[k:] -= p
        pin_error = (
            values[self.pinned] - self.pins - self.elasticity[self.pinned] * self.pin_multipliers
        )

        def direction(q_aim: Array, p_aim: Array) -> tuple[Array, ...]:
            """The aims are the changes of q and p if y stayed put."""
            error = primal + q_aim
            error[k:] -= p_aim
            push = self._per_value(
                self.sign * error / compliance, pin_error / self.pin_regularization
            )
            dd, change = self._solve(solve, dual, push, stiffness)
            dy = (self.sign * change[self.at] + error) / compliance
            pins = (change[self.pinned] + pin_error) / self.pin_regularization
            return dd, pins, dy, q_aim - q / y * dy, p_aim + p / room * dy[k:], change

        def longest(dy: Array, dq: Array, dp: Array) -> float:
            falls = np.concatenate((dy / y, dq / q, dp / p, -dy[k:] / room))
            return 1 / max(-falls.min(initial=0.0), 0.5)

        _, _, dy, dq, dp, _ = direction(-q, -p)
        share = min(longest(dy, dq, dp), 1.0)
        mu = self.gap() * max((1 - share) ** 2, _LEAST_CENTRING)
        q_aim, p_aim = (mu - share * dq * dy) / y - q, (mu + share * dp * dy[k:]) / room - p
        dd, pins, dy, dq, dp, change = direction(q_aim, p_aim)
        if not dd.dot(curvature.times(dd)) + change[:m].dot(stiffness[:m] * change[:m]) >= 0:
            return 0.0
        length = min(_TO_BOUNDARY * longest(dy, dq, dp), 1.0)
        self.d, self.pin_multipliers = self.d + length * dd, self.pin_multipliers + length * pins
        self.y, self.q, self.p = y + length * dy, q + length * dq, p + length * dp
        return length

    def _solve(
        self, solve: Solve, dual: Array, push: Array, stiffness: Array
    ) -> tuple[Array, Array]:
        """The step, and the change of every value."""
        m = self.m
        dd, multipliers = solve(-dual - push[m:], -push[:m] / stiffness[:m])
        return dd, np.concatenate(((multipliers - push[:m]) / stiffness[:m], dd))

    def _per_value(self, per_hinge: Array, per_pin: Array) -> Array:
        total = np.bincount(self.at, per_hinge, self.elasticity.size).astype(float, copy=False)
        total[self.pinned] += per_pin
        return total
