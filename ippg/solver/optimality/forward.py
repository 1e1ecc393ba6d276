"""Whether forward differences will do at a stop, and the change to central ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.residual import error_is_harmless, is_harmless, residual_at
from ippg.solver.optimality.tolerances import DUAL_TOL
from ippg.solver.path import Start
from ippg.solver.state import State

#: At a vertex the multipliers cancel the gradient to this share, however it was differenced.
_CANCELLED = 1e-11


def forward_may_do(criteria: Criteria, state: State, model: Curvature | None) -> bool:
    point, multipliers = state.point, state.multipliers()
    values, terms, _ = residual_at(point, multipliers)
    if not any_of(np.abs(values) >= _CANCELLED * terms):
        return True  # at a vertex, errors change only the multipliers
    if model is None or criteria.dual_tol < DUAL_TOL:
        return False
    diagonal = model.absolute_diagonal()
    scales = criteria.scaling.at(point, state.g, diagonal)
    return error_is_harmless(point, multipliers.y, diagonal, scales)


def with_central_differences(
    criteria: Criteria, state: State, strict: Array, model: Curvature | None
) -> Start:
    """A start at the same point, from which the method goes on with what it has learnt."""
    point = state.point
    diagonal = np.zeros(point.x.size) if model is None else model.absolute_diagonal()
    criteria.sharpen(criteria.scaling.at(point, state.g, diagonal))
    sharp = criteria.differentiate(point.x, point.f, point.c, strict)
    if not sharp.is_finite():
        sharp = replace(point, truncation=None)
    scales = criteria.scaling.magnitudes(point.x)
    return Start(sharp, scales, strict, state.multipliers(), state.memory())


def is_stationary(criteria: Criteria, state: State, model: Curvature | None) -> bool:
    """Whether the method would stop at once, by its own model."""
    if model is None or criteria.dual_tol < DUAL_TOL:
        return False
    residual, diagonal = residual_at(state.point, state.multipliers()), model.absolute_diagonal()
    if largest(np.abs(residual.values)) > 10 * DUAL_TOL * max(largest(residual.terms), 1.0):
        return False  # it would look large in the user's units
    scales = criteria.scaling.at(state.point, state.g, diagonal)
    return is_harmless(residual.values, residual.terms, diagonal, scales)
