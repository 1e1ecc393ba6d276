"""Solve a model with any g and any linear algebra.

Semismooth Newton on the model's KKT conditions ends in a step or two from a good guess, but
may cycle from a poor one. Then an augmented Lagrangian, whose line search cannot cycle,
improves the guess under an ever stiffer penalty until Newton takes over.
"""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix
from ippg.linalg.saddle import Solve
from ippg.linalg.systems import Linearized, factor
from ippg.prox._jacobians import Diagonal, Jacobian
from ippg.solver.newton.model import Model, Step
from ippg.solver.newton.nonsmooth import Nonsmooth

_TOLERANCE = 1e-9  # on the residual, relative to the step
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-8, 1e-8)
TRACE = int(os.environ.get("TRACE", 0))
STATS = {"newton": 0, "alm": 0, "ls": 0, "solves": 0, "fail": 0}


class Guess(NamedTuple):
    d: Array
    y: Array
    v: Array


class Limits(NamedTuple):
    lower: Array
    upper: Array
    softness: Array | float

    def excess(self, values: Array) -> Array:
        return values - np.minimum(np.maximum(values, self.lower), self.upper)


class SemismoothSolver:
    def __init__(self, model: Model, term: Nonsmooth, guess: Step) -> None:
        self.model, self.term, self.operator = model, term, term.operator
        self.m = model.jacobian.shape[0]
        self.rows: Matrix = term.with_box_rows(model.jacobian)
        # A prox step longer than the variables' sizes would only cost digits.
        self.scale = np.maximum(model.curvature.stiffness(), 1e-2 * model.slope / model.sizes**2)
        self.gamma = term.prox_step(1 / self.scale)
        lengths = (self.rows * self.rows) @ (1 / self.scale)
        self.delta = np.where(lengths > 0, lengths, 1 / model.slope)
        y = guess.y
        if term.box_rows.size:
            known = np.zeros_like(model.x) if guess.y_box is None else guess.y_box
            y = np.concatenate((y, known[term.box_rows]))
        self.guess = Guess(np.zeros_like(model.x), y, guess.normal)
        self.kept: tuple[bytes, Solve | None] = (b"", None)

    def solve(
        self, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Step | None:
        box, x = self.term.box_rows, self.model.x
        if box.size:
            lower = np.concatenate((lower, (self.term.lb - x)[box]))
            upper = np.concatenate((upper, (self.term.ub - x)[box]))
            softness = None if softness is None else np.concatenate((softness, np.zeros(box.size)))
        limits = Limits(lower, upper, 0.0 if softness is None else softness)
        STATS["solves"] += 1

        def too_large(y: Array) -> bool:
            return cap is not None and not np.linalg.norm(cap * y[: self.m]) <= 1

        guess, gamma = self.guess, self.gamma
        best, error = self._newton(guess, limits, gamma, patience=2)
        for smoothing in _SMOOTHINGS:
            if error <= 1:
                break
            improved = self._augmented_lagrangian(guess, limits, smoothing)
            if improved is None or too_large(improved.y):
                STATS["fail"] += 1
                return None
            guess = improved
            trial_gamma = self.gamma * (smoothing if self.term.jumps else 1.0)
            trial, trial_error = self._newton(guess, limits, trial_gamma, patience=1)
            if trial_error < error:
                best, error, gamma = trial, trial_error, trial_gamma
        if too_large(best.y) or not error < np.inf:
            STATS["fail"] += 1
            return None
        if error <= 1:
            self.guess, self.gamma = best, gamma
        return self.term.step_from(x, x + best.d + gamma * best.v, gamma, best.y, self.m)

    def _newton(
        self, guess: Guess, limits: Limits, gamma: Array, patience: int
    ) -> tuple[Guess, float]:
        """The best iterate, and its residual as a multiple of the tolerance."""
        model, rows, delta = self.model, self.rows, self.delta
        x, (d, y, v) = model.x, guess
        best, least, idle, centre = guess, np.inf, 0, y
        for count in range(30):
            z = x + d + gamma * v
            w, jacobian = self.operator._linearize(z, gamma)
            shifted = rows @ d + (delta - limits.softness) * y
            side = np.sign(limits.excess(shifted))
            side[limits.lower == limits.upper] = 1
            if count:
                gap = limits.excess(shifted) - delta * y
                miss = w - x - d
                residual = miss @ (self.scale * miss) + gap @ (gap / delta)
                wanted = _TOLERANCE**2 * (d @ (self.scale * d)) + (4 * EPS) ** 2 * (
                    z @ (self.scale * z) + y @ (delta * y)
                )
                if TRACE > 1:
                    print(f"      newton {count} res {residual**.5:.1e} want {wanted**.5:.1e} act {np.count_nonzero(side)} nz {np.count_nonzero(w)}")
                if not residual < np.inf:
                    break
                idle = 0 if residual < 0.8 * least else idle + 1
                if residual < least:
                    best, least, error = Guess(d, y, v), residual, residual / (wanted + 1e-300)
                if error <= 1 or idle >= patience:
                    break
            active = side.nonzero()[0]
            normals = rows if active.size == side.size else rows[active]
            regular = max(model.row_noise, 1e-13) * delta[active]
            soft = limits.softness[active] if np.ndim(limits.softness) else 0.0
            g = Linearized(jacobian, gamma, envelope=False)
            solve = self._factor(g, active, normals, regular + soft)
            if solve is None:
                break
            STATS["newton"] += 1
            d = w - x
            pull = model.gradient + model.curvature.times(d)
            y_active = (y if count and residual < 1e12 * wanted else centre)[active]
            target = np.where(side > 0, limits.upper, limits.lower)[active]
            move, y_move = solve(
                -(pull + normals.T @ y_active + (z - w) / gamma),
                target + soft * y_active - normals @ d,
            )
            d, y = d + move, np.zeros(side.size)
            y[active] = y_active + y_move
            v = -(pull + model.curvature.times(move) + normals.T @ y[active])
        return best, error if least < np.inf else np.inf

    def _factor(self, g: Linearized, active: Array, normals: Matrix, delta: Array) -> Solve | None:
        return factor(self.model.curvature, g, normals, delta, self.scale)

    def _augmented_lagrangian(self, guess: Guess, limits: Limits, smoothing: float) -> Guess | None:
        """Minimise the model with g and the rows replaced by envelopes centred on `guess`."""
        model, rows, gamma = self.model, self.rows, smoothing * self.gamma
        equal = limits.lower == limits.upper
        # An equality has no kink to smooth.
        delta = self.delta * np.where(equal, max(1e-6 * smoothing, model.row_noise, 1e-13), smoothing)
        give = delta + limits.softness
        d = guess.d
        z, shifted = model.x + d + gamma * guess.v, rows @ d + delta * guess.y
        pull = model.gradient + model.curvature.times(d)

        def at(z: Array, shifted: Array) -> tuple[Array, Array, Jacobian]:
            w, jacobian = self.operator._linearize(z, gamma)
            return (z - w) / gamma, limits.excess(shifted) / give, jacobian

        v, y, jacobian = at(z, shifted)
        for count in range(50):
            active = ((y != 0) | equal).nonzero()[0]
            normals = rows if active.size == y.size else rows[active]
            g = Linearized(jacobian, gamma, envelope=True)
            solve = self._factor(g, active, normals, give[active])
            assert solve is not None
            STATS["alm"] += 1
            centre = guess.y[active]
            move, _ = solve(-(pull + v + normals.T @ centre), (give * (guess.y - y))[active])
            row_move, bend = rows @ move, model.curvature.times(move)
            base, curve = pull @ move, move @ bend
            first = base + v @ move + y @ row_move
            if not first < 0:
                if count and abs(first) < 1e-10 * (abs(base) + abs(v @ move)):
                    break
                if TRACE > 1: print("      no descent", first, base)
                if not abs(first) < 1e-10 * (abs(base) + abs(v @ move)):
                    return None
                break
            length, low, high = 1.0, 0.0, 1.0
            for _ in range(20):
                STATS["ls"] += 1
                v, y, jacobian = at(z + length * move, shifted + length * row_move)
                slope = base + length * curve + v @ move + y @ row_move
                if abs(slope) <= -0.1 * first or (slope < 0 and length == 1):
                    break
                low, high = (length, high) if slope < 0 else (low, length)
                rate = curve + move @ ((move - jacobian.apply(move)) / gamma)
                rate += ((y != 0) | equal) @ (row_move * row_move / give)
                newton = length - slope / rate
                tried, length = length, newton if low < newton < high else (low + high) / 2
            else:
                length = tried
            d, z, shifted = d + length * move, z + length * move, shifted + length * row_move
            pull = pull + length * bend
            change = (v - guess.v) @ (gamma * (v - guess.v)) + (y - guess.y) @ (delta * (y - guess.y))
            if TRACE > 1:
                print(f"      alm {smoothing:.0e} {count} len {length:.1e} dec {-first:.1e} change {change:.1e}")
            if -first <= 0.1 * change or (length == 1 and abs(slope) <= -1e-9 * first):
                break
        return Guess(d, y, v)
