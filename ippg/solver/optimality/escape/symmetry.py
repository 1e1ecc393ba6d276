"""Signs that a run has stayed within a subspace, which is how descent reaches a saddle point.

From a symmetric start every step is symmetric. That shows as variables that never moved, or that
moved alike. A limit that is reached without any force on it leaves the same doubt.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, any_of
from ippg.solver.optimality.gain import Gain
from ippg.solver.optimality.probes import Probes

#: Two numbers are equal, or one is 0, to this share. Differences break a symmetry by about 1e-8,
#: and the way to a saddle point widens that.
_EQUAL = 1e-5
#: Among many variables the share is less, so that chance gives cause only this often.
_BY_CHANCE, _ROUNDING = 0.003, 1e-12


class Suspects(NamedTuple):
    """The directions that the run cannot have tried."""

    variables: Array  # a mask
    #: Numbers the groups of variables that moved alike; -1 for any other.
    groups: Array
    way: Array  # from the start
    #: Marks the bounds and the constraints that hold x without force.
    slack_bounds: Array
    slack_rows: Array

    @property
    def dimension(self) -> int:
        return int(np.count_nonzero(self.variables)) - int(self.groups.max()) - 1

    def without_common_moves(self, direction: Array) -> Array:
        """The part of a direction that breaks the symmetry."""
        direction, grouped = direction * self.variables, self.groups >= 0
        groups, signs = self.groups[grouped], np.sign(self.way[grouped])
        means = np.bincount(groups, signs * direction[grouped]) / np.bincount(groups)
        direction[grouped] -= signs * means[groups]
        return direction


def suspects(probes: Probes, gain: Gain, everything: bool) -> Suspects | None:
    """None if the run gives no cause. With `everything`, each free variable is one."""
    problem, point, scales = probes.problem, probes.point, gain.scales.variables
    x, (y, subgradient, y_bounds) = point.x, probes.multipliers
    if _is_linear(probes):
        return None
    # A force is none beside the others, or beside what the start or the curvature would exert.
    forces = probes.residual.terms * scales
    share = min(_EQUAL, _BY_CHANCE / x.size)
    faint = share * (forces.sum() + min(gain.scales.variation, probes.fall)) / x.size
    on_bound = (x <= problem.lb) | (x >= problem.ub)
    free = problem.lb < problem.ub
    slack_bounds = on_bound & free
    if any_of(slack_bounds):
        slack_bounds &= np.abs(y_bounds) * scales <= faint
        free &= slack_bounds | ~on_bound
    if problem.term is not None:
        kinks = problem.term.absolute_values(x)
        on_kink = (
            x == 0 if kinks is None else (x == kinks.center) | (x <= kinks.lb) | (x >= kinks.ub)
        )
        free &= ~on_kink | (np.abs(subgradient) * scales <= faint)
        free[problem.n - problem.n_auxiliary :] = False
    slack_rows = np.zeros(y.size, bool)
    if y.size:
        pushes = np.abs(y) * abs(point.jacobian).dot(scales)
        slack_rows = (y != 0) & (problem.c_lb < problem.c_ub) & (pushes <= faint)

    origin = probes.criteria.scaling.origin
    way = x - origin
    if everything:
        return Suspects(free, np.full(x.size, -1), way, slack_bounds, slack_rows)
    # A symmetric run is so all the way, and another may end symmetric by chance.
    distances = (np.abs(way) + np.abs(probes.criteria.waypoint - origin)) / scales
    alone = free & (slack_bounds | (distances <= share))
    groups = _groups(probes, distances, (free & ~alone).nonzero()[0])
    variables = alone | (groups >= 0)
    return Suspects(variables, groups, way, slack_bounds, slack_rows) if any_of(variables) else None


def _is_linear(probes: Probes) -> bool:
    """Whether f has kept its gradient on the way, under linear constraints and a convex g."""
    problem, point, start = probes.problem, probes.point, probes.criteria.start
    if any_of(point.gradient != start.gradient) or not problem.linear.all():
        return False
    is_convex = problem.term is None or problem.term.convex
    own = slice(problem.n - problem.n_auxiliary)
    has_shown = (point.gradient != 0) | (point.x != start.x)
    return is_convex and any_of(point.x != start.x) and bool(has_shown[own].all())


def _groups(probes: Probes, distances: Array, among: Array) -> Array:
    """Of variables that have come equally far, and that the start did not tell apart."""
    groups, start = np.full(distances.size, -1), probes.criteria.start
    order = among[distances[among].argsort()]
    share = min(_EQUAL, max(_BY_CHANCE / (order.size + 1) ** 2, _ROUNDING))
    linked = _equal_neighbours(distances[order], share)
    if not any_of(linked):
        return groups
    slopes, places = np.abs(start.gradient[order]), np.abs(probes.criteria.scaling.origin[order])
    linked &= _equal_neighbours(slopes) & ((slopes[1:] > 0) | _equal_neighbours(places))
    follows, leads = np.append(False, linked), np.append(linked, False)
    member = follows | leads
    groups[order[member]] = (np.cumsum(leads & ~follows) - 1)[member]
    return groups


def _equal_neighbours(values: Array, share: float = _EQUAL) -> Array:
    return np.abs(values[1:] - values[:-1]) <= share * values[1:]
