"""CUTEst benchmark: run one solver on small constrained problems, compare with peers.

    python -m tests.benchmarks.cutest [--solver ippg] [--derivatives gradient] [--jobs N] [NAME ...]

The problems are the S2MPJ translations in ``optiprofiler`` (2.0.0). Every solver gets
the same scipy-style call, MAXITER iterations and TIME_CAP seconds of CPU; evaluations
are counted here and the returned point is judged here (see `measure` and `judge`).

The reference CSV holds name, n, m, the best known objective and, per peer and mode,
the verdict and the numbers of objective (nf) and gradient (ng) evaluations. The peers
were scipy 1.17.1, IPOPT 3.11.9 (cyipopt 1.7.0) and pounce-solver 0.13.0.

From a script (under ``if __name__ == "__main__"``, as workers are spawned)::

    reference = read_reference()
    table = summarize(run("ippg", "gradient", reference), reference)
    assert table["this run"].solved >= table["ipopt/gradient"].solved
"""

from __future__ import annotations

import argparse
import csv
import inspect
import logging
import multiprocessing
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from statistics import geometric_mean, median
from time import process_time
from types import SimpleNamespace
from typing import Any

import numpy as np
from optiprofiler import Problem
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    minimize,
    nnls,
)

REFERENCE = Path(__file__).with_name("cutest_reference.csv")
SOLVERS = ("ippg", "SLSQP", "trust-constr", "ipopt", "pounce")
MAXITER = 1000
TIME_CAP = 10.0
SLSQP_FTOL = 1e-9  # the default 1e-6 solves fewer; at 1e-12 it often reports failure
SOLVED = ("reported", "unreported")

Reference = dict[str, dict[str, str]]


@dataclass
class Result:
    """One solver on one problem; `verdict` is explained in `judge`."""

    name: str
    verdict: str = "failed"
    nf: int = 0  # objective values, those for finite differences included
    ng: int = 0  # objective gradients
    nc: int = 0  # calls to a nonlinear constraint function
    nit: int = 0
    inside: float = 0.0  # CPU seconds in the problem's functions
    outside: float = 0.0  # CPU seconds in the solver
    success: bool = False  # the solver's own claim
    message: str = ""
    crashed: bool = False
    x: list[float] = field(default_factory=list, repr=False)
    f: float = np.nan
    violation: float = np.inf
    kkt: float = np.inf


# ---------------------------------------------------------------- the call


class Dense(np.matrix):
    """Stands in for the tiny sparse matrices on which S2MPJ spends most of its time."""

    def toarray(self) -> np.ndarray:
        return np.asarray(self)


def load_problem(name: str) -> Problem:
    """``s2mpj_load(name)``: the same values, but several times faster to evaluate."""
    p = s2mpj_load(name)
    native = inspect.getclosurevars(p._fun).nonlocals["p"]
    if hasattr(native, "A"):
        native.A = Dense(native.A.toarray())
    library = native.evalgrsum.__globals__
    library["lil_matrix"] = lambda a: Dense(np.zeros(a) if isinstance(a, tuple) else a)
    return p


class OutOfTime(BaseException):
    """Not an Exception, so that a solver does not take it for a failed evaluation."""


class Meter:
    """Counts and times the calls to the functions it wraps; enforces the time cap."""

    def __init__(self, cap: float) -> None:
        self.calls: Counter[str] = Counter()
        self.inside = 0.0
        self.start = process_time()
        self.deadline = self.start + cap

    def __call__(self, kind: str, function: Callable) -> Callable:
        def wrapped(x: np.ndarray, *args: np.ndarray) -> Any:
            entered = process_time()
            if entered > self.deadline:
                raise OutOfTime
            self.calls[kind] += 1
            value = function(np.array(x, dtype=float), *args)
            self.inside += process_time() - entered
            return value

        return wrapped


