"""How far an iterate is from the KKT conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Step, largest, length_of
from ippg.problem.point import Point
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.iterate import Iterate, needs_no_multipliers
from ippg.solver.methods.splitting.renewal import IN_DOMAIN
from ippg.solver.methods.splitting.steps import Steps
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start
from ippg.solver.state import State

#: The share of each tolerance that a run aims for, at first and after the verdict said no.
_AIM, _SECOND_AIM = 0.1, 1e-3
#: Where g is flat along the face, larger residuals than this say little of what is left to gain.
_LOOSEST = 1e-6
#: Where f is stationary by itself no terms cancel, and a move of this share of x sets the scale.
LEAST_MOVE = 1e-4
_NARROWER = 0.01
_TINY = float(np.finfo(float).tiny)


class Residuals(NamedTuple):
    dual: float  # the Lagrangian's gradient, relative to its terms
    violation: float  # the worst distance of a row from its copy, relative to a typical entry of x
    outside: float  # the distance of the bounded entries from their copies, relative to |x|
    dual_gain: float  # what the first may cost in the objective
    primal_gain: float  # the same for the rows: the images' Fenchel gaps, and y times the misses
    size: float  # the length of x
    slope: float  # the length of all multipliers, in the units of a subgradient

    @property
    def worst(self) -> float:
        return max(self.violation, self.outside)


class Gauge:
    """Serves one run."""

    def __init__(self, form: Form, units: Array, monitor: Monitor, start: Start) -> None:
        self._form, self._root, self._monitor = form, np.sqrt(units), monitor
        self._dual_tol = dual_target(monitor, start)
        self._primal_tol = _aim(start) * min(monitor.primal_tol, _LOOSEST)
        self._margin = 2 * self._primal_tol

    def measure(self, steps: Steps, current: Iterate) -> Residuals:
        form, model, (x, _, subgradient, copies, y, _) = self._form, current.model, current.split
        gradient, rows = model.gradient_at(x), form.rows(x, model.constraints_at(x))
        residual = gradient + subgradient + form.pull(model.jacobian, y)
        misses, bounds = rows - copies, slice(form.m, form.clipped)
        relative = np.abs(misses) / (self._row_scales(steps, x) + _TINY)
        relative[bounds] = 0.0
        sizes = np.abs(x) + self._root * np.mean(np.abs(x) / self._root)
        return Residuals(
            self._relative_dual(steps, current, gradient, residual),
            largest(relative),
            length_of(misses[bounds]) / (length_of(x) + _TINY),
            np.abs(residual).dot(sizes),
            _gaps(form, rows, copies, y),
            length_of(x / self._root),
            max(length_of(subgradient * self._root), length_of(y * steps.lengths)),
        )

    def excess(self, residuals: Residuals, state: State) -> float:
        """The worst residual over its target. Without factors, that is the verdict's own test."""
        if state.first_order:
            return self._monitor.excess(state.point, state.g, state.multipliers())
        primal = max(residuals.violation / self._primal_tol, residuals.outside / IN_DOMAIN)
        return max(residuals.dual / self._dual_tol, primal)

    def margins(self, steps: Steps, x: Array) -> Array:
        """For each constraint, twice the miss that is allowed at the end."""
        return self._margin * self._row_scales(steps, x)[: self._form.m]

    def narrow_margins(self) -> None:
        """Where more limits are active than x has freedom, margins make them contradict."""
        self._margin *= _NARROWER

    def _row_scales(self, steps: Steps, x: Array) -> Array:
        """What each row changes by over a move as long as a typical entry of x."""
        return steps.lengths * (length_of(x / self._root) / np.sqrt(x.size))

    def _relative_dual(
        self, steps: Steps, current: Iterate, gradient: Array, residual: Array
    ) -> float:
        form, model, split = self._form, current.model, current.split
        if needs_no_multipliers(form, model):
            return 0.0
        terms = [gradient, split.subgradient]
        if form.images:  # their pulls may cancel each other
            terms.append(largest(np.abs(split.y * steps.lengths)[form.clipped :]) / self._root)
        # The curvature of constraints grows with their multipliers, which must not loosen the test.
        if not model.curved:
            terms.append(LEAST_MOVE * model.hessian.times(split.x))
        return relative_dual(model.point, residual, terms, steps.primal)


def dual_target(monitor: Monitor, start: Start) -> float:
    return _aim(start) * min(monitor.dual_tol, _LOOSEST)


def relative_dual(point: Point, residual: Array, terms: Sequence[Array], steps: Step) -> float:
    """What the error of differences leaves of a residual, beside the terms that cancel in it.

    The roots of the steps put all entries in one unit.
    """
    left, root = np.abs(residual), np.sqrt(steps)
    if point.gradient_error is not None:
        left = np.maximum(left - point.gradient_error, 0.0)
    return largest(left * root) / (sum(largest(np.abs(term) * root) for term in terms) + _TINY)


def _aim(start: Start) -> float:
    return _AIM if start.hessian is None else _SECOND_AIM


def _gaps(form: Form, rows: Array, copies: Array, y: Array) -> float:
    misses = rows - copies
    parts = np.abs(y * misses)
    total = parts[: form.clipped].sum()
    for term, _, _, at, _ in form.images:
        here = term.value(rows[at]) if term.convex else None
        if here is None or here == np.inf:
            total += parts[at].sum()
        else:
            total += abs(here - (term.value(copies[at]) or 0.0) - y[at].dot(misses[at]))
    return float(total)
