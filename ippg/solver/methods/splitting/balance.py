"""The balance between the steps of x and of the multipliers, as each review corrects it."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, length_of
from ippg.solver.methods.splitting.form import Form, Split
from ippg.solver.methods.splitting.iterate import Iterate, needs_no_multipliers
from ippg.solver.methods.splitting.residuals import Residuals
from ippg.solver.methods.splitting.steps import Steps

#: A change restarts the acceleration, so it must be by the first factor. The second is a firm one.
_WORTHWHILE, _FIRM = 1.7, 4.0
#: The balance stays within these multiples of |x| / |multipliers|. Near a degenerate solution it
#: would otherwise drift until one of the two residuals no longer falls.
_SHORTEST, _LONGEST = 1e-2, 10.0
#: The dual residual's entries cancel in the objective, so only this share of their gain counts,
#: until the iteration stands still.
_CANCELLED = 0.02
#: The residual is level if it keeps this share from one review to the next.
_NO_GAIN = 0.9
#: The iterates circle if they end this near their start, for the length of their way.
_CIRCLING = 0.2


class Balancer:
    """Serves one run. It watches the iterations between two reviews."""

    def __init__(self, form: Form, units: Array, first: Split, by_products: bool) -> None:
        self._form, self._root, self._by_products = form, np.sqrt(units), by_products
        self._first, self._ceiling = first, np.inf
        self._least = self._least_before = np.inf  # of the residuals' lengths, at one balance
        self._travelled = 0.0

    def note(self, length: float) -> None:
        self._least, self._travelled = min(self._least, length), self._travelled + length

    def corrected(self, steps: Steps, current: Iterate, residuals: Residuals) -> float:
        balance, is_level = steps.balance, self._least > _NO_GAIN * self._least_before
        if self._by_products:  # the curvature may hold every step below the balance
            balance = min(balance, float(np.max(steps.primal / self._root**2)))
        if is_level and not self._form.convex and self._circles(steps, current.split):
            self._ceiling = balance / 2
        elif needs_no_multipliers(self._form, current.model):
            self._ceiling = balance

        if self._by_products:
            factor = _evening_gains(residuals, 1.0 if is_level else _CANCELLED)
        else:
            jolt = _evening_residuals(residuals) if is_level else None
            factor = jolt or self._evening_moves(steps, current, residuals)
        wanted = min(factor * balance, self._ceiling)
        is_capped = wanted > balance and _WORTHWHILE * balance < steps.balance
        if is_capped or 1 / _WORTHWHILE < wanted / balance < _WORTHWHILE:
            wanted = steps.balance
        self._least_before = self._least if wanted == steps.balance else np.inf
        self._first, self._least, self._travelled = current.split, np.inf, 0.0
        return wanted

    def _evening_moves(self, steps: Steps, current: Iterate, residuals: Residuals) -> float:
        """Halfway, in logarithms, to the ratio of the primal to the dual move."""
        split, first, root = current.split, self._first, self._root
        of_rows = length_of((split.y - first.y) * steps.lengths)
        dual = np.hypot(length_of((split.subgradient - first.subgradient) * root), of_rows)
        # Faint multipliers do not lengthen the step beyond what the curvature suggests.
        response = length_of(current.model.hessian.times(split.x) * root)
        size, slope = residuals.size, residuals.slope + _SHORTEST * response
        if not (dual > 0 and slope > 0):
            return 1.0
        if not size > 0:  # the threshold of a norm hides everything
            return 1 / _LONGEST
        ratio = length_of((split.x - first.x) / root) / dual
        ratio = np.clip(ratio, _SHORTEST * size / slope, _LONGEST * size / slope)
        return float(np.clip(np.sqrt(ratio / steps.balance), 1 / _LONGEST, _LONGEST))

    def _circles(self, steps: Steps, split: Split) -> bool:
        """On a set that is not convex, a step that is too long keeps the iterates from settling."""
        first = self._first
        move = split.x - first.x + steps.primal * (split.subgradient - first.subgradient)
        return length_of(move / np.sqrt(steps.primal)) < _CIRCLING * self._travelled


def _evening_gains(residuals: Residuals, share: float) -> float:
    """Longer steps of x lower the dual residual, and shorter ones the rows' gaps."""
    if not residuals.primal_gain > 0:
        return _FIRM if residuals.dual_gain > 0 else 1.0
    ratio = share * residuals.dual_gain / residuals.primal_gain
    return float(np.clip(np.sqrt(ratio), 1 / _FIRM, _FIRM))


def _evening_residuals(residuals: Residuals) -> float | None:
    """None unless one of the two residuals is far above the other."""
    primal = residuals.worst
    if primal > _LONGEST * residuals.dual > 0:
        return 1 / _FIRM
    return _FIRM if residuals.dual > _LONGEST * primal else None
