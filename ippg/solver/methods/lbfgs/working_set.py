"""The working set: the variables that are off their kinks, or about to leave them.

Each keeps to one side of its kink, which makes the kink one more bound. So the model and the line
search see a smooth problem in a box, and in these variables alone, as in skglm and celer. The set
is revised only when some variable wants to go where the box does not let it.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, any_of
from ippg.hessians.inverse_bfgs import InverseBFGS
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.lbfgs.orthant import Iterate, Orthant
from ippg.solver.state import Multipliers
from ippg.term import AbsoluteValues

#: A revision admits as many variables as are off their kinks, or else this many. Most of those
#: that want to move at first would come back, and each makes the model dearer.
_FEWEST_ADMITTED = 100
#: A variable is admitted once the gradient has this share of its kink's weight, since it may soon
#: have all of it.
_NEARLY = 0.85
#: Idle variables are dismissed once they make up this share of the set.
_MOSTLY_IDLE = 0.3
#: A move by this share of the distance from a kink seldom leaves a piece of the penalty.
_NEARBY = 1e-6


class Separable:
    """g and the bounds, as weight * |x - center| in a box, plus a differentiable remainder."""

    def __init__(self, problem: Problem) -> None:
        # Not the problem itself: a result refers to this object, and must not keep `fun` alive.
        self._bounds, self._term = Orthant(problem.lb, problem.ub), problem.term
        lb, ub = problem.lb, problem.ub
        self.kinked = self._curved = False
        if self._term is not None:
            self.kinks = self._tangent(problem.x0)
            if not self._term.convex:  # a concave penalty is steepest at its center
                self.kinks = self._tangent(self.kinks.center)
            lb, ub = np.maximum(lb, self.kinks.lb), np.minimum(ub, self.kinks.ub)
            self.kinked = any_of(self.kinks.weight)
            self._curved = not self._term.convex or any_of(self.kinks.ridge)
        self.lb, self.ub = lb, ub
        self.box = Orthant(
            lb if any_of(lb > -np.inf) else None, ub if any_of(ub < np.inf) else None
        )

    def value(self, x: Array) -> float:
        return 0.0 if self._term is None else self._term.value(x) or 0.0

    def smooth_gradient(self, point: Point) -> Array:
        """The gradient of f plus the remainder, whose Hessian the model learns."""
        if not self._curved:
            return point.gradient
        return point.gradient + self._remainder_gradient(point.x)

    def remainder_curvature(self, x: Array) -> Array | float:
        """The remainder is piecewise quadratic, so a short secant gives its curvature."""
        if not self._curved:
            return 0.0
        nearby = x + _NEARBY * (x - self.kinks.center)
        secant = (self._remainder_gradient(nearby) - self._remainder_gradient(x)) / (nearby - x)
        return np.where(nearby != x, secant, 0.0)

    def multipliers(self, point: Point) -> Multipliers:
        x = point.x
        subgradient, y_bounds = np.zeros(x.size), np.zeros(x.size)
        if self._term is not None:
            tangent = self.kinks if self._term.convex else self._tangent(x)
            subgradient = tangent.nearest_subgradient(x, -point.gradient)
        if self.box.lower is not None or self.box.upper is not None:
            slope = point.gradient + subgradient
            if (free := self._bounds.free(x, slope)) is not None:
                y_bounds = np.where(free, 0.0, 0.0 - slope)
        return Multipliers(point.c, subgradient, y_bounds)

    def _remainder_gradient(self, x: Array) -> Array:
        assert self._term is not None
        offset = x - self.kinks.center
        gradient = self.kinks.ridge * offset
        if not self._term.convex:
            gradient -= (self.kinks.weight - self._tangent(x).weight) * np.sign(offset)
        return gradient

    def _tangent(self, x: Array) -> AbsoluteValues:
        kinks = None if self._term is None else self._term.absolute_values(x)
        assert kinks is not None
        return kinks


class WorkingSet:
    """Its members are the variables that `model` covers. Every other one rests on its kink."""

    def __init__(self, term: Separable, model: InverseBFGS) -> None:
        self._term, self._model = term, model
        weight, center = term.kinks.weight, term.kinks.center
        self._smooth = weight == 0
        #: A kink holds its variable while the gradient lies between these.
        self._least = np.where(self._smooth | (center >= term.ub), -np.inf, -weight)
        self._most = np.where(self._smooth | (center <= term.lb), np.inf, weight)
        self._nearly = _NEARLY * self._least, _NEARLY * self._most
        #: The same, less the side that each member has. None until there is an orthant.
        self._alarm: tuple[Array, Array] | None = None
        self._outside = np.zeros(weight.size, bool)
        self._age = 0  # steps since the last revision

    def is_outdated(self, iterate: Iterate) -> bool:
        """Whether a variable on its kink wants to go to a side that the orthant does not have.

        Now and then it is taken to be so anyway, since members may have become idle.
        """
        self._age += 1
        if self._alarm is None or self._age > 2 * self._model.memory:
            return True
        gradient, (least, most) = iterate.smooth_gradient, self._alarm
        pulled = (gradient < least) | (gradient > most)
        return any_of(pulled) and any_of(pulled & (iterate.point.x == self._term.kinks.center))

    def revised(self, iterate: Iterate, scales: Array) -> Orthant:
        """Dismiss idle members, admit those that want to move, and give each a side."""
        gradient, kinks, model = iterate.smooth_gradient, self._term.kinks, self._model
        self._age = 0
        near = (gradient < self._nearly[0]) | (gradient > self._nearly[1])
        busy = (iterate.point.x != kinks.center) | self._smooth
        most = max(int(np.count_nonzero(busy)), _FEWEST_ADMITTED)
        # At first the model covers every variable, and being near does not keep one in it.
        needed = (busy if self._alarm is None else busy | near).take(model.index)
        kept = None
        if _is_sparse(needed) and _is_sparse(needed := needed | model.moved()):
            kept = needed.nonzero()[0]
            self._outside[model.index] = ~needed
        admitted = (near & self._outside).nonzero()[0]
        if admitted.size > most:
            pull = (np.abs(gradient[admitted]) - kinks.weight[admitted]) * scales[admitted]
            admitted = np.sort(admitted[np.argpartition(-pull, most)[:most]])
        if kept is not None or admitted.size:
            self._outside[admitted] = False
            model.cover(kept, admitted)
        return self._orthant(iterate, model.index)

    def _orthant(self, iterate: Iterate, index: Array) -> Orthant:
        """On the sides where the members are, or else where steepest descent leads."""
        term = self._term
        weight, center = term.kinks.weight.take(index), term.kinks.center.take(index)
        offset = iterate.point.x.take(index) - center
        above = (offset > 0) | ((offset == 0) & (iterate.smooth_gradient.take(index) < 0))
        kinked = weight > 0
        lower = np.where(above & kinked, center, -np.inf)
        upper = np.where(~above & kinked, center, np.inf)
        if term.box.lower is not None:
            np.maximum(lower, term.lb.take(index), out=lower)
        if term.box.upper is not None:
            np.minimum(upper, term.ub.take(index), out=upper)
        least, most = self._alarm = self._least.copy(), self._most.copy()
        least[index[above]], most[index[~above]] = -np.inf, np.inf
        return Orthant(lower, upper, index, np.where(above, weight, -weight))


def _is_sparse(needed: Array) -> bool:
    return bool(np.count_nonzero(needed) < (1 - _MOSTLY_IDLE) * needed.size)
