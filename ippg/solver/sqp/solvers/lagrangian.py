"""An augmented Lagrangian for a subproblem with any g. Its line search cannot cycle."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ippg.arrays import Array
from ippg.linalg.systems import Linearized, factor
from ippg.prox._jacobians import Diagonal, Jacobian
from ippg.solver.sqp.solvers.proximal_form import Elastic, Guess, ProximalForm

_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-8)


def improvements(
    form: ProximalForm, limits: Elastic, guess: Guess
) -> Iterator[tuple[Guess, float]]:
    """Ever better guesses, each with the share of the usual prox step that gave it."""
    before, growing = np.inf, 0
    for smoothing in _SMOOTHINGS:
        envelope = Envelope(form, limits, guess, smoothing)
        if not envelope.minimize():
            return
        guess = Guess(envelope.d, envelope.y, envelope.v)
        # Where the constraints cannot be met, a stiffer penalty only multiplies the multipliers.
        change = envelope.change()
        growing = growing + 1 if change > 9 * before else 0
        if growing == 3:
            return
        yield guess, smoothing
        if change <= 1e-20 * guess.d.dot(form.diagonal * guess.d):
            return
        before = change


class Envelope:
    """The subproblem with g and the constraints replaced by Moreau envelopes centred on a guess."""

    def __init__(
        self, form: ProximalForm, limits: Elastic, centre: Guess, smoothing: float
    ) -> None:
        self.form, self.limits, self.centre = form, limits, centre
        self.gamma, self.equal = smoothing * form.gamma, limits.lower == limits.upper
        # An equality has no kink to smooth.
        self.delta = (
            smoothing * form.compliance * np.where(self.equal, 1e-6, 1.0) + form.regularization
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
        for _ in range(50):
            move, value_move, slope = self._direction(self.jacobian)
            if not slope < 0 and isinstance(self.jacobian, Diagonal):
                # A concave stretch of g may outweigh the subproblem's curvature: leave it out.
                move, value_move, slope = self._direction(
                    Diagonal(np.minimum(self.jacobian.diagonal, 1))
                )
            if not slope < 0:
                return bool(slope <= 1e-10 * np.abs(self.gradient).dot(np.abs(move)))
            exact = self._line_search(move, value_move, slope)
            if exact or -slope <= 0.1 * self.change():
                break
        return True

    def _evaluate(self, z: Array, shifted: Array) -> None:
        w, self.jacobian = self.form.term.operator._linearize(z, self.gamma)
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
        for _ in range(20):
            tried, z, shifted = length, self.z + length * move, self.shifted + length * value_move
            self._evaluate(z, shifted)
            slope = base + length * curve + self.v.dot(move) + self.y.dot(value_move)
            if abs(slope) <= -0.1 * first or (slope < 0 and length == 1):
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
        return bool(tried == 1 and abs(slope) <= -1e-9 * first)
