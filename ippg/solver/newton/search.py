"""Try a planned step on the user's functions, and shorten it until it pays."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.linalg.quasi_newton import X
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.models.model import Step
from ippg.solver.newton.planner import Plan, Planner

TRACE = int(os.environ.get("TRACE", 0))
_MOST_CORRECTIONS = int(X("NSOC", 5))
SOCMIN = X("SOCMIN", 1)


class Accepted(NamedTuple):
    point: Point
    step: Step
    y: Array
    measurable: bool  # whether the gain stood out from rounding


class Search:
    """The merit is f + g + penalty * violation; kept rows must hold before f is called."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.radius = X("RAD", 10)
        self.damping = 0.0
        self.penalty = 0.0
        self.undefined = False

    def first_plan(self, planner: Planner, inside: bool) -> Plan | None:
        damping = 0.0
        plan = planner.first()
        for _ in range(12):
            if plan is not None:
                break
            damping = max(10 * damping, 1e-4 * float(planner.bends.max()), 1e-4 * planner.slope)
            plan = planner.plan(damping)
        if plan is not None and inside and plan.length > 1.5 * self.radius:
            return planner.shorter(plan, self.radius)
        return plan

    def run(self, planner: Planner, plan: Plan | None, g: float | None, inside: bool) -> Accepted | None:
        point, rows, term, sizes = planner.point, planner.rows, planner.term, planner.sizes
        rounding = EPS * (
            abs(point.f) + abs(g if g and inside else 0.0) + np.abs(point.gradient) @ sizes + planner.bends.sum()
        )
        self.undefined = False
        for attempt in range(40):
            if plan is None:
                return None
            step, d = plan.step, plan.step.d
            row_move = rows.jacobian @ d
            left = rows.norm(rows.beyond(rows.c + row_move)) if rows.any_soft else 0.0
            penalty = self._penalty(planner, plan)
            slope = float(point.gradient @ d) + term.change(g, planner.last, step)
            bend = float(d @ planner.curvature.times(d)) / 2
            descent = penalty * (rows.violation - left) - slope
            if bend < 0 and term.term is not None:
                descent, bend = descent - bend, 0.0
            predicted = descent - bend if descent > bend else descent / 2
            noise = 10 * (rounding + np.abs(step.y) @ rows.rounding + penalty * rows.norm(rows.rounding))
            if plan.length == 0 or (attempt and inside and plan.length < 1e-8 and predicted <= noise):
                return None
            share, gain, f = 0.3, np.nan, np.nan
            if descent > -noise or not inside:
                trial = self._corrected(planner, plan, penalty, left, predicted)
                if trial is not None:
                    step, c, violation = trial
                    f = self.problem.objective(step.w)
                    gain = point.f - f - term.change(g, planner.last, step)
                    gain += penalty * (rows.violation - violation)
                    self.undefined = not np.isfinite(f)
            if TRACE:
                print(f"   try len {plan.length:.1e} damp {plan.damping:.1e} reach {plan.reach:.1e} pred {predicted:.2e} gain {gain:.2e} noise {noise:.0e} pen {penalty:.1e} left {left:.1e} soft {plan.softness is not None}")
            wanted = X("ETA", 0.01) * min(predicted, descent)
            if gain >= wanted - noise and np.isfinite(f):
                new = self.problem.point(step.w, f, c, rows.all_kept, sizes)
                if is_finite(new):
                    self.penalty = penalty
                    self._adapt(planner, plan, attempt, (gain + noise) / (abs(predicted) + noise))
                    return Accepted(new, step, plan.step.y, gain > noise or not inside)
                self.undefined = True
            elif descent > gain:
                share = min(max(descent / (2 * (descent - gain)), 0.1), 0.5)
            if inside:
                plan = planner.shorter(plan, share * plan.length)
            else:
                plan = planner.plan(max(plan.damping, planner.bends.mean()) / share)
        return None

    def _penalty(self, planner: Planner, plan: Plan) -> float:
        rows = planner.rows
        if not rows.any_soft:
            return 0.0
        needed = float(np.linalg.norm(plan.step.y * ~rows.kept / rows.weights))
        if plan.softness is not None:
            return needed
        needed = max(X("PEN", 1.2) * needed, 1e-6 * planner.slope)
        return max(needed, (needed * self.penalty) ** 0.5)

    def _adapt(self, planner: Planner, plan: Plan, rejections: int, ratio: float) -> None:
        if ratio < X("BAD", 0.25):
            self.radius = X("SHR", 1) * plan.length
        elif rejections:
            self.radius = X("REJ", 2) * plan.length
        else:
            self.radius = max(self.radius, X("GROW", 4) * plan.length)
        self.radius = min(max(self.radius, 1e-6), X("RMAX", 100))
        self.damping = plan.damping * 0 if 0 else 0.0

    def _corrected(
        self, planner: Planner, plan: Plan, penalty: float, left: float, predicted: float
    ) -> tuple[Step, Array, float] | None:
        """The step, bent to follow the rows' curvature; None if it cannot keep the kept rows."""
        rows, step = planner.rows, plan.step
        if not self.problem.m:
            return step, rows.c, 0.0
        best, known, before = None, 0.0, np.inf
        lower, upper = plan.lower, plan.upper
        for count in range(_MOST_CORRECTIONS + 1):
            every = self.problem.rows(step.w)
            c = every[rows.general]
            error = c - rows.c - rows.jacobian @ step.d
            surprise = np.abs(error - known)
            excess = rows.beyond(c)
            matters = (step.y != 0) | (excess != 0)
            size = float((surprise * rows.weights * matters).max(initial=0.0))
            if not size < np.inf:
                self.undefined = True
                break
            holds = rows.holds(c)
            if holds:
                violation = rows.norm(excess)
                if best is None or violation <= best[2]:
                    best = step, every, violation
                loss = penalty * (violation - left) + np.abs(step.y) @ (surprise * rows.kept)
                exact = (surprise <= 20 * rows.rounding).all(where=matters)
                if exact or (count >= SOCMIN + (plan.length < 1e-3) and loss <= X("LOSS", 0.1) * predicted):
                    break
            rate = size / before if count else 4 * size / plan.length
            if TRACE > 1: print("      soc", count, size, holds, rate)
            if count == _MOST_CORRECTIONS or (best is not None and count and not rate < X("CONTR", 0.7)):
                break
            if holds or (size > 1e-14 and (not count or (rate < X("SLOWR", 0.3) and count < _MOST_CORRECTIONS - 2))):
                # Aim kept rows inside by what the next round of corrections would change.
                margin = surprise * rows.kept * min(2 * rate, X("MARG", 0.3))
                lower, upper, known = plan.lower - error, plan.upper - error, error
            elif count and rate > 2 and size > 1e-14:
                break
            else:
                # Rows that are nearly parallel make corrections overshoot; an even push cannot.
                worst = (np.abs(excess) * rows.weights).max(where=rows.kept, initial=0.0)
                margin = (X("PUSHK", 1.5) * worst / rows.weights + 2.0**count * rows.rounding) * (rows.kept & (matters | (c <= rows.lb) | (c >= rows.ub)))
            margin = np.minimum(margin, (upper - lower) / 4)
            lower, upper = lower + margin, upper - margin
            new = plan.solver.solve(lower, upper, plan.softness, None)
            if new is None or np.abs((new.d - plan.step.d) / planner.sizes).max() > X("FAR", 1) * plan.length + 1e-13:
                break
            step, before = new, size + 1e-300
        return best


def is_finite(point: Point) -> bool:
    entries = point.jacobian if isinstance(point.jacobian, np.ndarray) else point.jacobian.data
    return bool(np.isfinite(point.f + point.c.sum() + point.gradient.sum() + entries.sum()))
