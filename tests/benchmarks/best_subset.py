"""Best-subset regression by `Cardinality`, beside forward selection with swaps.

python -m tests.benchmarks.best_subset [NAME ...] [--draws N] [--columns N]

ippg sees only `fun` and `jac`. The two references know that the problem is least squares, and each
prices all columns at once. "QR" projects the columns off the support afresh, for each addition and
for each place that it tries to swap. "Gram" keeps the columns of the Gram matrix that it has
needed, and prices all swaps from them, so a new variable costs it half a gradient.

The exit status is 0 if, on nine draws in ten of each design, ippg's sum of squares is at most 1 %
above the lower of theirs. Times are in CPU seconds.
"""

import argparse
import sys
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ippg import minimize_ip
from ippg.prox import Cardinality

GAP, SHARE = 0.01, 0.9


class Design(NamedTuple):
    samples: int
    correlation: float  # of neighbouring columns
    true: int  # the nonzero coefficients behind the data
    k: int
    signal_to_noise: float
    decades: float = 0.0  # the spread of the columns' units


DESIGNS = {
    "correlated": Design(500, 0.9, 20, 20, 10.0),
    "few_samples": Design(200, 0.7, 10, 10, 5.0),
    "many_samples": Design(2000, 0.95, 30, 30, 10.0),
    "noisy": Design(300, 0.8, 10, 20, 2.0),
    "raw_units": Design(500, 0.9, 20, 20, 10.0, 4.0),
}


def draw(design, columns, seed):
    rng, rho = np.random.default_rng(seed), design.correlation
    a = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(design.samples, columns + 100)))
    a = np.ascontiguousarray(a[:, 100:])
    signal = a[:, rng.choice(columns, design.true, replace=False)] @ rng.normal(size=design.true)
    noise = signal.std() / design.signal_to_noise**0.5 * rng.normal(size=design.samples)
    return a * 10 ** (design.decades * rng.uniform(-0.5, 0.5, columns)), signal + noise


def by_qr(a, b, k):
    squares = np.einsum("ij,ij->j", a, a)

    def best_addition(support):
        basis = np.linalg.qr(a[:, support])[0]
        residual, spanned = b - basis @ (b @ basis), basis.T @ a
        own = squares - np.einsum("ij,ij->j", spanned, spanned)
        own[support] = np.inf
        gains = (residual @ a) ** 2 / own
        return gains.argmax(), residual @ residual - gains.max()

    support, place, unchanged = [], 0, 0
    for _ in range(k):
        entering, least = best_addition(support)
        support.append(entering)
    while unchanged < k:
        entering, value = best_addition(support[:place] + support[place + 1 :])
        if value < least - 1e-10 * (b @ b):
            support[place], least, unchanged = entering, value, 0
        place, unchanged = (place + 1) % k, unchanged + 1
    return np.bincount(support, np.linalg.lstsq(a[:, support], b, rcond=None)[0], len(squares))


def by_gram(a, b, k):
    squares, products = np.einsum("ij,ij->j", a, a), b @ a
    support, gram = [], {}
    while True:
        rows = np.array([gram[j] for j in support]).reshape(len(support), len(squares))
        inverse = np.linalg.inv(rows[:, support])
        response, x = inverse @ rows, inverse @ products[support]
        slopes = products - x @ rows
        own = squares - np.einsum("ij,ij->j", rows, response)
        own[support] = np.inf
        if len(support) < k:
            entering = np.argmax(slopes**2 / own)
        else:
            force = response / inverse.diagonal()[:, None]
            gains = (slopes + force * x[:, None]) ** 2 / (own + force * response)
            gains -= (x**2 / inverse.diagonal())[:, None]
            leaving, entering = np.unravel_index(gains.argmax(), gains.shape)
            if not gains[leaving, entering] > 1e-10 * (b @ b):
                return np.bincount(support, x, len(squares))
            del support[leaving]
        if entering not in gram:
            gram[entering] = a[:, entering] @ a
        support.append(entering)


def solve_ippg(a, b, k):
    def fun(x):
        residual = a @ x - b
        return residual @ residual / 2

    return minimize_ip(fun, np.zeros(a.shape[1]), Cardinality(k), jac=lambda x: (a @ x - b) @ a)


def timed(function, *arguments):
    start = process_time()
    return function(*arguments), process_time() - start


def compare(name, draws, columns):
    """Print one design's line, and return whether enough draws are good."""
    design, gaps, gradients, seconds = DESIGNS[name], [], [], np.zeros(3)
    for seed in range(draws):
        a, b = draw(design, columns, seed)
        runs = [timed(solver, a, b, design.k) for solver in (solve_ippg, by_qr, by_gram)]
        (result, *references), times = zip(*runs, strict=True)
        ours, *theirs = (np.sum((a @ x - b) ** 2) for x in (result.x, *references))
        valid = result.success and np.count_nonzero(result.x) <= design.k
        gaps.append(ours / min(theirs) - 1 if valid else np.inf)
        gradients.append(result.njev)
        seconds += times
    good = np.count_nonzero(np.array(gaps) <= GAP)
    ratios = seconds[0] / np.maximum(seconds[1:], 1e-9)
    print(
        f"{name:13}{good:4} of {draws:<3}{max(gaps):8.1%}{min(gaps):8.1%}"
        f"{np.median(gradients):11.0f}{seconds[0] / draws:9.3f}{ratios[0]:9.1f}{ratios[1]:11.1f}",
        flush=True,
    )
    return good >= SHARE * draws


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(DESIGNS))
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--columns", type=int, default=2000)
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(DESIGNS):
        parser.error(f"unknown designs: {' '.join(sorted(unknown))}")
    print("design        within 1 %   worst    best  gradients  seconds  over QR  over Gram")
    met = [compare(name, args.draws, args.columns) for name in args.names or DESIGNS]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
