"""One step's linear algebra by SuperLU as ippg uses it, beside other sparse factorisations.

python -m tests.benchmarks.factorisations [--scale K]

The matrix is the regularised KKT matrix of each problem's tenth step. Each time is the least CPU
time of three, for one factorisation and five solves. All but plain `splu` reuse their ordering.
It needs the packages qdldl and feral-solver.
"""

import argparse
from time import process_time
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ippg import minimize_ip
from ippg.kkt.sparse_ldl import OrderedPattern
from tests.benchmarks import large_problems as large
from tests.benchmarks.more_large_problems import image

PROBLEMS = [large.rocket, large.surface, large.power_flow, large.trend, large.sparse_control, image]
SOLVES = 5


def tenth_system(p):
    """Its pattern and values."""
    factor = OrderedPattern.factor
    with mock.patch.object(OrderedPattern, "factor", autospec=True, side_effect=factor) as spy:
        limits = {"bounds": p.bounds, "constraints": p.constraints, "maxiter": 10}
        minimize_ip(p.fun, p.x0, p.operator, jac=p.jac, hess=p.hess, **limits)
    return spy.call_args.args


def factorisations(pattern, values):
    """For each library, a function that factors and returns a solver."""
    import feral
    import qdldl

    matrix = sparse.csc_matrix((values, pattern.entries()))
    matrix = sparse.csc_matrix((matrix + matrix.T) / 2)
    upper = sparse.triu(matrix, format="csc")
    by_qdldl, by_feral = qdldl.Solver(upper, upper=True), feral.Solver()
    for_feral = feral.from_scipy(matrix)

    def with_qdldl():
        by_qdldl.update(upper, upper=True)
        return by_qdldl.solve

    def with_feral():
        by_feral.factor(for_feral)
        return by_feral.solve

    return {
        "ippg": lambda: pattern.factor(values).solve,
        "plain splu": lambda: splu(matrix).solve,
        "qdldl": with_qdldl,
        "feral": with_feral,
    }


def milliseconds(factor, rhs):
    times = []
    for _ in range(3):
        start = process_time()
        solve = factor()
        for _ in range(SOLVES):
            solve(rhs)
        times.append(process_time() - start)
    return 1e3 * min(times)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the variables")
    scale = parser.parse_args(argv).scale
    for build in PROBLEMS:
        pattern, values = tenth_system(build(scale))
        times = [
            f"{name} {milliseconds(factor, np.ones(pattern.size)):7.1f} ms"
            for name, factor in factorisations(pattern, values).items()
        ]
        print(f"{build.__name__:15}{pattern.size:7}   " + "   ".join(times), flush=True)


if __name__ == "__main__":
    main()
