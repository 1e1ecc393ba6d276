"""Solve a model with any g and any linear algebra.

Newton's method goes first. If it cycles, a slower method that cannot improves the guess until
Newton's takes over: an interior point method where g allows, else an augmented Lagrangian.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.solver.sqp.models import interior, lagrangian
from ippg.solver.sqp.models.model import Model, Step
from ippg.solver.sqp.models.nonsmooth import Nonsmooth
from ippg.solver.sqp.models.semismooth import Iterate, Semismooth
from ippg.solver.sqp.models.subproblem import Guess, Limits, Subproblem


class GeneralSolver:
    def __init__(self, model: Model, term: Nonsmooth, last: Step) -> None:
        self.sub = Subproblem(model, term, last.normal)
        self.newton = Semismooth(self.sub)
        y, zeros = last.y, np.zeros(model.x.size)
        if term.box_rows.size:
            y = np.concatenate((y, (zeros if last.y_box is None else last.y_box)[term.box_rows]))
        self.start = self.newton.at(Guess(zeros, y, last.normal), self.sub.gamma)
        self.solved = False

    def solve(
        self, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Step | None:
        term, m, limits = self.sub.term, lower.size, self._limits(lower, upper, softness)

        def within_cap(y: Array) -> bool:
            return cap is None or bool(np.linalg.norm(cap * y[:m]) <= 1)

        best, error = self.newton.run(self.start, limits, 2, resume=self.solved)
        if not error <= 1:
            guesses = (
                interior.improvements(self.sub, limits, term.kinks)
                if term.has_kinks
                else lagrangian.improvements(self.sub, limits, self.start.guess)
            )
            inexact: Iterate | None = None
            for guess, share in guesses:
                if not within_cap(guess.y):
                    return None
                # A nonconvex prox may have no fixed point at the full step.
                inexact = self.newton.at(guess, self.sub.gamma * (1.0 if term.convex else share))
                best, error = self.newton.run(inexact, limits, 1)
                if error <= 1:
                    break
            else:
                if inexact is None or not self._will_do(inexact, limits):
                    return None
                # An interior point leaves tiny multipliers on rows that are not active.
                d, y, v = inexact.guess
                active = limits.excess(self.sub.rows.dot(d) + self.sub.delta * y) != 0
                best = inexact._replace(guess=Guess(d, y * active, v))
        return self._step(best, error) if within_cap(best.guess.y) else None

    def again(
        self, lower: Array, upper: Array, softness: Array | None, insist: bool
    ) -> Step | None:
        if insist:
            return self.solve(lower, upper, softness, None)
        limits = self._limits(lower, upper, softness)
        best, error = self.newton.run(self.start, limits, 1, resume=self.solved)
        return self._step(best, error) if error <= 1 else None

    def _limits(self, lower: Array, upper: Array, softness: Array | None) -> Limits:
        term, x, box = self.sub.term, self.sub.model.x, self.sub.term.box_rows
        limits = Limits(lower, upper, np.zeros(lower.size) if softness is None else softness)
        if not box.size:
            return limits
        extra = (term.lb - x)[box], (term.ub - x)[box], np.zeros(box.size)
        return Limits(*map(np.concatenate, zip(limits, extra, strict=True)))

    def _step(self, best: Iterate, error: float) -> Step | None:
        self.start, self.solved = best, error <= 1
        x, y = self.sub.model.x, best.guess.y
        return self.sub.term.step_to(x, best.z, best.w, best.jacobian.value, best.gamma, y)

    def _will_do(self, iterate: Iterate, limits: Limits) -> bool:
        """Whether an unfinished solve is near enough for the search to judge its step."""
        sub, (d, y, _) = self.sub, iterate.guess
        step = iterate.w - sub.model.x
        gap, miss = limits.excess(sub.rows @ step - limits.softness * y), step - d
        error = miss.dot(sub.scale * miss) + gap.dot(gap / sub.delta)
        return bool(error <= 1e-2 * step.dot(sub.scale * step))
