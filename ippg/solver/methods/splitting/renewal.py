"""Expand the model afresh, as near the prox's output as `fun` may be called."""

from __future__ import annotations

from math import inf, isnan

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Step, clip, largest, length_of
from ippg.problem.differences.region import Region
from ippg.problem.evaluator import Evaluator, Trial
from ippg.problem.point import Point
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.form import Form, Split
from ippg.solver.methods.splitting.iterate import Iterate
from ippg.solver.methods.splitting.model import CurvatureBound, Model
from ippg.solver.methods.splitting.steps import measured_diagonal
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start, Stop

#: A point that was moved by this share of its length, to meet the bounds, is still in g's domain.
IN_DOMAIN = 1e-10
#: Tries at a point that is inside and finite.
_MOST_TRIES = 12
#: Renewals in a row that may meet a value that is not finite, or be taken back.
_MOST_FAILURES = 30
#: A point that was drawn back keeps this share of its excess as room inside the limit.
_ROOM = 0.1
#: A model whose error is under this share of its curvature needs no better Hessian.
_EXACT = 0.01


class Renewer:
    """Serves one run."""

    def __init__(self, form: Form, monitor: Monitor, start: Start, centre: Point) -> None:
        self.form, self.monitor, self.centre = form, monitor, centre
        n, measured = form.problem.n, measured_diagonal(start)
        self.scales = start.scales[:n]
        self.evaluator = Evaluator(form.problem, start.strict[: form.m], centre.c)
        prior = self.scales**2 if measured is None else 1 / measured[:n]
        self.curvature = CurvatureBound(form.term, prior, measured is None)
        self._undefined = self._taken_back = 0
        self._may_be_sparse, self._spent = True, 0.0  # the user's Hessian, and its last adoption

    @property
    def obstacle(self) -> Stop | None:
        """Why the run cannot go on, if so many renewals in a row have gone wrong."""
        if self._undefined > _MOST_FAILURES:
            return Stop.NOT_FINITE
        return Stop.NO_PROGRESS if self._taken_back > _MOST_FAILURES else None

    def renewed(self, old: Iterate, split: Split, steps: Step) -> Iterate:
        """The iterate at `split`; or the old one with a stiffer model, if that lay too far."""
        model, problem = old.model, self.form.problem
        x, in_domain = self._within_bounds(split)
        if not (farthest := length_of(x - model.point.x)) < inf or not farthest:
            return Iterate(model, split, in_domain and not farthest)
        y, undefined, target = split.y[: problem.m], 0, x
        for _ in range(_MOST_TRIES):
            trial = self.evaluator.trial(x)
            if not isnan(f := self.evaluator.value(trial)):
                if (stiffer := self._stiffened(model, trial, f, y, steps)) is not None:
                    self._taken_back += 1
                    return Iterate(stiffer, old.split)
                point = problem.point(x, f, trial.c, self.evaluator.strict, self.scales)
                if point.is_finite():
                    self._undefined, self._taken_back = undefined, 0
                    model = self.curvature.moved(model, point, y)
                    return Iterate(model, split, in_domain and _is_as_good(x, target))
            if trial.inside or not np.isfinite(trial.c).all():
                undefined, move = self._undefined + 1, (model.point.x - x) / 2
            else:
                move = self._way_inside(trial, farthest)
            if not (farthest := farthest - length_of(move)) > 0:
                break
            x = clip(x + move, problem.lb, problem.ub)
        self._undefined = undefined
        return Iterate(model, split)

    def with_hessian(self, current: Iterate, costs: Costs, iteration: int) -> Model | None:
        """The model with the Hessian that the user gave, if its bound on the curvature is rough.

        A dense one waits until the iterations since the last have cost as much as its factors.
        """
        problem, model, spent = self.form.problem, current.model, costs.spent(iteration)
        is_rough = model.error > _EXACT * largest(model.hessian.absolute_diagonal())
        if not (is_rough and problem.exact_objective) or self.curvature.is_concave:
            return None
        is_due = spent >= self._spent + costs.of_dense_factors()
        if not (is_due or self._may_be_sparse):
            return None
        y, strict = current.split.y[: problem.m], self.evaluator.strict
        matrix = problem.hessian(model.point, y, strict, self.scales)
        self._may_be_sparse = sparse.issparse(matrix)
        if not (self._may_be_sparse or (is_due and isinstance(matrix, np.ndarray))):
            return None
        self._spent = spent
        return self.curvature.with_matrix(model, matrix)

    def _within_bounds(self, split: Split) -> tuple[Array, bool]:
        """The prox's output within the bounds, and whether it is still in g's domain."""
        form = self.form
        if not form.bounded.size:
            return split.x, True
        clipped = clip(split.x, form.problem.lb, form.problem.ub)
        y, exact, at = split.y[form.m : form.clipped], clipped.copy(), form.bounded
        limits = np.where(y > 0, form.upper[form.m :], form.lower[form.m :])
        exact[at] = np.where(y != 0, limits, clipped[at])
        if length_of(exact - split.x) <= IN_DOMAIN * length_of(split.x):
            return exact, True
        return clipped, np.array_equal(clipped, split.x)

    def _stiffened(
        self, model: Model, trial: Trial, f: float, y: Array, steps: Step
    ) -> Model | None:
        """None unless the Lagrangian rose above its tangent by twice what the step allowed for."""
        point, move = model.point, trial.x - model.point.x
        rise = f - point.f - point.gradient.dot(move) - 10 * self.monitor.noise(f)
        if model.curved:
            rise += y.dot(trial.c - point.c - model.jacobian @ move)
        if point.gradient_error is not None:
            rise -= point.gradient_error.dot(np.abs(move))
        if not rise > move.dot(model.hessian.times(move) + move / steps):
            return None
        return self.curvature.stiffened(model, move, rise, steps)

    def _way_inside(self, trial: Trial, farthest: float) -> Array:
        """Towards the start, which needs no solve. If that leads too far, along the normals."""
        evaluator, c = self.evaluator, trial.c
        excess = np.maximum(c - evaluator.ceiling, evaluator.floor - c)
        share = min((excess / np.abs(c - self.centre.c))[excess > 0].max(), 1.0)
        share = min(max((1 + _ROOM) * share, EPS), (1 + share) / 2)
        move = share * (self.centre.x - trial.x)
        if _is_as_good(trial.x + move * (trial.x != 0), trial.x):
            return move * (trial.x != 0)
        if 2 * length_of(move) < farthest:
            return move
        problem, x = self.form.problem, trial.x
        box, movable = Region(x, problem.lb, problem.ub), (problem.lb < x) & (x < problem.ub)
        jacobian = problem.constraints.linearize(x, c, box, self.scales).jacobian
        corrected = evaluator.corrected(trial, jacobian, self.scales * movable, _MOST_TRIES)
        return move if corrected is trial or not np.isfinite(corrected.c).all() else corrected.x - x


def _is_as_good(x: Array, output: Array) -> bool:
    """Whether x may stand for an output of the prox: it is very near, with the same zeros."""
    if x is output:
        return True
    return length_of(x - output) <= IN_DOMAIN * length_of(output) and not x[output == 0].any()
