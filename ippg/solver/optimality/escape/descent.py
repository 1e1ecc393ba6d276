"""Look for a lower point by values alone, along moves that are bent back onto the active face."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import inf
from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest, length_of
from ippg.problem.evaluator import Trial, least_move
from ippg.problem.point import Point
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import absolute_jacobian

#: Rounds of second-order correction, and the share of a move by which constraints may still miss.
_CORRECTIONS, _MOST_MISS = 8, 1e-4
#: A correction aims inside a strict constraint by this share of its excess, and so many roundings.
_OVERSHOOT, _ROUNDINGS = 0.01, 16.0
#: A fall counts if it is this many times the noise, and the gain that is allowed.
_CLEAR = 10.0
#: Lengths of a step of steepest descent, in the variables' scales.
_STEEP_LENGTHS = 0.1, 1e-2, 1e-3, 1e-5


class Landing(NamedTuple):
    trial: Trial
    g_rise: float


class Descent:
    """Serves one point, which satisfies the constraints."""

    def __init__(self, probes: Probes, scales: Array, allowed: float) -> None:
        self.probes, self.problem, self.scales = probes, probes.problem, scales
        self.least_fall = _CLEAR * max(allowed, probes.noise)
        problem = self.problem
        self.term = problem.term and (problem.term.within(problem.lb, problem.ub) or problem.term)
        self.active = (probes.y != 0) | (problem.c_lb == problem.c_ub)

    def first_lower(
        self, moves: Iterable[Array], until: Callable[[float], bool] | None = None
    ) -> Point | None:
        """`until` ends the search at a rise that shows the remaining moves to be useless."""
        for move in moves:
            rise, trial, f = self.rise(move)
            if rise < -self.least_fall and (lower := self.with_derivatives(trial, f)) is not None:
                return lower
            if until is not None and until(rise):
                break
        return None

    def is_level(self, rise: float) -> bool:
        return abs(rise) <= self.least_fall

    def steepest(self) -> Point | None:
        """For a point beside a wall so steep that no step gains what a model predicts."""
        downhill = -self.probes.residual.values * self.scales
        downhill *= self.scales / (largest(np.abs(downhill)) or 1.0)
        return self.first_lower(length * downhill for length in _STEEP_LENGTHS)

    def rise(self, move: Array) -> tuple[float, Trial, float]:
        """That of the Lagrangian with g, NaN where there is none; the place; and f there."""
        probes, point = self.probes, self.probes.point
        step, most_miss = self._prox_step(move), _MOST_MISS * largest(np.abs(move) / self.scales)
        straight = self._projected(point.x + move, step)
        trial, g_rise = self._corrected(straight, step, _MOST_MISS * most_miss)
        if is_loose := not (miss := self._miss(trial, self.active)) <= most_miss:
            # Dependent inequalities cannot all stay active, but the move may leave room in all.
            (trial, g_rise), equalities = straight, self.problem.c_lb == self.problem.c_ub
            miss = self._miss(trial, equalities)
        if not (miss <= most_miss and any_of(trial.x != point.x)):
            return np.nan, trial, np.nan
        f = probes.evaluator.value(trial)
        rise = f - point.f + g_rise
        if not (is_loose and rise > self.least_fall):
            rise += probes.y.dot(trial.c - point.c)
        # Off the constraints the Lagrangian may be lower for nothing, so a miss is charged for.
        return rise + miss * (abs(rise) + probes.residual.terms.dot(np.abs(move))), trial, f

    def with_derivatives(self, trial: Trial, f: float) -> Point | None:
        self.probes.criteria.forget_fitted_steps(trial.x)
        point = self.probes.criteria.differentiate(trial.x, f, trial.c, self.probes.strict)
        return point if point.is_finite() else None

    def _corrected(self, landing: Landing, step: float, miss: float) -> Landing:
        """An output of the prox nearby, at which the active constraints miss by no more."""
        problem, point, scales, rows = self.problem, self.probes.point, self.scales, self.active
        for _ in range(_CORRECTIONS if problem.m else 0):
            x, c, _ = trial = landing.trial
            if self._miss(trial, self.active) <= miss or not np.isfinite(c).all():
                break
            excess = self._excess(c, self.active)
            rows = rows | (excess != 0)
            inward = np.where(c - problem.c_lb < problem.c_ub - c, 1.0, -1.0) * self.probes.strict
            rounding = EPS * (np.abs(c) + absolute_jacobian(point).dot(np.abs(x)))
            wanted = inward * (_OVERSHOOT * np.abs(excess) + _ROUNDINGS * rounding) - excess
            scales = scales * ((problem.lb < x) & (x < problem.ub))
            if self.term is not None:
                scales = scales * (x != point.x)  # what the prox holds still
            if not (chosen := rows.nonzero()[0]).size:
                break
            correction = least_move(point.jacobian[chosen], wanted[chosen], scales)
            if not length_of(correction) < inf:
                break
            landing = self._projected(x + correction, step)
        return landing

    def prox_output(self, move: Array) -> tuple[Array, Array]:
        """The end of a short move on g's own face, and a subgradient there."""
        assert self.problem.term is not None
        step = self._prox_step(move) / _MOST_MISS**0.5
        step = min(step, self.problem.term.max_step / 2)
        v = self.probes.point.x + move + step * self.probes.multipliers.subgradient
        x = self.problem.term.prox(v, step)
        return x, (v - x) / step

    def _excess(self, c: Array, active: Array) -> Array:
        """Over where an active constraint was, and over the limits of the others."""
        problem, before = self.problem, self.probes.point.c
        within = np.clip(c, np.minimum(problem.c_lb, before), np.maximum(problem.c_ub, before))
        return c - np.where(active, before, within)

    def _miss(self, trial: Trial, active: Array) -> float:
        """The largest excess, as a move in the variables' scales; inf outside the strict ones."""
        if not (trial.inside and trial.c.size):
            return 0.0 if trial.inside else inf
        excess = np.abs(self._excess(trial.c, active))
        sizes = absolute_jacobian(self.probes.point).dot(self.scales)
        return largest(excess[excess > 0] / sizes[excess > 0])

    def _prox_step(self, move: Array) -> float:
        """One under which the subgradient pulls about as far as the move goes."""
        if self.term is None:
            return 0.0
        pull = largest(np.abs(self.probes.multipliers.subgradient))
        pull = pull or largest(self.probes.residual.terms) or 1.0
        step = max(largest(np.abs(move)), EPS * largest(self.scales)) / pull
        return min(step, self.term.max_step / 2)

    def _projected(self, v: Array, step: float) -> Landing:
        probes, subgradient = self.probes, self.probes.multipliers.subgradient
        if self.term is None:
            return Landing(probes.evaluator.trial(probes.clipped(v)), 0.0)
        v = v + step * subgradient
        output, g = self.term.evaluate(v, step)
        x, there = probes.clipped(output), (v - output) / step
        if any_of(x != output):
            g = self.term.value(x)
        if g is None or probes.g is None:  # by the trapezoidal rule
            rise = (subgradient + there).dot(x - probes.point.x) / 2
        else:
            rise = g - probes.g
        return Landing(probes.evaluator.trial(x), rise)
