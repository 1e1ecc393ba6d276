"""What the reviews of a run show: that it should go on, that SQP should, or why neither can."""

from __future__ import annotations

from enum import Enum, auto
from math import inf, log

import numpy as np

from ippg.arrays import length_of
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.iterate import Iterate
from ippg.solver.methods.splitting.residuals import Residuals
from ippg.solver.stall import Stall

#: Reviews in a row that may pass without halving the residuals.
_PATIENCE = 80
#: Multipliers, or x, diverge if they grow by the first factor while their residual stays within
#: the second, and above the third number.
_DIVERGENCE, _LEVEL, _LEAST_RESIDUAL = 1e4, 1.1, 1e-6


class Outlook(Enum):
    GO_ON = auto()
    SQP_IS_QUICKER = auto()
    RUNS_AWAY = auto()  # the multipliers of curved constraints grow without end
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()


class Progress:
    """Serves one run."""

    def __init__(self, form: Form, costs: Costs) -> None:
        self._form, self._costs, self._stall = form, costs, Stall(_PATIENCE)
        self._reviews: list[Residuals] = []
        self._least: list[float] = []  # the least excess up to each review

    def after(self, iteration: int, current: Iterate, found: Residuals, excess: float) -> Outlook:
        self._reviews.append(found)
        self._least.append(min(self._least[-1:] + [excess]))
        model, split, _ = current
        slope = length_of(model.point.gradient) + length_of(split.subgradient)
        if not excess < inf or (model.curved and found.slope > _DIVERGENCE * slope > 0):
            return Outlook.RUNS_AWAY
        if _diverges([(max(seen.violation, seen.outside), seen.slope) for seen in self._reviews]):
            return Outlook.INFEASIBLE
        if _diverges([(seen.dual, seen.size) for seen in self._reviews]):
            return Outlook.UNBOUNDED
        if self._sqp_is_quicker(iteration, current):
            return Outlook.SQP_IS_QUICKER
        return Outlook.STALLED if self._stall.after(excess) else Outlook.GO_ON

    @property
    def is_level(self) -> bool:
        """Whether the last review found the residuals less than halved."""
        return self._stall.idle > 0

    def _sqp_is_quicker(self, iteration: int, current: Iterate) -> bool:
        """Whether the work so far, and the rest at the present rate, each exceed all of SQP's.

        So neither method costs much more than twice the other, whichever began.
        """
        form, y, least = self._form, current.split.y, self._least
        bounds = np.count_nonzero(y[form.m : form.clipped])
        active = np.count_nonzero(y[: form.m]) + form.size - form.clipped
        affordable = self._costs.of_sqp(int(active), int(bounds)) / self._costs.iteration
        if len(least) < 2 or iteration < affordable or least[-1] <= 1:
            return False
        rate = log(least[len(least) // 2 - 1] / least[-1]) / (iteration / 2)
        return log(least[-1]) > rate * affordable


def _diverges(history: list[tuple[float, float]]) -> bool:
    """Whether an ever larger unknown has left a residual as it is. Each pair holds the two."""
    residual, size = history[-1]
    for earlier_residual, earlier_size in reversed(history):
        if not _LEAST_RESIDUAL < residual / _LEVEL < earlier_residual < residual * _LEVEL:
            return False
        if size > _DIVERGENCE * earlier_size > 0:
            return True
    return False
