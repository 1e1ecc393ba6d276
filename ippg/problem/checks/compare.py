"""Compare one derivative with differences, and accuse it only beyond doubt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Array, dense
from ippg.problem.differences.differencer import Differencer
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import CENTRAL, Rule
from ippg.problem.differences.stencil import Steps
from ippg.problem.differences.sweep import Sampler, Sweep

#: Entries that agree to this, relatively, are right.
AGREEMENT = 1e-4
#: An error has to exceed the uncertainty of the differences this many times.
SAFETY = 10.0
#: A suspect entry gets a second hearing at these multiples of the step, since the variable's
#: true scale may be far from what the start suggests.
OTHER_STEPS = (1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6, 1e-8, 1e-10)
#: Beyond either limit only a seeded sample of the variables is checked.
MAX_VARIABLES, MAX_ENTRIES = 5_000, 10_000_000


@dataclass
class Comparison:
    """A function near `region.x`, where it has `value`."""

    sample: Sampler
    value: Array
    region: Region
    typical_x: Array
    precision: float

    def check(self, name: str, given: Any, entry: Callable[[int, int], str]) -> None:
        """Raise a ValueError if `given` (m, n) is not the derivative. `entry` words a place."""
        differencer = Differencer(self.sample, Rule(CENTRAL), self.precision)
        steps = differencer.steps(self.region, self.typical_x, CENTRAL)
        columns = self._chosen(np.flatnonzero(steps))
        if not (columns.size and self.value.size):
            return
        claimed = _columns(given, columns).T
        measured, doubt = self._measure(steps, columns, claimed)
        errors = np.nan_to_num(np.abs(claimed - measured), nan=np.inf, posinf=np.inf)
        wrong = np.isfinite(measured) & np.isfinite(doubt) & (errors > doubt)
        for factor in OTHER_STEPS:
            suspects = np.flatnonzero(wrong.any(axis=1))
            if not suspects.size:
                return
            other = self._sweep(2, factor * steps, columns[suspects]).slopes
            # Strictly less: at tiny steps every slope rounds to 0, which clears no claim of 0.
            close = np.abs(other - claimed[suspects]) < AGREEMENT * np.abs(claimed[suspects])
            wrong[suspects] &= ~close
        if not wrong.any():
            return
        j, i = np.unravel_index(np.where(wrong, errors, -1.0).argmax(), wrong.shape)
        count = int(wrong.sum())
        raise ValueError(
            f"`{name}` disagrees with finite differences. The worst is "
            f"{entry(int(i), int(columns[j]))}: it gives {claimed[j, i]:.8g}, but differences "
            f"give {measured[j, i]:.8g}. "
            + ("No other entry is off." if count == 1 else f"In all, {count} entries are off.")
        )

    def _chosen(self, columns: Array) -> Array:
        most = min(MAX_VARIABLES, max(10, MAX_ENTRIES // max(len(self.value), 1)))
        if len(columns) <= most:
            return columns
        return np.sort(np.random.default_rng(0).choice(columns, most, replace=False))

    def _measure(self, steps: Array, columns: Array, claimed: Array) -> tuple[Array, Array]:
        """The slopes, and by how much a correct derivative may differ from them."""
        central = self._sweep(2, steps, columns)
        slopes = central.slopes
        truncation = np.abs(self._sweep(2, 3 * steps, columns).slopes - slopes)
        terms = np.abs(self.region.x[columns]) @ np.nan_to_num(np.abs(slopes))
        rounding = self.precision * np.maximum(np.abs(self.value), terms) * central.gain[:, None]
        # A slope near zero is itself only as exact as x is, times the curvature.
        bend = np.abs(self._sweep(1, steps, columns).slopes - slopes)
        at_kink = np.abs(claimed - slopes) <= (1 + AGREEMENT) * bend
        at_kink &= bend > 0.1 * np.abs(slopes)  # either one-sided slope is right there
        doubt = SAFETY * (truncation + rounding) + AGREEMENT * (np.abs(slopes) + bend)
        return slopes, np.where(at_kink, np.inf, doubt)

    def _sweep(self, order: int, steps: Array, columns: Array) -> Sweep:
        sweep = Sweep(self.sample, self.value, self.region, Steps(steps, order, columns))
        sweep.run()
        return sweep


def _columns(matrix: Any, columns: Array) -> Array:
    if not isinstance(matrix, LinearOperator):
        return dense((matrix.tocsc() if sparse.issparse(matrix) else matrix)[:, columns])
    variables = np.arange(matrix.shape[1])
    return np.array([matrix @ (variables == j).astype(float) for j in columns]).T
