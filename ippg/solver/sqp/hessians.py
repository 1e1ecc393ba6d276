"""The Lagrangian's Hessian: the exact parts that the user gave, plus a learnt rest."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, dense, dense_rows, length_of
from ippg.linalg.curvature import Curvature
from ippg.linalg.limited_bfgs import LimitedBFGS
from ippg.linalg.partitioned_sr1 import PartitionedSR1
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.settings import Settings

_MOST_SAVED = 2_000_000  # entries of learnt curvature that a model, or a result, may hold


def choose_hessian(problem: Problem, sizes: Array, theta: float, settings: Settings) -> Hessian:
    """`theta` is the first guess of the curvature, in units of the sizes."""
    n, count = problem.n, np.count_nonzero(~problem.exact_rows) + (not problem.exact_objective)
    memory = settings.memory
    if not count:
        return Hessian(problem, sizes)
    # A prox leaves few entries free, which the limited-memory form can exploit sooner. But one
    # or two functions seldom need their dense model repaired, which is the costly part.
    largest_dense = 100 if problem.term is None or problem.exact_objective else 50
    term = problem.term
    if count <= 2 and problem.m <= n and (term is None or (term._separable and term._convex)):
        largest_dense = 250
    if memory is None and n <= largest_dense and count * n * n <= _MOST_SAVED:
        return DenseHessian(problem, sizes, theta)
    # Each pair costs passes over n entries, products with g's Jacobian, and solves with the rows.
    coupled = problem.term is not None and not problem.term._separable
    usual = 8
    if n <= (500 if coupled else 10_000) and problem.m <= 1000:
        usual = 30 if settings.warm_start is None else 80  # a sequence reuses what it learns
    return LimitedHessian(problem, sizes, theta, memory or usual)


def _finite(matrix: Any) -> Any:
    """At a bound, a power below 2 has a gradient but no Hessian. Leave such entries out."""
    if isinstance(matrix, np.ndarray):
        finite = length_of(matrix.ravel()) < np.inf
        return matrix if finite else np.nan_to_num(matrix, True, 0, 0, 0)
    if sparse.issparse(matrix) and not np.isfinite(matrix.data).all():
        matrix = matrix.copy()
        matrix.data = _finite(matrix.data)
    return matrix


class Hessian:
    """The exact parts alone."""

    #: The most curvature that a direction gets in place of a negative one.
    ceiling = np.inf

    def __init__(self, problem: Problem, sizes: Array) -> None:
        self.problem, self.sizes = problem, sizes
        self.learnt_rows = (~problem.exact_rows).nonzero()[0]
        self.any_exact = problem.exact_objective or (problem.exact_rows & ~problem.linear).any()
        self.zeros = np.zeros(problem.n)
        #: 1 for the variables that the user's functions depend on.
        self.own = 1.0 * (np.arange(problem.n) < problem.n - problem.n_auxiliary)

    def at(self, point: Point, y: Array, kept: Array, sizes: Array) -> Curvature:
        if not self.any_exact:
            return self._with_learnt(None, y)
        exact = self.problem.hessian(point, y, kept, sizes)
        curvature = self._with_learnt(_finite(exact), y)
        if not curvature.is_operator:
            return curvature
        signs = np.where(np.arange(sizes.size) * 0.618034 % 1 < 0.5, 1.0, -1.0)
        typical = length_of((exact @ (signs * self.sizes)) * self.sizes) / np.sqrt(sizes.size)
        return curvature._replace(matrix_diagonal=typical * self.own / self.sizes**2)

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        return Curvature(self.zeros, exact)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        """Take in a step. `g_curvature` is that of a curved set along it."""

    def save(self) -> dict[str, Array]:
        return {}

    def restore(self, saved: dict[str, Array]) -> None:
        """Take back what `save` gave, if it fits this problem."""
        own = self.save()
        if own and all(np.shape(saved.get(key, [])) == part.shape for key, part in own.items()):
            self._restore({key: np.array(saved[key], dtype=float) for key in own})

    def _restore(self, saved: dict[str, Array]) -> None:
        pass


class DenseHessian(Hessian):
    """One model per function, and a guess in the directions that no step has explored."""

    def __init__(self, problem: Problem, sizes: Array, theta: float) -> None:
        super().__init__(problem, sizes)
        self.parts = PartitionedSR1(
            self.learnt_rows.size + (not problem.exact_objective), sizes.size
        )
        self.ceiling, self.unexplored = theta, np.diag(self.own)
        self.squares, self.step_scale = sizes * sizes[:, None], self.own / sizes
        self.seen: Point | None = None
        self.slopes, self.rounding = self.zeros, np.full(sizes.size, 10 * EPS)
        self.one = np.ones(0 if problem.exact_objective else 1)

    def _weights(self, y: Array) -> Array:
        if not self.learnt_rows.size:
            return self.one
        return np.concatenate((self.one, y.take(self.learnt_rows)))

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        matrix = self.parts.total(self._weights(y))
        matrix += self.ceiling * self.unexplored
        matrix /= self.squares
        return Curvature(self.zeros, matrix if exact is None else matrix + dense(exact))

    def _slopes(self, point: Point) -> Array:
        if not self.learnt_rows.size:
            return (point.gradient * self.sizes)[None]
        slopes = dense_rows(point.jacobian, self.learnt_rows)
        if self.one.size:
            slopes = np.concatenate((point.gradient[None], slopes))
        return slopes * self.sizes

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        s = (new.x - old.x) * self.step_scale
        square = s.dot(s)
        if not square > 0:
            return
        before = self.slopes if old is self.seen else self._slopes(old)
        self.seen, self.slopes = new, self._slopes(new)
        changes, noise = self.slopes - before, np.abs(self.slopes).dot(self.rounding)
        if new.gradient_error is not None:
            noise[0] += 2 * new.gradient_error.dot(self.sizes)
        if new.jacobian_error is not None:
            noise[self.one.size :] += 2 * new.jacobian_error.dot(self.sizes)[self.learnt_rows]
        seen = abs(self._weights(y).dot(changes.dot(s))) / square
        self.ceiling = max(seen, 0.01 * self.ceiling)
        fresh = self.unexplored.dot(s)
        self.unexplored -= fresh[:, None] * (fresh / (fresh.dot(s) + 1e-6 * square))
        self.parts.update(s, changes, noise)

    def save(self) -> dict[str, Array]:
        guess = np.array([self.ceiling])
        return {
            "parts": self.parts.parts.copy(),
            "unexplored": self.unexplored.copy(),
            "guess": guess,
        }

    def _restore(self, saved: dict[str, Array]) -> None:
        self.parts.parts, self.unexplored = saved["parts"], saved["unexplored"]
        self.ceiling = saved["guess"].item()


class LimitedHessian(Hessian):
    """L-BFGS for the sum of the functions, in O(n) memory."""

    def __init__(self, problem: Problem, sizes: Array, theta: float, memory: int) -> None:
        super().__init__(problem, sizes)
        self.pairs = LimitedBFGS(memory, self.own / sizes**2, theta)
        self.weights = np.zeros(self.learnt_rows.size)
        self.shift, self.concave = 0.0, False

    def _with_learnt(self, exact: Array | None, y: Array) -> Curvature:
        diagonal, correction = self.pairs.parts()
        return Curvature(diagonal - self.shift if self.shift else diagonal, exact, correction)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        step = new.x - old.x
        if self.problem.n_auxiliary:
            step *= self.own
        change = self.zeros if self.problem.exact_objective else new.gradient - old.gradient
        if self.learnt_rows.size:
            rows = new.jacobian[self.learnt_rows] - old.jacobian[self.learnt_rows]
            before = length_of(change + self.weights @ rows)
            self.weights = y[self.learnt_rows]
            change = change + self.weights @ rows
            # The older pairs were formed under other multipliers.
            if before > 0:
                self.pairs.rescale(min(max(length_of(change) / before, 0.1), 10))
        # On a sphere, say, only the sum of f's curvature and the set's is positive. Learn the
        # sum, and take the set's off again, since the model holds the set itself.
        self.concave = self.concave or step.dot(change) < 0
        self.shift = g_curvature if self.concave else 0.0
        self.pairs.update(step, change + self.shift * step if self.shift else change)

    def save(self) -> dict[str, Array]:
        if self.pairs.ring.size > _MOST_SAVED:
            return {}
        return {**self.pairs.save(), "weights": self.weights, "shift": np.array([self.shift])}

    def _restore(self, saved: dict[str, Array]) -> None:
        self.pairs.restore(saved)
        self.weights, self.shift = saved["weights"], saved["shift"].item()
        self.concave = self.shift > 0
