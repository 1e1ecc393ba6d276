"""Ten times the rows of a tall fit, or the pixels of a matrix-free one: the time and the memory.

python -m tests.benchmarks.term_growth [--rows N] [--pixels N] [NAME ...]

The memory is what stating g and solving add to the peak of a fresh process. The exit status is 0 if
every solve succeeds, and the larger takes at most 12 times the memory and 20 times the time.
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from ippg import minimize_ip, prox
from tests.benchmarks.isolation import isolated, peak_mebibytes

MOST_MEMORY, MOST_TIME = 12, 20
COLUMNS = 30


class Run(NamedTuple):
    success: bool
    objective: float
    steps: int
    seconds: float
    mebibytes: float


def tall_fit(rows, rng, loss):
    """It returns a function, so that the data are off the clock and g is on it."""
    a = rng.normal(size=(rows, COLUMNS))
    b = a[:, :5] @ rng.normal(size=5) + rng.standard_t(3, rows)
    return lambda: minimize_ip(None, np.zeros(COLUMNS), prox.L1(0.01) + loss(a, b) / rows)


def quantile(rows, rng):
    return tall_fit(rows, rng, lambda a, b: prox.Composed(prox.Quantile(0.8), a, -b))


def hinge(rows, rng):
    return tall_fit(rows, rng, lambda a, b: prox.Composed(prox.Hinge(), np.sign(b)[:, None] * a))


def deblurring(pixels, rng):
    shape = (side := round(pixels**0.5), side)
    i, j = np.indices(shape) / side
    clean = 0.5 * ((i - 0.4) ** 2 + (j - 0.4) ** 2 < 0.06) + 0.4 * ((i > 0.5) & (j > 0.45))

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(shape), 1.0, mode="wrap").ravel()

    def slopes(x):
        image = x.reshape(shape)
        return np.stack([np.roll(image, -1, axis) - image for axis in (0, 1)], axis=-1).ravel()

    def slopes_transposed(z):
        pairs = z.reshape(*shape, 2)
        return sum(np.roll(pairs[..., axis], 1, axis) - pairs[..., axis] for axis in (0, 1)).ravel()

    def misfit(x):
        residual = blur(x) - data
        return residual @ residual / 2, blur(residual)

    def solve():
        differences = LinearOperator((2 * n, n), slopes, slopes_transposed, dtype=float)
        g = prox.Composed(prox.Rows(prox.L2Norm(0.02), (n, 2)), differences)
        return minimize_ip(misfit, np.zeros(n), g, jac=True, bounds=Bounds(0, 1), tol=1e-4)

    data = blur(clean) + 0.05 * rng.normal(size=(n := side**2))
    return solve


CASES = {case.__name__: case for case in (quantile, hinge, deblurring)}


def measure(name, size):
    solve = CASES[name](size, np.random.default_rng(0))
    before, start = peak_mebibytes(), time.process_time()
    res = solve()
    seconds = time.process_time() - start
    return Run(res.success, res.fun, res.nit, seconds, max(peak_mebibytes() - before, 1.0))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--rows", type=int, default=200_000, help="of the larger tall fit")
    parser.add_argument("--pixels", type=int, default=250_000, help="of the larger picture")
    args = parser.parse_args(argv)
    failed = False
    for name in args.names or CASES:
        size, runs = args.pixels if name == "deblurring" else args.rows, []
        for share in (size // 10, size):
            runs.append(run := isolated(measure, name, share))
            print(
                f"{name:11}{share:9,}  {'solved' if run.success else 'FAILED'}"
                f"  objective {run.objective:<14.9g}{run.steps:5} steps"
                f"{run.seconds:8.2f} s{run.mebibytes:6.0f} MiB",
                flush=True,
            )
        small, large = runs
        seconds, memory = large.seconds / small.seconds, large.mebibytes / small.mebibytes
        print(f"{name}: ten times the size takes {seconds:.1f}x the time, {memory:.1f}x the memory")
        failed |= not (small.success and large.success)
        failed |= seconds > MOST_TIME or memory > MOST_MEMORY
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
