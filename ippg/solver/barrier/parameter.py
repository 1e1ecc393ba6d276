"""How far an iterate is from a solution, and the barrier parameter to aim at next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.solver.barrier.newton import NewtonSystem, Step, longest_step

#: The predictor only steers, so it need not be accurate.
_PREDICTOR_TOLERANCE = 1e-4
_LEAST_CENTERING = 1e-3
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

    def corrected(self, mu: float) -> Array:
        """Mehrotra's corrector: the products to aim at, less their second-order terms."""
        return mu - self.length * self.step.gaps * self.step.duals


def predict(system: NewtonSystem) -> Predictor:
    _, _, y, gaps, duals = system.iterate
    step = system.step(np.zeros(gaps.size), system.residual, _PREDICTOR_TOLERANCE)
    primal, dual = longest_step(gaps, step.gaps), longest_step(duals, step.duals)
    gap = float(gaps.dot(duals))
    reached = (gaps + primal * step.gaps).dot(duals + dual * step.duals)
    centering = min(max((reached / gap) ** 3, _LEAST_CENTERING), 1.0) if gap else 0.0
    residuals = np.abs(y + step.y).dot(np.abs(system.residual))
    residuals += abs(system.dual_residual.dot(step.w))
    return Predictor(step, min(primal, dual), gap, centering, float(residuals))


def next_barrier_parameter(mu: float, predictor: Predictor, objective_scale: float) -> float:
    pairs = max(predictor.step.gaps.size, 1)
    held_up = min(_RESIDUAL_SHARE * predictor.residuals, mu * pairs)
    wanted = max(predictor.centering * predictor.gap, held_up, EPS * objective_scale) / pairs
    return mu if _LEAST_FALL * mu <= wanted <= _LEAST_RISE * mu else wanted
