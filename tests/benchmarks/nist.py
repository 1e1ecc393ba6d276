"""NIST's 27 certified nonlinear regressions, by their residuals: ippg beside `least_squares`.

    python -m tests.benchmarks.nist FOLDER [NAME ...] [--verbose]

FOLDER holds the files of the Statistical Reference Datasets for nonlinear regression, such as
Misra1a.dat, which NIST publishes.

The call is `minimize_ip(None, start, Composed(SumSquares(), residual, jac=...))`. Each regression
runs from both starts, with and without its Jacobian. A run is right if it reports success and every
parameter has 4 certified digits, up to the model's own symmetries. A success elsewhere is false if
a short polish gains 1e-6 of the sum of squares, or if the model has lost a parameter there.

The exit status is 0 if ippg is right in 96 % of the runs and has no false success, its standard
errors are within 1 % wherever it is right, and, where "trf" is right too, it needs at most 1.5
times the calls and no more time, in the geometric mean.
"""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from statistics import geometric_mean
from time import process_time

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy.optimize import least_squares

import ippg

DIGITS = 4
GAIN = 1e-6


def rise(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(b, x):
    peaks = sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def rational(b, x):
    k = (len(b) + 1) // 2
    return np.polyval(b[:k][::-1], x) / (1 + x * np.polyval(b[k:][::-1], x))


def enso(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": rise,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


class Fit:
    """One of NIST's files: its starts, certified values and residuals."""

    def __init__(self, folder, name):
        text = (folder / f"{name}.dat").read_text()
        table = np.array([row.split() for row in re.findall(r"^ +b\d+ = (.*)", text, re.M)], float)
        self.starts, self.best, self.errors = table.T[:2], table[:, 2], table[:, 3]
        data = np.loadtxt(text.splitlines()[60:]).T
        self.y, self.x = (np.log(data[0]), data[1:]) if name == "Nelson" else data
        self.name, self.model, self.calls = name, MODELS[name], 0

    def residual(self, b):
        self.calls += 1
        return self.model(b, self.x) - self.y

    def jacobian(self, b):
        """By complex steps; it counts as one call."""
        self.calls += 1
        return (
            np.array([self.model(b + 1e-100j * e, self.x).imag for e in np.eye(len(b))]).T * 1e100
        )

    def fun(self, b):
        return float(np.sum(self.residual(b) ** 2))

    def ordered(self, b):
        """The same curve, with its terms and signs in the certified order."""
        b = np.array(b)
        if self.model is lanczos:
            b = b.reshape(3, 2)[np.argsort(b[1::2])].ravel()
        elif self.model is gauss:
            b[[4, 7]] = abs(b[[4, 7]])
        elif self.name == "MGH17" and b[3] > b[4]:
            b = b[[0, 2, 1, 4, 3]]
        elif self.name == "Eckerle4" and b[1] < 0:
            b[:2] *= -1
        return b

    def digits(self, b):
        error = np.max(abs(self.ordered(b) / self.best - 1))
        return -np.log10(max(error, 1e-11)) if np.isfinite(error) else -np.inf

    def classify(self, b):
        """What kind of point a success without the certified digits is."""
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": None, "max_nfev": 2000}
        value = self.fun(b)
        if not np.isfinite(value) or not np.isfinite(slopes := self.jacobian(b)).all():
            return "slope"
        size = np.where(b == 0, 1, abs(b))
        box = (b - 0.1 * size, b + 0.1 * size)
        near = least_squares(self.residual, b, self.jacobian, box, x_scale=size, **tight)
        if value - 2 * near.cost > GAIN * value + 1e-20 * self.y @ self.y:
            return "slope"
        spectrum = np.linalg.svd(slopes * size, compute_uv=False)
        if near.active_mask.any() or spectrum[-1] < 1e-7 * np.linalg.norm(self.y):
            return "plateau"
        return "near" if self.digits(near.x) >= DIGITS else "local"

    def inverse_hessian(self):
        """That of the sum of squares at the certified point, to about nine digits."""
        steps = np.diag(1e-5 * np.minimum(abs(self.best), self.errors + 1e-2 * abs(self.best)))
        slopes, residual = self.jacobian(self.best), self.residual(self.best)
        bends = [
            residual @ (self.jacobian(self.best + s) - self.jacobian(self.best - s)) / (2 * s.sum())
            for s in steps
        ]
        size = np.outer(*[1 / np.linalg.norm(slopes, axis=0)] * 2)
        return size * np.linalg.inv(size * 2 * (slopes.T @ slopes + np.array(bends)))


def by_ippg(p, start, exact, **options):
    fit = ippg.prox.Composed(ippg.prox.SumSquares(), p.residual, jac=p.jacobian if exact else None)
    return ippg.minimize_ip(None, start, fit, **options)


def by_scipy(method):
    return lambda p, start, exact: least_squares(
        p.residual, start, p.jacobian if exact else "2-point", method=method
    )


def errors_hold(p, start, exact):
    """Both the Hessian's standard errors and Gauss-Newton's, which NIST certifies, will do."""
    found = np.sqrt(np.diag(by_ippg(p, start, exact, covariance=True).covariance))
    deviation = np.sqrt(p.fun(p.best) / (p.y.size - p.best.size))
    return any(
        np.allclose(np.sort(found), np.sort(known), rtol=0.01, atol=0)
        for known in (np.sqrt(np.diag(2 * p.inverse_hessian())), p.errors / deviation)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the data files are")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODELS))
    parser.add_argument("--verbose", action="store_true", help="print every run")
    args = parser.parse_args()
    if unknown := set(args.names) - set(MODELS):
        parser.error(f"unknown problems: {' '.join(unknown)}")
    warnings.simplefilter("ignore")
    solvers = {"ippg": by_ippg, "trf": by_scipy("trf"), "lm": by_scipy("lm")}
    counts, ratios, wrong_errors = defaultdict(Counter), [], 0
    for p in (Fit(args.folder, name) for name in args.names or MODELS):
        for k, exact in ((0, False), (0, True), (1, False), (1, True)):
            label, costs = f"{p.name:9} start {k + 1} {'exact' if exact else 'none':6}", {}
            for name, solve in solvers.items():
                p.calls, begun = 0, process_time()
                res = solve(p, p.starts[k].copy(), exact)
                cost, kind = np.array([p.calls, process_time() - begun]), "failed"
                if res.success:
                    kind = "right" if p.digits(res.x) >= DIGITS else p.classify(res.x)
                counts[name][kind] += 1
                if kind == "right":
                    costs[name] = cost
                if args.verbose or (name == "ippg" and kind != "right"):
                    found = f"digits {p.digits(res.x):5.1f} calls {cost[0]:.0f}"
                    print(f"{label}{name:6}{kind:9}{found}")
            if "ippg" in costs and not errors_hold(p, p.starts[k].copy(), exact):
                wrong_errors += 1
                print(f"{label}the standard errors are off")
            if {"ippg", "trf"} <= costs.keys():
                ratios.append(costs["ippg"] / costs["trf"])
    for name, count in counts.items():
        print(f"{name:6}", ", ".join(f"{k} {kind}" for kind, k in count.most_common()))
    ours = counts["ippg"]
    calls, time = map(geometric_mean, np.transpose(ratios or [[1.0, 1.0]]))
    false = ours["slope"] + ours["plateau"]
    print(
        f"Right in {ours['right']} of {ours.total()}, {false} false,",
        f"{wrong_errors} with wrong errors. Over trf's: calls {calls:.2f}, time {time:.2f}.",
    )
    right = ours["right"] >= 0.96 * ours.total() and not false and not wrong_errors
    return 0 if right and calls <= 1.5 and time <= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
