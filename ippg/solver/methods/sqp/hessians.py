"""The Lagrangian's Hessian: the exact parts that the user gave, plus a quasi-Newton rest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ippg.arrays import EPS, Array, dense, dense_rows, length_of, scattered_signs
from ippg.hessians.curvature import Curvature
from ippg.hessians.limited_bfgs import LimitedBFGS
from ippg.hessians.partitioned_sr1 import PartitionedSR1
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.settings import Settings

#: Entries of learnt curvature that a dense model, or a result, may hold.
_MOST_ENTRIES = 2_000_000
#: The most variables for a dense model. A prox leaves few of them free, which limited memory can
#: exploit sooner. But one or two functions seldom need convexification, which is the costly part.
_DENSE_WITH_PROX, _DENSE, _DENSE_FOR_FEW_FUNCTIONS = 50, 100, 250
#: Pairs of L-BFGS: on large problems, usually, and along warm starts, which reuse what they learn.
_FEW_PAIRS, _PAIRS, _WARM_PAIRS = 8, 30, 80
#: Large begins here, since each pair costs products with g's Jacobian and the constraints.
_MANY_COUPLED_VARIABLES, _MANY_VARIABLES, _MANY_CONSTRAINTS = 500, 10_000, 1000
#: From this many variables, passes over the pairs cost more than the steps that more of them save.
_HUGE, _FEWEST_PAIRS = 200_000, 4
#: In one step, the curvature assumed for unexplored directions falls to no less than this share.
_FASTEST_FALL = 0.01
#: A step explores a direction only if it has this share of its squared length along it.
_EXPLORED = 1e-6
#: Older pairs are rescaled for new multipliers by at most this factor.
_MOST_RESCALING = 10.0


def choose_hessian(
    problem: Problem, settings: Settings, scales: Array, guess: float, measured: Array | None
) -> Hessian:
    """`guess` is the first guess of the curvature, in the variables' scales.

    A `measured` matrix was costly, and is worth a dense model at any size.
    """
    n, term = problem.n, problem.term
    count = np.count_nonzero(~problem.exact_constraints) + (not problem.exact_objective)
    if not count:
        return Hessian(problem, scales)
    most = _DENSE if term is None or problem.exact_objective else _DENSE_WITH_PROX
    if count <= 2 and problem.m <= n and (term is None or (term._separable and term._convex)):
        most = _DENSE_FOR_FEW_FUNCTIONS
    if measured is not None and measured.ndim == 2:
        most = n
    if settings.memory is None and n <= most and count * n * n <= _MOST_ENTRIES:
        return DenseHessian(problem, scales, guess)
    coupled = term is not None and not term._separable
    pairs = _PAIRS if settings.warm_start is None else _WARM_PAIRS
    if (
        n > (_MANY_COUPLED_VARIABLES if coupled else _MANY_VARIABLES)
        or problem.m > _MANY_CONSTRAINTS
    ):
        pairs = _FEW_PAIRS if n < _HUGE else _FEWEST_PAIRS
    return LimitedHessian(problem, scales, guess, settings.memory or pairs)


class Hessian:
    """The exact parts alone."""

    #: In the variables' scales. It is also the most that negative curvature is mirrored to.
    unexplored_curvature = np.inf

    def __init__(self, problem: Problem, scales: Array) -> None:
        self.problem, self.scales = problem, scales
        self.learnt = (~problem.exact_constraints).nonzero()[0]  # the constraints without a Hessian
        exact_constraints = np.count_nonzero(problem.exact_constraints & ~problem.linear)
        self.any_exact = problem.exact_objective or exact_constraints > 0
        self.zeros = np.zeros(problem.n)
        #: 1 for the variables that the user's functions depend on.
        self.own = np.ones(problem.n)
        self.own[problem.n - problem.n_auxiliary :] = 0.0

    def at(self, point: Point, y: Array, strict: Array, scales: Array) -> Curvature:
        if not self.any_exact:
            return self._with_learnt(None, y)
        exact = self.problem.hessian(point, y, strict, scales)
        hessian = self._with_learnt(exact, y)
        if not hessian.is_operator:
            return hessian
        signs = scattered_signs(scales.size)
        typical = length_of((exact @ (signs * self.scales)) * self.scales) / np.sqrt(scales.size)
        return hessian._replace(matrix_diagonal=typical * self.own / self.scales**2)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        """Take in a step. `g_curvature` is that of a curved set along it."""

    def save(self) -> dict[str, Array]:
        return {}

    def resume(self, saved: Mapping[str, Array], measured: Array | None) -> None:
        """Begin with a measured Hessian or its diagonal, or with what `save` gave if that fits."""
        if measured is not None:
            self._adopt(measured)
            return
        own = self.save() if saved else {}
        if own and all(np.shape(saved.get(key, [])) == part.shape for key, part in own.items()):
            self._restore({key: np.array(saved[key], dtype=float) for key in own})

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        return Curvature(self.zeros, exact)

    def _adopt(self, measured: Array) -> None:
        pass

    def _restore(self, saved: dict[str, Array]) -> None:
        pass


class DenseHessian(Hessian):
    """One SR1 model per function, and a guess in the directions that no step has explored."""

    def __init__(self, problem: Problem, scales: Array, guess: float) -> None:
        super().__init__(problem, scales)
        #: The objective's weight in the sum, if it is learnt.
        self.one = np.ones(0 if problem.exact_objective else 1)
        self.parts = PartitionedSR1(self.learnt.size + self.one.size, scales.size)
        self.unexplored_curvature, self.unexplored = guess, np.diag(self.own)
        self.rounding = np.full(scales.size, 10 * EPS)
        self._use_scales(scales)

    def _use_scales(self, scales: Array) -> None:
        self.scales, self.squares = scales, scales * scales[:, None]
        self.inverse_scales = self.own / scales
        self.seen: tuple[Point | None, Array] = None, self.zeros

    def _weights(self, y: Array) -> Array:
        return np.concatenate((self.one, y.take(self.learnt))) if self.learnt.size else self.one

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        matrix = self.parts.total(self._weights(y))
        matrix += self.unexplored_curvature * self.unexplored
        matrix /= self.squares
        return Curvature(self.zeros, matrix if exact is None else matrix + dense(exact))

    def _gradients(self, point: Point) -> Array:
        """Those of the learnt functions, in the variables' scales."""
        if not self.learnt.size:
            return (point.gradient * self.scales)[None]
        gradients = dense_rows(point.jacobian, self.learnt)
        if self.one.size:
            gradients = np.concatenate((point.gradient[None], gradients))
        return gradients * self.scales

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        s = (new.x - old.x) * self.inverse_scales
        square = s.dot(s)
        if not square > 0:
            return
        before = self.seen[1] if old is self.seen[0] else self._gradients(old)
        after = self._gradients(new)
        self.seen = new, after
        changes, noise = after - before, np.abs(after).dot(self.rounding)
        if new.gradient_error is not None and old.gradient_error is not None and self.one.size:
            noise[0] += (new.gradient_error + old.gradient_error).dot(self.scales)
        if new.jacobian_error is not None and old.jacobian_error is not None:
            errors = new.jacobian_error.dot(self.scales) + old.jacobian_error.dot(self.scales)
            noise[self.one.size :] += errors[self.learnt]
        seen = abs(self._weights(y).dot(changes.dot(s))) / square
        self.unexplored_curvature = max(seen, _FASTEST_FALL * self.unexplored_curvature)
        fresh = self.unexplored.dot(s)
        self.unexplored -= fresh[:, None] * (fresh / (fresh.dot(s) + _EXPLORED * square))
        self.parts.update(s, changes, noise)

    def save(self) -> dict[str, Array]:
        return {
            "sizes": self.scales,
            "parts": self.parts.parts.copy(),
            "unexplored": self.unexplored.copy(),
            "guess": np.array([self.unexplored_curvature]),
        }

    def _restore(self, saved: dict[str, Array]) -> None:
        self._use_scales(saved["sizes"])
        self.parts.parts, self.unexplored = saved["parts"], saved["unexplored"]
        self.unexplored_curvature = saved["guess"].item()

    def _adopt(self, measured: Array) -> None:
        """It is that of the whole Lagrangian, so it serves only where nothing else is exact."""
        if self.any_exact:
            return
        matrix = (np.diag(measured) if measured.ndim == 1 else measured) * self.squares
        self.parts.parts[0] = matrix * self.own * self.own[:, None]
        self.unexplored_curvature = float(np.abs(matrix).max()) or self.unexplored_curvature
        self.unexplored[:] = 0.0


