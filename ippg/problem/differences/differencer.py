"""The derivative of one function by differences, from one point to the next."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ippg.arrays import EPS, Array, Matrix, length_of
from ippg.problem.differences.colouring import Colouring
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import CENTRAL, COMPLEX, FORWARD, Rule
from ippg.problem.differences.stencil import Steps
from ippg.problem.differences.sweep import BATCH_ENTRIES, ColouredSweep, Sampler, Samples, Sweep

SINGLE = float(np.finfo(np.float32).eps)
#: A complex step subtracts nothing, so it can be too short to leave any truncation error.
COMPLEX_STEP = 1e-20


@dataclass
class Derivative:
    matrix: Matrix  # (m, n), with zeros for fixed variables
    #: Per variable: the rounding error of an entry, per unit of the function's magnitude.
    noise: Array | None = None
    #: Per variable: how far from x a forward difference is exact, roughly.
    truncation: Array | None = None
    samples: Samples = field(default_factory=list)
    tilted_samples: Samples = field(default_factory=list)

    def second_differences(self, x: Array, value: Array, weights: Array) -> Array:
        """Those of weights @ function along each axis, where central differences sampled it."""
        curvature = np.zeros(x.size)
        if self.truncation is not None:
            return curvature
        samples = self.samples + self.tilted_samples
        pairs = zip(samples[::2], samples[1::2], strict=True)
        for (columns, one, first), (_, other, second) in pairs:
            a, b = one - x[columns], other - x[columns]
            slopes = (first - value).dot(weights) / a, (second - value).dot(weights) / b
            curvature[columns] = 2 * (slopes[0] - slopes[1]) / (a - b)
        return curvature


class Differencer:
    #: Steps for central differences that were fitted to the function. A user's own steps win.
    fitted: Array | None = None

    def __init__(
        self, sample: Sampler, rule: Rule, precision: float, colouring: Colouring | None = None
    ) -> None:
        self.sample, self.rule, self.colouring = sample, rule, colouring
        self.scheme, self.precision = rule.scheme, precision
        self._precision_checked = precision > EPS
        self._precision_is_guessed = False

    def sharpen(self) -> bool:
        if self.scheme != FORWARD:
            return False
        self.scheme = CENTRAL
        return True

    def steps_like(self, other: Differencer | None) -> bool:
        """Whether both probe the same points, wherever nothing is in the way."""
        if other is None or other.colouring is not None or other.fitted is not self.fitted:
            return False
        return (other.rule, other.scheme, other.precision) == (
            self.rule,
            self.scheme,
            self.precision,
        )

    def lengths(self, x: Array, typical_x: Array, scheme: str) -> Array:
        """The steps before bounds have their say."""
        if scheme == CENTRAL and self.fitted is not None and not self.rule.has_steps:
            return self.fitted
        return self.rule.steps(scheme, np.maximum(np.abs(x), typical_x), self.precision)

    def steps(self, region: Region, typical_x: Array, scheme: str) -> Array:
        """Steps that fit on one side wherever x is in its bounds; 0 for a fixed variable."""
        return _within(region, self.lengths(region.x, typical_x, scheme), scheme)

    def plain(self, value: Array, region: Region, lengths: Array) -> Array:
        """Forward differences with these steps alone, as a dense matrix."""
        lengths = _within(region, lengths, FORWARD)
        steps = Steps(lengths, 1, lengths.nonzero()[0])
        sweep = Sweep(self.sample, value, region, steps)
        sweep.run()
        return _spread(sweep.matrix(), steps.columns, lengths.size)

    def __call__(self, value: Array, region: Region, typical_x: Array) -> Derivative:
        """The derivative at `region.x`, where the function has `value`."""
        if self._precision_is_guessed and (value.astype(np.float32) != value).any():
            self.precision, self._precision_is_guessed = EPS, False
        if self.scheme != COMPLEX:
            derivative = self._real(value, region, typical_x, self.scheme)
            if self._precision_checked:
                return derivative
            return self._check_precision(derivative, value, region, typical_x)
        matrix = self._complex(len(value), region, typical_x)
        if abs(matrix).sum() != 0:
            return Derivative(matrix)
        # Either x is stationary, or the function dropped the imaginary part.
        return self._real(value, region, typical_x, CENTRAL)

    def _real(self, value: Array, region: Region, typical_x: Array, scheme: str) -> Derivative:
        is_plain = scheme == FORWARD and self.colouring is None and region.verify is None
        if is_plain and (plain := self._unhindered(value, region, typical_x)) is not None:
            return plain
        key = self.rule, scheme, self.precision, id(self.fitted)
        if (steps := region.steps.get(key)) is None:
            lengths, order = self.steps(region, typical_x, scheme), 1 if scheme == FORWARD else 2
            steps = region.steps[key] = Steps(lengths, order, lengths.nonzero()[0])
        sweep = self._swept(value, region, steps)
        if self.fitted is not None and scheme == CENTRAL and np.isnan(sweep.slopes).any():
            # Steps that were widened at an earlier point may not fit between the constraints here.
            usual = self.rule.steps(scheme, np.maximum(np.abs(region.x), typical_x), self.precision)
            if (usual < steps.lengths).any():
                steps = Steps(np.minimum(usual, steps.lengths), steps.order, steps.columns)
                sweep = self._swept(value, region, steps)
        columns, n, matrix = steps.columns, len(typical_x), sweep.matrix()
        return Derivative(
            matrix if self.colouring else _spread(matrix, columns, n),
            _spread(self.precision * sweep.gain, columns, n),
            _spread(sweep.lag, columns, n) if scheme == FORWARD else None,
            sweep.samples,
            sweep.tilted_samples,
        )

    def _unhindered(self, value: Array, region: Region, typical_x: Array) -> Derivative | None:
        """Forward differences where every variable has room, which is the usual case.

        A sweep would take the same steps, but its bookkeeping costs more than a cheap function.
        """
        x, n = region.x, typical_x.size
        if self.rule.has_steps or n * n > BATCH_ENTRIES:
            return None
        lengths = self.lengths(x, typical_x, FORWARD)
        if not length_of(value) < np.inf:
            return None
        if np.count_nonzero(rises := lengths + lengths <= region.up) < n:
            falls = (lengths > region.up) & (lengths + lengths <= region.down)
            if np.count_nonzero(rises | falls) < n:
                return None
            lengths = np.where(rises, lengths, -lengths)
        targets, probes = x + lengths, np.empty((n, n))
        probes[:] = x
        probes.ravel()[:: n + 1] = targets
        values, offsets = self.sample(probes), targets - x
        inverse = np.reciprocal(offsets)
        matrix = (values - value).T * inverse
        if not length_of(matrix.ravel("K")) < np.inf:
            return None
        samples = [(np.arange(n), targets, values)]
        return Derivative(matrix, self.precision * np.abs(inverse), 0.5 * np.abs(offsets), samples)

    def _swept(self, value: Array, region: Region, steps: Steps) -> Sweep:
        if self.colouring is None:
            sweep = Sweep(self.sample, value, region, steps)
        else:
            sweep = ColouredSweep(self.sample, value, region, steps, self.colouring)
        sweep.run()
        return sweep

    def _check_precision(
        self, derivative: Derivative, value: Array, region: Region, typical_x: Array
    ) -> Derivative:
        """Notice, once, a function that works in single precision but returns doubles.

        Steps made for doubles would see it as flat, and so every point as a solution.
        """
        self._precision_checked = True
        if not _all_single(derivative):
            return derivative
        self.precision = SINGLE
        coarse = self._real(value, region, typical_x, self.scheme)
        if _all_single(coarse) and coarse.matrix.any():
            self._precision_is_guessed = True
            return coarse
        self.precision = EPS
        return derivative

    def _complex(self, m: int, region: Region, typical_x: Array) -> Matrix:
        x, n, colouring = region.x, len(region.x), self.colouring
        steps = COMPLEX_STEP * np.maximum(np.abs(x), typical_x)
        columns = np.flatnonzero(region.lb < region.ub)
        colours = columns if colouring is None else colouring.colours[columns]
        _, groups = np.unique(colours, return_inverse=True)
        slopes = np.zeros((n, m) if colouring is None else colouring.pattern.nnz)
        size = max(1, BATCH_ENTRIES // max(n, m))
        for first in range(0, groups.max(initial=-1) + 1, size):
            part = (first <= groups) & (groups < first + size)
            moved, probe = columns[part], groups[part] - first
            probes = np.tile(x.astype(complex), (probe.max() + 1, 1))
            probes[probe, moved] += 1j * steps[moved]
            rises = self.sample(probes).imag
            if colouring is None:
                slopes[moved] = rises / steps[moved, None]
            else:
                entries, owners = colouring.entries(moved)
                rows = colouring.pattern.indices[entries]
                slopes[entries] = rises[probe[owners], rows] / steps[moved[owners]]
        return slopes.T if colouring is None else colouring.matrix(slopes)


def _within(region: Region, lengths: Array, scheme: str) -> Array:
    x = np.abs(region.x)
    lengths = np.minimum(lengths, (region.ub - region.lb) / (2.0 if scheme == FORWARD else 4.0))
    return lengths * (x + 0.5 * lengths != x)


def _spread(array: Array, columns: Array, n: int) -> Array:
    """Widen the last axis from `columns` to all n variables, with zeros."""
    if len(columns) == n:
        return array
    wide = np.zeros((*array.shape[:-1], n))
    wide[..., columns] = array
    return wide


def _all_single(derivative: Derivative) -> bool:
    samples = derivative.samples
    return bool(samples) and all((v.astype(np.float32) == v).all() for _, _, v in samples)
