"""The solves and operators whose pickles are kept, and the script that wrote them.

The folders `0.1.0` and `0.2.0` were written by those releases (commits 03b832b and 72a31d6), with
numpy 1.24 and scipy 1.11, whose pickles later versions can read too. Never write them again. To add
a release, put it first on the path and run this file with a new folder:

    PYTHONPATH=path/to/release python tests/stored/samples.py tests/stored/VERSION
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ippg import minimize_ip, multistart
from ippg import prox as P
from ippg.experiments.command import main as run_experiment

TARGET = np.array([3.0, -1.0, 2.0, 0.1, -2.5, 1.5])
CURVATURES = np.array([1.0, 2.0, 4.0, 8.0, 3.0, 0.5])
START = np.full(6, 0.1)
DIFFERENCES = np.diff(np.eye(6), axis=0)
#: Where each operator is evaluated, in its first four entries.
V, STEP = np.array([1.3, -0.2, -0.2, 2.1]), 0.6


def fun(x):
    return CURVATURES @ np.cosh(x - TARGET)


def jac(x):
    return CURVATURES * np.sinh(x - TARGET)


BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 9, jac=lambda x: 2 * x)
TOTAL = LinearConstraint(np.ones(6), 1, 1)
SOLVES = {
    "dense": {"prox": P.L1(0.5), "constraints": [BALL, TOTAL]},
    "limited memory": {"prox": P.L1(0.5), "constraints": BALL, "maxcor": 3},
    "bounds only": {"bounds": [(-2, 2)] * 6},
    "bounds and limited memory": {"bounds": [(-2, 2)] * 6, "prox": P.L1(0.5), "maxcor": 3},
    "differenced": {"jac": None, "constraints": BALL},
    "exact hessian": {"hess": lambda x: np.diag(CURVATURES * np.cosh(x - TARGET))},
    "composed": {"prox": P.Composed(P.L1(0.5), DIFFERENCES), "constraints": BALL},
    "history": {"constraints": BALL, "history": True},
    "ip-fb": {"method": "ip-fb", "prox": P.L1(0.5), "constraints": BALL, "tol": 1e-2},
    "ip-fb composed": {"method": "ip-fb", "prox": P.Composed(P.L1(0.5), DIFFERENCES)},
}


def solve(name, **more):
    return minimize_ip(fun, START, **{"jac": jac, **SOLVES[name], **more})


def operators():
    return [
        *(P.L1([1, 2, 0, 3]), P.L0(0.5), P.LHalf(0.5), P.ElasticNet(0.5, 2), P.MCP(1, 2.5)),
        *(P.SCAD(0.5), P.L2Norm(2), P.LInfNorm(2), P.GroupL2([[0, 1], [2, 3]], 0.5)),
        *(P.Nuclear((2, 2), 0.5), P.Box(0, [1, 2, 3, np.inf]), P.Sphere(2), P.Ball(2)),
        *(P.L1Ball(2), P.Simplex(2), P.Cardinality(2), P.Rank((2, 2), 1), P.Stiefel((2, 2))),
        *(P.PSDCone(2), P.SecondOrderCone(), P.Shifted(P.L1(), [1, 0, 1, 0])),
        P.Blocks([([0, 2], P.L1()), (slice(3, 4), P.Box(0, 1))]),
        P.Blocks([([0, 3], P.L1(0.5).prox)]),  # a part that is a plain function
        P.Composed(P.L1(), DIFFERENCES[:3, :4]),
        P.Composed(P.L2Norm(), sparse.csr_array(DIFFERENCES[:3, :4])),
    ]


def plain(value):
    """As JSON holds it, which is the record that a loaded pickle is compared with.

    `hess_inv` is computed when it is read, so `analysed.py` tests it.
    """
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items() if key != "hess_inv"}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def behaviour(op):
    """Its prox at V; or its value there, for one that has no prox."""
    return plain(op(V) if isinstance(op, P.Composed) else op.prox(V, STEP))


def write(folder):
    import analysed  # beside this script

    results = {name: solve(name) for name in SOLVES}
    assert all(result.success for result in results.values())
    results["unfinished"] = solve("dense", maxiter=2)
    results["multistart"] = multistart(fun, [START, -START], jac=jac, **SOLVES["bounds only"])
    folder.mkdir()
    (folder / "results.pickle").write_bytes(pickle.dumps(results, 4))
    (folder / "operators.pickle").write_bytes(pickle.dumps(operators(), 4))
    record = {"results": plain(results), "operators": [behaviour(op) for op in operators()]}
    (folder / "record.json").write_text(json.dumps(record) + "\n")
    results = {label: analysed.solve(label) for label in analysed.SOLVES}
    assert all(result.success for result in results.values())
    (folder / "analysed.pickle").write_bytes(pickle.dumps(results, 4))
    loaded = pickle.loads((folder / "analysed.pickle").read_bytes())
    shown = {label: analysed.record(result) for label, result in loaded.items()}
    (folder / "analysed-record.pickle").write_bytes(pickle.dumps(shown, 4))
    for name in ("rosenbrock", "pca-thetas", "pca-regret", "pca-size"):
        run_experiment([name, "--tiny", "--out", str(folder / "experiments")])
    for figure in folder.glob("experiments/*.png"):
        figure.unlink()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