class LimitedHessian(Hessian):
    """L-BFGS for the sum of the functions, in O(n) memory."""

    def __init__(self, problem: Problem, scales: Array, guess: float, memory: int) -> None:
        super().__init__(problem, scales)
        self.pairs = LimitedBFGS(memory, self.own / scales**2, guess)
        self.weights = np.zeros(self.learnt.size)
        self.shift, self.concave = 0.0, False

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        diagonal, correction = self.pairs.parts()
        return Curvature(diagonal - self.shift if self.shift else diagonal, exact, correction)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        step = new.x - old.x
        if self.problem.n_auxiliary:
            step *= self.own
        change = self.zeros if self.problem.exact_objective else new.gradient - old.gradient
        if self.learnt.size:
            changes = new.jacobian[self.learnt] - old.jacobian[self.learnt]
            before = length_of(change + self.weights @ changes)
            self.weights = y[self.learnt]
            change = change + self.weights @ changes
            # The older pairs were formed under other multipliers.
            if before > 0:
                ratio = length_of(change) / before
                self.pairs.rescale(min(max(ratio, 1 / _MOST_RESCALING), _MOST_RESCALING))
        # On a sphere, say, only the sum of f's curvature and the set's is positive. Learn the
        # sum, and take the set's off again, since the subproblem holds the set itself.
        self.concave = self.concave or step.dot(change) < 0
        self.shift = g_curvature if self.concave else 0.0
        self.pairs.update(step, change + self.shift * step if self.shift else change)

    def save(self) -> dict[str, Array]:
        if self.pairs.ring.size > _MOST_ENTRIES:
            return {}
        shift = np.array([self.shift])
        return {**self.pairs.save(), "sizes": self.scales, "weights": self.weights, "shift": shift}

    def _restore(self, saved: dict[str, Array]) -> None:
        self.scales = saved["sizes"]
        self.pairs = LimitedBFGS(self.pairs.memory, self.own / self.scales**2, self.pairs.theta)
        self.pairs.restore(saved)
        self.weights, self.shift = saved["weights"], saved["shift"].item()
        self.concave = self.shift > 0

    def _adopt(self, measured: Array) -> None:
        diagonal = np.abs(measured if measured.ndim == 1 else measured.diagonal())
        if self.any_exact or not (diagonal * self.own).any():
            return
        # A variable without curvature gets a little, as its scale suggests.
        floor = np.median((diagonal * self.scales**2)[diagonal > 0]) * _FASTEST_FALL
        self.scales = 1 / np.sqrt(np.maximum(diagonal, floor / self.scales**2))
        self.pairs = LimitedBFGS(self.pairs.memory, self.own / self.scales**2, 1.0)
