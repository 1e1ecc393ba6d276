"""One model per gradient, until the KKT conditions hold or nothing more can be done."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.settings import Settings
from ippg.solver.sqp.certificate import Certificate
from ippg.solver.sqp.convergence import FAR, Convergence, Progress, Residuals
from ippg.solver.sqp.hessians import choose_hessian
from ippg.solver.sqp.models.model import Step
from ippg.solver.sqp.models.nonsmooth import Nonsmooth
from ippg.solver.sqp.planner import Planner
from ippg.solver.sqp.probes import Probes
from ippg.solver.sqp.recovery import Recovery, is_blocked
from ippg.solver.sqp.rows import Rows
from ippg.solver.sqp.search import Accepted, Search
from ippg.solver.state import Run, State, WarmStart

_ENDLESS = 1e15  # times its size, a variable has run away


class Iteration:
    def __init__(self, problem: Problem, settings: Settings, start: Point, units: Array) -> None:
        self.problem, self.settings = problem, settings
        self.rows = Rows(problem, start, units)
        self.term = Nonsmooth(problem.term, self.rows.box, start.x, settings.max_step)
        self.units = self.term.even(units)
        # A start far out says nothing of how near zero the solution may be.
        self.least_floor = np.where(start.x == 0, self.units, np.minimum(self.units, 1.0))
        #: A variable's size is its magnitude, or this if that is less.
        self.floor = self.least_floor
        self.far_start = largest(self.units / self.floor) > 100
        self.convergence = Convergence(settings, problem.n)
        self.probes = Probes()
        self.start_from(start)
        if settings.warm_start is not None:
            self._warm_up(settings.warm_start)

    def start_from(self, start: Point) -> None:
        pull, zeros = largest(np.abs(start.gradient) * self.units), np.zeros(self.problem.n)
        self.point, self.prox_made = start, False
        self.g, self.inside = self.term.at_start(start.x, self.units, pull)
        self.last = Step(start.x, zeros, np.zeros(self.rows.m), zeros, g=self.g)
        self.y, self.cap, self.g_curvature = self.last.y, 0.0, 0.0
        self.forget(self.units, max(pull, self.term.slope) or 1.0)

    def forget(self, sizes: Array, slope: float) -> None:
        """Start the learnt curvature and the search afresh."""
        self.hessian = choose_hessian(self.problem, sizes, slope, self.settings)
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
        if np.array_equal(warm.memory.get("sizes", []), self.hessian.sizes):
            self.hessian.restore(warm.memory)
        if np.shape(warm.memory.get("response", [])) == force.shape:
            self.convergence.response = np.array(warm.memory["response"], dtype=float)

    def run(self) -> Run:
        recovery, progress, fresh = Recovery(self), Progress(), True
        while True:
            planner = self._look()
            plan = self.search.first_plan(planner)
            step, length = (self.last, np.inf) if plan is None else (plan.step, plan.length)
            certificate, residuals = Certificate(planner, step, self.prox_made), FAR
            if self.convergence.worth_measuring(planner, certificate, plan) or progress.idle:
                residuals = self.convergence.measure(planner, certificate)
            if self._differences_limit(residuals) and self.sharpen(planner, residuals, False):
                continue
            solved = self.inside and self.convergence.reached(residuals, length)
            state = self.state(certificate, solved)
            if fresh:
                yield state
            if solved:
                return endings.solved(state)
            if self._has_run_away(planner, certificate):
                falling = -self.point.gradient.dot(self.point.x) - (self.g or 0.0)
                if falling > 0.1 * (self.convergence.first_pull or 0.0):  # the fall has not faded
                    return endings.unbounded(state)
                return endings.stalled(state, endings.DRIFT)

            recovery.note(state, residuals, progress.idle > 0)
            blocked, accepted = is_blocked(planner, plan), None
            if not blocked and progress.continues(residuals, planner):
                accepted = self.search.run(planner, plan)
            fresh = accepted is not None
            progress.count(accepted)
            if accepted is not None:
                self._accept(accepted, planner)
                recovery.end_crawl(planner)
            elif (ending := recovery.from_standstill(planner, certificate, blocked)) is not None:
                return ending

    def _look(self) -> Planner:
        point, rows, term, hessian = self.point, self.rows, self.term, self.hessian
        sizes = term.even(np.maximum(np.abs(point.x), self.floor))
        rows.look_at(point, sizes)
        term.look_at(point.x, sizes)
        curvature = hessian.at(point, rows.spread(self.y), rows.all_kept, sizes)
        self.curvature = curvature
        hints = self.last, self.cap, hessian.ceiling, self.inside, self.g_curvature
        return Planner(point, sizes, rows, term, curvature, *hints)

    def _accept(self, accepted: Accepted, planner: Planner) -> None:
        if not self.prox_made:
            self.convergence.add_evidence(self.search.rise)
        old, self.point = self.point, accepted.point
        self.last, self.y = accepted.step, accepted.y
        every = self.rows.spread(self.y)
        self.g, self.inside, self.prox_made = self.last.g, True, True
        self.g_curvature = self.term.curvature_along(self.last)
        self.hessian.learn(old, self.point, every, self.g_curvature)
        self.convergence.observe(old, self.point, every, planner.sizes, accepted.measurable)
        self.cap = 10 * self.rows.force(self.y)
        if self.far_start:
            # A variable that is as flat as its start was large is in large units after all.
            flat = planner.sizes * np.sqrt((abs(old.f) + planner.pull) / (planner.bends + 1e-300))
            self.floor = np.maximum(np.minimum(flat, self.units), self.least_floor)

    def state(self, certificate: Certificate, certified: bool) -> State:
        step, hessian, convergence = certificate.step, self.hessian, self.convergence
        gap = abs(step.y.dot(certificate.jacobian.dot(step.d))) / max(self.rows.m, 1)

        def memory() -> dict[str, Array]:
            response = np.maximum(convergence.response, convergence.evidence)
            known = {"units": self.units, "sizes": hessian.sizes, "response": response}
            return hessian.save() | known

        curvature = self.curvature
        multipliers = certificate.multipliers
        return State(
            self.point, self.g, multipliers, float(gap), memory, certified, lambda: curvature
        )

    def _differences_limit(self, residuals: Residuals) -> bool:
        return (
            self.problem.differenced
            and residuals.noise > self.convergence.dual_tol
            and residuals.dual <= 10 * residuals.noise
            and residuals.primal < 1e-4
        )

    def sharpen(self, planner: Planner, residuals: Residuals, stuck: bool) -> bool:
        better = self.probes.improve(planner, residuals.noise, stuck)
        self.point = better or self.point
        return better is not None

    def _has_run_away(self, planner: Planner, certificate: Certificate) -> bool:
        if largest(np.abs(self.point.x) / self.units) < _ENDLESS and self.point.f > -1e150:
            return False
        return self.convergence.measure(planner, certificate).violation <= 1e-6
