"""Seeded convex fits with a known minimiser, and the disguises that raw data gives them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds
from scipy.special import expit

from ippg.prox import L1, Ball, Shifted

#: Each takes predictions and targets to the values and the slopes of its terms.
LOSSES = {
    "squares": lambda t, m: ((t - m) ** 2 / 2, t - m),
    "logistic": lambda t, m: (np.logaddexp(0, t) - expit(m) * t, expit(t) - expit(m)),
    "poisson": lambda t, m: (np.exp(t) - np.exp(m) * t, np.exp(t) - np.exp(m)),
    "gamma": lambda t, m: (t + np.exp(m - t), 1 - np.exp(m - t)),
    "pseudo-huber": lambda t, m: (np.hypot(1, t - m), (t - m) / np.hypot(1, t - m)),
}
SIDES = ("free", "bounds", "equality", "inequality", "l1", "ball")


@dataclass(frozen=True)
class Fit:
    """The user's variable is (z + offset) * unit, and their objective scale * (loss + constant)."""

    loss: str
    side: str
    design: np.ndarray
    target: np.ndarray
    best: np.ndarray
    normal: np.ndarray
    start: np.ndarray
    unit: object = 1.0
    offset: object = 0.0
    scale: float = 1.0
    constant: float = 0.0
    derivatives: bool = True

    def disguised(self, **changes):
        return replace(self, **changes)

    def plain(self, x):
        return x / self.unit - self.offset

    def raw(self, z):
        return (z + self.offset) * self.unit

    @property
    def held(self):
        return np.arange(self.best.size) % 3 == 1

    @property
    def kinks(self):
        return np.where(self.held, self.best, self.best - self.normal)

    def smooth(self, z):
        """The loss, tilted so that `best` is the minimiser under the side condition."""
        reaction = {
            "free": 0 * self.normal,
            "bounds": -2.0 * self.held,
            "l1": 2 * np.where(self.held, 0.5, np.sign(self.normal)),
        }.get(self.side, 2 * self.normal)
        loss = LOSSES[self.loss]
        tilt = loss(self.design @ self.best, self.target)[1] @ self.design + reaction
        with np.errstate(over="ignore", invalid="ignore"):
            values, slopes = loss(self.design @ z, self.target)
            return values.sum() - tilt @ (z - self.best), slopes @ self.design - tilt

    def excess(self, x):
        """Over the least objective, in the loss's own units."""
        z = self.plain(x)
        penalty = 2 * (np.abs(z - self.kinks) - np.abs(self.best - self.kinks)).sum()
        return self.smooth(z)[0] - self.smooth(self.best)[0] + penalty * (self.side == "l1")

    def keywords(self):
        centre, radius = self.best - self.normal, np.linalg.norm(self.normal)
        call = {
            "fun": lambda x: self.scale * (self.smooth(self.plain(x))[0] + self.constant),
            "jac": lambda x: self.scale * self.smooth(self.plain(x))[1] / self.unit,
            "x0": self.raw(self.start),
        }
        constraint = {
            "equality": {
                "type": "eq",
                "fun": lambda x: self.normal @ (self.plain(x) - self.best),
                "jac": lambda x: self.normal / self.unit,
            },
            "inequality": {
                "type": "ineq",
                "fun": lambda x: radius**2 - np.sum((self.plain(x) - centre) ** 2),
                "jac": lambda x: -2 * (self.plain(x) - centre) / self.unit,
            },
        }.get(self.side)
        if not self.derivatives:
            call["jac"], constraint = None, constraint and constraint | {"jac": None}
        if self.side == "bounds":
            call["bounds"] = Bounds(self.raw(np.where(self.held, self.best, -np.inf)), np.inf)
        if self.side == "l1":
            call["prox"] = Shifted(L1(2 * self.scale / self.unit), self.raw(self.kinks))
        if self.side == "ball":  # its variables share one unit
            call["prox"] = Shifted(Ball(radius * self.unit), self.raw(centre))
        return call | {"constraints": constraint}


def draw(seed, side, n=4, distance=2.0, uncentred=False):
    """`distance` is the largest error of a prediction at the start."""
    rng = np.random.default_rng(seed)
    design, best = rng.normal(size=(40 + 3 * n, n)) / n**0.5, rng.normal(size=n)
    if uncentred:
        shift = np.r_[0, rng.uniform(1, 30, n - 1)]
        design, best[0] = np.c_[np.ones(len(design)), design[:, 1:]] + shift, -shift @ best
    target = design @ best + 0.3 * rng.normal(size=len(design))
    away = rng.normal(size=n)
    away[1::3] = np.abs(away[1::3])
    start = best + distance * away / np.abs(design @ away).max()
    return Fit(
        list(LOSSES)[seed % len(LOSSES)], side, design, target, best, rng.normal(size=n), start
    )
