"""Results with `hess_inv` and `covariance`, which pickles hold from release 0.2.0 on.

`samples.py` writes them. Each of that release's paths has a small problem, whose `hess_inv` is read
as an array, and a large one, where it is an operator.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg import prox as P

SMALL, LARGE = 9, 324  # squares, so that x can be a matrix


def keywords(name, n):
    target, curvatures = 2 * np.sin(np.arange(1.0, n + 1) ** 2), 2 + np.cos(np.arange(n))
    side = round(n**0.5)
    differences = sparse.csr_array(sparse.eye(n - 1, n, 1) - sparse.eye(n - 1, n))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, n / 2, jac=lambda x: 2 * x)
    steps = LinearConstraint(differences, -1, 1)

    def hess(x):
        return sparse.diags(curvatures * np.cosh(x - target))

    def foreign_prox(v, step):
        x = P.L1(0.5).prox(v, step)
        return x, np.abs(x).sum() / 2

    parts = [(slice(0, side), P.Composed(P.L1(0.5), differences[: side - 1, :side]))]
    parts += [(slice(side, n), P.Shifted(P.L1(0.5), 0.25))]
    own = {
        "quasi-Newton": {"bounds": Bounds(-1, 1), "maxcor": 2},
        "orthant-wise": {"prox": P.L1(0.5), "maxcor": 2},
        "sqp": {"prox": P.L2Norm(0.5), "constraints": ball, "maxcor": 2},
        "barrier": {"prox": P.L1(0.5), "hess": hess, "constraints": steps},
        "splitting": {"prox": P.Rank((side, side), 2), "bounds": Bounds(-3, 3)},
        "subset": {"prox": P.Cardinality(3), "maxcor": 2},
        "composed blocks": {"prox": P.Blocks(parts), "hess": hess},
        "foreign prox": {"prox": foreign_prox, "hess": hess},
        "named bfgs": {"method": "BFGS", "maxcor": 2},
    }[name]
    return {
        "fun": lambda x: curvatures @ np.cosh(x - target),
        "jac": lambda x: curvatures * np.sinh(x - target),
        "x0": np.full(n, 0.1),
        **own,
    }


NAMES = ["quasi-Newton", "orthant-wise", "sqp", "barrier", "splitting", "subset"]
NAMES += ["composed blocks", "foreign prox", "named bfgs"]
SOLVES = {f"{name}, {n}": (name, n) for name in NAMES for n in (SMALL, LARGE)}


def solve(label, **more):
    name, n = SOLVES[label]
    return minimize_ip(**keywords(name, n), covariance=n == SMALL, **more)


def record(result):
    """What a loaded result must show again. A product stands for `hess_inv`."""
    shown = {name: result[name] for name in ("x", "y", "covariance") if name in result}
    if "hess_inv" in result:
        shown["hess_inv"] = result.hess_inv @ np.cos(np.arange(result.x.size))
    return shown
