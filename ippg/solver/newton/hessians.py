"""The Lagrangian's Hessian: the exact parts that the user gave, plus a learnt rest."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array
from ippg.linalg.curvature import Curvature
from ippg.linalg.quasi_newton import LimitedBFGS, PartitionedSR1, X
from ippg.linalg.saddle import dense
from ippg.problem.point import Point
from ippg.problem.problem import Problem

PRIOR = X("PRIOR", 1)
TH2 = X("TH2", 0)


class Hessians:
    def __init__(self, problem: Problem, sizes: Array, theta: float, memory: int | None) -> None:
        self.problem, self.sizes, self.theta = problem, sizes, theta
        n = problem.n
        self.learnt_rows = (~problem.exact_rows).nonzero()[0]
        self.count = self.learnt_rows.size + (not problem.exact_objective)
        self.any_exact = problem.exact_objective or (problem.exact_rows & ~problem.linear).any()
        self.own = np.arange(n) < n - problem.n_auxiliary
        self.metric = self.own / sizes**2
        self.small = memory is None and n <= 100 and self.count * n * n <= 2e6
        if problem.term is not None and X("GBFGS", 1) and not self.any_exact:
            self.small = False
        if X("ALLBFGS", 0) and not self.any_exact:
            self.small = False
        self.parts: PartitionedSR1 | None = None
        self.pairs: LimitedBFGS | None = None
        if self.count and self.small:
            self.parts = PartitionedSR1(self.count, sizes)
            self.unexplored = np.diag(self.own * 1.0)
        elif self.count:
            self.pairs = LimitedBFGS(memory or (int(X("MEM", 20)) if n <= 1e5 else 8), self.metric, theta)
        self.shift = 0.0
        self.weights = np.zeros(self.learnt_rows.size)
        self.bent = False

    def at(self, point: Point, y: Array, kept: Array, sizes: Array) -> Curvature:
        problem, n = self.problem, self.problem.n
        exact = problem.hessian(point, y, kept, sizes) if self.any_exact else None
        if self.parts is not None:
            weights = y[self.learnt_rows]
            if not problem.exact_objective:
                weights = np.concatenate(([1.0], weights))
            matrix = self.parts.total(weights)
            matrix += self.theta * self.unexplored / self.sizes / self.sizes[:, None]
            return Curvature(np.zeros(n), matrix if exact is None else matrix + exact)
        if self.pairs is None:
            curvature = Curvature(np.zeros(n), exact)
        else:
            curvature = self.pairs.curvature().plus(-self.shift)._replace(matrix=exact)
        if curvature.is_operator:
            probe = np.where(np.arange(n) * 0.618034 % 1 < 0.5, 1.0, -1.0) * self.sizes
            typical = np.linalg.norm((exact @ probe) * self.sizes) / np.sqrt(n)
            curvature = curvature._replace(matrix_diagonal=typical * self.metric)
        if X("ALLBFGS", 0) and curvature.matrix is None:
            curvature = Curvature(np.zeros(n), np.array([curvature.times(e) for e in np.eye(n)]))
        return curvature

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float) -> None:
        step, problem = (new.x - old.x) * self.own, self.problem
        if not self.count or not step.any():
            return
        changes = new.jacobian[self.learnt_rows] - old.jacobian[self.learnt_rows]
        weights = y[self.learnt_rows]
        if self.pairs is not None:
            change = weights @ changes
            own = 0.0 if problem.exact_objective else new.gradient - old.gradient
            change += own
            if weights.size and X("REW", 1):
                before = np.linalg.norm(self.weights @ changes + own)
                if before > 0 and self.pairs.count:
                    self.pairs.rescale(min(max(np.linalg.norm(change) / before, 0.1), 10))
                self.weights = weights
            self.bent = self.bent or step @ change < 0
            self.shift = g_curvature if self.bent else 0.0
            self.pairs.update(step, change + self.shift * step)
            return
        assert self.parts is not None
        changes, slopes = dense(changes), dense(new.jacobian[self.learnt_rows])
        noise = 10 * EPS * (np.abs(slopes) @ self.sizes)
        if new.jacobian_error is not None:
            noise += 2 * (new.jacobian_error @ self.sizes)[self.learnt_rows]
        if not problem.exact_objective:
            changes = np.concatenate(([new.gradient - old.gradient], changes))
            weights = np.concatenate(([1.0], weights))
            error = 10 * EPS * np.abs(new.gradient)
            if new.gradient_error is not None:
                error += 2 * new.gradient_error
            noise = np.concatenate(([error @ self.sizes], noise))
        s, change = step / self.sizes, (weights @ changes) * self.sizes
        length = s @ s
        low, high = abs(s @ change) / length, (change @ change / length) ** 0.5
        self.theta = max(X("THF", 1) * low ** (1 - TH2) * high**TH2, X("THD", 0.01) * self.theta)
        if PRIOR == 0:
            if self.unexplored.any():
                self.parts.parts[0] = self.theta * self.unexplored
                self.unexplored[:] = 0
        else:
            fresh = self.unexplored @ s
            self.unexplored -= np.outer(fresh, fresh / (fresh @ s + X("QREG", 1e-6) * length))
        self.parts.update(step, changes, noise)
