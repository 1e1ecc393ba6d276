"""The general loop: one factorisation, a barrier parameter and a line search per step."""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.finish import End, Finish, Stage
from ippg.solver.methods.interior.newton import Iterate
from ippg.solver.methods.interior.parameter import RESIDUAL_SHARE, Aim
from ippg.solver.methods.interior.search import Accepted, LineSearch, Merit
from ippg.solver.methods.interior.standing import Standing, assess
from ippg.solver.stall import Stall

#: Small changes of mu are passed over.
_LEAST_FALL, _LEAST_RISE = 0.5, 10.0
#: A shifted step understates the dual residual, so mu then keeps this share of its full weight.
_UNSETTLED_SHARE = 0.03
#: If the limits cut two infeasible steps in a row to under this length, mu rises by this factor,
#: unless it is that many times its first value already.
_CRAMPED, _WIDENING, _WIDEST = 0.1, 30.0, 100.0
#: So many steps in a row under this length, and not growing, mean that the iterate has jammed.
_SHORT_STEP, _MOST_SHORT_STEPS = 0.01, 4
#: Strict constraints that may be relaxed are, once they have cut so many steps in a row.
_MOST_BLOCKED_STEPS = 3
#: Multipliers that outweigh the objective this much show linearised constraints that conflict.
_INCONSISTENT = 1e12
#: Steps in a row that may change the objective by no more than `_IDLE` of its scale.
_IDLE, _MOST_IDLE_STEPS = 1e-12, 10
#: With less than this share left, steps are idle too once it has stopped falling.
_NEARLY_SOLVED = 1e-9
#: With any share left they are, after so many that move the objective by less than this share.
_PATIENCE, _NOWHERE = 100, 1e-4
#: Each row aims at this share of its first residual, times the fall of mu, but at no more than so
#: many of its gaps. That gives it an interior, without which its multiplier would grow for ever.
_LAG, _LAG_IN_GAPS = 1e-2, 3.0
#: A step has overshot if it would move a variable by `_FAR` of its sizes, and is cut to this share.
_OVERSHOT, _FAR = 0.05, 3.0
#: The least shift then grows by this factor, from this one, and falls back alike.
_DAMPING, _LEAST_DAMPING = 10.0, 1e-2


