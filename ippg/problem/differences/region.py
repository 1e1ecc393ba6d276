"""Where a function may be probed, near a point x."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import EPS, Array, Matrix
from ippg.problem.differences.nearest import shortest
from ippg.problem.matrices import largest, scale_columns, scale_rows, stack

#: Limits further off than this many steps play no part in finding a way inward.
HORIZON = 1e4
#: Which of the probes (k, n) are inside. The second argument names the one variable that each
#: probe moves, if that is all it moves.
Verifier = Callable[[Array, Array | None], Array]


class Region:
    """The bounds alone, which is all that restricts probes of a constraint."""

    verify: Verifier | None = None

    def __init__(self, x: Array, lb: Array, ub: Array) -> None:
        self.x, self.lb, self.ub = x, lb, ub
        #: How far each variable can rise and fall by itself.
        self.up, self.down = ub - x, x - lb

    def centre(self, steps: Array, together: bool = False) -> Array | None:
        """A point near x with room for its steps, or None if none is known.

        The room is for one variable at a time, and then only the rows count. With `together`
        it is for all at once, in both directions, and within the bounds too.
        """
        return np.clip(self.x, self.lb + steps, self.ub - steps) if together else None


class Interior(Region):
    """The bounds and some rows, floor <= c <= ceiling.

    The rows' linearisation plans the probes. Where it is not exact, `verify` has the last word.
    """

    def __init__(
        self,
        box: Region,
        c: Array,
        jacobian: Matrix,
        floor: Array,
        ceiling: Array,
        verify: Verifier | None,
    ) -> None:
        self.x, self.lb, self.ub, self.verify = box.x, box.lb, box.ub, verify
        upper, lower = np.flatnonzero(ceiling < np.inf), np.flatnonzero(floor > -np.inf)
        # One outward normal per side.
        self.normals = stack([jacobian[upper], -jacobian[lower]], len(self.x))
        slack = np.concatenate([ceiling[upper] - c[upper], c[lower] - floor[lower]])
        # Summed in another order, a row could come out this much nearer to its limit.
        self.slack = slack - 4 * EPS * (abs(self.normals) @ np.abs(self.x))
        rates = scale_rows(self.normals, 1 / np.maximum(self.slack, 1e-300))
        self.up = np.fmin(box.up, 1 / np.abs(largest(rates, axis=0)))
        self.down = np.fmin(box.down, 1 / np.abs(largest(-rates, axis=0)))

    def centre(self, steps: Array, together: bool = False) -> Array | None:
        # From here on a variable is measured in its steps, and a row by what they do to it.
        normals = scale_columns(self.normals, steps)
        total = abs(normals) @ np.ones(len(steps))
        near = np.flatnonzero((self.slack < HORIZON * total) & (total > 0))
        if not near.size:
            return super().centre(steps, together)
        normals = normals[near]
        effect = total[near] if together else largest(abs(normals), axis=1)
        margin = 1.0 if together else 0.0
        low = np.where(steps > 0, (self.lb - self.x) / steps + margin, 0.0)
        high = np.where(steps > 0, (self.ub - self.x) / steps - margin, 0.0)
        low[low < -HORIZON], high[high > HORIZON] = -np.inf, np.inf
        # Room for a step, and half as much again for curvature and an inexact answer.
        limits = self.slack[near] / effect - 1.5
        d = shortest(scale_rows(normals, 1 / effect), limits, low, high)
        if d is None:
            return None
        centre = np.clip(self.x + d * steps, self.lb + margin * steps, self.ub - margin * steps)
        far = np.ones(len(total), dtype=bool)
        far[near] = False
        overshoot = self.normals @ (centre - self.x) + total > self.slack
        return None if (overshoot & far & (total > 0)).any() else centre
