"""Solve a subproblem with any g and any linear algebra.

Semismooth Newton goes first. If it cycles, a slower method that cannot improves the guess until
Newton's takes over: an interior point method where g allows, else an augmented Lagrangian.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, clip
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.solvers import interior, lagrangian
from ippg.solver.methods.sqp.solvers.program import Affordable, Limits, Program, Solution
from ippg.solver.methods.sqp.solvers.proximal_form import Guess, ProximalForm
from ippg.solver.methods.sqp.solvers.semismooth import ProxPoint, Semismooth

#: An unfinished solve will do if its squared error is this share of its squared step.
_ROUGH = 1e-2


class ProximalSolver:
    def __init__(self, program: Program, term: Nonsmooth, last: Solution) -> None:
        self.program, self.term = program, term
        self.form = ProximalForm(program, term, last.normal)
        self.jump, self.newton = self.form.jump, Semismooth(self.form)
        y, zeros = last.y, np.zeros(program.x.size)
        if term.separate_bounds.size:
            y_bounds = zeros if last.y_bounds is None else last.y_bounds
            y = np.concatenate((y, y_bounds[term.separate_bounds]))
        guess, x = Guess(zeros, self.form.without_cancellation(y), last.normal), program.x
        if last.jacobian is None:
            self.start = self.newton.at(guess, self.form.gamma)
        else:  # the face and its curvature are the same for every prox step
            self.start = ProxPoint(guess, last.gamma, x + last.gamma * guess.v, x, last.jacobian)
        self.gamma, self.solved = self.form.gamma, False

    def solve(self, limits: Limits, affordable: Affordable) -> Solution | None:
        m, elastic = limits.lower.size, self._with_separate_bounds(limits)
        best, error = self.newton.run(self.start, self.gamma, elastic, 2, self.solved)
        # Near a kink the probes give a poor Jacobian, with which no other solver does better.
        if (
            1 < error < np.inf
            and self.term.operator.differenced
            and self._will_do(best, elastic)
            and affordable(best.guess.y[:m])
            and (rough := self._solution(best, error)) is not None
        ):
            return rough
        if not error <= 1:
            found = self._globalized(elastic, lambda y: affordable(y[:m]))
            if found is None:
                return None
            best, error = found
        return self._solution(best, error) if affordable(best.guess.y[:m]) else None

    def again(self, limits: Limits, insist: bool) -> Solution | None:
        if insist:
            return self.solve(limits, lambda y: True)
        elastic = self._with_separate_bounds(limits)
        best, error = self.newton.run(self.start, self.gamma, elastic, 1, self.solved)
        return self._solution(best, error) if error <= 1 else None

    def _globalized(self, limits: Limits, affordable: Affordable) -> tuple[ProxPoint, float] | None:
        form, term = self.form, self.term
        guesses = (
            interior.improvements(form, limits, term.kinks)
            if term.has_kinks
            else lagrangian.improvements(form, limits, self.start.guess)
        )
        inexact: ProxPoint | None = None
        for guess, share in guesses:
            if not affordable(guess.y):
                return None
            # A nonconvex prox may have no fixed point at the full step.
            inexact = self.newton.at(guess, form.gamma * (1.0 if term.convex else share))
            before = self.newton.residual_at(inexact, limits)
            best, error = self.newton.run(inexact, inexact.gamma, limits, 1, start=before)
            if error <= 1:
                return best, error
            # On a degenerate face Newton's system is singular, and the guess is the better point.
            if not term.has_kinks and before <= self.newton.tolerances(inexact, before)[1]:
                return inexact, np.inf
        if inexact is None or not self._will_do(inexact, limits):
            return None
        # An interior point leaves tiny multipliers on constraints that are not active.
        d, y, v = inexact.guess
        active = limits.excess(form.normals.dot(d) + form.compliance * y) != 0
        return inexact._replace(guess=Guess(d, y * active, v)), np.inf

    def _with_separate_bounds(self, limits: Limits) -> Limits:
        term, x, separate = self.term, self.program.x, self.term.separate_bounds
        if not separate.size:
            return limits
        extra = (term.lb - x)[separate], (term.ub - x)[separate], np.zeros(separate.size)
        return Limits(*map(np.concatenate, zip(limits, extra, strict=True)))

    def _solution(self, best: ProxPoint, error: float) -> Solution | None:
        self.start, self.gamma, self.solved = best, best.gamma, error <= 1
        x, (d, y, _), term = self.program.x, best.guess, self.term
        end, normal = best.w, (best.z - best.w) / best.gamma
        if term.g is not None and term.has_kinks:
            # The prox rounds as its argument does, which a long prox step puts far out.
            aim, blur = x + d, best.jacobian.apply(np.abs(best.z)) * (4 * EPS)
            end = np.where(np.abs(end - aim) < blur, clip(aim, term.kinks.lb, term.kinks.ub), end)
        return term.solution_at(x, best.z, end, normal, best.jacobian, best.gamma, y)

    def _will_do(self, point: ProxPoint, limits: Limits) -> bool:
        """Whether an unfinished solve is near enough for the search to judge its step."""
        form, (d, y, _) = self.form, point.guess
        step = point.w - self.program.x
        gap, miss = limits.excess(form.normals @ step - limits.elasticity * y), step - d
        error = miss.dot(form.diagonal * miss) + gap.dot(gap / form.compliance)
        return bool(error <= _ROUGH * step.dot(form.diagonal * step))
