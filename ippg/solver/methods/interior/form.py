"""The problem in slack form, and the pairs of a gap and a dual that the barrier acts on.

    minimise f(x) + kinks(w)   subject to   c(x) - s = 0  and  lb <= w <= ub,   where w = (x, s).

An equality is a slack with equal limits. The extra variables of `Composed` are the slacks of their
own constraints, so they leave the Newton system as every slack does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.prox._kinks import Kinks, kinks_of
from ippg.solver.state import Multipliers


class Linearization(NamedTuple):
    """A point of the problem, with its derivatives by x alone."""

    point: Point
    c: Array
    gradient: Array
    jacobian: Matrix
    transposed: Matrix
    magnitudes: Matrix  # of the Jacobian's entries

    def residual(self, w: Array) -> Array:
        return self.c - w[self.gradient.size :]

    def lagrangian_gradient(self, y: Array) -> Array:
        """That of f(x) + y @ (c(x) - s), by w."""
        return np.concatenate((self.gradient + self.transposed @ y, -y))


class SlackForm:
    """Gaps are laid out as those of the limits, then p and then q of each kink.

    A kink weight * |w - center| is weight * (p + q), with w - center = p - q and p, q >= 0.
    """

    def __init__(self, problem: Problem, with_term: bool = True) -> None:
        """Without the term, only its limits remain."""
        self.problem = problem
        self.n, self.m = problem.n - problem.n_auxiliary, problem.m
        self.own_m = problem.m - problem.n_auxiliary
        #: The place in w of each variable of the problem.
        self.variables = np.r_[: self.n, self.n + self.own_m : self.n + self.m]
        term = kinks_of(problem.term, problem.x0)
        assert term is not None
        self._term = term
        self.kinks = kinks = self._kinks_on_w()
        if not with_term:
            kinks.weight[:] = kinks.ridge[:] = 0.0
        self.fixed = kinks.lb == kinks.ub

        lower, upper = (
            (np.isfinite(end) & ~self.fixed).nonzero()[0] for end in (kinks.lb, kinks.ub)
        )
        self.limited = np.concatenate((lower, upper))
        self.limits = np.concatenate((kinks.lb[lower], kinks.ub[upper]))
        self.sides = np.concatenate((np.ones(lower.size), -np.ones(upper.size)))
        inside = (kinks.lb < kinks.center) & (kinks.center < kinks.ub)
        self.kinked = (inside & (kinks.weight > 0)).nonzero()[0]
        self.weights = kinks.weight[self.kinked]
        #: A kink that lies outside its limits is a constant slope.
        self.tilt = np.where(inside, 0.0, np.where(kinks.center <= kinks.lb, 1, -1) * kinks.weight)
        k, both = self.limited.size, self.kinked.size
        self.of_limits, self.of_p, self.of_q = slice(k), slice(k, k + both), slice(k + both, None)
        self.pairs = k + 2 * both

    def _kinks_on_w(self) -> Kinks:
        problem, term, size = self.problem, self._term, self.n + self.m
        kinks = Kinks(*np.zeros((5, size)))
        kinks.lb[self.n :], kinks.ub[self.n :] = problem.c_lb, problem.c_ub
        joint = term._replace(
            lb=np.maximum(term.lb, problem.lb), ub=np.minimum(term.ub, problem.ub)
        )
        for whole, part in zip(kinks, joint, strict=True):
            whole[self.variables] = part
        return kinks

    def constraints(self, w: Array) -> tuple[Array, Array]:
        """c(x), and the values of the problem's own constraints."""
        values = self.problem.constraint_values(w[self.variables])
        return self._unlifted(values, w[self.n + self.own_m :]), values

    def linearize(self, point: Point) -> Linearization:
        jacobian = sparse.csr_array(point.jacobian)
        if self.problem.n_auxiliary:
            jacobian = jacobian[:, : self.n]
        c = self._unlifted(point.c, point.x[self.n :])
        return Linearization(
            point, c, point.gradient[: self.n], jacobian, jacobian.T, abs(jacobian)
        )

    def _unlifted(self, values: Array, auxiliary: Array) -> Array:
        return np.concatenate((values[: self.own_m], values[self.own_m :] + auxiliary))

    def on_w(self, at: Linearization) -> Array:
        """The point as w, with each slack at the value of its constraint."""
        w = np.concatenate((at.point.x[: self.n], at.c))
        w[self.variables] = at.point.x
        return w

    def per_entry(self, of_limits: Array, of_kinks: Array) -> Array:
        """Sum values that belong to limits and to kinks, for each entry of w."""
        total = np.bincount(self.limited, of_limits, self.fixed.size).astype(float, copy=False)
        total[self.kinked] += of_kinks
        return total

    def smooth_slope(self, w: Array) -> Array:
        """The gradient of what remains of g without its kinks and limits."""
        return self.tilt + self.kinks.ridge * (w - self.kinks.center)

    def first_order_change(self, at: Linearization, scales: Array) -> float:
        """How much f + g may change when each entry of w moves by its scale."""
        free = scales * ~self.fixed
        return float(np.abs(at.gradient) @ free[: self.n] + self.kinks.weight @ free)

    def balanced_terms(self, at: Linearization, y: Array) -> Array:
        """The size of the terms that cancel in each entry of the Lagrangian's gradient."""
        of_x = np.abs(at.gradient) + at.magnitudes.T @ np.abs(y)
        return np.concatenate((of_x, np.abs(y))) + self.kinks.weight

    def term(self, variables: Array) -> float:
        """g, at a point of the problem."""
        value = 0.0 if self.problem.term is None else self.problem.term._value(variables)
        assert value is not None
        return value

    def split_term(self, w: Array, gaps: Array) -> float:
        """g up to a constant, with p + q in place of each absolute value."""
        offset = w - self.kinks.center
        smooth = offset.dot(self.tilt + self.kinks.ridge * offset / 2)
        return float(smooth + self.weights.dot(gaps[self.of_p] + gaps[self.of_q]))

    def multipliers(self, at: Linearization, y: Array) -> Multipliers:
        """Those of g and the bounds that suit y best. A limit has one only once it is reached."""
        problem, x = self.problem, at.point.x
        wanted = -at.lagrangian_gradient(y)[self.variables]
        subgradient = self._term.nearest_subgradient(x, wanted)
        rest = wanted - subgradient
        return Multipliers(
            y, subgradient, rest * np.where(rest < 0, x <= problem.lb, x >= problem.ub)
        )
