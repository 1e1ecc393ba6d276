"""Where a function may be probed, near a point x."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import EPS, Array, Matrix
from ippg.problem.differences.nearest import shortest
from ippg.problem.differences.stencil import Steps
from ippg.problem.matrices import largest, scale_columns, scale_rows, stack

#: Limits further off than this many steps play no part in finding a way inward.
HORIZON = 1e4
TINY = 1e-300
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
        #: The steps chosen here so far, by rule, scheme and precision.
        self.steps: dict[tuple, Steps] = {}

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
        self.jacobian, self.steps = jacobian, box.steps
        # Summed in another order, a row could come out this much nearer to its limit.
        rounding = abs(jacobian).dot(4 * EPS * np.abs(self.x))
        #: By how much each row may rise, then by how much each may fall.
        self.slack = np.array([ceiling - c, c - floor]) - rounding
        rising, falling = 1.0 / np.maximum(self.slack, TINY)
        if isinstance(jacobian, np.ndarray):
            rates = np.concatenate([jacobian * rising[:, None], jacobian * -falling[:, None]])
        else:
            rates = stack(
                [scale_rows(jacobian, rising), scale_rows(jacobian, -falling)], len(self.x)
            )
        self.up = np.fmin(box.up, 1 / largest(rates, axis=0, least=TINY))
        self.down = np.fmin(box.down, 1 / largest(-rates, axis=0, least=TINY))

    def centre(self, steps: Array, together: bool = False) -> Array | None:
        # From here on a variable is measured in its steps, and a row by what they do to it.
        total = abs(self.jacobian) @ steps
        is_near = (self.slack < HORIZON * total) & (total > 0)
        sides, near = is_near.nonzero()
        if not near.size:
            return super().centre(steps, together)
        normals = scale_columns(self.jacobian[near], steps)
        effect = total[near] if together else largest(abs(normals), axis=1, least=TINY)
        outward = 1.0 - 2.0 * sides
        margin = 1.0 if together else 0.0
        low = np.where(steps > 0, (self.lb - self.x) / steps + margin, 0.0)
        high = np.where(steps > 0, (self.ub - self.x) / steps - margin, 0.0)
        low[low < -HORIZON], high[high > HORIZON] = -np.inf, np.inf
        # Room for a step, and half as much again for curvature and an inexact answer.
        limits = self.slack[is_near] / effect - 1.5
        d = shortest(scale_rows(normals, outward / effect), limits, low, high)
        if d is None:
            return None
        centre = np.clip(self.x + d * steps, self.lb + margin * steps, self.ub - margin * steps)
        change = self.jacobian @ (centre - self.x)
        overshoot = np.array([total + change, total - change]) > self.slack
        return None if (overshoot & ~is_near & (total > 0)).any() else centre
