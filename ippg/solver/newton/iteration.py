"""One model per gradient, until the KKT conditions hold or nothing more can be done."""

from __future__ import annotations

import os

import numpy as np

from ippg.arrays import EPS, Array
from ippg.linalg.quasi_newton import X
from ippg.problem.normals import split_normal
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.problem.sizes import start_and_sizes
from ippg.solver import endings
from ippg.solver.newton.convergence import Convergence, Residuals
from ippg.solver.newton.hessians import Hessians
from ippg.solver.models.model import Step
from ippg.solver.models.nonsmooth import Nonsmooth
from ippg.solver.newton.planner import Plan, Planner
from ippg.solver.newton.rows import Rows
from ippg.solver.newton.search import Search, is_finite
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, Run, State

TRACE = int(os.environ.get("TRACE", 0))


def run(problem: Problem, settings: Settings) -> Run:
    start, sizes = start_and_sizes(problem)
    if not is_finite(start):
        nothing = Multipliers(np.zeros(problem.m), np.zeros(problem.n), np.zeros(problem.n))
        state = State(start, None, lambda: nothing, 0.0)
        yield state
        return endings.not_finite(state)
    return (yield from Iteration(problem, settings, start, sizes).run())


class Iteration:
    def __init__(self, problem: Problem, settings: Settings, start: Point, sizes: Array) -> None:
        self.problem, self.settings, self.point, self.units = problem, settings, start, sizes
        self.floor = np.minimum(sizes, 1.0)
        self.rows = Rows(problem, start, sizes)
        self.term = Nonsmooth(problem.term, *self.rows.box, settings.max_step)
        pull = float(np.abs(start.gradient * sizes).max())
        self.g, self.inside = self.term.look_at_start(start.x, sizes, pull)
        theta = X("TH0", 1) * max(pull, self.term.slope) or 1.0
        self.hessians = Hessians(problem, sizes, theta, settings.memory)
        self.search = Search(problem)
        self.convergence = Convergence(settings, problem.n)
        zeros = np.zeros(problem.n)
        self.last = Step(start.x, zeros, np.zeros(self.rows.m), zeros)
        self.y = self.last.y
        self.cap = 0.0
        self.moved = False
        self.g_curvature = 0.0

    def run(self) -> Run:
        problem, rows, convergence = self.problem, self.rows, self.convergence
        fresh, idle, least, restarted = True, 0, np.inf, False
        while True:
            point = self.point
            sizes = np.maximum(np.abs(point.x), self.units if X("LIVE", 0) else self.floor)
            rows.look_at(point, sizes)
            curvature = self.hessians.at(point, rows.spread(self.y), rows.all_kept, sizes)
            noise = X('DN',1e-11) if problem.differenced else X('EN',1e-16)
            planner = Planner(point, curvature, rows, self.term, sizes, self.last, self.cap, noise)
            planner.g_curvature = self.g_curvature
            planner.ceiling = X('CEIL',1) * self.hessians.theta if self.hessians.count else np.inf
            plan = self.search.first_plan(planner, self.inside)
            y = self.y if plan is None else plan.step.y
            normal, y_box, known = self._normal(plan)
            residuals = Residuals(planner, y, normal if y_box is None else normal + y_box, convergence)
            length = np.inf if plan is None else plan.length
            solved = known and convergence.reached(residuals, length)
            coarse = residuals.noise > convergence.dual_tol and problem.differenced
            if TRACE:
                print(f"f {point.f + (self.g or 0):.10g} viol {rows.violation:.1e} dual {residuals.dual:.1e} noise {residuals.noise:.1e} primal {residuals.primal:.1e} len {length:.1e} |y| {np.abs(y).max(initial=0):.1e} act {np.count_nonzero(y)}+{np.count_nonzero(normal)} nz {np.count_nonzero(point.x)}")
            if coarse and residuals.dual <= 10 * residuals.noise and residuals.primal < 1e-4 and self._sharpen(sizes):
                continue
            near = known and residuals.primal <= max(convergence.primal_tol, 1e-9)
            solved = solved or (near and residuals.beyond_noise <= 0 and residuals.dual <= 1e-4 and convergence.dual_tol >= EPS and residuals.primal <= 1e-12)
            state = self._state(y, normal, y_box, solved)
            if fresh:
                yield state
            if solved:
                return endings.solved(state)
            if (np.abs(point.x) > 1e15 * self.units).any() and residuals.infeasibility <= 1e-6:
                return endings.unbounded(state)
            error = max(residuals.dual, residuals.primal)
            if error < 0.5 * least:
                idle, least = 0, error
            stuck = plan is not None and plan.softness is not None and plan.reach == 1 and residuals.infeasibility > 1e-9 and (
                rows.norm(rows.beyond(rows.c + rows.jacobian @ plan.step.d)) > (1 - 1e-8) * rows.violation
                and planner.cap > 1e8 * planner.pull)
            accepted = None if idle >= 6 or stuck else self.search.run(planner, plan, self.g, self.inside)
            fresh = accepted is not None
            if accepted is not None:
                new, self.last, self.y, measurable = accepted
                idle = 0 if measurable else idle + 1
                if measurable:
                    least = np.inf
                every = rows.spread(self.y)
                if self.term.term is not None and (self.hessians.bent or curvature.is_dense or not self.moved or True):
                    self.g_curvature = self.term.curvature_along(self.last) if not self.term.term._convex else 0.0
                self.hessians.learn(point, new, every, self.g_curvature)
                convergence.observe(point, new, every, sizes)
                self.point, self.g, self.inside, self.moved = new, self.last.g, True, True
                self.cap = 10 * float(np.linalg.norm(self.y * ~rows.kept / rows.weights))
                continue
            idle, least = 0, np.inf
            if self._sharpen(sizes):
                continue
            if near and (fit := planner.projection()) is not None:
                fit.length = 0.0
                normal, y_box, known = self._normal(fit)
                other = Residuals(planner, fit.step.y, normal if y_box is None else normal + y_box, convergence)
                if other.dual < residuals.dual and other.primal <= 1e-9:
                    residuals, state = other, self._state(fit.step.y, normal, y_box, True)
            if near and residuals.beyond_noise <= 1e-5 and residuals.dual <= 1e-4 and convergence.dual_tol >= EPS:
                return endings.solved(state, ", as closely as rounding or differences can show")
            infeasible = residuals.infeasibility > max(convergence.primal_tol, 1e-9) or not self.inside
            if infeasible and rows.violation and planner.cap < 1e10 * (planner.pull or 1) and self.cap <= planner.cap and not stuck:
                self.cap = 1e3 * planner.cap
                continue
            if infeasible and rows.relax(rows.kept):
                self.cap = 0.0
                self.search = Search(problem)
                continue
            if not restarted and not stuck:
                restarted = True
                self.hessians = Hessians(problem, sizes, planner.slope, self.settings.memory)
                self.search = Search(problem)
                continue
            if infeasible:
                force = np.abs(y / rows.weights)
                conflict = (force > 1e-3 * force.max()) | (rows.excess != 0)
                return endings.infeasible(problem, state, rows.spread(conflict).nonzero()[0])
            return endings.stalled(state, endings.UNDEFINED if self.search.undefined else endings.NO_DESCENT)

    def _sharpen(self, sizes: Array) -> bool:
        if not self.problem.sharpen():
            return False
        old = self.point
        new = self.problem.point(old.x, old.f, old.c, self.rows.all_kept, sizes)
        if is_finite(new):
            self.point = new
        return True

    def _normal(self, plan: Plan | None) -> tuple[Array, Array | None, bool]:
        """The best subgradient known at x itself, the box's multipliers, and if it is one."""
        last, x, term = self.last, self.point.x, self.term
        known = self.moved or term.term is None
        if plan is None:
            return last.normal, last.y_box, known
        step = plan.step
        y_box = None if step.y_box is None else np.where(step.w == x, step.y_box, 0.0)
        if term.separable:
            still = step.w == x
            return np.where(still, step.normal, last.normal), y_box, known or bool(still.all())
        if plan.length < 1e-3 and self.inside:
            z = x + step.gamma * step.normal
            back = term.operator._evaluate(z, step.gamma)[0]
            if np.abs(back - x).max() <= 20 * EPS * np.abs(z).max():
                return step.normal, y_box, True
        return last.normal, y_box, known

    def _state(self, y: Array, normal: Array, y_box: Array | None, certified: bool) -> State:
        point, rows, term = self.point, self.rows, self.term

        def multipliers() -> Multipliers:
            subgradient, box = normal, y_box
            if box is None:
                subgradient, box = split_normal(term.term, term.lb, term.ub, point.x, normal)
            every, y_bounds = rows.unfold(point.x, y, box)
            return Multipliers(every, subgradient, y_bounds)

        return State(point, self.g, multipliers, 0.0, certified=certified)
