"""What is left to gain on the active face: Newton's decrement, by conjugate gradients.

The curvature along each direction is measured afresh. A method's model of the Hessian serves only
as the preconditioner, so a poor one costs probes, but cannot pass a point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.kkt import Solve
from ippg.problem.point import Point
from ippg.solver.optimality.face import Face
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import absolute_jacobian, lagrangian_gradient

#: A probe that leaves the feasible set is tried the other way, and then shorter.
_MULTIPLES = 1.0, -1.0, 0.03, -0.03, 1e-3, -1e-3
#: Bounds and curved constraints may deflect a probe by this share of its length.
_MOST_DEFLECTION = 0.1
#: Keeps a singular model solvable, relative to its diagonal.
_REGULARIZATION = 1e-14
#: Rounds of second-order correction, and the roundings by which they aim inside.
_CORRECTIONS, _MARGIN = 3, 16.0


class Secant(NamedTuple):
    step: Array
    change: Array  # of the Lagrangian's gradient
    end: Point | None  # None with an exact Hessian


class Estimate(NamedTuple):
    """The gain of Newton's step so far, which only grows from one estimate to the next."""

    gain: float
    unexplained: Array  # the residual on the face that is left after the step
    probe: Point | None  # the newest


class Decrement:
    def __init__(
        self,
        probes: Probes,
        face: Face,
        model: Curvature,
        exact: Any,
        scales: Array,
        inverse: Callable[[Array, Array | None], Array] | None = None,
    ) -> None:
        """`exact` is the true Hessian, or None if it has to be probed. `inverse` is the model's."""
        self.probes, self.face, self.exact, self.scales = probes, face, exact, scales
        self.solve: Solve | None
        if inverse is None:
            self.model = model.plus(_REGULARIZATION * face.diagonal)
            self.solve = face.factor(self.model)
        else:
            free = face.g.jacobian.apply(np.ones(scales.size))
            mask = None if np.count_nonzero(free) == free.size else free
            self.solve = lambda a, b: (inverse(a * free, mask), b)
        self.unmoved = np.zeros(face.normals.shape[0])

    def estimates(self, residual: Array, error: Array, horizon: float) -> Iterator[Estimate]:
        """One per probe. They end early where the face cannot be factored or probed.

        `error` bounds that of the residual. What it could explain is not counted as a gain.
        Without curvature, a slope is followed for `horizon` times the ranges.
        """
        nothing, gain = np.zeros(residual.size), 0.0
        direction, remaining = self._preconditioned(-residual)
        image, norm = remaining, remaining.dot(direction)
        if norm == 0:
            yield Estimate(gain, nothing, None)
        while abs(norm) > 0 and (probed := self._probe(direction)) is not None:
            secant, t = probed
            curvature, product = secant.step.dot(secant.change) / (t * t), secant.change / t
            if self.probes.problem.term is not None:
                # `image` is (model + g's curvature) @ direction, by the recurrence.
                of_g = image - self.model.times(direction)
                curvature, product = curvature + of_g.dot(direction), product + of_g
            uncertainty = error.dot(np.abs(direction))
            slope = max(abs(norm) - uncertainty, 0.0)
            # A saddle counts as a minimum does.
            unresolved = 0.0 if self.exact is not None else uncertainty / abs(t)
            longest = horizon / largest(np.abs(direction) / self.probes.ranges)
            if not abs(curvature) > max(unresolved, abs(norm) / longest):
                length = np.fmin(longest, abs(norm) / np.float64(unresolved))
                yield Estimate(gain + slope * length, nothing, secant.end)
                return
            length = norm / curvature
            gain += slope * abs(length) / 2
            better, remaining = self._preconditioned(remaining - length * product)
            norm, before = remaining.dot(better), norm
            yield Estimate(gain, self.face.g.jacobian.apply(remaining), secant.end)
            direction, image = better + norm / before * direction, remaining + norm / before * image

    def _preconditioned(self, residual: Array) -> tuple[Array, Array]:
        """The model's step, and the residual less what the constraints' multipliers absorb."""
        assert self.solve is not None
        step, y = self.solve(residual, self.unmoved)
        return step, residual - self.face.normals.T.dot(y) if y.size else residual

    def _probe(self, direction: Array) -> tuple[Secant, float] | None:
        """A secant along about t times the direction, and t."""
        if self.exact is not None:
            return Secant(direction, self.exact @ direction, None), 1.0
        probes = self.probes
        length = probes.length / largest(np.abs(direction) / self.scales)
        for multiple in _MULTIPLES:
            x = self._inside(multiple * length * direction)
            if x is None or (end := probes.neighbour(x)) is None:
                continue
            change = lagrangian_gradient(end, probes.y) - probes.base_gradient
            if length_of(change) < np.inf:
                return Secant(x - probes.point.x, change, end), multiple * length
        return None

    def _inside(self, move: Array) -> Array | None:
        """The end of a move along the face, bent back inside the strict constraints."""
        probes, point, active = self.probes, self.probes.point, self.face.active
        x = probes.clipped(point.x + move)
        for count in range(_CORRECTIONS + 1 if any_of(probes.strict) else 0):
            if probes.evaluator.allows(c := probes.problem.constraint_values(x)):
                break
            if count == _CORRECTIONS or not active.size:
                return None
            floor, ceiling = probes.evaluator.floor, probes.evaluator.ceiling
            rounding = EPS * (np.abs(c) + absolute_jacobian(point).dot(np.abs(x) + np.abs(move)))
            outside = np.maximum(np.maximum(c - ceiling, floor - c), 0.0)
            inward = -np.sign(probes.y) * probes.strict * (2 * outside + _MARGIN * rounding)
            targets = self.unmoved.copy()
            targets[: active.size] = inward[active]
            assert self.solve is not None
            x = probes.clipped(x + self.solve(np.zeros(x.size), targets)[0])
        deflection = largest(np.abs(x - point.x - move) / self.scales)
        return x if deflection <= _MOST_DEFLECTION * largest(np.abs(move) / self.scales) else None
