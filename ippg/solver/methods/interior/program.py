"""The loop for convex quadratic programs, with any kinks and cones: steps with no search.

An iterate that breaks a strict constraint takes its values from the model of f. All others are
evaluated, which shows whether f is the quadratic that it seemed.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array, length_of
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.far_start import (
    FarStart,
    far_start,
    looks_quadratic,
    probe,
    widened,
)
from ippg.solver.methods.interior.finish import End, Finish, Stage
from ippg.solver.methods.interior.newton import Iterate, iterate_at
from ippg.solver.methods.interior.parameter import RESIDUAL_SHARE, Aim, correct, lengths_of
from ippg.solver.methods.interior.rows import Linearization
from ippg.solver.methods.interior.standing import Standing, assess
from ippg.solver.optimality.infeasibility import conflict
from ippg.solver.path import Stop
from ippg.solver.stall import Stall

#: The model may miss the change of f by this share of that change's terms.
_CLOSE = 1e-3
#: The residuals may fall at most this many times faster than the duality gap. Where the interior
#: is empty, the duals would otherwise grow without end, and the variables where the dual one is.
_LEAD = 10.0
#: Steps in which the duality gap or the violation must halve.
_PATIENCE = 25
#: After so many predictors in a row under this length, the path starts again from further inside,
#: provided that this makes the duality gap so many times the first one.
_MOST_SHORT_STEPS, _SHORT_STEP, _WIDER = 4, 0.05, 100.0
_MOST_STARTS = 4
#: Multipliers may prove the constraints infeasible once they outweigh the objective this much.
_CONFLICTING = 1e4


def solve_program(context: Context, at: Linearization, hessian: Curvature) -> Stage:
    """If f turns out to be no convex quadratic, the end has no reason.

    It then holds the last iterate at which `fun` was called, if there is one.
    """
    is_modelled = not (context.hessians.is_learnt or context.problem.differenced)
    probed = probe(context, at) if is_modelled else None
    if is_modelled and probed is None and context.may_relax:
        context = context.relaxed()
        probed = probe(context, at)
    start = None
    if probed is not None and looks_quadratic(context, at, hessian, *probed):
        start = far_start(context, at, hessian)
    if start is None:
        return End(None, context)
    path = _Path(start, at, hessian)
    while standing := assess(path.context, path.iterate, path.hessian, path.mu, path.shift):
        if (ray := path.farkas_ray(standing)) is not None:
            return End(Stop.INFEASIBLE, path.context, path.iterate._replace(y=ray))
        is_stuck = path.has_stalled(standing)
        path.step(standing)  # first, since the crossover overwrites the factors
        if path.finish.is_due(standing, is_stuck) and (
            end := (yield from path.finish.attempt(standing))
        ):
            return end
        if is_stuck or path.finish.is_exhausted:
            break
        if not path.evaluate():
            return End(None, context, path.evaluated)  # with the scales before the far start
        if path.iterate is path.evaluated:
            yield path.context.state(path.iterate.at, path.iterate.y, path.mu, path.hessian)
    return (yield from path.finish.give_up(path.context))


class _Path:
    """The iterate, and what one step passes to the next."""

    def __init__(self, start: FarStart, at: Linearization, hessian: Curvature) -> None:
        self.hessian, self.shift, self.finish = hessian, EPS, Finish(start.context)
        #: The last iterate at which `fun` was called, and its values and variables, or the start's.
        self.evaluated: Iterate | None = None
        self._at, self._x = at, start.context.origin
        self._starts = 0
        self._begin(start)

    def _begin(self, start: FarStart) -> None:
        self.context, self.iterate, self.mu = start
        self._first: tuple[float, float, float] | None = None  # gap, violation, dual residual
        self._stalls, self._short_steps = (Stall(_PATIENCE), Stall(_PATIENCE)), 0
        self._starts += 1

    def has_stalled(self, standing: Standing) -> bool:
        of_gap, of_violation = self._stalls
        is_no_nearer = of_violation.after(standing.violation) or standing.is_feasible
        return of_gap.after(standing.predictor.gap) and is_no_nearer

    def farkas_ray(self, standing: Standing) -> Array | None:
        """Multipliers that prove the rows infeasible: the iterate's, or their change."""
        context, predictor = self.context, standing.predictor
        if standing.is_feasible or predictor.residuals < _CONFLICTING * context.first_change:
            return None
        assert self._at.point is not None
        for ray in (self.iterate.y, predictor.step.y):
            of_problem = context.form.rows.problem_multipliers(ray)
            if conflict(context.monitor, self._at.point, of_problem) is not None:
                return ray
        return None

    def step(self, standing: Standing) -> None:
        """Mehrotra's, with the values that the model gives at its end."""
        system, form, (at, w, y, gaps, duals) = standing.system, self.context.form, self.iterate
        step = standing.predictor.step
        if form.degree:
            aim = self._aim(standing)
            step, self.mu = correct(system, standing.predictor, aim)[1], aim.mu
        primal, dual = lengths_of(system, step, standing.fraction)
        if form.has_squares or form.is_soft or self.hessian.matrix is not None:
            primal = dual = min(primal, dual)
        new = np.minimum(np.maximum(w + primal * step.w, form.lb), form.ub)
        at = at.moved((new - w)[: form.n], self.hessian)
        gaps, duals = gaps + primal * step.gaps, duals + dual * step.duals
        self.iterate = iterate_at(form, at, new, y + dual * step.y, gaps, duals)
        self.shift = system.shift or EPS
        self._short_steps = self._short_steps + 1 if standing.predictor.length < _SHORT_STEP else 0
        if self._short_steps >= _MOST_SHORT_STEPS and self._starts < _MOST_STARTS:
            wider = widened(self.context, self.iterate, self.hessian, form.subgradient(new, duals))
            if self._first and wider.mu * form.degree > _WIDER * self._first[0]:
                self._begin(wider)

    def _aim(self, standing: Standing) -> Aim:
        system, (_, _, gap, centering, residuals) = standing.system, standing.predictor
        dual_error = length_of(system.dual_residual * self.context.scales[: system.form.n])
        self._first = first = self._first or (gap, standing.violation, dual_error)
        mu = max(centering * gap, min(RESIDUAL_SHARE * residuals, _LEAD * gap)) / system.form.degree
        share = centering * gap / (_LEAD * first[0])
        primal, dual = (
            min(share * then / now, centering) if now else 0.0
            for then, now in zip(first[1:], (standing.violation, dual_error), strict=True)
        )
        return Aim(mu, mu, primal * system.residual, dual * system.dual_residual)

    def evaluate(self) -> bool:
        """Call `fun` if the iterate is inside. False if f is not what its model said."""
        context, (model, w, y, _, _), before = self.context, self.iterate, self._at
        trial, c = context.trial(w)
        if not trial.inside:
            self.iterate = self.iterate._replace(at=model._replace(c=c))
            return True
        at, x = context.differentiate(trial, context.evaluator.value(trial), c), w[: context.form.n]
        if at is None:
            return False
        terms = (np.abs(before.gradient) + np.abs(at.gradient)).dot(np.abs(x - self._x))
        noise = context.monitor.noise(abs(at.f) + abs(before.f))
        if not abs(at.f - model.f) <= _CLOSE * terms + noise / _CLOSE:
            return False
        self.hessian, self._at, self._x = context.hessian(at, y, before), at, x
        self.iterate = self.evaluated = self.iterate._replace(at=at)
        return True
