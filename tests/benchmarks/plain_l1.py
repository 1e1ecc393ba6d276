"""Lasso and L1 logistic regression without constraints, beside scikit-learn and skglm.

python -m tests.benchmarks.plain_l1 [NAME ...]

The weight is a twentieth of the one that zeroes every coefficient. Each specialist runs at the
loosest tolerance at which its objective is as good as ippg's. Times are CPU times, the least of
several runs, so compilation is left out.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ippg import minimize_ip
from ippg.prox import L1
from tests.benchmarks.everyday import timed

DENSITY = 0.002
#: Objectives that agree to this share count as equally good.
ACCURACY = 1e-10


class Fit(NamedTuple):
    features: Any
    targets: np.ndarray
    logistic: bool
    loss: Callable  # the mean loss and its gradient
    weight: float

    def objective(self, x):
        return self.loss(x)[0] + self.weight * np.abs(x).sum()


def draw(logistic, rows, columns, density=None, seed=0):
    rng = np.random.default_rng(seed)
    if density is None:
        a = np.asfortranarray(rng.normal(size=(rows, columns)))
    else:
        count = int(density * rows * columns)
        places = rng.integers([[rows], [columns]], size=(2, count), dtype=np.int32)
        a = sparse.csc_matrix((rng.normal(size=count), tuple(places)), (rows, columns))
    signal = a @ (rng.normal(size=columns) * (rng.random(columns) < 0.02))
    y = signal + 0.3 * signal.std() * rng.normal(size=rows)
    y, transposed = np.sign(y) if logistic else y, a.T

    def squares(x):
        residual = a @ x - y
        return residual @ residual / (2 * rows), transposed @ (residual / rows)

    def log_loss(x):
        margin = y * (a @ x)
        return np.logaddexp(0, -margin).mean(), transposed @ (special.expit(-margin) * y / -rows)

    loss = log_loss if logistic else squares
    return Fit(a, y, logistic, loss, np.abs(loss(np.zeros(columns))[1]).max() / 20)


FITS = {
    "lasso-dense": partial(draw, False, 500, 2000),
    "lasso-sparse": partial(draw, False, 5000, 20_000, DENSITY),
    "logistic-dense": partial(draw, True, 500, 2000),
    "logistic-sparse": partial(draw, True, 5000, 20_000, DENSITY),
}


def scikit_learn(fit, tol):
    from sklearn.linear_model import Lasso, LogisticRegression

    common = {"fit_intercept": False, "tol": tol}
    if not fit.logistic:
        return Lasso(fit.weight, max_iter=10_000, **common)
    strength = 1 / (fit.weight * len(fit.targets))
    return LogisticRegression(l1_ratio=1, C=strength, solver="liblinear", random_state=0, **common)


def skglm(fit, tol):
    from skglm import Lasso, SparseLogisticRegression

    model = SparseLogisticRegression if fit.logistic else Lasso
    return model(fit.weight, fit_intercept=False, tol=tol)


def seconds_to_match(specialist, fit, target):
    """The time of the loosest run that reaches `target`, or else of the tightest."""
    for digits in range(3, 11):
        solve = partial(specialist(fit, 10.0**-digits).fit, fit.features, fit.targets)
        if fit.objective(solve().coef_.ravel()) <= target:
            break
    return timed(solve)[1]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(FITS))
    names = parser.parse_args(argv).names or list(FITS)
    warnings.simplefilter("ignore")
    ratios, failed = [], False
    print(f"{'':16} nonzero  calls  ms: ippg  in fun  sklearn   skglm")
    for name in names:
        fit = FITS[name]()
        x0 = np.zeros(fit.features.shape[1])
        ours, spent = timed(partial(minimize_ip, fit.loss, x0, L1(fit.weight), jac=True))
        in_fun = ours.nfev * timed(partial(fit.loss, ours.x))[1]
        target = ours.fun * (1 + ACCURACY)
        peers = [seconds_to_match(one, fit, target) for one in (scikit_learn, skglm)]
        ratios.append(spent / min(peers))
        failed |= not ours.success
        print(
            f"{name:16}{np.count_nonzero(ours.x):8}{ours.nfev:7}{1e3 * spent:10.1f}"
            f"{1e3 * in_fun:8.1f}{1e3 * peers[0]:9.1f}{1e3 * peers[1]:8.1f}",
            "" if ours.success else "FAILED",
            flush=True,
        )
    print(f"time {geometric_mean(ratios):.2f}x the faster specialist (worst {max(ratios):.1f}x)")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
