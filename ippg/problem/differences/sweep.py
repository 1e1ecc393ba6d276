"""One pass of real differences over the variables, at one point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ippg.arrays import Array, Matrix, length_of
from ippg.problem.differences.colouring import Colouring
from ippg.problem.differences.region import Region
from ippg.problem.differences.stencil import Stencil, Steps, Weights, weigh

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
    gain: Array  # these two as in `Weights`
    lag: Array

    def __init__(self, sample: Sampler, value: Array, region: Region, steps: Steps) -> None:
        self.sample, self.value, self.region, self.steps = sample, value, region, steps
        self.order, self.columns = steps.order, steps.columns
        self.samples: Samples = []
        #: Tilted probes, restated as if they had been along the axes.
        self.tilted_samples: Samples = []

    def run(self) -> None:
        count, steps = len(self.columns), self.steps.lengths
        possible = count and length_of(self.value) < np.inf
        if possible and self._all_at_once():
            if length_of(self.slopes.ravel()) < np.inf:
                return
            self.pending = np.logical_not(np.isfinite(self.slopes).all(axis=1))
            self.gain, self.lag = self.gain.copy(), self.lag.copy()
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

    def _all_at_once(self) -> bool:
        """The usual case, without the bookkeeping that would cost more than a cheap function."""
        region, order, columns, n = self.region, self.order, self.columns, len(self.region.x)
        stencil = self._stencil() if len(columns) == n and n * n <= BATCH_ENTRIES else None
        if stencil is None:
            return False
        if region.verify is not None:
            moved = columns if order == 1 else np.concatenate((columns, columns))
            if np.count_nonzero(region.verify(stencil.probes, moved)) < moved.size:
                return False
        values = self.sample(stencil.probes).reshape(order, n, -1)
        self.samples = [(columns, stencil.targets[k], values[k]) for k in range(order)]
        self.slopes = stencil.weights.slopes(values - self.value)
        _, self.gain, self.lag = stencil.weights
        return True

    def _stencil(self) -> Stencil | None:
        region, steps, lengths = self.region, self.steps, self.steps.lengths
        fits = lengths <= (region.up if self.order == 1 else np.minimum(region.up, region.down))
        if np.count_nonzero(fits) == fits.size:
            steps.unhindered = steps.unhindered or self._moved_by(
                STENCILS[self.order][:1].T * lengths
            )
            return steps.unhindered
        if self.order == 1 and np.count_nonzero(fits | (lengths <= region.down)) == fits.size:
            return self._moved_by(np.where(fits, lengths, -lengths)[None])
        return None

    def _moved_by(self, offsets: Array) -> Stencil:
        region = self.region
        return Stencil(region.x, np.minimum(np.maximum(region.x + offsets, region.lb), region.ub))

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
        if base_values is not None:
            restated = zip(region.x[columns] + offsets, self.value + rises, strict=True)
            self.tilted_samples += [(columns, *pair) for pair in restated]
        slopes = self._weigh(which, offsets).slopes(rises)
        self.slopes[which] = slopes
        self.pending[which] = ~np.isfinite(slopes).all(axis=1)

    def _targets(self, origins: Array, offsets: Array, columns: Array) -> tuple[Array, Array]:
        """Where the variables land, and the offsets that rounding really gave them."""
        region = self.region
        targets = np.minimum(np.maximum(origins + offsets, region.lb[columns]), region.ub[columns])
        return targets, targets - origins

    def _weigh(self, which: Array, offsets: Array) -> Weights:
        weights = weigh(offsets)
        _, self.gain[which], self.lag[which] = weights
        return weights


class ColouredSweep(Sweep):
    """Moves all variables of one colour at once. `slopes` follows the pattern's entries."""

    def __init__(
        self, sample: Sampler, value: Array, region: Region, steps: Steps, colouring: Colouring
    ) -> None:
        super().__init__(sample, value, region, steps)
        self.colouring = colouring

    def matrix(self) -> Matrix:
        """The derivative, with all n columns."""
        return self.colouring.matrix(self.slopes)

    def _blank(self) -> Array:
        slopes = np.zeros(self.colouring.pattern.nnz)
        slopes[self.colouring.entries(self.columns)[0]] = np.nan
        return slopes

    def _all_at_once(self) -> bool:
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
        slopes = (self._weigh(which, offsets).of_rises[:, owners] * rises).sum(axis=0)
        self.slopes[entries] = slopes
        self.pending[which] = False
        self.pending[which[owners[~np.isfinite(slopes)]]] = True
