"""The test by which a method tells slow convergence from none."""

from __future__ import annotations

from math import inf


class Stall:
    """Counts the steps in a row that show no progress, in the merit or in the method's error.

    Near a solution the merit is lost in rounding while the error still falls. Far from one the
    error may rise while the merit falls. So either counts as progress.
    """

    def __init__(self, patience: float, share: float = 0.5) -> None:
        """The error has fallen if it is under `share` of its least since the merit last did."""
        self.patience, self.share = patience, share
        self.idle, self._least = 0, inf

    def after(self, error: float, merit_fell: bool = False) -> bool:
        """Whether the method has stalled. `merit_fell` must mean by more than its noise."""
        if merit_fell:
            self.idle, self._least = 0, inf
        elif error < self.share * self._least:
            self.idle, self._least = 0, error
        else:
            self.idle += 1
        return self.idle >= self.patience
