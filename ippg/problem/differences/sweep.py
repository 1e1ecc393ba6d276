"""One pass of real differences over the variables, at one point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.problem.differences.colouring import Colouring
from ippg.problem.differences.region import Region

#: The values (k, m) of a function at probes (k, n).
Sampler = Callable[[Array], Array]
#: Probes along axes, in batches of (variables, where each was moved to, the function's values).
Samples = list[tuple[Array, Array, Array]]

#: By order of accuracy: the multiples of a step at which to probe, best choice first.
STENCILS = {
    1: np.array([[1.0], [-1.0]]),
    2: np.array([[1.0, -1.0], [1.0, 2.0], [-1.0, -2.0]]),
}
#: Shorter steps lose digits, so each of these is tried only after all else has failed.
SHRINKS = (1.0, 1e-1, 1e-2, 1e-4, 1e-6)
#: A tilt of more steps than this marks a sharp corner, where shorter steps are more accurate.
LONG_TILT = 10.0
#: Probes are built this many numbers at a time.
BATCH_ENTRIES = 2**21


class Sweep:
    """Fills `slopes` with a row for each of `columns`: NaN where no probe was possible."""

    slopes: Array
    pending: Array
    #: The rounding error of a slope, per unit of rounding error in the function.
    gain: Array
    #: How far from x a forward slope is exact, roughly.
    lag: Array

    def __init__(
        self, sample: Sampler, value: Array, region: Region, order: int, columns: Array
    ) -> None:
        self.sample, self.value, self.region, self.order = sample, value, region, order
        self.columns = columns
        self.samples: Samples = []

    def run(self, steps: Array) -> None:
        count, finite = len(self.columns), np.isfinite(self.value)
        possible = count and np.count_nonzero(finite) == finite.size
        if possible and self._all_forward(steps):
            finite = np.isfinite(self.slopes)
            if np.count_nonzero(finite) == finite.size:
                return
            self.pending = np.logical_not(finite.all(axis=1))
        else:
            self.pending, self.slopes = np.ones(count, dtype=bool), self._blank()
            self.gain, self.lag = np.zeros((2, count))
        for shrink in SHRINKS if possible else ():
            if self._along_axes(shrink * steps) or self._tilted(shrink * steps):
                return

    def matrix(self) -> Matrix:
        """The derivative, with a column for each of `columns`."""
        return self.slopes.T

    def _blank(self) -> Array:
        return np.full((len(self.columns), len(self.value)), np.nan)

    def _all_forward(self, steps: Array) -> bool:
        """The usual case, without the bookkeeping that would cost more than a cheap function."""
        region, n = self.region, len(steps)
        if self.order > 1 or len(self.columns) < n or n * n > BATCH_ENTRIES:
            return False
        rising = steps <= region.up
        if np.count_nonzero(rising) == n:
            targets = np.minimum(region.x + steps, region.ub)
        elif np.count_nonzero(rising | (steps <= region.down)) == n:
            targets = region.x + np.where(rising, steps, -steps)
            targets = np.minimum(np.maximum(targets, region.lb), region.ub)
        else:
            return False
        probes = np.empty((n, n))
        probes[:] = region.x
        probes.ravel()[:: n + 1] = targets
        if region.verify is not None and np.count_nonzero(region.verify(probes, self.columns)) < n:
            return False
        values = self.sample(probes)
        self.samples.append((self.columns, targets, values))
        offsets = targets - region.x
        lengths = np.abs(offsets)
        self.slopes = ((values - self.value).T / offsets).T
        self.gain, self.lag = 1.0 / lengths, 0.5 * lengths
        return True

    def _along_axes(self, all_steps: Array) -> bool:
        """Try each variable's stencils that fit, in turn. True if no variable is left."""
        region, columns, stencils = self.region, self.columns, STENCILS[self.order]
        steps = all_steps[columns]
        ends = stencils[:, :, None] * steps
        untried = ((ends <= region.up[columns]) & (-ends <= region.down[columns])).all(axis=1)
        while (which := (self.pending & untried.any(axis=0)).nonzero()[0]).size:
            choice = untried.argmax(axis=0)[which]
            self._probe(which, stencils[choice].T * steps[which])
            if not self.pending.any():
                return True
            untried[choice, which] = False
        return False

    def _tilted(self, steps: Array) -> bool:
        """Probe along (axis + inward), and subtract the slope along the inward direction."""
        region, order = self.region, self.order
        centre = region.centre(order * steps)
        if centre is None:
            return False
        length = np.abs((centre - region.x)[steps > 0] / steps[steps > 0]).max() / order
        if length > LONG_TILT:
            steps = steps * np.sqrt(LONG_TILT / length)
            if (centre := region.centre(order * steps)) is None:
                return False
        # A displacement that x can take exactly keeps the bases evenly spaced.
        inward = (region.x + (centre - region.x) / order) - region.x
        multiples = np.arange(1.0, order + 1)[:, None]
        bases = np.clip(region.x + multiples * inward, region.lb, region.ub)
        if region.verify is not None and not region.verify(bases, None).all():
            return False
        values = self.sample(bases)
        if not np.isfinite(values).all():
            return False
        for sign in (1.0, -1.0):
            ends = bases[-1] + sign * order * steps
            fits = ((region.lb <= ends) & (ends <= region.ub))[self.columns]
            which = (self.pending & fits).nonzero()[0]
            if which.size:
                own = steps[self.columns[which]]
                self._probe(which, sign * multiples * own, bases, values)
                self.lag[which] += length * own
        return not self.pending.any()

    def _probe(
        self, which: Array, offsets: Array, bases: Array | None = None, values: Array | None = None
    ) -> None:
        """Move each variable by its offsets (one row per probe), from x or from the bases."""
        size = max(16, BATCH_ENTRIES // max(len(self.region.x), len(self.value)))
        for first in range(0, len(which), size):
            part = slice(first, first + size)
            self._probe_batch(which[part], offsets[:, part], bases, values)

    def _probe_batch(
        self, which: Array, offsets: Array, bases: Array | None, base_values: Array | None
    ) -> None:
        region, columns = self.region, self.columns[which]
        origins = region.x[None] if bases is None else bases
        targets, offsets = self._targets(origins[:, columns], offsets, columns)
        order, n = self.order, len(region.x)
        probes = np.empty((order, len(which), n))
        probes[:] = origins[:, None]
        probes[:, np.arange(len(which)), columns] = targets
        if region.verify is not None:
            moved = np.concatenate([columns] * order) if bases is None else None
            inside = region.verify(probes.reshape(-1, n), moved).reshape(order, -1).all(axis=0)
            if not inside.all():
                which, columns = which[inside], columns[inside]
                probes, targets, offsets = probes[:, inside], targets[:, inside], offsets[:, inside]
                if not which.size:
                    return
        values = self.sample(probes.reshape(-1, n)).reshape(order, len(which), -1)
        if base_values is None:
            self.samples += [(columns, *pair) for pair in zip(targets, values, strict=True)]
        rises = values - (self.value if base_values is None else base_values[:, None])
        weights = self._weigh(which, offsets)
        slopes = (weights[:, :, None] * rises).sum(axis=0)
        self.slopes[which] = slopes
        self.pending[which] = ~np.isfinite(slopes).all(axis=1)

    def _targets(self, origins: Array, offsets: Array, columns: Array) -> tuple[Array, Array]:
        """Where the variables land, and the offsets that rounding really gave them."""
        region = self.region
        targets = np.minimum(np.maximum(origins + offsets, region.lb[columns]), region.ub[columns])
        return targets, targets - origins

    def _weigh(self, which: Array, offsets: Array) -> Array:
        """The weights that turn rises into slopes; notes what errors come with them."""
        if self.order == 1:
            lengths = np.abs(offsets[0])
            self.gain[which], self.lag[which] = 1 / lengths, lengths / 2
            return 1 / offsets
        a, b = offsets
        weights = np.array([b / a, -a / b]) / (b - a)  # of the parabola through 0, a and b
        self.gain[which] = (np.abs(weights).sum(axis=0) + np.abs(weights.sum(axis=0))) / 2
        return weights


class ColouredSweep(Sweep):
    """Moves all variables of one colour at once. `slopes` follows the pattern's entries."""

    def __init__(
        self,
        sample: Sampler,
        value: Array,
        region: Region,
        order: int,
        columns: Array,
        colouring: Colouring,
    ) -> None:
        self.colouring = colouring
        super().__init__(sample, value, region, order, columns)

    def matrix(self) -> Matrix:
        """The derivative, with all n columns."""
        return self.colouring.matrix(self.slopes)

    def _blank(self) -> Array:
        slopes = np.zeros(self.colouring.pattern.nnz)
        slopes[self.colouring.entries(self.columns)[0]] = np.nan
        return slopes

    def _all_forward(self, steps: Array) -> bool:
        return False

    def _probe(
        self, which: Array, offsets: Array, bases: Array | None = None, values: Array | None = None
    ) -> None:
        _, groups = np.unique(self.colouring.colours[self.columns[which]], return_inverse=True)
        size = max(1, BATCH_ENTRIES // max(len(self.region.x), len(self.value)))
        for first in range(0, groups.max() + 1, size):
            part = (first <= groups) & (groups < first + size)
            self._probe_groups(which[part], offsets[:, part], groups[part] - first)

    def _probe_groups(self, which: Array, offsets: Array, groups: Array) -> None:
        x, columns = self.region.x, self.columns[which]
        targets, offsets = self._targets(x[columns], offsets, columns)
        probes = np.tile(x, (self.order, groups.max() + 1, 1))
        probes[:, groups, columns] = targets
        values = self.sample(probes.reshape(-1, len(x))).reshape(self.order, -1, len(self.value))
        entries, owners = self.colouring.entries(columns)
        rows = self.colouring.pattern.indices[entries]
        rises = values[:, groups[owners], rows] - self.value[rows]
        slopes = (self._weigh(which, offsets)[:, owners] * rises).sum(axis=0)
        self.slopes[entries] = slopes
        self.pending[which] = False
        self.pending[which[owners[~np.isfinite(slopes)]]] = True
