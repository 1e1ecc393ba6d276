"""The main loop: find the orthant, take the model's step in it, search, and learn from the pair."""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np

from ippg.arrays import Array, length_of
from ippg.linalg.inverse_bfgs import InverseBFGS
from ippg.problem.problem import Problem
from ippg.prox._box import clip
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.quasi_newton.direction import direction
from ippg.solver.quasi_newton.orthant import Separable
from ippg.solver.quasi_newton.search import Iterate, LineSearch
from ippg.solver.settings import Settings
from ippg.solver.state import State

#: Products with this many stored numbers cost about as much as the rest of a step.
_CHEAP_STORAGE = 30_000
_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
#: Up to this many variables, a factorisation costs about as much as the rest of a step.
_CHEAP_FACTOR = 60
#: A step that gains less than this share of a parabola's gain has left its curvature behind.
_LEAST_AGREEMENT = 0.5
#: Steps in a row that may show no progress, in the objective or in the predicted reduction.
_PATIENCE = 8


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    term = Separable(problem)
    search = LineSearch(problem, term, monitor, start.strict)
    model, sized = _first_model(problem, settings, start)
    dense = problem.n <= _CHEAP_FACTOR

    def state_at(iterate: Iterate, certified: bool) -> State:
        multipliers = partial(term.multipliers, iterate.point)
        return State(
            iterate.point, iterate.g, multipliers, 0.0, model.save, certified, model.curvature
        )

    def diagonal() -> Array:
        return 1 / model.first

    point = start.point
    iterate = Iterate(point, term.value(point.x), term.smooth_gradient(point))
    if iterate.g == inf:
        yield (state := state_at(iterate, False))
        x = clip(point.x, term.lb, term.ub)
        iterate = search.iterate_at(x, problem.objective(x), term.value(x))
        if not iterate.point.is_finite():
            return Candidate(state, Stop.NOT_FINITE, start.strict)

    reach, least_gain, idle = 1.0, inf, 0
    while True:
        x = iterate.point.x
        orthant = term.orthant(x, iterate.gradient)
        if not (sized or model.count):
            size = length_of(model.first * orthant.slope / start.scales)
            if 0 < size < inf:
                model.first = model.first * (reach / size)
        step = direction(model, x, orthant, dense)
        gain = -float(orthant.slope.dot(step)) / 2
        converged = monitor.should_stop(iterate.point, iterate.g, step, gain, diagonal)
        yield (state := state_at(iterate, converged))
        if converged:
            return Candidate(state, Stop.CONVERGED, start.strict)
        if gain < least_gain:
            least_gain, idle = gain, 0
        if not 0 < gain < inf or idle >= _PATIENCE:
            return Candidate(state, Stop.NO_PROGRESS, start.strict)

        accepted = search(iterate, orthant, step)
        if isinstance(accepted, Stop):
            return Candidate(state, accepted, start.strict)
        if accepted.agreement < _LEAST_AGREEMENT:
            model.forget()
        else:
            change = accepted.iterate.gradient - iterate.gradient
            model.update(accepted.step, change, orthant.free)
        if not model.count:
            sized, reach = False, length_of(accepted.step / start.scales)
        least_gain, idle = (inf, 0) if accepted.reduction else (least_gain, idle + 1)
        iterate = accepted.iterate


def _first_model(problem: Problem, settings: Settings, start: Start) -> tuple[InverseBFGS, bool]:
    """The model, and whether its size is known as well as its shape."""
    memory = settings.memory or min(max(_CHEAP_STORAGE // problem.n, _FEWEST_PAIRS), _MOST_PAIRS)
    first = start.scales * start.scales
    if start.hessian is not None and np.isfinite(start.hessian).all():
        if start.hessian.ndim == 2:
            return InverseBFGS.of_matrix(memory, start.hessian, first), True
        return InverseBFGS(memory, 1 / start.hessian), True
    restored = InverseBFGS.restored(memory, problem.n, start.memory)
    return (InverseBFGS(memory, first), False) if restored is None else (restored, True)
