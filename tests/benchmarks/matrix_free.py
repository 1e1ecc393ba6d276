"""How the time and the memory of a matrix-free solve grow with the pixels.

python -m tests.benchmarks.matrix_free [--pixels N ...]

The problem is inpainting by isotropic total variation: 40 % of the pixels are seen, with noise. The
differences come as a `LinearOperator`, and `tol` is 1e-4. Times are in CPU seconds. Memory is the
peak of what the solve allocates, in a second run. The exit status is 0 if all are solved, and ten
times the pixels cost at most 20 times the time and 12 times the memory.
"""

import argparse
import sys
import tracemalloc
from itertools import pairwise
from time import process_time

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from ippg import minimize_ip
from ippg.prox import Composed, GroupL2

TIME, MEMORY = 2.0, 1.2  # per pixel, from one size to the next


def slopes(side):
    """Forward differences down and across a square picture, and 0 at its far sides."""

    def forward(x):
        picture, found = x.reshape(side, side), np.zeros((2, side, side))
        found[0, :-1], found[1, :, :-1] = np.diff(picture, axis=0), np.diff(picture, axis=1)
        return found.ravel()

    def backward(y):
        down, across = y.reshape(2, side, side)
        total = np.diff(down[:-1], axis=0, prepend=0, append=0)
        return -(total + np.diff(across[:, :-1], axis=1, prepend=0, append=0)).ravel()

    return LinearOperator((2 * side**2, side**2), forward, backward, dtype=float)


def inpainting(pixels):
    rng, side = np.random.default_rng(0), round(pixels**0.5)
    i, j = np.indices((side, side)) / side
    discs = rng.uniform(0.2, 0.8, (5, 3))
    picture = sum(0.4 * (np.hypot(i - a, j - b) < radius / 3) for a, b, radius in discs).ravel()
    noisy, seen = picture + 0.05 * rng.normal(size=side**2), rng.random(side**2) < 0.4

    def fun(x):
        misfit = seen * (x - noisy)
        return misfit @ misfit / 2, misfit

    pairs = np.arange(2 * side**2).reshape(2, -1).T
    return {
        "fun": fun,
        "jac": True,
        "x0": np.zeros(side**2),
        "prox": Composed(GroupL2(pairs, 0.03), slopes(side)),
        "bounds": Bounds(0, np.inf),
        "tol": 1e-4,
    }


def measure(pixels):
    """Print one size's line. Return whether it is solved, and its time and memory per pixel."""
    keywords, start = inpainting(pixels), process_time()
    result = minimize_ip(**keywords)
    seconds = process_time() - start
    tracemalloc.start()
    minimize_ip(**keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    outcome = "solved" if result.success else "FAILED"
    print(f"{result.x.size:9}  {outcome}{seconds:9.2f}{peak / 2**20:9.1f}", flush=True)
    return result.success, seconds / result.x.size, peak / result.x.size


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pixels", type=int, nargs="+", default=[10_000, 100_000])
    print("   pixels          seconds      MiB")
    runs = [measure(pixels) for pixels in parser.parse_args(argv).pixels]
    in_proportion = all(b[1] <= TIME * a[1] and b[2] <= MEMORY * a[2] for a, b in pairwise(runs))
    return int(not (in_proportion and all(solved for solved, _, _ in runs)))


if __name__ == "__main__":
    sys.exit(main())
