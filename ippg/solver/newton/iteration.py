"""One model per gradient, until the KKT conditions hold or nothing more can be done."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from ippg.arrays import Array, largest
from ippg.linalg.quasi_newton import X
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.models.model import Step
from ippg.solver.models.nonsmooth import Nonsmooth
from ippg.solver.newton.certificate import Certificate
from ippg.solver.newton.convergence import FAR, PRIMAL_TOL, Convergence, Residuals
from ippg.solver.newton.hessians import choose_hessian
from ippg.solver.newton.planner import Plan, Planner
from ippg.solver.newton.probes import Probes
from ippg.solver.newton.rows import Rows
from ippg.solver.newton.search import Accepted, Search
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Run, State, WarmStart

TRACE = int(os.environ.get("TRACE", 0))
_MOST_IDLE = 6  # steps in a row that neither the merit nor the residuals can tell from noise
_MOST_KICKS = 3
_ENDLESS = 1e15  # times its size, a variable has run away


class Iteration:
    def __init__(self, problem: Problem, settings: Settings, start: Point, units: Array) -> None:
        self.problem, self.settings = problem, settings
        self.rows = Rows(problem, start, units)
        self.term = Nonsmooth(problem.term, self.rows.box, start.x, settings.max_step)
        self.units = self.term.even(units)
        # A start far out says nothing of how near zero the solution may be.
        self.floor = self.least_floor = np.where(start.x == 0, self.units, np.minimum(self.units, 1.0))
        self.far_start = largest(self.units / self.floor) > 100
        self.convergence = Convergence(settings, problem.n)
        self.probes = Probes()
        self._start_from(start)
        if settings.warm_start is not None:
            self._warm_up(settings.warm_start)
        self.relearnt, self.kicks = False, 0
        self.least_infeasible: tuple[float, Ending] | None = None

    def _start_from(self, start: Point) -> None:
        pull, zeros = largest(np.abs(start.gradient) * self.units), np.zeros(self.problem.n)
        self.point, self.prox_made = start, False
        self.g, self.inside = self.term.at_start(start.x, self.units, pull)
        self.last = Step(start.x, zeros, np.zeros(self.rows.m), zeros, g=self.g)
        self.y, self.cap, self.g_curvature = self.last.y, 0.0, 0.0
        self._forget(self.units, max(pull, self.term.slope) or 1.0)

    def _forget(self, sizes: Array, slope: float) -> None:
        """Start the learnt curvature and the search afresh."""
        self.hessian = choose_hessian(self.problem, sizes, slope, self.settings.memory)
        self.search = Search(self.probes)

    def _warm_up(self, warm: WarmStart) -> None:
        point, rows = self.point, self.rows
        self.y = np.nan_to_num(warm.y[rows.general])
        y_box, jacobian = np.nan_to_num(warm.y_bounds), point.jacobian
        force = point.gradient + rows.spread(self.y) @ jacobian
        normal = y_box if self.term.g is None else -force
        self.last = replace(self.last, y=self.y, normal=normal)
        if self.term.box_rows.size:
            self.last.y_box = y_box
        if np.array_equal(warm.memory.get("sizes"), self.hessian.sizes):
            self.hessian.restore(warm.memory)
        if np.shape(warm.memory.get("response")) == force.shape:
            self.convergence.response = np.array(warm.memory["response"], dtype=float)

    def run(self) -> Run:
        fresh, idle, least = True, 0, np.inf
        while True:
            planner = self._look()
            plan = self.search.first_plan(planner, self.inside)
            step, length = (self.last, np.inf) if plan is None else (plan.step, plan.length)
            certificate, residuals = Certificate(planner, step, self.prox_made), FAR
            if self.convergence.worth_measuring(planner, certificate, length) or idle:
                residuals = self.convergence.measure(planner, certificate)
            if TRACE:
                print(f"f {self.point.f + (self.g or 0):.10g} viol {self.rows.violation:.1e} dual {residuals.dual:.1e} noise {residuals.noise:.1e} primal {residuals.primal:.1e} len {length:.1e} |y| {largest(np.abs(step.y)):.1e} act {np.count_nonzero(step.y)}+{np.count_nonzero(step.normal)} nz {np.count_nonzero(self.point.x)}")
            if self._differences_limit(residuals) and self._sharpen(planner, residuals, False):
                continue
            solved = self.inside and self.convergence.reached(residuals, length)
            state = self._state(certificate, solved)
            if fresh:
                yield state
            if solved:
                return endings.solved(state)
            if self._has_run_away(planner, certificate):
                return endings.unbounded(state)
            error = max(residuals.dual, residuals.primal)
            if error < 0.5 * least:
                idle, least = min(idle, 1), error
            blocked, accepted = self._is_blocked(planner, plan), None
            if idle <= (_MOST_IDLE if planner.curvature.correction is None else 5 * _MOST_IDLE) and not blocked:
                accepted = self.search.run(planner, plan, self.g, self.inside)
            fresh = accepted is not None
            idle, least = (idle + 1, least) if accepted and not accepted.measurable else (0, np.inf)
            if accepted is not None:
                self._accept(accepted, planner)
            elif (ending := self._recover(planner, certificate, blocked)) is not None:
                return ending

    def _look(self) -> Planner:
        point, rows, term, hessian = self.point, self.rows, self.term, self.hessian
        sizes = term.even(np.maximum(np.abs(point.x), self.floor))
        rows.look_at(point, sizes)
        term.look_at(point.x, sizes)
        curvature = hessian.at(point, rows.spread(self.y), rows.all_kept, sizes)
        return Planner(
            point, sizes, rows, term, curvature, self.last, self.cap, hessian.ceiling, self.g_curvature
        )

    def _accept(self, accepted: Accepted, planner: Planner) -> None:
        if not self.prox_made:
            self.convergence.add_evidence(self.search.rise)
        old, (self.point, self.last, self.y, _) = self.point, accepted
        every = self.rows.spread(self.y)
        self.g, self.inside, self.prox_made = self.last.g, True, True
        self.g_curvature = self.term.curvature_along(self.last)
        self.hessian.learn(old, self.point, every, self.g_curvature)
        self.convergence.observe(old, self.point, every, planner.sizes)
        self.cap = 10 * self.rows.force(self.y)
        if self.far_start:
            # A variable that is as flat as its start was large is in large units after all.
            flat = planner.sizes * np.sqrt((abs(old.f) + planner.pull) / (planner.bends + 1e-300))
            self.floor = np.maximum(np.minimum(flat, self.units), self.least_floor)
        # Two kinds of crawl: behind stale curvature, and along a kept row that soft ones pinch.
        if self.search.timid > 10 + self.problem.n and not self.problem.exact_objective:
            self._forget(planner.sizes, planner.pull or planner.slope)
        if self.search.hindered > 6 and self.rows.any_soft:
            self.rows.relax()

    def _state(self, certificate: Certificate, certified: bool) -> State:
        step, hessian, convergence = certificate.step, self.hessian, self.convergence
        gap = abs(step.y.dot(certificate.jacobian.dot(step.d))) / max(self.rows.m, 1)

        def memory() -> dict[str, Array]:
            known = {"units": self.units, "sizes": hessian.sizes, "response": convergence.response}
            return hessian.save() | known

        return State(self.point, self.g, certificate.multipliers, float(gap), memory, certified)

    def _differences_limit(self, residuals: Residuals) -> bool:
        return (
            self.problem.differenced
            and residuals.noise > self.convergence.dual_tol
            and residuals.dual <= 10 * residuals.noise
            and residuals.primal < 1e-4
        )

    def _sharpen(self, planner: Planner, residuals: Residuals, stuck: bool) -> bool:
        better = self.probes.improve(planner, residuals.noise, stuck)
        self.point = better or self.point
        return better is not None

    def _has_run_away(self, planner: Planner, certificate: Certificate) -> bool:
        if largest(np.abs(self.point.x) / self.units) < _ENDLESS and self.point.f > -1e150:
            return False
        return self.convergence.measure(planner, certificate).violation <= 1e-6

    def _is_blocked(self, planner: Planner, plan: Plan | None) -> bool:
        """Whether the violation cannot fall to first order, however little f counts."""
        rows = self.rows
        if plan is None or plan.softness is None or planner.cap < 1e-4 * planner.most_cap:
            return False
        left = rows.charge(rows.beyond(rows.c + rows.jacobian.dot(plan.step.d)))
        return plan.reach == 1 and rows.violation > PRIMAL_TOL and left > (1 - 1e-8) * rows.violation

    def _recover(self, planner: Planner, certificate: Certificate, blocked: bool) -> Ending | None:
        """No step pays. Change something and return None to go on, or say why this is the end."""
        convergence = self.convergence
        convergence.add_evidence(self.search.rise)
        residuals = convergence.measure(planner, certificate)
        if self._sharpen(planner, residuals, True):
            return None
        if self.inside and residuals.violation <= max(convergence.primal_tol, PRIMAL_TOL):
            return self._recover_feasible(planner, certificate, residuals)
        if not blocked and self.rows.violation and planner.cap < planner.most_cap:
            self.cap = 1e3 * planner.cap
        elif self.rows.relax():
            self.cap, self.search = 0.0, Search(self.probes)
        elif blocked or not self._relearn(planner):
            return self._give_up_on_rows(planner, certificate, residuals)
        return None

    def _recover_feasible(
        self, planner: Planner, certificate: Certificate, residuals: Residuals
    ) -> Ending | None:
        convergence = self.convergence
        if not convergence.acceptable(residuals) and (fit := planner.projection()) is not None:
            other = Certificate(planner, fit.step, self.prox_made)
            measured = convergence.measure(planner, other)
            if convergence.acceptable(measured):
                certificate, residuals = other, measured
        state = self._state(certificate, convergence.acceptable(residuals))
        if state.certified:
            return endings.solved(state, ", as closely as rounding or differences can show")
        cause = endings.NO_DESCENT
        if self.search.undefined:
            cause = endings.UNDEFINED
        elif residuals.beyond_noise <= 1e-5 or residuals.blind:
            cause = endings.ROUNDING
        elif convergence.jumped:
            cause = endings.KINK
        return None if self._relearn(planner) else endings.stalled(state, cause)

    def _relearn(self, planner: Planner) -> bool:
        """Once per solve, blame the learnt curvature."""
        if self.relearnt:
            return False
        self.relearnt = True
        self._forget(planner.sizes, planner.slope)
        return True

    def _give_up_on_rows(
        self, planner: Planner, certificate: Certificate, residuals: Residuals
    ) -> Ending | None:
        """Curved rows may only be at a flat or a local low, so try a few points nearby first."""
        rows, state = self.rows, self._state(certificate, False)
        if self.search.undefined or not rows.violation:
            return endings.stalled(state, endings.UNDEFINED if self.search.undefined else endings.NO_DESCENT)
        force = np.abs(certificate.y / rows.weights)
        y = certificate.multipliers().y
        named = rows.spread((force > 1e-3 * largest(force)) | (np.abs(rows.excess) > PRIMAL_TOL * rows.scale))
        if rows.boxed is not None:
            named[rows.boxed.rows] = y[rows.boxed.rows]
        if self.least_infeasible is None or residuals.violation < self.least_infeasible[0]:
            ending = endings.infeasible(self.problem, state, named.nonzero()[0])
            self.least_infeasible = residuals.violation, ending
        while (rows.curved or self.term.jumps) and self.kicks < _MOST_KICKS:
            self.kicks += 1
            if self._kick(planner.sizes):
                return None
        return self.least_infeasible[1]

    def _kick(self, sizes: Array) -> bool:
        problem, (lb, ub) = self.problem, self.rows.box
        move = 0.3 * self.kicks * sizes * np.random.default_rng(self.kicks).normal(size=problem.n)
        x = self.point.x + move
        x = np.clip(np.where((x < lb) | (x > ub), x - 2 * move, x), lb, ub)
        c = problem.rows(x)
        if not (np.isfinite(c).all() and self.rows.holds(c[self.rows.general])):
            return False
        point = problem.point(x, problem.objective(x), c, self.rows.all_kept, sizes)
        if point.is_finite():
            self._start_from(point)
        return point.is_finite()
