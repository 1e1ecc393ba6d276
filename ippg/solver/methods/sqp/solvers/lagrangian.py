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
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-8, 1e-8)
#: Under this one, the probes of a prox that is differenced would straddle its kinks.
_OF_DIFFERENCES = 1e-4
#: An equality has no kink to smooth, and always gets this one.
_OF_EQUALITY = 1e-9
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
        if (has_converged := envelope.minimize()) is None:
            return
        guess = Guess(envelope.d, envelope.y, envelope.v)
        change = envelope.change()
        growing = growing + 1 if change > _GROWTH * before else 0
        if growing == _MOST_GROWING:
            return
        yield guess, envelope.share
        if not has_converged or change <= _SETTLED * guess.d.dot(form.diagonal * guess.d):
            return
        before = change


class Envelope:
    """The subproblem with g and the constraints replaced by Moreau envelopes centred on a guess."""

    def __init__(self, form: ProximalForm, limits: Limits, centre: Guess, smoothing: float) -> None:
        self.form, self.limits, self.centre = form, limits, centre
        self.share = max(smoothing, _OF_DIFFERENCES * form.term.operator.differenced)
        self.gamma, self.equal = self.share * form.gamma, limits.lower == limits.upper
        self.delta = np.where(self.equal, _OF_EQUALITY, smoothing) * form.compliance
        self.delta += form.regularization
        self.regularization = self.delta + limits.elasticity
        self.d, self.gradient = centre.d, form.gradient_at(centre.d)
        self.z = form.program.x + centre.d + self.gamma * centre.v
        self.shifted = form.normals @ centre.d + self.delta * centre.y
        self._evaluate(self.z, self.shifted)

    def change(self) -> float:
        v, y = self.v - self.centre.v, self.y - self.centre.y
        return float(v.dot(self.gamma * v) + y.dot(self.delta * y))

    def minimize(self) -> bool | None:
        """Newton's method, until its error is small beside the change of multipliers.

        False if it runs out of steps, and None if the subproblem is not convex.
        """
        for _ in range(_MOST_NEWTON_STEPS):
            move, value_move, slope = self._direction(self.jacobian)
            if not slope < 0 and isinstance(self.jacobian, Diagonal):
                # A concave stretch of g may outweigh the subproblem's curvature: leave it out.
                move, value_move, slope = self._direction(
                    Diagonal(np.minimum(self.jacobian.diagonal, 1))
                )
            if not slope < 0:
                return True if slope <= _EXACT * np.abs(self.gradient).dot(np.abs(move)) else None
            exact = self._line_search(move, value_move, slope)
            if exact or -slope <= _ROUGH * self.change():
                return True
        return False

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
        image, z, shifted = self.form.program.hessian.times(move), self.z, self.shifted
        of_g, length = [self.v.dot(move)], 1.0
        self._evaluate(z + move, shifted + value_move)
        of_g.append(self.v.dot(move))
        base, curve = self.gradient.dot(move), move.dot(image)
        slope = base + curve + of_g[1] + self.y.dot(value_move)
        if slope > -_ROUGH * first:
            lengths, known = self._slopes_of_constraints(shifted, value_move)
            length = self._zero_of_slope(move, lengths, known + base + curve * lengths, of_g, first)
            self._evaluate(z + length * move, shifted + length * value_move)
        self.d, self.gradient = self.d + length * move, self.gradient + length * image
        self.z, self.shifted = z + length * move, shifted + length * value_move
        return bool(length == 1 and abs(slope) <= -_EXACT * first)

    def _slopes_of_constraints(self, values: Array, move: Array) -> tuple[Array, Array]:
        """The lengths from 0 to 1 between which their part of the slope is linear, and it there."""
        limits, rates = self.limits, move * move / self.regularization
        ends = (limits.lower - values) / move, (limits.upper - values) / move
        enters, leaves = np.minimum(*ends), np.maximum(*ends)
        lengths, changes = np.concatenate((enters, leaves)), np.concatenate((-rates, rates))
        ahead = ((lengths > 0) & (lengths < 1) & ~np.tile(self.equal, 2)).nonzero()[0]
        ahead = ahead[lengths[ahead].argsort()]
        lengths = np.concatenate(([0.0], lengths[ahead], [1.0]))
        first_rate = rates.dot((enters > 0) | (leaves <= 0))
        rises = np.maximum(np.append(first_rate, changes[ahead]).cumsum(), 0.0) * np.diff(lengths)
        first = (limits.excess(values) / self.regularization).dot(move)
        return lengths, np.append(first, rises).cumsum()

    def _zero_of_slope(
        self, move: Array, lengths: Array, known: Array, of_g: list[float], first: float
    ) -> float:
        """The slope is `known` at `lengths` but for g's part, which is interpolated.

        `of_g` holds that part at 0 and 1. Each further value costs a prox.
        """
        ends, length = [0.0, 1.0], 1.0
        for count in range(_MOST_TRIALS):
            within = np.concatenate(
                (ends[:1], lengths[(lengths > ends[0]) & (lengths < ends[1])], ends[1:])
            )
            slopes = np.interp(within, lengths, known) + np.interp(within, ends, of_g)
            length = float(np.interp(0.0, np.maximum.accumulate(slopes), within))
            if count % 3 == 2:  # interpolation may creep up on a kink from one side
                length = (length + sum(ends) / 2) / 2
            z = self.z + length * move
            part = ((z - self.form.term.operator.prox(z, self.gamma)) / self.gamma).dot(move)
            slope = np.interp(length, lengths, known) + part
            if not abs(slope) > -_ROUGH * first:
                break
            ends[int(slope > 0)], of_g[int(slope > 0)] = length, part
        return length
