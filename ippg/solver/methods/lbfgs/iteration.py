"""The main loop: revise the working set, take the model's step, search, and learn from the pair."""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np

from ippg.arrays import Array, clip, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.problem.problem import Problem
from ippg.solver.methods.lbfgs.direction import Direction, direction
from ippg.solver.methods.lbfgs.orthant import Iterate, Orthant
from ippg.solver.methods.lbfgs.search import LineSearch, Trial
from ippg.solver.methods.lbfgs.working_set import Separable, WorkingSet
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.stall import Stall
from ippg.solver.state import State

#: Products with this many stored numbers cost about as much as the rest of a step.
_CHEAP_STORAGE = 50_000
_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
#: Once the projection onto the bounds has spoilt so many steps, all further ones are careful.
_FEWEST_CHANCES, _MOST_CHANCES = 2, 12
#: A step that gains less than this share of a parabola's gain has left its curvature behind.
_LEAST_AGREEMENT = 0.5
#: Steps in a row that may show no progress, in the objective or in the predicted reduction.
_PATIENCE = 8


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    term = Separable(problem)
    search = LineSearch(problem, term, monitor, start)
    model = _first_model(problem, settings, start, search.differenced)

    # The verdict's test of differences needs more digits than a product with the pairs has.
    is_plain = problem.term is None and not search.differenced
    inverse = (model.diagonal, model.solve) if is_plain else None

    def hessian(x: Array) -> Curvature:
        return model.curvature().plus(-term.remainder_curvature(x))

    def state_at(iterate: Iterate, may_be_final: bool) -> State:
        point = iterate.point
        multipliers, curvature = partial(term.multipliers, point), partial(hessian, point.x)
        return State(
            point, iterate.g, multipliers, 0.0, model.save, may_be_final, curvature, inverse=inverse
        )

    orthant, point = term.box, start.point
    iterate = orthant.iterate(point, term.value(point.x), term.smooth_gradient(point))
    if iterate.g == inf:
        yield (state := state_at(iterate, False))
        x = clip(point.x, term.lb, term.ub)
        iterate = search.iterate(orthant, x, problem.objective(x), term.value(x))
        if not iterate.point.is_finite():
            return Candidate(state, Stop.NOT_FINITE, start.strict)
    working_set = WorkingSet(term, model) if term.kinked else None

    # Without curvature to go by, a step is given this length in units of the scales.
    reach = None if model.count or start.hessian is not None else 1.0
    chances = 0 if search.differenced or model.count else _chances(model)
    gtol = inf if settings.gtol is None or search.differenced else settings.gtol
    stall, has_fallen, no_step = Stall(_PATIENCE, share=1.0), False, np.zeros(problem.n)
    while True:
        if working_set is not None and working_set.is_outdated(iterate):
            orthant = working_set.revised(iterate, start.scales)
            iterate = orthant.iterate(*iterate[:3])
        length = None if reach is None else reach * orthant.part(start.scales)
        found = direction(model, orthant, iterate, length, careful=chances <= 0)
        stalled = stall.after(found.gain, has_fallen)

        whole_step = orthant.embed(found.step, no_step)
        converged = monitor.should_stop(
            iterate.point, iterate.g, whole_step, found.gain, model.diagonal
        ) and _is_final(orthant, iterate, found, inf if stall.idle else gtol)
        yield (state := state_at(iterate, converged))
        if converged:
            return Candidate(state, Stop.CONVERGED, start.strict)
        if stalled or not 0 < found.gain < inf:
            return Candidate(state, Stop.NO_PROGRESS, start.strict)

        trial = search.along(orthant, iterate, found, guessed=reach is not None)
        if isinstance(trial, Stop):
            return Candidate(state, trial, start.strict)
        chances -= trial.length < 1 and model.count > 0 and orthant.cuts(iterate.x, found.step)

        _learn(model, trial, found.is_held)
        reach = None if model.count else length_of(trial.step / orthant.part(start.scales))
        assert trial.iterate is not None
        iterate, has_fallen = trial.iterate, not trial.hidden


def _first_model(
    problem: Problem, settings: Settings, start: Start, differenced: bool
) -> InverseBFGS:
    """With as many pairs as are cheap; beside a differenced gradient, any number is."""
    # Between kinks a step often factors the model, which makes each pair dearer.
    storage = _CHEAP_STORAGE if problem.term is None else _CHEAP_STORAGE // 2
    cheap = _MOST_PAIRS if differenced else storage // problem.n
    memory = settings.memory or min(max(cheap, _FEWEST_PAIRS), _MOST_PAIRS)
    first = start.scales * start.scales
    if start.hessian is None:
        restored = InverseBFGS.restored(memory, problem.n, start.memory)
        return restored or InverseBFGS(memory, first, guessed=True)
    if start.hessian.ndim == 2:
        return InverseBFGS.of_matrix(memory, start.hessian, first)
    return InverseBFGS(memory, 1 / start.hessian)


def _chances(model: InverseBFGS) -> int:
    """The dearer a careful step is, the more evidence it takes."""
    cost = model.memory * model.first.size // _CHEAP_STORAGE
    return min(max(cost, _FEWEST_CHANCES), _MOST_CHANCES)


def _is_final(orthant: Orthant, iterate: Iterate, found: Direction, gtol: float) -> bool:
    """However short the step, it is taken if it makes a zero or a bound exact, or gtol needs it."""
    return not orthant.lands(iterate.x, found.step) and largest(np.abs(found.slope)) <= gtol


def _learn(model: InverseBFGS, trial: Trial, is_held: bool) -> None:
    """Update the model, or clear it if the step has shown it to be out of date."""
    assert trial.gradient_change is not None
    if trial.agreement() < _LEAST_AGREEMENT:
        model.forget()
        return
    free = trial.step != 0 if is_held else None  # the projection may have held some more
    if not model.update(trial.step, trial.gradient_change, free) and trial.length > 1:
        model.forget()
