"""Keep probes of `fun` and its gradient where the kept rows hold."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.problem.differences.region import Interior, Region
from ippg.problem.rows import Bundle, Linearization, Rows


def guarded_region(
    box: Region, rows: Rows, c: Array, linearization: Linearization, kept: Array
) -> Region:
    """The part of the box where the kept rows hold, strictly if they do so at x."""
    if not kept.any():
        return box
    floor = np.where(
        kept & (rows.lb > -np.inf), np.minimum(np.nextafter(rows.lb, np.inf), c), -np.inf
    )
    ceiling = np.where(
        kept & (rows.ub < np.inf), np.maximum(np.nextafter(rows.ub, -np.inf), c), np.inf
    )
    limited = (floor > -np.inf) | (ceiling < np.inf)
    if not limited.any():
        return box
    curved = [bundle for bundle in rows.bundles if limited[bundle.rows].any()]
    verify = _Verifier(curved, linearization, floor, ceiling, limited) if curved else None
    return Interior(box, c, linearization.jacobian, floor, ceiling, verify)


class _Verifier:
    """Evaluates the nonlinear rows at probes, unless the Jacobian's differences already did."""

    def __init__(
        self,
        bundles: list[Bundle],
        linearization: Linearization,
        floor: Array,
        ceiling: Array,
        limited: Array,
    ) -> None:
        self.bundles, self.derivatives = bundles, linearization.derivatives
        self.floor, self.ceiling, self.limited = floor, ceiling, limited

    def __call__(self, probes: Array, moved: Array | None) -> Array:
        inside = np.ones(len(probes), dtype=bool)
        for bundle in self.bundles:
            unknown = inside.copy()
            if moved is not None and bundle in self.derivatives:
                targets = probes[np.arange(len(probes)), moved]
                for columns, sampled, values in self.derivatives[bundle].samples:
                    place = np.minimum(columns.searchsorted(moved), len(columns) - 1)
                    same = (columns[place] == moved) & (sampled[place] == targets)
                    inside[same] &= self._holds(bundle, values[place[same]])
                    unknown[same] = False
            if unknown.any():
                inside[unknown] = self._holds(bundle, bundle.sample(probes[unknown]))
        return inside

    def _holds(self, bundle: Bundle, values: Array) -> Array:
        rows = bundle.rows
        within = (self.floor[rows] <= values) & (values <= self.ceiling[rows])  # NaN fails
        return np.asarray((within | ~self.limited[rows]).all(axis=1))
