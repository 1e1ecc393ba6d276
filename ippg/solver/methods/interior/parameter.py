"""How far an iterate is from a solution, and the barrier parameter to aim at next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.solver.methods.interior.newton import FAINT_SHIFT, NewtonSystem, Step, longest_step

#: The predictor only steers, so it need not be accurate.
_PREDICTOR_TOLERANCE = 1e-4
#: A shifted Hessian shortens the predictor, which then shows too little of the way ahead.
_LEAST_CENTERING, _LEAST_SHIFTED_CENTERING = 1e-3, 0.3
#: Gondzio's correctors are tried on shorter steps than this, and aim that much further.
_MOST_CORRECTORS, _LONG_STEP, _LOOK_AHEAD = 2, 0.7, 0.3
#: A product within this factor of its aim is central enough.
_CENTRAL = 10.0
#: The barrier keeps this share of the residuals' weight, lest the iterate jam against its limits.
_RESIDUAL_SHARE = 1e-2
#: Each change of mu empties the filter, so small changes are passed over.
_LEAST_FALL, _LEAST_RISE = 0.5, 10.0


class Predictor(NamedTuple):
    """The Newton step for mu = 0, and what it shows, in the units of the objective."""

    step: Step
    length: float  # at which a gap or a dual reaches zero
    gap: float  # the duality gap: the sum of the products of gaps and duals
    centering: float  # Mehrotra's: the share of the duality gap to aim at
    residuals: float  # what c - s and the Lagrangian's gradient are worth


def predict(system: NewtonSystem) -> Predictor:
    _, _, y, gaps, duals = system.iterate
    step = system.step(np.zeros(gaps.size), system.residual, _PREDICTOR_TOLERANCE)
    primal, dual = _lengths(system, step)
    gap = float(gaps.dot(duals))
    reached = (gaps + primal * step.gaps).dot(duals + dual * step.duals)
    least = _LEAST_CENTERING if system.reduced.shift <= FAINT_SHIFT else _LEAST_SHIFTED_CENTERING
    centering = min(max((reached / gap) ** 3, least), 1.0) if gap else 0.0
    residuals = np.abs(y + step.y).dot(np.abs(system.residual))
    residuals += abs(system.dual_residual.dot(step.w))
    return Predictor(step, min(primal, dual), gap, centering, float(residuals))


def correct(system: NewtonSystem, predictor: Predictor, central: Array) -> tuple[Array, Step]:
    """The products to aim at and their step, by Mehrotra's corrector and then Gondzio's.

    The first allows for the predictor's second-order terms. The others look a little beyond the
    longest step, and move the products that would be far from `central` there back towards it.
    """
    _, _, _, gaps, duals = system.iterate
    products = central - predictor.length * predictor.step.gaps * predictor.step.duals
    step = system.step(products, system.residual)
    lengths = _lengths(system, step)
    for _ in range(_MOST_CORRECTORS):
        if min(lengths) >= _LONG_STEP:
            break
        primal, dual = (min(length + _LOOK_AHEAD, 1.0) for length in lengths)
        reached = (gaps + primal * step.gaps) * (duals + dual * step.duals)
        back = np.maximum(
            np.clip(reached, central / _CENTRAL, central * _CENTRAL) - reached, -central * _CENTRAL
        )
        other = system.step(products + back, system.residual)
        longer = _lengths(system, other)
        if not longer[0] * longer[1] > 1.05 * lengths[0] * lengths[1]:
            break
        products, step, lengths = products + back, other, longer
    return products, step


def _lengths(system: NewtonSystem, step: Step) -> tuple[float, float]:
    """The longest primal step, and the longest dual one."""
    iterate = system.iterate
    return longest_step(iterate.gaps, step.gaps), longest_step(iterate.duals, step.duals)


def next_barrier_parameter(
    mu: float, weights: Array, predictor: Predictor, objective_scale: float, is_feasible: bool
) -> float:
    total = max(float(weights.sum()), 1.0)
    held_up = _RESIDUAL_SHARE * predictor.residuals / total
    if not is_feasible:  # a larger mu would raise the multipliers, and with them the residuals
        held_up = min(held_up, mu)
    centered = predictor.centering * max(predictor.gap / total, mu)
    wanted = max(centered, held_up, EPS * objective_scale / total)
    return mu if _LEAST_FALL * mu <= wanted <= _LEAST_RISE * mu else wanted
