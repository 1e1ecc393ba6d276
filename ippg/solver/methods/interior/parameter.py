"""How far an iterate is from a solution, and the point of the central path to aim at next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.solver.methods.interior.newton import FAINT_SHIFT, NewtonSystem, Step, longest_step

#: The predictor only steers, so it need not be accurate.
_PREDICTOR_TOLERANCE = 1e-5
#: A shifted Hessian shortens the predictor, which then shows too little of the way ahead.
_LEAST_CENTERING, _LEAST_SHIFTED_CENTERING = 1e-3, 0.3
#: Gondzio's correctors are tried on shorter steps than this, and aim that much further.
_MOST_CORRECTORS, _LONG_STEP, _LOOK_AHEAD = 2, 0.7, 0.3
#: A product within this factor of its aim is central enough.
_CENTRAL = 10.0
#: The barrier keeps this share of the residuals' weight, lest the iterate jam against its limits.
RESIDUAL_SHARE = 1e-2


class Predictor(NamedTuple):
    """The Newton step for mu = 0, and what it shows, in the units of the objective."""

    step: Step
    length: float  # at which a gap or a dual reaches zero
    gap: float  # the duality gap: the sum of the products of gaps and duals
    centering: float  # Mehrotra's: the share of the duality gap to aim at
    residuals: float  # what c - s and the Lagrangian's gradient are worth


class Aim(NamedTuple):
    mu: float
    products: Array | float  # of each pair's gap and dual
    residual: Array | float = 0.0  # c - s
    dual_residual: Array | float = 0.0


def predict(system: NewtonSystem) -> Predictor:
    _, _, y, gaps, duals = system.iterate
    if not gaps.size:
        step, length, gap, centering = system.step(gaps, system.residual), 1.0, 0.0, 0.0
    else:
        step = system.step(-gaps, system.residual, _PREDICTOR_TOLERANCE)
        primal, dual = lengths_of(system, step)
        length, gap = min(primal, dual), float(gaps.dot(duals))
        reached = (gaps + primal * step.gaps).dot(duals + dual * step.duals)
        least = _LEAST_CENTERING if system.shift <= FAINT_SHIFT else _LEAST_SHIFTED_CENTERING
        centering = min(max((reached / gap) ** 3, least), 1.0)
    residuals = np.abs(y + step.y).dot(np.abs(system.residual))
    residuals += abs(system.dual_residual.dot(step.w[: system.form.n]))
    return Predictor(step, length, gap, centering, float(residuals))


def offsets_for(system: NewtonSystem, aim: Aim) -> Array:
    form, (_, _, _, gaps, duals) = system.form, system.iterate
    if form.cones is None:
        return aim.products / duals - gaps
    of_cones = aim.mu * form.cones.inverse(duals[form.of_cones])
    return np.concatenate((aim.products / duals[form.of_pairs], of_cones)) - gaps


def correct(system: NewtonSystem, predictor: Predictor, aim: Aim) -> tuple[Array, Step]:
    """The offsets and their step, by Mehrotra's corrector and then Gondzio's.

    The first allows for the predictor's second-order terms. The others look a little beyond the
    longest step, and move the products that would be far from the aim there back towards it.
    """
    form, (_, _, _, gaps, duals), ahead = system.form, system.iterate, predictor.step
    pairs, offsets = form.of_pairs, offsets_for(system, aim)
    offsets[pairs] -= predictor.length * ahead.gaps[pairs] * ahead.duals[pairs] / duals[pairs]
    if (scaling := system.ratios.cones) is not None:
        parts = (part[form.of_cones] for part in (duals, ahead.gaps, ahead.duals))
        offsets[form.of_cones] -= predictor.length * scaling.second_order(*parts)
    residual = system.residual - aim.residual
    step = system.step(offsets, residual, kept=aim.dual_residual)
    lengths = lengths_of(system, step)
    for _ in range(_MOST_CORRECTORS if form.pairs else 0):
        if min(lengths) >= _LONG_STEP:
            break
        primal, dual = (min(length + _LOOK_AHEAD, 1.0) for length in lengths)
        reached = ((gaps + primal * step.gaps) * (duals + dual * step.duals))[pairs]
        most = aim.products * _CENTRAL
        back = np.minimum(np.maximum(reached, aim.products / _CENTRAL), most) - reached
        better = offsets.copy()
        better[pairs] += np.maximum(back, -most) / duals[pairs]
        other = system.step(better, residual, kept=aim.dual_residual)
        longer = lengths_of(system, other)
        if not longer[0] * longer[1] > 1.05 * lengths[0] * lengths[1]:
            break
        offsets, step, lengths = better, other, longer
    return offsets, step


def lengths_of(system: NewtonSystem, step: Step, fraction: float = 1.0) -> tuple[float, float]:
    """The longest primal step, and the longest dual one."""
    form, (_, _, _, gaps, duals) = system.form, system.iterate
    return longest_step(form, gaps, step.gaps, fraction), longest_step(
        form, duals, step.duals, fraction
    )
