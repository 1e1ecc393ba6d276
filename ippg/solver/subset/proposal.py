"""Better supports from a search on a quadratic model. What g has beside the count is linearised."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, clip, dense, length_of
from ippg.solver.optimality.residual import lagrangian_gradient
from ippg.solver.subset.columns import columns_at, has_hessians
from ippg.solver.subset.exchanges import Limits, search
from ippg.solver.subset.model import Model, Position
from ippg.solver.subset.supports import Fit, Supports

#: For k free entries a search costs about k^3 n operations and k n numbers, which limits k.
_MOST_OPERATIONS, _MOST_ENTRIES = 2e10, 2_000_000
#: A search may measure, and move, this many times per free entry and this many times besides.
_PER_ENTRY, _BESIDES = 15, 40
#: Under constraints a solve has run first, and the search should cost about as much again.
_PER_CONSTRAINED_ENTRY, _LEAST_COLUMNS = 2, 20
#: A model that predicts the change of the gradient to this share is that of a quadratic f.
_QUADRATIC = 1e-5
#: Searches in one run. A quadratic f needs one; otherwise each measures the Hessian afresh.
_MOST_ROUNDS = 4
#: If this many columns of the Hessian have no entry off the diagonal, f is taken to be separable.
#: Up to the second number of variables, a search is too cheap to ask.
_SAMPLED, _FEW = 3, 100


class Proposal(NamedTuple):
    fit: Fit
    is_exact: bool  # whether the model predicted it, so that a new search would find no more


def has_model(supports: Supports, x: Array) -> bool:
    """Whether g is a limit or prices, and a separable rest, on supports that are small enough."""
    problem, count = supports.problem, supports.count
    if problem.n_auxiliary or problem.m * problem.n > _MOST_ENTRIES:
        return False
    if supports.rest is not None and supports.rest.slopes(x) is None:
        return False
    has_limits = np.isfinite(count.lb).any() or np.isfinite(count.ub).any() or count.center.any()
    is_limited = count.counted.any()
    if has_limits or (is_limited and (supports.switched != count.counted).any()):
        return False
    size = count.most if is_limited else np.count_nonzero(x[supports.switched])
    return bool(size + np.count_nonzero(~supports.switched) < _most_free(problem.n))


def looks_separable(supports: Supports, here: Fit) -> bool:
    """Then no entry can stand in for another, and the prox alone picks a large support well."""
    problem, point = supports.problem, here.state.point
    if problem.m or problem.n <= _FEW or (supports.rest and not supports.rest.separable):
        return False
    columns = _model_at(supports, here).columns
    entries = np.argsort(-np.abs(point.gradient))[:_SAMPLED]
    return all(columns.fetch(entry) and columns.are_uncoupled for entry in entries)


def improvements(supports: Supports, best: Fit, least_gain: float) -> Iterator[Fit]:
    """Ever better fits, each from a search on a fresh model."""
    for _ in range(_MOST_ROUNDS):
        if (proposal := _better(supports, best, least_gain)) is None:
            return
        best = proposal.fit
        yield best
        if proposal.is_exact or not has_model(supports, best.x):
            return


def _better(supports: Supports, best: Fit, least_gain: float) -> Proposal | None:
    model, point = _model_at(supports, best), best.state.point
    limits = _limits(supports, point.x, least_gain)
    gradient = point.gradient
    if supports.rest is not None and (slopes := supports.rest.slopes(point.x)) is not None:
        wanted = -lagrangian_gradient(point, best.state.multipliers().y)
        gradient = gradient + clip(wanted, slopes.left, slopes.right)
    path = search(model, Position(point.x, gradient, point.c, point.f), limits)
    changes = [position for position in path if ((position.x != 0) != (point.x != 0)).any()]
    while changes:
        target = changes[-1]
        fit = supports.tried(target.x != 0, target.x, best)
        if fit is not None and fit.value < best.value - least_gain:
            fit = supports.accepted(fit)
            gradient = fit.state.point.gradient
            error, change = (
                length_of(gradient - target.gradient),
                length_of(gradient - point.gradient),
            )
            return Proposal(fit, target is path[-1] and error <= _QUADRATIC * change)
        changes = changes[: len(changes) // 2]  # the model is trusted less far
    return None


def _model_at(supports: Supports, here: Fit) -> Model:
    problem, point = supports.problem, here.state.point
    y = np.nan_to_num(here.state.multipliers().y)
    columns = columns_at(problem, supports.monitor, point, y, here.strict, supports.scales)
    if supports.rest is not None and (slopes := supports.rest.slopes(point.x)) is not None:
        columns.add_diagonal(slopes.curvature)
    count = supports.count._replace(counted=supports.switched)
    return Model(problem, count, columns, dense(point.jacobian))


def _limits(supports: Supports, x: Array, least_gain: float) -> Limits:
    problem, most = supports.problem, supports.count.most
    size = min(most, _most_free(problem.n))
    moves = columns = _PER_ENTRY * size + _BESIDES
    if problem.m and not has_hessians(problem):
        size = size if most < problem.n else int(np.count_nonzero(x))
        columns = max(_PER_CONSTRAINED_ENTRY * size, _LEAST_COLUMNS)
    return Limits(moves, columns, _most_free(problem.n), least_gain)


def _most_free(n: int) -> int:
    return int(min((_MOST_OPERATIONS / n) ** (1 / 3), _MOST_ENTRIES // n))
