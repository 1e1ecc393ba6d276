"""Algorithm 1: solve a sequence of barrier problems, with mu and epsilon falling."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace
from enum import Enum, auto
from functools import partial

import numpy as np

from ippg.problem.magnitudes import first_magnitudes
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.driver.settle import settled
from ippg.solver.methods.fb import diagnosis, recovery, start
from ippg.solver.methods.fb.backward import Landing
from ippg.solver.methods.fb.entry import broken_promises, phase_one
from ippg.solver.methods.fb.forward_backward import Step, first_step, forward_backward, longest_step
from ippg.solver.methods.fb.states import is_finite, state_after, state_at
from ippg.solver.methods.fb.subproblem import Subproblem, Trial, norm
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Run, State

_DEFAULT_TOL = 1e-5  # as in the paper's first experiment
# After this many steps of one inner solve, and each doubling of it, look for an unbounded ray.
_FIRST_RAY = 256
_DIVERGED = 1e20
# A projection that moves x by less than this, relatively, shows that it was in the domain.
_SAME_POINT = 1e-12
# Inner solves that may stall while the penalty is still being steered.
_MOST_STALLS = 20


class Halt(Enum):
    """Why an inner solve ended. The paper knows only the first two."""

    SOLVED = auto()
    STATIONARY = auto()
    SHARPENED = auto()  # it has to go on with more accurate differences
    ROUGH_G = auto()  # it has to go on without relying on the values of g
    STUCK = auto()
    ESCAPED = auto()  # the objective outweighs the penalty, and x leaves the rows behind
    ENDLESS = auto()  # the objective falls without limit, and the violation does not grow


def _require_a_prox(problem: Problem) -> None:
    """A lone `Composed` with a matrix passes, as constraints on extra variables."""
    if problem.matrix_free or any(image.summed for image in problem.images):
        what = "a LinearOperator" if problem.matrix_free else "terms that have no joint prox"
        raise ValueError(
            f'`method="ip-fb"` needs the prox of g, but `prox` holds {what}. '
            "Leave `method` out: the default method takes them."
        )


def run(problem: Problem, settings: Settings) -> Run:
    """Check the start, move it into the domain of g if need be, and run Algorithm 1."""
    _require_a_prox(problem)
    # The tolerances are absolute, so variables are taken to be of moderate size.
    sub = start.first_subproblem(problem, settings, np.clip(first_magnitudes(problem), 1e-3, 1.0))
    landing = Landing(problem.x0, 0.0 if problem.term is None else problem.term.value(problem.x0))
    state = state_at(sub, landing, problem.c0)
    yield state
    if not is_finite(state.point):
        return endings.not_finite(state, problem)

    # Plain proximal gradient can take its first step from outside the domain. A barrier cannot
    # count on that: the short steps that it needs might all break a side.
    if landing.g in (None, math.inf) and (sub.sides.row.size or sub.backward.folded is None):
        entry = sub.backward.into_domain(landing.x)
        if entry is None:
            return endings.infeasible(problem, state, [])
        if norm(entry.x - landing.x) > _SAME_POINT * norm(landing.x):
            broken, entry = broken_promises(sub, entry.x), phase_one(sub, entry)
            if entry is None:
                return endings.infeasible(problem, state, broken)
            c = problem.constraint_values(entry.x)
            sub = start.without_broken_walls(sub, c)
            entered = state_at(sub, entry, c)
            if not is_finite(entered.point):
                return endings.not_finite(state, problem)
            landing, state = entry, entered
            yield state
    sub = replace(sub, penalty=start.first_penalty(sub.sides, state.point)).promoted(state.point)
    ending = yield from InteriorPoint(sub, landing, state, settings).solve()
    if all(image.term.convex for image in problem.images):
        return ending
    # Links that hold only to a tolerance would leave a count of nonzeros exceeded.
    return settled(problem, ending, partial(problem.point, typical_x=sub.typical_x))


class InteriorPoint:
    """The variables of Algorithm 1, and its steps."""

    def __init__(self, sub: Subproblem, landing: Landing, state: State, settings: Settings) -> None:
        self.sub, self.landing, self.state, self.settings = sub, landing, state, settings
        self.primal_tol = _DEFAULT_TOL if settings.primal_tol is None else settings.primal_tol
        self.dual_tol = _DEFAULT_TOL if settings.dual_tol is None else settings.dual_tol
        self.epsilon = settings.eps0  # None until the first step has been taken
        self.gamma: float | None = None  # given only by a warm start
        if settings.warm_start is not None:
            tolerance, longest = max(self.primal_tol, self.dual_tol), longest_step(sub, settings)
            self.sub, self.gamma, distance = start.resume(
                sub, state.point, settings.warm_start, tolerance, longest
            )
            if self.epsilon is None and distance is not None:
                self.epsilon = max(self.dual_tol, settings.kappa_eps * distance)
        self.z = self.sub.weigh(state.point)
        self.residual = math.inf
        self.recovery = recovery.Recovery(self.primal_tol, settings.theta_mu)
        self.stalls, self.was_nudged = 0, False

    def solve(self) -> Run:
        while True:
            # Steps 1 to 3: solve the barrier problem, read off y, and test for an exit.
            halt = yield from self._inner_solve()
            if halt is Halt.SOLVED:
                return endings.solved(self.state)
            if halt is Halt.STATIONARY and not self.sub.penalised:
                self._reduce_epsilon_and_mu()  # Step 4
            elif ending := self._beyond_the_paper(halt):
                return ending
            self.z = self.sub.weigh(self.z.point)

    def _inner_solve(self) -> Generator[State, None, Halt]:
        """Algorithm 2 up to its exit test, with a watch on the ways in which it can fail."""
        sub, settings, first, first_landing = self.sub, self.settings, self.z, self.landing
        gamma, self.gamma = self.gamma or first_step(sub, first, settings), None
        progress, origin, next_ray = diagnosis.Progress(), first.point.x, _FIRST_RAY
        ceiling = 10 * max(self._violation(), sub.penalty.width.max(initial=1.0))
        for step in forward_backward(sub, first, first_landing, gamma, settings):
            self.z, self.landing, self.residual = step.z, step.landing, step.residual
            if self.epsilon is None:
                self.epsilon = max(self.dual_tol, settings.kappa_eps * step.residual)
            halt = self._exit_test(step) if step.residual <= self.epsilon else None
            self.state = state_after(sub, step, may_be_final=halt is Halt.SOLVED)
            yield self.state
            if halt is not None:
                return halt
            if sub.penalised and self._violation() > ceiling:
                self.z, self.landing = first, first_landing
                return Halt.ESCAPED
            if step.z.point.f < -_DIVERGED * max(1.0, abs(first.f_mu)):
                return Halt.ENDLESS
            if progress.ceased(sub, step):
                break
            if progress.steps == next_ray:
                if diagnosis.falls_for_ever(sub, step, origin):
                    return Halt.ENDLESS
                origin, next_ray = step.z.point.x, 2 * next_ray
        if self._sharpen():
            return Halt.SHARPENED
        relied_on_g = sub.problem.term is not None and self.landing.g is not None
        return Halt.ROUGH_G if relied_on_g and not sub.rough_g else Halt.STUCK

    def _exit_test(self, step: Step) -> Halt | None:
        """Step 3, at an epsilon-stationary point; None if its residual cannot be trusted yet."""
        assert self.epsilon is not None
        primal = self.sub.sides.primal_residuals(step.z.t, step.z.y).max(initial=0.0)
        if self.epsilon > self.dual_tol or primal > self.primal_tol:
            return Halt.STATIONARY
        if self._sharpen():  # forward differences are biased, so they certify nothing
            return Halt.SHARPENED
        trusted = step.residual + diagnosis.uncertainty(self.sub, step) <= self.dual_tol
        return Halt.SOLVED if trusted else None

    def _reduce_epsilon_and_mu(self) -> None:
        """Step 4, relaxed: mu stays as it is once complementarity holds."""
        sub, z = self.sub, self.z
        if self.epsilon is not None:
            self.epsilon = max(self.dual_tol, self.settings.theta_eps * self.epsilon)
        if (sub.sides.primal_residuals(z.t, z.y)[sub.strict] > self.primal_tol).any():
            self.sub = replace(sub, mu=self.settings.theta_mu * sub.mu)

    def _beyond_the_paper(self, halt: Halt) -> Ending | None:
        """Prepare the next inner solve, or give up, where one failed or a side is penalised."""
        sub, z = self.sub, self.z
        if halt is Halt.SHARPENED:
            point = z.point
            self.z = sub.differentiate(Trial(point.x, point.f, point.c, z.t, z.y, z.f_mu))
            return None
        if halt is Halt.ROUGH_G:
            self.sub = replace(sub, rough_g=True)
            return None
        feasible = self._violation() <= self.primal_tol
        if halt is Halt.ENDLESS and feasible:
            return endings.unbounded(self.state)
        # A kept side that starts on its boundary blocks every step until rho is large enough.
        blocked = halt is Halt.STUCK and (np.isfinite(sub.wall) & ~sub.strict).any()
        self.stalls += halt is Halt.STUCK
        hopeless = self.stalls > _MOST_STALLS or sub.penalty.rho > recovery.LARGEST_RHO
        if hopeless or (halt is Halt.STUCK and feasible and not blocked):
            return endings.stalled(self.state, diagnosis.cause_of_stall(sub, z, self.settings))
        if halt is Halt.ESCAPED or blocked:
            self.sub = recovery.stiffened(sub).promoted(z.point)
            return None
        return self._steer_penalty(loose=halt is Halt.STATIONARY and self.epsilon != self.dual_tol)

    def _steer_penalty(self, loose: bool) -> Ending | None:
        sub, z = self.sub, self.z
        steered: Subproblem | None = sub
        if not loose or self.recovery.can_judge(sub, z, self.residual):
            steered = self.recovery.steer(sub, z, self.residual)
        if steered is None:
            return self._escape_or_give_up()
        self._reduce_epsilon_and_mu()
        if self.epsilon is not None:  # the residual grows with rho
            self.epsilon *= steered.penalty.rho / sub.penalty.rho
        mu = self.sub.mu if steered.mu == sub.mu else steered.mu
        self.sub = replace(steered, mu=mu, penalty=steered.penalty.centred_on(z.y))
        self.sub = self.sub.promoted(z.point)
        return None

    def _escape_or_give_up(self) -> Ending | None:
        """The violation is stationary: start afresh if x may only be trapped or on a maximum."""
        sub, z, mu0 = self.sub, self.z, self.settings.mu0
        conflict = recovery.conflicting(sub, z, self.primal_tol)
        if not self.was_nudged and (beside := recovery.nudged(sub, z, conflict)):
            (self.z, self.landing), self.was_nudged = beside, True
        elif freed := recovery.released(sub, conflict):
            sub = freed
        else:
            return endings.infeasible(sub.problem, self.state, np.unique(sub.sides.row[conflict]))
        self.sub = replace(sub, mu=mu0, penalty=start.first_penalty(sub.sides, z.point))
        self.epsilon = None
        return None

    def _violation(self) -> float:
        return float(self.sub.sides.violations(self.z.t).max(initial=0.0))

    def _sharpen(self) -> bool:
        return self.sub.problem.differenced and self.sub.problem.sharpen()
