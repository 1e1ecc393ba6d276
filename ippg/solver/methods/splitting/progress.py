"""What the reviews of a run show: that it should go on, that SQP should, or why neither can."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from math import inf, log
from typing import NamedTuple, TypeAlias

import numpy as np

from ippg.arrays import length_of
from ippg.solver import endings
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.form import Form, total
from ippg.solver.methods.splitting.iterate import Iterate
from ippg.solver.methods.splitting.residuals import Residuals
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.stall import Stall
from ippg.solver.state import Ending, State

#: Reviews in a row that may pass without halving the residuals; or half of all reviews.
_PATIENCE = 80
#: Multipliers, or x, diverge if they grow by the first factor while their residual stays within
#: the second, and above the third number.
_DIVERGENCE, _LEVEL, _LEAST_RESIDUAL = 1e4, 1.1, 1e-6


#: They may not exist if they have grown by the first factor, and by the second in the last half of
#: the run. It then ends at the third violation, once that costs no more than about its root.
_GROWN, _GROWING, _NEAR = 10.0, 1.3, 1e-7
#: An excess under the first number may well pass the verdict, which is then asked before SQP. One
#: beyond the second says nothing of the rate of convergence.
_CLOSE, _FAR = 100.0, 1e30


class Handover(NamedTuple):
    """Another method goes on from here: SQP, or else the splitting that takes constraints."""

    start: Start
    to_sqp: bool


#: Proximal gradient, or the splitting. Like a method, each yields its start first.
Phase: TypeAlias = Generator[State, None, Candidate | Ending | Handover]


class Progress:
    """Serves one run."""

    def __init__(self, form: Form, costs: Costs, start: Start) -> None:
        self._form, self._costs, self._start, self._stall = form, costs, start, Stall(_PATIENCE)
        self._first_x = form.problem.x0
        self._reviews: list[Residuals] = []
        self._least: list[float] = []  # the least excess up to each review

    def after(
        self, iteration: int, current: Iterate, state: State, found: Residuals, excess: float
    ) -> Candidate | Ending | Handover | None:
        """None if the run should go on."""
        self._reviews.append(found)
        self._least.append(min([*self._least[-1:], excess, _FAR]))
        self._stall.patience = max(_PATIENCE, len(self._reviews) / 2)
        start, is_stalled = self._start, self._stall.after(excess)
        if _runs_away(current, found):
            stuck = Candidate(state, Stop.NO_PROGRESS, start.strict)
            return stuck if state.first_order else Handover(start, to_sqp=True)
        if _diverges([(seen.worst, seen.slope) for seen in self._reviews]):
            return Candidate(state, Stop.INFEASIBLE, start.strict)
        if _diverges([(seen.dual, seen.size) for seen in self._reviews]):
            return Candidate(state, Stop.UNBOUNDED, start.strict)
        if self._has_no_multipliers():  # Newton's method would do no better
            size = abs(state.point.f) + abs(current.split.g or 0.0)
            is_near = found.worst <= _NEAR and found.primal_gain <= _NEAR**0.5 * size / 2
            return self._stalled(current, state, found) if is_near or is_stalled else None
        is_slow = not state.first_order and self._sqp_is_quicker(iteration, current)
        if is_slow and not (current.reached and excess <= _CLOSE):
            if state.g != inf:  # from outside g's domain, SQP does better to begin afresh
                start = replace(
                    start, point=state.point, multipliers=state.multipliers(), memory={}
                )
            return Handover(start, to_sqp=True)
        return self._stalled(current, state, found) if is_slow or is_stalled else None

    @property
    def is_level(self) -> bool:
        """Whether the last review found the residuals less than halved."""
        return self._stall.idle > 0

    @property
    def is_close(self) -> bool:
        return self._least[-1] <= _CLOSE

    def _stalled(self, current: Iterate, state: State, found: Residuals) -> Candidate | Ending:
        """Outside g's domain there is nothing to judge."""
        if state.g != inf:
            return Candidate(state, Stop.NO_PROGRESS, self._start.strict)
        if found.outside > _LEAST_RESIDUAL and self._form.term.value(self._first_x) == inf:
            return Candidate(state, Stop.INFEASIBLE, self._start.strict)
        if found.outside <= _NEAR:
            state = state._replace(g=total((current.split.g, current.split.of_images)))
        cause = (
            f"x is within `bounds`, but a relative {found.outside:.0e} away from the domain of "
            "`prox`. The two may only touch, as when a diagonal entry of a semidefinite matrix is "
            "held at 0. Then no multipliers exist: leave out the entries that this fixes."
        )
        return endings.stalled(state, cause)

    def _has_no_multipliers(self) -> bool:
        """Whether they have grown far, and go on growing as the violation falls."""
        first, middle, last = (self._reviews[i] for i in (0, len(self._reviews) // 2, -1))
        is_growing = last.slope > _GROWING * middle.slope and _GROWING * last.worst < middle.worst
        return is_growing and last.slope > _GROWN * first.slope > 0

    def _sqp_is_quicker(self, iteration: int, current: Iterate) -> bool:
        """Whether the work so far, and the rest at the present rate, each exceed all of SQP's.

        So neither method costs much more than twice the other, whichever began.
        """
        form, y, least = self._form, current.split.y, self._least
        bounds = np.count_nonzero(y[form.m : form.clipped])
        active = np.count_nonzero(y[: form.m]) + form.size - form.clipped
        per_iteration = self._costs.spent(iteration) / iteration
        affordable = self._costs.of_sqp(int(active), int(bounds)) / per_iteration
        if len(least) < 2 or iteration < affordable or least[-1] <= 1:
            return False
        rate = log(least[len(least) // 2 - 1] / least[-1]) / (iteration / 2)
        return log(least[-1]) > rate * affordable


def _runs_away(current: Iterate, found: Residuals) -> bool:
    """Many curved constraints may have no common tangents, and then blow up the multipliers."""
    slope = length_of(current.model.point.gradient) + length_of(current.split.subgradient)
    is_finite = found.slope + found.size < inf
    return not is_finite or (current.model.curved and found.slope > _DIVERGENCE * slope > 0)


def _diverges(history: list[tuple[float, float]]) -> bool:
    """Whether an ever larger unknown has left a residual as it is. Each pair holds the two."""
    residual, size = history[-1]
    for earlier_residual, earlier_size in reversed(history):
        if not _LEAST_RESIDUAL < residual / _LEVEL < earlier_residual < residual * _LEVEL:
            return False
        if size > _DIVERGENCE * earlier_size > 0:
            return True
    return False
