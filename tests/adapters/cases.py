"""Small problems with known answers, and a recorder of calls."""

import numpy as np
from scipy.optimize import NonlinearConstraint

TARGET = np.array([3.0, -1.0, 2.0])
START = np.array([0.1, 0.2, 0.3])
#: The projection of TARGET on the unit ball, and the multiplier of |x|^2 <= 1 there.
ON_BALL = TARGET / np.linalg.norm(TARGET)
BALL_Y = (np.linalg.norm(TARGET) - 1) / 2


def distance(x):
    return np.sum((x - TARGET) ** 2) / 2


def slope(x):
    return x - TARGET


def square(x):
    return x @ x


def ball(**keywords):
    return NonlinearConstraint(square, -np.inf, 1, **keywords)


def soft_threshold(v, step, weight=1.5):
    return np.sign(v) * np.maximum(np.abs(v) - weight * step, 0)


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.function(x, *args)

    @property
    def calls(self):
        return len(self.points)
