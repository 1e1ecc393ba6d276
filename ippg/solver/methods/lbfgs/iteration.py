"""The main loop: find the orthant, take the model's step in it, search, and learn from the pair."""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.problem.problem import Problem
from ippg.prox._box import clip
from ippg.solver.methods.lbfgs.direction import direction
from ippg.solver.methods.lbfgs.orthant import Orthant, Separable
from ippg.solver.methods.lbfgs.search import (
    Evaluator,
    Iterate,
    Trial,
    ends_on_plateau,
    line_search,
    short_of_plateau,
)
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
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
#: A plateau that the steps keep returning to holds the minimum, as that of a squared hinge does.
_MOST_PLATEAUS = 3


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    term = Separable(problem)
    evaluator = Evaluator(problem, term, monitor, start)
    model = _first_model(problem, settings, start, evaluator.differenced)

    def diagonal() -> Array:
        return 1 / model.first

    def hessian(x: Array) -> Curvature:
        return model.curvature().plus(-term.remainder_curvature(x))

    def state_at(iterate: Iterate, may_be_final: bool) -> State:
        point, g, _ = iterate
        multipliers = partial(term.multipliers, point)
        return State(
            point, g, multipliers, 0.0, model.save, may_be_final, partial(hessian, point.x)
        )

    point = start.point
    iterate = Iterate(point, term.value(point.x), term.smooth_gradient(point))
    if iterate.g == inf:
        yield (state := state_at(iterate, False))
        x = clip(point.x, term.lb, term.ub)
        iterate = evaluator.iterate(x, evaluator.f(x), evaluator.g(x))
        if not iterate.point.is_finite():
            return Candidate(state, Stop.NOT_FINITE, start.strict)

    # Without curvature to go by, a step is given this length in units of the scales.
    reach = None if model.count or start.hessian is not None else 1.0
    chances = 0 if evaluator.differenced or model.count else _chances(model)
    gtol = inf if settings.gtol is None or evaluator.differenced else settings.gtol
    least_gain, idle, plateaus, no_step = inf, 0, 0, np.zeros(problem.n)
    while True:
        orthant = term.orthant(iterate.point.x, iterate.gradient, model.first)
        if reach is not None:
            _resize(model, orthant, start.scales, reach)
        step, gain = _descent(model, orthant, careful=chances <= 0)
        if gain < least_gain:
            least_gain, idle = gain, 0

        whole_step = orthant.embed(step, no_step)
        converged = monitor.should_stop(iterate.point, iterate.g, whole_step, gain, diagonal)
        converged = converged and _is_final(orthant, step, inf if idle else gtol)
        yield (state := state_at(iterate, converged))
        if converged:
            return Candidate(state, Stop.CONVERGED, start.strict)
        if not 0 < gain < inf or idle >= _PATIENCE:
            return Candidate(state, Stop.NO_PROGRESS, start.strict)

        trial = line_search(evaluator, iterate, orthant, step, guessed=reach is not None)
        if isinstance(trial, Stop):
            return Candidate(state, trial, start.strict)
        if plateaus < _MOST_PLATEAUS and ends_on_plateau(iterate, trial):
            trial, plateaus = short_of_plateau(evaluator, iterate, orthant, trial), plateaus + 1
        chances -= trial.length < 1 and model.count > 0 and orthant.cuts(step)
        least_gain, idle = (least_gain, idle + 1) if trial.hidden else (inf, 0)

        taken = orthant.embed(trial.step, no_step)
        _learn(model, orthant, trial, taken)
        reach = None if model.count else length_of(taken / start.scales)
        assert trial.iterate is not None
        iterate = trial.iterate


def _first_model(
    problem: Problem, settings: Settings, start: Start, differenced: bool
) -> InverseBFGS:
    """With as many pairs as are cheap; beside a differenced gradient, any number is."""
    # Between kinks every step factors the model, which makes each pair dearer.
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


def _descent(model: InverseBFGS, orthant: Orthant, careful: bool) -> tuple[Array, float]:
    """The step and its predicted reduction. Pairs that rounding has made indefinite are dropped."""
    step = direction(model, orthant, careful)
    gain = -float(orthant.slope.dot(step)) / 2
    if gain > 0 or not (model.count and orthant.slope.any()):
        return step, gain
    model.forget()
    return _descent(model, orthant, careful)


def _is_final(orthant: Orthant, step: Array, gtol: float) -> bool:
    """However short the step, it is taken if it makes a zero or a bound exact, or gtol needs it."""
    return not orthant.lands(step) and largest(np.abs(orthant.slope)) <= gtol


def _chances(model: InverseBFGS) -> int:
    """The dearer a careful step is, the more evidence it takes."""
    cost = model.memory * model.first.size // _CHEAP_STORAGE
    return min(max(cost, _FEWEST_CHANCES), _MOST_CHANCES)


def _resize(model: InverseBFGS, orthant: Orthant, scales: Array, reach: float) -> None:
    length = length_of((model.first / scales)[orthant.covered] * orthant.slope)
    if 0 < length < inf:
        model.first = model.first * (reach / length)


def _learn(model: InverseBFGS, orthant: Orthant, trial: Trial, step: Array) -> None:
    """Update the model, or clear it if the step has shown it to be out of date."""
    assert trial.gradient_change is not None
    if trial.agreement() < _LEAST_AGREEMENT:
        model.forget()
        return
    covered = orthant.covered
    if isinstance(covered, np.ndarray):  # some may have stayed at their kinks after all
        covered = covered[trial.step != 0]
    is_convex = model.update(step, trial.gradient_change, covered, orthant.free)
    if not is_convex and trial.length > 1:
        model.forget()