def scipy_call(p: Problem, derivatives: str, meter: Meter) -> dict[str, Any]:
    """The keyword arguments of ``scipy.optimize.minimize`` that state the problem."""

    def given(jac: Callable, hess: Callable, of: str) -> dict[str, Callable]:
        both = {"jac": meter(f"d{of}", jac), "hess": meter(f"dd{of}", hess)}
        keys = {"none": [], "gradient": ["jac"], "hessian": ["jac", "hess"]}
        return {key: both[key] for key in keys[derivatives]}

    constraints: list[LinearConstraint | NonlinearConstraint] = []
    if p.m_linear_eq:
        constraints.append(LinearConstraint(p.aeq, p.beq, p.beq))
    if p.m_linear_ub:
        constraints.append(LinearConstraint(p.aub, -np.inf, p.bub))
    for m, lower, c, jac, hess in (
        (p.m_nonlinear_eq, 0.0, p.ceq, p.jceq, p.hceq),
        (p.m_nonlinear_ub, -np.inf, p.cub, p.jcub, p.hcub),
    ):
        if m:
            extra = given(jac, lambda x, v, h=hess: np.tensordot(v, h(x), 1), "c")
            constraints.append(NonlinearConstraint(meter("c", c), lower, 0.0, **extra))
    return {
        "fun": meter("f", p.fun),
        "x0": p.x0.copy(),
        "bounds": Bounds(p.xl, p.xu) if p.mb else None,
        "constraints": constraints,
        **given(p.grad, lambda x: np.asarray(p.hess(x)), "f"),
    }


def as_dict(con: Any, hessian: bool) -> dict[str, Any]:
    """``con(x) <= ub`` or ``== ub`` in the old style: scipy's conversion drops hess."""
    if isinstance(con, LinearConstraint):
        a, zero = con.A, np.zeros((con.A.shape[1],) * 2)
        fun, jac, hess = (lambda x: a @ x), (lambda x: a), (lambda x, v: zero)
    else:
        fun, jac, hess = con.fun, con.jac, con.hess
    kind = "eq" if np.all(con.lb == con.ub) else "ineq"
    old = {"type": kind, "fun": lambda x: con.ub - fun(x)}
    if callable(jac):
        old["jac"] = lambda x: -jac(x)
    if hessian:
        old["hess"] = lambda x, v: -hess(x, v)
    return old


def ipopt(constraints: list, options: dict, **call: Any) -> OptimizeResult:
    """IPOPT as cyipopt sets it up: adaptive mu, limited memory unless hess is given."""
    from cyipopt import minimize_ipopt

    old = [as_dict(con, "hess" in call) for con in constraints]
    # As by default since IPOPT 3.14: projecting the solution onto the unrelaxed bounds
    # can break the constraints.
    options = options | {"sb": "yes", "honor_original_bounds": "no"}
    result = minimize_ipopt(**call, constraints=old, options=options)
    result.success = result.status in (0, 1)  # 1 is "solved to acceptable level"
    return result


def pounce(constraints: list, options: dict, **call: Any) -> OptimizeResult:
    """POUNCE; its `minimize` takes no constraint Hessians, so those go to `Problem`."""
    import pounce

    old = [as_dict(con, "hess" in call) for con in constraints]
    if "hess" not in call or not old:
        return pounce.minimize(**call, constraints=old, **options)
    x0, bounds = call["x0"], call["bounds"] or Bounds()
    sizes = [len(con["fun"](x0)) for con in old]
    n, m, lower = len(x0), sum(sizes), np.tril_indices(len(x0))

    def hessian(x: np.ndarray, v: np.ndarray, weight: float) -> np.ndarray:
        parts = zip(old, np.split(v, np.cumsum(sizes)[:-1]), strict=True)
        total = weight * call["hess"](x) + sum(con["hess"](x, w) for con, w in parts)
        return total[lower]

    callbacks = SimpleNamespace(
        objective=call["fun"],
        gradient=call["jac"],
        constraints=lambda x: np.concatenate([con["fun"](x) for con in old]),
        jacobian=lambda x: np.vstack([con["jac"](x) for con in old]).ravel(),
        jacobianstructure=lambda: np.divmod(np.arange(m * n), n),
        hessian=hessian,
        hessianstructure=lambda: lower,
    )
    cu = np.repeat([0.0 if con["type"] == "eq" else np.inf for con in old], sizes)
    lb, ub = np.full(n, bounds.lb), np.full(n, bounds.ub)
    nlp = pounce.Problem(n, m, callbacks, lb=lb, ub=ub, cl=np.zeros(m), cu=cu)
    nlp.add_option("print_level", 0)
    nlp.add_option("max_iter", options["maxiter"])
    x, info = nlp.solve(x0)
    success, message = info["status"] in (0, 1), info["status_msg"]
    return OptimizeResult(x=x, success=success, message=message, nit=info["iter_count"])


def load_solver(solver: str) -> Callable[..., OptimizeResult]:
    """A function of the `scipy_call` keywords; imports happen here, off the clock."""
    options: dict[str, Any] = {"maxiter": MAXITER}
    if solver == "ippg":
        import ippg

        return partial(ippg.minimize_ip, options=options)
    if solver in ("ipopt", "pounce"):
        __import__("cyipopt" if solver == "ipopt" else "pounce")
        return partial(ipopt if solver == "ipopt" else pounce, options=options)
    if solver == "SLSQP":
        options["ftol"] = SLSQP_FTOL
    return partial(minimize, method=solver, options=options)


