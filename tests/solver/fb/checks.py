"""What the tests of "ip-fb" share."""

import numpy as np
from scipy.optimize import NonlinearConstraint

from ippg import minimize_ip


def solve(fun, x0, prox=None, **keywords):
    return minimize_ip(fun, x0, prox, method="ip-fb", **keywords)


def nearest(target, x0, prox=None, guard=None, **keywords):
    """Minimise |x - target|^2 / 2; `guard(x)` has to hold wherever that is evaluated."""
    target = np.asarray(target, dtype=float)

    def offset(x):
        assert guard is None or guard(x), x
        return x - target

    keywords.setdefault("jac", offset)
    return solve(lambda x: np.sum(offset(x) ** 2) / 2, x0, prox, **keywords)


def circle(lb=-np.inf, ub=1.0, **keywords):
    return NonlinearConstraint(lambda x: x @ x, lb, ub, jac=lambda x: 2 * x, **keywords)


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0.0)


class Steps(list):
    """A callback that keeps every intermediate result."""

    def __call__(self, intermediate_result):
        self.append(intermediate_result)
