"""Keep probes of `fun` and its gradient where the strict constraints hold."""

from __future__ import annotations

from functools import partial

import numpy as np

from ippg.arrays import Array
from ippg.problem.constraints import Bundle, ConstraintFunction, Linearization
from ippg.problem.differences.region import Interior, Region
from ippg.problem.differences.sweep import Samples


class Guard:
    """Serves one choice of strict constraints, which seldom changes during a solve."""

    def __init__(self, rows: ConstraintFunction, strict: Array) -> None:
        self.strict = strict.tobytes()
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
