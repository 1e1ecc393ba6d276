"""How an iterate stands: its Newton system, and how much is left to gain."""

from __future__ import annotations

from typing import NamedTuple

from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.newton import Iterate, NewtonSystem, central_ratios
from ippg.solver.methods.interior.parameter import Predictor, predict

#: Newton's method removes residuals far faster than it closes the duality gap.
_RESIDUAL_WEIGHT = 1e-3
#: The share of a gap or a dual that one step may take, far from a solution and near one.
_LEAST_FRACTION, _MOST_FRACTION = 0.99, 0.9999


class Standing(NamedTuple):
    system: NewtonSystem
    hessian: Curvature
    predictor: Predictor
    objective_scale: float
    violation: float
    left: float  # the share of the objective's scale that is left to gain

    @property
    def is_feasible(self) -> bool:
        """Nearly."""
        return self.system.context.nearly_feasible(self.violation)

    @property
    def fraction(self) -> float:
        """Of the way to the boundary. Cones need the room, to turn."""
        if self.system.form.cones is not None:
            return _LEAST_FRACTION
        return min(max(1 - self.left, _LEAST_FRACTION), _MOST_FRACTION)


def assess(
    context: Context,
    iterate: Iterate,
    hessian: Curvature,
    mu: float,
    last_shift: float,
    least_shift: float = 0.0,
) -> Standing | None:
    """Factor the Newton system and take the predictor; None if no shift makes it solvable."""
    at, w, y, _, _ = iterate
    system = NewtonSystem(context, iterate, central_ratios(context.form, iterate))
    typical = context.typical_curvature(at, w, y, hessian, mu)
    if not system.factor(hessian, typical, last_shift, least_shift=least_shift):
        return None
    predictor, scale = predict(system), context.objective_scale(at, w, hessian)
    left = (predictor.gap + _RESIDUAL_WEIGHT * predictor.residuals) / scale
    if not left < float("inf"):
        return None
    return Standing(system, hessian, predictor, scale, context.violation(system.residual), left)
