"""How the iteration stands, and the counters and thresholds that steer it from step to step."""

from __future__ import annotations

from typing import NamedTuple

from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.newton import (
    FAINT_SHIFT,
    Iterate,
    NewtonSystem,
    barrier_curvature,
    factor_convex,
)
from ippg.solver.methods.interior.parameter import Predictor, predict
from ippg.solver.methods.interior.search import Accepted, Merit

#: The crossover is first tried when this share of the objective's scale is left to gain, and
#: again each time that has fallen by `_RETRY`. Rounding hides anything under `_LAST_CROSSOVER`.
_FIRST_CROSSOVER, _RETRY, _LAST_CROSSOVER = 1e-9, 30.0, 1e-15
#: Newton's method removes residuals far faster than it closes the duality gap.
_RESIDUAL_WEIGHT = 1e-3
#: From this share left until the first crossover, a shift stays at least a faint one. Fainter
#: negative curvature, as on a singular arc, takes a hundred steps to gain next to nothing.
_NEARLY_SOLVED = 1e-6
#: So many steps in a row under this length mean that the iterate has jammed.
_SHORT_STEP, _MOST_SHORT_STEPS = 0.05, 5
#: Multipliers that outweigh the objective this much show linearised constraints that conflict.
_INCONSISTENT = 1e12
#: Steps in a row that may change the objective by no more than `_IDLE` of its scale.
_IDLE, _MOST_IDLE_STEPS = 1e-12, 10


class Standing(NamedTuple):
    """What the Newton system shows at an iterate."""

    system: NewtonSystem
    predictor: Predictor
    objective_scale: float
    is_feasible: bool  # nearly
    is_consistent: bool  # whether the linearised constraints can be met

    @property
    def left(self) -> float:
        """The share of the objective's scale that is left to gain."""
        predictor = self.predictor
        return (predictor.gap + _RESIDUAL_WEIGHT * predictor.residuals) / self.objective_scale


class Controls(NamedTuple):
    """What one step passes to the next, besides the iterate."""

    mu: float
    shift: float = 0.0  # the last that the inertia needed
    filter: tuple[Merit, ...] = ()
    crossover_at: float = _FIRST_CROSSOVER
    short_steps: int = 0
    idle_steps: int = 0

    @property
    def is_jammed(self) -> bool:
        return self.short_steps >= _MOST_SHORT_STEPS

    @property
    def is_exhausted(self) -> bool:
        return self.idle_steps >= _MOST_IDLE_STEPS or self.crossover_at <= _LAST_CROSSOVER

    def wants_crossover(self, standing: Standing) -> bool:
        """Noise may keep the iterate from getting near enough, so an idle one tries it too."""
        is_due = standing.left <= self.crossover_at or self.idle_steps == _MOST_IDLE_STEPS // 2
        return is_due and standing.is_feasible

    def after_crossover(self, standing: Standing) -> Controls:
        return self._replace(crossover_at=min(standing.left, self.crossover_at) / _RETRY)

    def with_parameter(self, mu: float) -> Controls:
        return self if mu == self.mu else self._replace(mu=mu, filter=())

    def after_step(self, standing: Standing, accepted: Accepted | None) -> Controls:
        if accepted is None:
            return self._replace(short_steps=_MOST_SHORT_STEPS)
        shift = standing.system.reduced.shift or self.shift
        if standing.left <= _NEARLY_SOLVED and self.crossover_at == _FIRST_CROSSOVER:
            shift = max(shift, FAINT_SHIFT)
        is_idle = accepted.change <= _IDLE * standing.objective_scale
        return self._replace(
            shift=shift,
            filter=accepted.filter,
            short_steps=self.short_steps + 1 if accepted.length < _SHORT_STEP else 0,
            idle_steps=self.idle_steps + 1 if is_idle else 0,
        )

    def afresh(self) -> Controls:
        return self._replace(short_steps=0, filter=())


def assess(
    context: Context, iterate: Iterate, hessian: Curvature, controls: Controls
) -> Standing | None:
    """Factor the Newton system and take the predictor; None if no shift makes it solvable."""
    form, at = context.form, iterate.at
    typical = context.typical_curvature(at, iterate.y, hessian, controls.mu)
    diagonal = barrier_curvature(form, iterate)
    reduced = factor_convex(context, at, hessian, diagonal, typical, controls.shift)
    if reduced is None:
        return None
    system = NewtonSystem(form, iterate, reduced)
    predictor, scale = predict(system), context.objective_scale(at, hessian)
    is_feasible = context.nearly_feasible(system.residual)
    is_moderate = predictor.residuals <= _INCONSISTENT * (context.first_change + scale)
    return Standing(system, predictor, scale, is_feasible, is_feasible or is_moderate)
