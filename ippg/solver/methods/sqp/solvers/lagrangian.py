"""An augmented Lagrangian for a subproblem with any g. Its line search cannot cycle."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ippg.arrays import Array
from ippg.jacobians import Diagonal, Jacobian
from ippg.kkt.systems import Linearized, factor
from ippg.solver.methods.sqp.solvers.program import Limits
from ippg.solver.methods.sqp.solvers.proximal_form import Guess, ProximalForm

#: The inverse penalties, relative to the usual prox step. Smaller ones would cost all the digits.
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-8)
#: An equality has no kink to smooth, and gets this share of the smoothing.
_OF_EQUALITY = 1e-6
#: Where the constraints cannot be met, a tenfold penalty only multiplies the multipliers' change.
#: The method gives up after so many rounds of such growth.
_GROWTH, _MOST_GROWING = 9.0, 3
#: The multipliers have settled when their squared change is this share of the squared step.
_SETTLED = 1e-20
_MOST_NEWTON_STEPS, _MOST_TRIALS = 50, 20
#: Newton's method and its line search end once a slope has fallen to this share; under the second
#: it is rounding.
_ROUGH, _EXACT = 0.1, 1e-9


def improvements(form: ProximalForm, limits: Limits, guess: Guess) -> Iterator[tuple[Guess, float]]:
    """Ever better guesses, each with the share of the usual prox step that gave it."""
    before, growing = np.inf, 0
    for smoothing in _SMOOTHINGS:
        envelope = Envelope(form, limits, guess, smoothing)
        if not envelope.minimize():
            return
        guess = Guess(envelope.d, envelope.y, envelope.v)
        change = envelope.change()
        growing = growing + 1 if change > _GROWTH * before else 0
        if growing == _MOST_GROWING:
            return
        yield guess, smoothing
        if change <= _SETTLED * guess.d.dot(form.diagonal * guess.d):
            return
        before = change


class Envelope:
    """The subproblem with g and the constraints replaced by Moreau envelopes centred on a guess."""

    def __init__(self, form: ProximalForm, limits: Limits, centre: Guess, smoothing: float) -> None:
        self.form, self.limits, self.centre = form, limits, centre
        self.gamma, self.equal = smoothing * form.gamma, limits.lower == limits.upper
        self.delta = (
            smoothing * form.compliance * np.where(self.equal, _OF_EQUALITY, 1.0)
            + form.regularization
        )
        self.regularization = self.delta + limits.elasticity
        self.d, self.gradient = centre.d, form.gradient_at(centre.d)
        self.z = form.program.x + centre.d + self.gamma * centre.v
        self.shifted = form.normals @ centre.d + self.delta * centre.y
        self._evaluate(self.z, self.shifted)

    def change(self) -> float:
        v, y = self.v - self.centre.v, self.y - self.centre.y
        return float(v.dot(self.gamma * v) + y.dot(self.delta * y))

    def minimize(self) -> bool:
        """Newton's method, until its error is small beside the change of multipliers."""
        for _ in range(_MOST_NEWTON_STEPS):
            move, value_move, slope = self._direction(self.jacobian)
            if not slope < 0 and isinstance(self.jacobian, Diagonal):
                # A concave stretch of g may outweigh the subproblem's curvature: leave it out.
                move, value_move, slope = self._direction(
                    Diagonal(np.minimum(self.jacobian.diagonal, 1))
                )
            if not slope < 0:
                return bool(slope <= _EXACT * np.abs(self.gradient).dot(np.abs(move)))
            exact = self._line_search(move, value_move, slope)
            if exact or -slope <= _ROUGH * self.change():
                break
        return True

    def _evaluate(self, z: Array, shifted: Array) -> None:
        w, self.jacobian = self.form.term.operator.linearize(z, self.gamma)
        self.v, self.y = (z - w) / self.gamma, self.limits.excess(shifted) / self.regularization

    def _direction(self, jacobian: Jacobian) -> tuple[Array, Array, float]:
        form, centre = self.form, self.centre
        form.program.check_time()
        active = np.logical_or(self.y, self.equal).nonzero()[0]
        normals, g = form.active_normals(active), Linearized(jacobian, self.gamma, envelope=True)
        solve = factor(form.program.hessian, g, normals, self.regularization[active], form.diagonal)
        assert solve is not None
        residual = self.gradient + self.v
        move, _ = solve(
            -(residual + centre.y[active] @ normals),
            (self.regularization * (centre.y - self.y))[active],
        )
        value_move = form.normals.dot(move)
        return move, value_move, residual.dot(move) + self.y.dot(value_move)

    def _line_search(self, move: Array, value_move: Array, first: float) -> bool:
        """Move to near a zero of the slope along `move`. True if Newton's step was exact."""
        image = self.form.program.hessian.times(move)
        base, curve = self.gradient.dot(move), move.dot(image)
        length, low, high = 1.0, 0.0, 1.0
        for _ in range(_MOST_TRIALS):
            tried, z, shifted = length, self.z + length * move, self.shifted + length * value_move
            self._evaluate(z, shifted)
            slope = base + length * curve + self.v.dot(move) + self.y.dot(value_move)
            if abs(slope) <= -_ROUGH * first or (slope < 0 and length == 1):
                break
            low, high = (length, high) if slope < 0 else (low, length)
            rate = curve + move.dot((move - self.jacobian.apply(move)) / self.gamma)
            rate += np.logical_or(self.y, self.equal).dot(
                value_move * value_move / self.regularization
            )
            newton = length - slope / rate
            length = newton if low < newton < high else (low + high) / 2
        self.d, self.gradient = self.d + tried * move, self.gradient + tried * image
        self.z, self.shifted = z, shifted
        return bool(tried == 1 and abs(slope) <= -_EXACT * first)