# ---------------------------------------------------------------- the judge


def measure(p: Problem, x: np.ndarray) -> tuple[float, float, float]:
    """Objective, relative violation and relative KKT residual at x.

    A constraint's violation is divided by its largest term |x_j dc/dx_j|, clipped to
    [1, 1000]. Multipliers come from one NNLS fit of stationarity (relative to the
    gradient, floor 1) and of complementarity (relative to the objective, floor 1), so
    a point slightly inside needs no guess of the active set. The test is first-order:
    saddle points and plateaus pass it.
    """
    eye, f, g = np.eye(p.n), p.fun(x), p.grad(x)
    eq = np.concatenate([p.aeq @ x - p.beq, p.ceq(x)])
    jeq = np.vstack([p.aeq, p.jceq(x).reshape(-1, p.n)])
    c = np.concatenate([eq, -eq, p.aub @ x - p.bub, p.cub(x), p.xl - x, x - p.xu])
    jac = np.vstack([jeq, -jeq, p.aub, p.jcub(x).reshape(-1, p.n), -eye, eye])
    if not np.isfinite(f) or np.isnan(c).any():
        return f, np.inf, np.inf
    scale = np.clip(np.nan_to_num(np.abs(jac * x)).max(axis=1), 1.0, 1e3)
    violation = float(np.max(c / scale, initial=0.0))
    if not np.isfinite(g).all():
        return f, violation, np.inf
    slack = np.maximum(-c, 0.0)
    slack[: 2 * len(eq)] = 0.0
    rows = np.isfinite(slack) & np.isfinite(jac).all(axis=1) & jac.any(axis=1)
    g_scale = max(1.0, np.abs(g).max())
    # The 1e-12 keeps huge multipliers from turning rounding errors into a fit.
    weight = slack[rows] / max(1.0, abs(f)) + 1e-12 / g_scale
    a = np.vstack([jac[rows].T / g_scale, np.diag(weight)])
    a /= np.abs(a).max(axis=0, initial=0.0)
    b = np.concatenate([-g / g_scale, np.zeros(len(weight))])
    fit = a @ nnls(a, b, maxiter=100 * len(b))[0] if rows.any() else 0.0
    return f, violation, float(np.abs(fit - b).max())


def judge(r: Result, best: float) -> str:
    """The verdict: "reported", "unreported", "false" or "failed".

    Solved means feasible and either as good as the best known value or a KKT point;
    it is "reported" if the solver also claimed success. "false" is a claimed success
    at a point that is clearly no solution.
    """
    excess = (r.f - best) / max(1.0, abs(best))
    if r.violation <= 1e-6 and (excess <= 1e-5 or r.kkt <= 1e-5):
        return "reported" if r.success else "unreported"
    wrong = r.violation > 1e-4 or (excess > 1e-3 and r.kkt > 1e-3)
    return "false" if r.success and wrong else "failed"


# ---------------------------------------------------------------- running


def solve(name: str, best: float, solver: str, derivatives: str, cap: float) -> Result:
    """Solve and judge one problem in this process."""
    warnings.simplefilter("ignore")
    logging.getLogger("optiprofiler").setLevel(logging.CRITICAL)
    p, minimizer, r = load_problem(name), load_solver(solver), Result(name)
    meter = Meter(cap)
    try:
        out = minimizer(**scipy_call(p, derivatives, meter))
        r.x = np.asarray(out.x, dtype=float).reshape(p.n).tolist()
        r.success, r.nit = bool(out.success), int(out.get("nit", 0))
        r.message = str(out.get("message", ""))
    except OutOfTime:
        pass
    except Exception as error:  # noqa: BLE001 - any crash is a result
        r.crashed, r.message = True, f"CRASH {error!r}"
    r.inside, r.outside = meter.inside, process_time() - meter.start - meter.inside
    r.nf, r.ng, r.nc = (meter.calls[kind] for kind in ("f", "df", "c"))
    if r.inside + r.outside > cap:
        r.success, r.crashed, r.message = False, False, "TIME CAP"
    elif not r.crashed:
        r.f, r.violation, r.kkt = measure(p, np.array(r.x))
        r.verdict = judge(r, best)
    return r


