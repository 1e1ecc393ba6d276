"""Counts of steps that get nowhere, by which the main loop tells a crawl from convergence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.solver.methods.sqp.search import Accepted

#: Idle steps in a row that end a run. With limited memory, convergence is only linear.
_PATIENCE, _LIMITED_MEMORY_PATIENCE = 6, 30
#: Steps this short may be creeping along a kink. If they still gain, each counts as partly idle.
_TINY, _PARTLY_IDLE = 1e-6, 0.2
#: Hindered steps are counted with this much fading per step, and this many make a crawl.
_FADING, _MOST_HINDERED = 0.95, 6


class Progress(NamedTuple):
    idle: float = 0.0  # steps in a row that the merit cannot tell from noise
    shortest: float = np.inf  # among those: a step of half this length is progress too
    hindered: float = 0.0

    def after(self, step: Accepted) -> Progress:
        hindered = _FADING * self.hindered + step.hindered
        if step.measurable and step.length > _TINY:
            return Progress(0.0, np.inf, hindered)
        if not step.measurable and step.length < self.shortest / 2:
            return Progress(min(self.idle + 1, 1), step.length, hindered)
        idle = self.idle + (_PARTLY_IDLE if step.measurable else 1)
        return Progress(idle, self.shortest, hindered)

    def has_ceased(self, limited_memory: bool) -> bool:
        return self.idle > (_LIMITED_MEMORY_PATIENCE if limited_memory else _PATIENCE)

    @property
    def is_pinched(self) -> bool:
        """Whether steps crawl along a strict constraint that elastic ones press them against."""
        return self.hindered > _MOST_HINDERED
