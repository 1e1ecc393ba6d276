"""Keep probes of `fun` and its gradient where the strict constraints hold."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ippg.arrays import EPS, Array, any_of
from ippg.problem.constraints import Bundle, ConstraintFunction, Linearization
from ippg.problem.differences.region import Interior, Region
from ippg.problem.differences.sweep import Samples


class Guard:
    """Serves one choice of strict constraints, which seldom changes during a solve."""

    def __init__(self, rows: ConstraintFunction, strict: Array) -> None:
        self.strict, self._rows = strict.tobytes(), rows
        lower, upper = strict & (rows.lb > -np.inf), strict & (rows.ub < np.inf)
        self._floor = np.where(lower, np.nextafter(rows.lb, np.inf), -np.inf)
        self._ceiling = np.where(upper, np.nextafter(rows.ub, -np.inf), np.inf)
        self._free = ~(lower | upper)
        self._idle = bool(self._free.all())
        self._curved = [bundle for bundle in rows.bundles if not self._free[bundle.rows].all()]

    def region(self, box: Region, c: Array, linearization: Linearization) -> Region:
        """The part of the box where the strict constraints hold, strictly if they do so at x."""
        if self._idle:
            return box
        floor, ceiling = np.fmin(self._floor, c), np.fmax(self._ceiling, c)
        verify = partial(self._verify, linearization, floor, ceiling) if self._curved else None
        return Interior(box, c, linearization.jacobian, floor, ceiling, verify)

    def only_inside(
        self, visit: Callable[[Array], None], bundle: Bundle, x: Array, c: Array
    ) -> Callable[[Array, Array], None]:
        """A companion for the only bundle, which visits the probes near x that are inside."""
        if self._idle:
            return lambda probe, values: visit(probe)
        floor, ceiling = np.fmin(self._floor, c), np.fmax(self._ceiling, c)
        least, most, size = floor[bundle.rows], ceiling[bundle.rows], bundle.rows.size
        rows, matrix = self._rows.linear_rows, self._rows.matrix
        is_walled = any_of(~self._free[rows])
        # Summed in another order, a row could come out this much nearer to its limit.
        rounding = abs(matrix).dot(4 * EPS * np.abs(x)) if is_walled else 0.0
        floor, ceiling = floor[rows] + rounding, ceiling[rows] - rounding

        def companion(probe: Array, values: Array) -> None:
            if np.count_nonzero((least <= values) & (values <= most)) < size:
                return
            if (
                not is_walled
                or ((floor <= (linear := matrix.dot(probe))) & (linear <= ceiling)).all()
            ):
                visit(probe)

        return companion

    def _verify(
        self,
        linearization: Linearization,
        floor: Array,
        ceiling: Array,
        probes: Array,
        moved: Array | None,
    ) -> Array:
        inside = np.ones(len(probes), dtype=bool)
        for bundle in self._curved:
            derivative = linearization.derivatives.get(bundle)
            if derivative is None or moved is None:
                values = bundle.sample(probes)
            else:
                values = _reusing(derivative.samples, bundle, probes, moved)
            rows = bundle.rows
            within = (floor[rows] <= values) & (values <= ceiling[rows])  # NaN fails
            inside &= (within | self._free[rows]).all(axis=1)
        return inside


def _reusing(samples: Samples, bundle: Bundle, probes: Array, moved: Array) -> Array:
    """The rows at probes along axes, evaluated only where the Jacobian's probes went elsewhere."""
    targets = probes[np.arange(len(probes)), moved]
    values = np.empty((len(probes), len(bundle.rows)))
    unknown = np.ones(len(probes), dtype=bool)
    for columns, sampled, found in samples:
        if sampled.tobytes() == targets.tobytes() and columns.tobytes() == moved.tobytes():
            return found
        place = np.minimum(columns.searchsorted(moved), len(columns) - 1)
        same = (columns[place] == moved) & (sampled[place] == targets)
        values[same], unknown[same] = found[place[same]], False
    if np.count_nonzero(unknown):
        values[unknown] = bundle.sample(probes[unknown])
    return values