def run(
    solver: str,
    derivatives: str,
    reference: Reference,
    names: Iterable[str] = (),
    *,
    jobs: int = 1,
    cap: float = TIME_CAP,
    report: Callable[[Result], object] = lambda result: None,
) -> list[Result]:
    """Solve the named problems (default: all) in workers, killing any that hangs."""
    load_solver(solver)  # a missing solver is an error, not a column of failures
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    new_worker = partial(multiprocessing.get_context("spawn").Pool, 1)
    idle: SimpleQueue = SimpleQueue()

    def guarded(name: str) -> Result:
        task = (name, float(reference[name]["best"]), solver, derivatives, cap)
        worker = idle.get()
        try:
            return worker.apply_async(solve, task).get(2 * cap + 10)
        except multiprocessing.TimeoutError:
            worker.terminate()
            worker = new_worker()
            return Result(name, crashed=True, message="CRASH hung or died")
        finally:
            idle.put(worker)

    for _ in range(jobs):
        idle.put(new_worker())
    results = []
    try:
        with ThreadPoolExecutor(jobs) as threads:
            for result in threads.map(guarded, list(names) or reference):
                report(result)
                results.append(result)
    finally:
        while not idle.empty():
            idle.get().terminate()
    return results


# ---------------------------------------------------------------- reporting


@dataclass
class Score:
    """A solver's totals, and this run's evaluations over its own where both solve."""

    solved: int
    reported: int
    false: int
    both: int
    ng_ratio: float  # geometric mean; below 1, this run needs fewer
    nf_ratio: float


def read_reference(path: Path = REFERENCE) -> Reference:
    """The rows of a reference CSV by problem name."""
    with open(path, newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def summarize(results: Sequence[Result], reference: Reference) -> dict[str, Score]:
    """Scores on the problems in `results`, for "this run" and each "peer/mode"."""

    def ratio(pairs: Iterable[tuple[int, int]]) -> float:
        ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
        return geometric_mean(ratios) if ratios else np.nan

    def score(others: Sequence[Result]) -> Score:
        count = Counter(other.verdict for other in others)
        pairs = zip(results, others, strict=True)
        both = [(a, b) for a, b in pairs if a.verdict in SOLVED and b.verdict in SOLVED]
        return Score(
            solved=count["reported"] + count["unreported"],
            reported=count["reported"],
            false=count["false"],
            both=len(both),
            ng_ratio=ratio((a.ng, b.ng) for a, b in both),
            nf_ratio=ratio((a.nf, b.nf) for a, b in both),
        )

    rows = [reference[r.name] for r in results]
    table = {"this run": score(results)}
    for peer in (key for key in rows[0] if "/" in key and ":" not in key):
        nf, ng = f"{peer}:nf", f"{peer}:ng"
        table[peer] = score(
            [Result(row["name"], row[peer], int(row[nf]), int(row[ng])) for row in rows]
        )
    return table


def print_result(r: Result) -> None:
    """One line per problem; the solver's message unless all went well."""
    print(
        f"{r.name:10} {r.verdict:10} f {r.f:15.8g} viol {r.violation:7.1e} "
        f"kkt {r.kkt:7.1e} nit {r.nit:4} nf {r.nf:5} ng {r.ng:4} nc {r.nc:5} "
        f"in {r.inside:5.2f}s out {r.outside:5.2f}s",
        "" if r.verdict == "reported" else r.message[:80],
        flush=True,
    )


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--solver", choices=SOLVERS, default="ippg")
    parser.add_argument(
        "--derivatives", choices=("gradient", "hessian", "none"), default="gradient"
    )
    parser.add_argument("--reference", type=Path, default=REFERENCE)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    reference = read_reference(args.reference)
    if unknown := [name for name in args.names if name not in reference]:
        parser.error(f"not in the reference file: {' '.join(unknown)}")
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    task = (args.solver, args.derivatives, reference, args.names)
    results = run(*task, jobs=args.jobs, report=print_result)

    print(f"\nThis run: {args.solver}/{args.derivatives}, {len(results)} problems.")
    print("Ratios: this run's evaluations over the row's, where both solve.")
    print(f"{'':22} solved reported false  both ng ratio nf ratio")
    for label, s in summarize(results, reference).items():
        print(
            f"{label:22} {s.solved:6} {s.reported:8} {s.false:5} {s.both:5} "
            f"{s.ng_ratio:8.2f} {s.nf_ratio:8.2f}"
        )
    overhead = median([1e3 * r.outside / r.nit for r in results if r.nit] or [np.nan])
    print(f"Median time in the solver per iteration: {overhead:.2f} ms")
    print("Crashes:", " ".join(r.name for r in results if r.crashed) or "none")


if __name__ == "__main__":
    main()
