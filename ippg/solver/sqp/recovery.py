"""What to try when steps crawl or stop, and what to say when nothing is left."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.sqp.certificate import Certificate
from ippg.solver.sqp.convergence import PRIMAL_TOL, Residuals
from ippg.solver.sqp.planner import Plan, Planner
from ippg.solver.sqp.search import Search
from ippg.solver.state import Ending, State

if TYPE_CHECKING:
    from ippg.solver.sqp.iteration import Iteration

_MOST_KICKS = 3


def is_blocked(planner: Planner, plan: Plan | None) -> bool:
    """Whether the violation cannot fall to first order, however little f counts."""
    rows = planner.rows
    if plan is None or plan.softness is None or planner.cap < 1e-4 * planner.most_cap:
        return False
    left = planner.left(plan.step.d)
    return plan.reach == 1 and rows.violation > PRIMAL_TOL and left > (1 - 1e-8) * rows.violation


class Recovery:
    """Every remedy can be used only a few times, so a solve that takes no steps ends."""

    def __init__(self, iteration: Iteration) -> None:
        self.iteration, self.problem, self.rows = iteration, iteration.problem, iteration.rows
        users_rows = self.rows.all_kept[: self.problem.m - self.problem.n_auxiliary]
        #: From a start that meets all the user's rows strictly, they are kept come what may.
        self.may_relax = not (iteration.inside and users_rows.all())
        self.relearnt, self.went_back, self.kicks = False, False, 0
        self.last_feasible: Point | None = None
        self.good_enough: tuple[float, State] | None = None  # among steps lost in noise
        self.least_infeasible: tuple[float, Ending] | None = None

    def note(self, state: State, residuals: Residuals, idle: bool) -> None:
        """Remember the iterates that a later standstill could fall back on."""
        if self.rows.violation <= PRIMAL_TOL and self.iteration.inside:
            self.last_feasible = state.point
        if not idle:
            self.good_enough = None
        if self.iteration.convergence.acceptable(residuals) and self.iteration.inside:
            least = np.inf if self.good_enough is None else self.good_enough[0]
            if residuals.dual < least:
                self.good_enough = residuals.dual, state._replace(certified=True)

    def end_crawl(self, planner: Planner) -> None:
        """Steps crawl behind stale curvature, or along a kept row that soft ones pinch."""
        search = self.iteration.search
        if search.timid > 10 + self.problem.n and not self.problem.exact_objective:
            self.iteration.forget(planner.sizes, planner.pull or planner.slope)
        if search.hindered > 6 and self.may_relax and self.rows.any_soft:
            self.rows.relax()

    def from_standstill(
        self, planner: Planner, certificate: Certificate, blocked: bool
    ) -> Ending | None:
        """No step pays. Change something and return None to go on, or say why this is the end."""
        iteration, convergence = self.iteration, self.iteration.convergence
        convergence.add_evidence(iteration.search.rise)
        residuals = convergence.measure(planner, certificate)
        # Central differences that vouch for an iterate could only be spoilt by other steps.
        settled = self.good_enough is not None and self.good_enough[1].point.truncation is None
        if not settled and iteration.sharpen(planner, residuals, True):
            return None
        if iteration.inside and residuals.violation <= max(convergence.primal_tol, PRIMAL_TOL):
            return self._when_feasible(planner, certificate, residuals)
        if not blocked and self.rows.violation and planner.cap < planner.most_cap:
            iteration.cap = 1e3 * planner.cap
        elif self.may_relax and self.rows.relax():
            iteration.cap, iteration.search = 0.0, Search(iteration.probes)
        elif blocked or not self._relearn(planner):
            return self._when_infeasible(planner, certificate, residuals)
        return None

    def _when_feasible(
        self, planner: Planner, certificate: Certificate, residuals: Residuals
    ) -> Ending | None:
        iteration, convergence = self.iteration, self.iteration.convergence
        if not convergence.acceptable(residuals) and (fit := planner.projection()) is not None:
            other = Certificate(planner, fit.step, iteration.prox_made)
            measured = convergence.measure(planner, other)
            if convergence.acceptable(measured):
                certificate, residuals = other, measured
        state = iteration.state(certificate, convergence.acceptable(residuals))
        if self.good_enough is not None and not state.certified:
            state = self.good_enough[1]
        if state.certified:
            return endings.solved(state, ", as closely as rounding or differences can show")
        force = np.abs(certificate.y) * np.maximum(self.rows.scale, convergence.row_scale)
        cause = endings.NO_DESCENT
        if iteration.search.undefined:
            cause = endings.UNDEFINED
        elif self.rows.curved and largest(force) > 1e4 * planner.pull > 0:
            cause = endings.DEGENERATE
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
        self.iteration.forget(planner.sizes, planner.slope)
        return True

    def _when_infeasible(
        self, planner: Planner, certificate: Certificate, residuals: Residuals
    ) -> Ending | None:
        state = self.iteration.state(certificate, False)
        if self.iteration.search.undefined:
            return endings.stalled(state, endings.UNDEFINED)
        if not self.rows.violation and self.iteration.inside:
            return endings.stalled(state, endings.NO_DESCENT)
        if self.last_feasible is not None and not self.went_back:
            # f lured the steps out of a feasible set that is not empty, so stay inside this time.
            self.went_back = True
            self.rows.keep_those_inside(self.last_feasible)
            self.iteration.start_from(self.last_feasible)
            self.iteration.search.penalty = planner.cap
            return None
        if self.least_infeasible is None or residuals.violation < self.least_infeasible[0]:
            ending = endings.infeasible(self.problem, state, self._conflict(certificate))
            self.least_infeasible = residuals.violation, ending
        curved = self.rows.curved or not planner.term.convex
        while curved and self.may_relax and self.kicks < _MOST_KICKS:
            self.kicks += 1
            # The violation may merely be flat here, or be a dead end that another path avoids.
            if self.kicks == 1:
                restarted = self._kick(planner.point.x, planner.sizes)
            else:
                restarted = self._kick(self.problem.x0, self.iteration.units)
            if restarted:
                return None
        return self.least_infeasible[1]

    def _conflict(self, certificate: Certificate) -> Array:
        """The rows that are violated or that push back against those."""
        rows = self.rows
        force = np.abs(certificate.y / rows.weights)
        involved = (force > 1e-3 * largest(force)) | (np.abs(rows.excess) > PRIMAL_TOL * rows.scale)
        named = rows.spread(involved if involved.any() else rows.kept)
        if rows.boxed is not None:
            named[rows.boxed.rows] = certificate.multipliers().y[rows.boxed.rows]
        return named.nonzero()[0]

    def _kick(self, near: Array, sizes: Array) -> bool:
        """Start again from a random point, if f may be called there."""
        problem, rows, (lb, ub) = self.problem, self.rows, self.rows.box
        move = 0.3 * self.kicks * sizes * np.random.default_rng(self.kicks).normal(size=problem.n)
        x = near + move
        x = np.clip(np.where((x < lb) | (x > ub), x - 2 * move, x), lb, ub)
        c = problem.rows(x)
        if not (np.isfinite(c).all() and rows.holds(c[rows.general])):
            return False
        point = problem.point(x, problem.objective(x), c, rows.all_kept, sizes)
        if point.is_finite():
            self.iteration.start_from(point)
        return point.is_finite()
