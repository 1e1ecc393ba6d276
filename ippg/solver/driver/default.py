"""The default method: run the one that suits the problem, and ask for the verdict where it stops.

Unless that is an ending, it is a new start: a lower point, or the same one with measured noise,
scales and curvature. That goes on for as long as it helps.
"""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.driver.choose import Choice, choose_path, second_choice
from ippg.solver.driver.feasibility import Feasibility
from ippg.solver.driver.first_start import first_start, without_derivatives
from ippg.solver.driver.follow import Follower
from ippg.solver.driver.resume import resumed
from ippg.solver.driver.settle import settled
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.outcomes import Descend, Remeasure, Solved, Stalled
from ippg.solver.optimality.verdict import Judge
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Run, Status

MAXITER = 3000


def run(problem: Problem, settings: Settings) -> Run:
    start, scaling = first_start(problem, settings)
    if not start.point.is_finite():
        state = without_derivatives(problem, start.point)
        yield state
        return endings.not_finite(state, problem)
    monitor = Monitor(problem, settings, scaling, start.point)
    follower, judge = Follower(monitor, settings), Judge(monitor)
    feasibility = Feasibility(monitor, follower, run)
    method = _announced(choose_path(problem, settings, start), settings)
    at_once = resumed(start, monitor)
    while True:
        steps, at_once = at_once or method.run(problem, settings, start, monitor), None
        found = yield from follower.follow(steps, start, max(method.patience, follower.nit))
        outcome: Start | Ending
        if isinstance(found, Ending):
            outcome = found
        elif found.reason is Stop.INFEASIBLE:
            outcome = feasibility.after(found)
        else:
            other = second_choice(method)
            match judge.verdict(found, follower.recent, follower.nit, other is method):
                case Solved(state, remark):
                    outcome = endings.solved(state, remark)
                case Descend(outcome):
                    pass
                case Remeasure(outcome, in_vain):
                    method = _announced(other, settings) if in_vain else method
                case Stalled(state, cause):
                    outcome = endings.stalled(state, cause)
                    if feasibility.is_clearly_violated(state):
                        stop = Candidate(state, Stop.INFEASIBLE, found.strict)
                        outcome = feasibility.after(stop, outcome)
        if isinstance(outcome, Start):
            start = outcome
        elif outcome.status == Status.UNBOUNDED:
            return follower.with_memory(feasibility.refutation(outcome.state) or outcome)
        else:
            return follower.with_memory(settled(problem, outcome, monitor.differentiate))


def _announced(method: Choice, settings: Settings) -> Choice:
    if settings.verbosity > 1:
        print(f"Path: {method.description}.")
    return method