def follow_path(context: Context, iterate: Iterate, mu: float) -> Stage:
    """Take Newton steps until there is a reason to stop, or the iterate needs restoration."""
    finish, controls = Finish(context), _Controls(iterate, mu)
    hessian = context.hessian(iterate.at, iterate.y)
    while standing := controls.assess(context, iterate, hessian):
        most = _INCONSISTENT * (context.first_change + standing.objective_scale)
        if standing.predictor.residuals > most and not standing.is_feasible:
            return End(None, context, iterate)
        # Noise may keep the iterate from getting near enough, so an idle one tries it too.
        if finish.is_due(standing, controls.idle_steps == _MOST_IDLE_STEPS // 2):
            if end := (yield from finish.attempt(standing)):
                return end
            standing = controls.assess(context, iterate, hessian)
        if standing is None or finish.is_exhausted or controls.idle_steps == _MOST_IDLE_STEPS:
            break
        search = LineSearch(standing, controls.aim(standing), controls.filter)
        accepted = search.run()
        controls.note(search, accepted)
        if accepted is not None:
            hessian = context.hessian(accepted.iterate.at, accepted.iterate.y, iterate.at)
            iterate = accepted.iterate
            yield context.state(iterate.at, iterate.y, controls.mu, hessian)
        if controls.is_blocked and context.may_relax:
            context = context.relaxed()
        elif context.has_outgrown_scales(iterate.at, iterate.w):
            context = context.rescaled(iterate.at, iterate.w)
        elif not controls.is_jammed:
            continue
        elif not standing.is_feasible:
            return End(None, context, iterate)
        elif accepted is None:
            break
        controls.start_afresh()
    return (yield from finish.give_up(context))


class _Controls:
    """What one step passes to the next, besides the iterate."""

    def __init__(self, iterate: Iterate, mu: float) -> None:
        self.mu, self.shift, self.idle_steps = mu, 0.0, 0
        self._first_residual, self._first_mu, self._lag = iterate.at.residual(iterate.w), mu, _LAG
        self._last_length, self._cramped_steps, self._damping = 1.0, 0, 0.0
        self._stall, self._long_stall = Stall(_MOST_IDLE_STEPS), Stall(_PATIENCE)
        self._milestone = np.inf  # the objective when it last moved
        self.start_afresh()

    def start_afresh(self) -> None:
        self.filter: tuple[Merit, ...] = ()
        self._short_steps = self._blocked_steps = 0

    @property
    def is_jammed(self) -> bool:
        return self._short_steps >= _MOST_SHORT_STEPS

    @property
    def is_blocked(self) -> bool:
        return self._blocked_steps >= (1 if self.is_jammed else _MOST_BLOCKED_STEPS)

    def assess(self, context: Context, iterate: Iterate, hessian: Curvature) -> Standing | None:
        return assess(context, iterate, hessian, self.mu, self.shift, self._damping)

    def aim(self, standing: Standing) -> Aim:
        """Each change of mu empties the filter."""
        context, iterate = standing.system.context, standing.system.iterate
        if not context.form.degree:
            return Aim(0.0, 0.0)
        weights, total = context.barrier_weights(iterate.at)
        mu = _barrier_parameter(self.mu, total, standing)
        may_widen = self.mu < _WIDEST * self._first_mu and not standing.is_feasible
        if self._cramped_steps >= 2 and may_widen:
            mu, self._cramped_steps = _WIDENING * self.mu, 0
        if mu != self.mu:
            self.mu, self.filter = mu, ()
        self._lag = min(self._lag, _LAG * mu / self._first_mu)
        most = _LAG_IN_GAPS * mu / np.abs(iterate.y)
        residual = np.maximum(np.minimum(self._lag * self._first_residual, most), -most)
        return Aim(mu, mu * weights, residual)

    def note(self, search: LineSearch, accepted: Accepted | None) -> None:
        standing = search.standing
        self._blocked_steps = self._blocked_steps + 1 if search.blocked else 0
        is_damped_more = self._damp(search, 0.0 if accepted is None else accepted.length)
        if accepted is None:
            self._short_steps = self._short_steps + 1 if is_damped_more else _MOST_SHORT_STEPS
            return
        self.shift, self.filter = standing.system.shift or self.shift, accepted.filter
        is_short = accepted.length < min(_SHORT_STEP, 2 * self._last_length)
        self._short_steps, self._last_length = is_short * (self._short_steps + 1), accepted.length
        is_cramped = search.longest < _CRAMPED and not is_damped_more
        self._cramped_steps = self._cramped_steps + 1 if is_cramped else 0
        is_idle = accepted.change <= _IDLE * standing.objective_scale
        is_idle |= self._stall.after(standing.left, merit_fell=standing.left > _NEARLY_SOLVED)
        is_idle |= self._circles(standing)
        self.idle_steps = self.idle_steps + 1 if is_idle else 0

    def _circles(self, standing: Standing) -> bool:
        """Whether many steps have led nowhere, as under a wrong derivative."""
        at, w = standing.system.iterate[:2]
        objective = at.f + standing.system.form.term(w)
        has_moved = abs(objective - self._milestone) > _NOWHERE * standing.objective_scale
        self._milestone = objective if has_moved else self._milestone
        return self._long_stall.after(standing.left, merit_fell=has_moved)

    def _damp(self, search: LineSearch, length: float) -> bool:
        """Shift the Hessian after a step that was far too long, as Levenberg and Marquardt do."""
        if length < _OVERSHOT and search.reach > _FAR:
            self._damping = max(_DAMPING * search.system.shift, _LEAST_DAMPING)
            return True
        self._damping = self._damping / _DAMPING if self._damping > _LEAST_DAMPING else 0.0
        return False


def _barrier_parameter(mu: float, total: float, standing: Standing) -> float:
    """By Mehrotra's rule, but held up by the residuals. The duality gap is `total` times mu."""
    system, predictor = standing.system, standing.predictor
    held_up = RESIDUAL_SHARE * predictor.residuals / total
    held_up = min(held_up, max(mu, standing.objective_scale / total))
    if not standing.is_feasible:  # a larger mu would raise the multipliers, and so the residuals
        held_up = min(held_up, mu)
    if system.shift:
        unsettled = np.abs(system.dual_residual).dot(system.context.scales[: system.form.n])
        held_up = max(held_up, min(_UNSETTLED_SHARE * unsettled / total, mu))
    centered = predictor.centering * max(predictor.gap / total, mu)
    wanted = max(centered, held_up, EPS * standing.objective_scale / total)
    return mu if _LEAST_FALL * mu <= wanted <= _LEAST_RISE * mu else wanted
