"""How the KKT conditions at a fixed solution change with one parameter, by differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ippg.analysis.active import ActiveSet, Limits, limits_of, normal_lengths
from ippg.analysis.solution import Solution, lagrangian_gradient
from ippg.arrays import EPS, Array, largest
from ippg.kkt import Solve
from ippg.problem.problem import Problem

#: The problem at another value of one parameter. Problems may share a model that the parameter is
#: written into, so only the one that was asked for last may be evaluated.
Rebuild: TypeAlias = Callable[[float], Problem]

#: The step as a share of the parameter. Differenced gradients are noisier, and need a longer one.
_STEP, _NOISY_STEP = 1e-5, 1e-4
#: A parameter under this size may be a zero rather than in small units. Its step grows until its
#: effect stands this far above the noise.
_SMALL, _CLEAR_SIGNAL = 1e-3, 1e6
#: A parameter over this size may be an offset, such as a date. Its step shrinks until the
#: Lagrangian curves by less than this share of its scale, but not into the parameter's rounding.
_LARGE, _MOST_CURVATURE, _SHORTEST = 100.0, 1e-5, 1e3 * EPS
_MOST_ROUNDS = 4


class Side(NamedTuple):
    """The problem at one end of the step, near the solution."""

    parameter: float
    offset: float  # from its own value
    limits: Limits
    prox: Array  # of the same argument on each side
    g: float | None  # the value there
    x: Array  # the solution, with what is held following what holds it
    values: Array  # of all that has limits: the constraints, then the variables


class Change(NamedTuple):
    """Derivatives by one parameter. Those of functions are taken along the path that `x` gives."""

    sides: tuple[Side, Side]
    x: Array
    prox: Array
    g: float | None
    f: float
    gradient: Array  # of the Lagrangian
    values: Array
    lower: Array
    upper: Array
    second_difference: float  # of the Lagrangian

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.f) and np.isfinite(self.values).all())


class Differences:
    """`normals` is a solver for short moves along the face."""

    def __init__(self, solution: Solution, active_set: ActiveSet, normals: Solve) -> None:
        self.solution, self.active_set, self.normals = solution, active_set, normals
        self.gamma = active_set.face.g.gamma
        #: The prox takes this back to the solution.
        self.argument = solution.point.x + self.gamma * active_set.subgradient
        self.prox = active_set.limits.term.prox(self.argument, self.gamma)
        self.noise = solution.gradient_noise(active_set.face.diagonal)

    def by(self, rebuild: Rebuild, value: float) -> Change:
        noisy = self.solution.problem.differenced
        share, small = (_NOISY_STEP, 1.0) if noisy else (_STEP, _SMALL)
        step = share * (abs(value) or 1.0)
        for _ in range(_MOST_ROUNDS):
            change = self._across(rebuild, value, step)
            curvature = abs(change.second_difference) / self.solution.scales.objective
            if abs(value) > _LARGE and curvature > _MOST_CURVATURE:
                factor = max(0.03 * np.sqrt(_MOST_CURVATURE / curvature), 1e-4)
                better = max(factor * step, _SHORTEST * abs(value))
            elif abs(value) < small and (signal := step * self._signal(change)) < _CLEAR_SIGNAL:
                better = min(step * 10 * _CLEAR_SIGNAL / max(signal, 1.0), share)
            else:
                break
            if better == step:
                break
            step = better
        rebuild(value)
        return change

    def _across(self, rebuild: Rebuild, value: float, step: float) -> Change:
        """Central differences, or one-sided ones at the end of the parameter's range."""
        ends, failure = [], None
        for end in (value - step, value + step):
            try:
                problem = rebuild(end)
            except ValueError as error:  # a negative weight, say
                failure = error
            else:
                ends.append(self._side(end, value, problem))
        if failure is not None and not ends:
            raise failure
        if len(ends) == 2 and (change := self._between(rebuild, *ends)).is_finite:
            return change
        here = self._side(value, value, rebuild(value))
        for side in ends:
            if (change := self._between(rebuild, here, side)).is_finite:
                break
        return change

    def _between(self, rebuild: Rebuild, first: Side, second: Side) -> Change:
        solution, point, y = self.solution, self.solution.point, self.solution.multipliers.y
        sides = first, second
        shift = self._inward(sides)
        here = point.gradient + point.jacobian.T @ y
        values: list[float] = []
        gradients: list[Array] = []
        second_difference = 0.0
        for side in (second, first):  # the second was built last
            problem = rebuild(side.parameter)
            x = np.clip(side.x + shift, problem.lb, problem.ub)
            solution.fit_differences(problem)
            values.append(problem.objective(x))
            gradients.append(
                lagrangian_gradient(problem, x, y, solution.strict, solution.magnitudes)
            )
            rise = values[-1] - point.f + y @ (problem.constraint_values(x) - point.c)
            second_difference += rise - here @ (x - point.x)
        width = second.offset - first.offset

        def slope(one: Array, other: Array) -> Array:
            return np.where(one == other, 0.0, (other - one) / width)  # a limit may be infinite

        return Change(
            sides,
            x=slope(first.x, second.x),
            prox=slope(first.prox, second.prox),
            g=None if first.g is None or second.g is None else (second.g - first.g) / width,
            f=(values[0] - values[1]) / width,
            gradient=slope(gradients[1], gradients[0]),
            values=slope(first.values, second.values),
            lower=slope(first.limits.lower, second.limits.lower),
            upper=slope(first.limits.upper, second.limits.upper),
            second_difference=second_difference if first.offset * second.offset else 0.0,
        )

    def _side(self, parameter: float, centre: float, problem: Problem) -> Side:
        limits, active_set, m = limits_of(problem), self.active_set, problem.m
        prox, g = limits.term.evaluate(self.argument, self.gamma)
        x = self.solution.point.x + active_set.still * (prox - self.prox)
        bound = np.where(active_set.multipliers > 0, limits.upper, limits.lower)[m:]
        x = np.clip(np.where(active_set.active[m:], bound, x), problem.lb, problem.ub)
        values = np.append(problem.constraint_values(x), x)
        return Side(parameter, parameter - centre, limits, prox, g, x, values)

    def _inward(self, sides: tuple[Side, Side]) -> Array:
        """A short move, the same on both sides, after which `fun` is called inside both."""
        point, face, active = self.solution.point, self.active_set.face, self.active_set.active
        strict = np.append(self.solution.strict, np.zeros(point.x.size, bool))[active]
        outward = np.sign(self.active_set.multipliers[active]) * strict

        def slack(limits: Limits, values: Array) -> Array:
            return np.minimum(limits.upper - values, values - limits.lower)[active]

        before = slack(self.active_set.limits, np.append(point.c, point.x))
        least = np.minimum(*(slack(side.limits, side.values) for side in sides))
        lost = np.where((outward != 0) & (least <= 0) & (least < before), before - least, 0.0)
        lengths, zeros = normal_lengths(face), np.zeros(point.x.size)
        depth = largest(lost / lengths)
        if not depth > 0:
            return zeros
        return np.nan_to_num(self.normals(zeros, -2 * depth * lengths * outward)[0])

    def _signal(self, change: Change) -> float:
        """The parameter's greatest effect on the system, per unit of noise."""
        point, active_set = self.solution.point, self.active_set
        typical_x = np.maximum(np.abs(point.x), self.solution.scales.variables)
        limit = np.where(active_set.multipliers > 0, change.upper, change.lower)
        terms = np.append(np.abs(point.c) + abs(point.jacobian) @ typical_x, typical_x)
        effects = (
            (change.gradient / self.noise)[~active_set.still],
            ((change.values - limit) / (EPS * terms))[active_set.active],
            change.prox / (EPS * typical_x),
        )
        return largest(np.nan_to_num(np.abs(np.concatenate(effects))))
