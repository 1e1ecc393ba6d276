"""Large structured problems: ippg beside the solver that their users would pick.

python -m tests.benchmarks.large [NAME ...] [--more] [--scale K] [--cap SECONDS] [--hessians yes|no]
python -m tests.benchmarks.large --check [NAME ...]     # the derivatives against differences
python -m tests.benchmarks.large --profile NAME         # where ippg's time goes

The peer of a smooth problem is pounce, a port of IPOPT, with the same exact sparse derivatives.
That of a convex nonsmooth one is cvxpy with Clarabel or SCS, and its time includes compiling.

Each solve runs in a fresh process on one thread, and is timed in CPU seconds. Both answers are
measured here. A problem is solved if ippg reports success, violates nothing by 1e-6, and has an
objective at most 1e-5, relative, above the peer's. The exit status is 0 if all are solved, the
geometric mean of ippg's time over the peer's is at most 1, and no ratio is above 3.
"""

from __future__ import annotations

import argparse
import cProfile
import importlib
import os
import pstats
import resource
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from statistics import geometric_mean
from time import process_time
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ippg
from tests.benchmarks.isolation import isolated
from tests.benchmarks.jets import Array
from tests.benchmarks.large_problems import STANDARD, Builder, Problem
from tests.benchmarks.more_large_problems import MORE

GAP = 1e-5
VIOLATION = 1e-6
MEAN_RATIO = 1.0
WORST_RATIO = 3.0
CAP = 30.0  # CPU seconds for ippg
PEER_CAP = 120.0
TICK = 0.004  # the CPU clock may show nothing shorter
GRACE = 10  # CPU seconds past a cap, after which a solve stuck in compiled code is ended


@dataclass
class Outcome:
    """One solver on one problem."""

    seconds: float
    message: str = ""
    x: Array | None = None
    success: bool = False
    gradients: int = 0


class OutOfTime(KeyboardInterrupt):
    """Not an Exception, so that a solver does not take it for a failed evaluation."""


def limit_cpu(seconds: float) -> None:
    """Raise OutOfTime in this process after so much CPU time, and end it a little later."""

    def interrupt(*_: object) -> None:
        raise OutOfTime

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    end = int(process_time() + seconds) + GRACE
    resource.setrlimit(resource.RLIMIT_CPU, (end, end))


def run_ippg(build: Builder, scale: float, cap: float, hessians: bool | None) -> Outcome:
    """ippg with its default options; `hessians` overrides the problem's choice."""
    p, gradients = build(scale), 0
    exact = p.hessians if hessians is None else hessians

    def jac(x: Array) -> Array:
        nonlocal gradients
        gradients += 1
        return p.jac(x)

    constraints = [
        c
        if exact or isinstance(c, LinearConstraint)
        else NonlinearConstraint(c.fun, c.lb, c.ub, c.jac)
        for c in p.constraints
    ]
    call: dict[str, Any] = {
        "hess": p.hess if exact else None,
        "bounds": p.bounds,
        "constraints": constraints,
    }
    limit_cpu(cap)
    start = process_time()
    try:
        result = ippg.minimize_ip(p.fun, p.x0.copy(), p.operator, jac=jac, **call)
        x, success, message = result.x, bool(result.success), result.message
    except (OutOfTime, Exception) as error:
        x, success = getattr(getattr(error, "partial_result", None), "x", None), False
        message = "out of time" if isinstance(error, OutOfTime) else f"raised {error!r}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    return Outcome(process_time() - start, message, x, success, gradients)


def run_peer(build: Builder, scale: float, cap: float) -> Outcome:
    """The problem's peer; its import is off the clock."""
    warnings.simplefilter("ignore")
    p = build(scale)
    module = importlib.import_module(p.peer_module)
    limit_cpu(cap)
    start = process_time()
    try:
        x, message = np.asarray(p.peer(module)), ""
    except (OutOfTime, Exception) as error:
        x, message = None, repr(error)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return Outcome(process_time() - start, message, x, x is not None)


def apart(
    run: Callable[..., Outcome], build: Builder, scale: float, cap: float, *more: Any
) -> Outcome:
    """``run(build, scale, cap, *more)`` in a fresh process on one thread."""
    for library in ("OMP", "OPENBLAS", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    try:
        return isolated(run, build, scale, cap, *more)
    except BrokenProcessPool:
        return Outcome(cap, "the process died, or ran out of time in compiled code")


def measure(p: Problem, x: Array | None) -> tuple[float, float]:
    """The objective, and the largest violation of a row or a bound."""
    if x is None or not np.isfinite(x).all():
        return np.nan, np.nan
    return p.fun(x) + p.g(x), p.violation(x)


def compare(build: Builder, scale: float, cap: float, hessians: bool | None) -> tuple[bool, float]:
    """Print one problem's line; return whether ippg solved it, and the ratio of the times."""
    p = build(scale)
    theirs = apart(run_peer, build, scale, max(cap, PEER_CAP))
    ours = apart(run_ippg, build, scale, cap, hessians)
    (value, violation), (best, peer_violation) = measure(p, ours.x), measure(p, theirs.x)
    gap, ratio = (value - best) / abs(best), max(ours.seconds, TICK) / max(theirs.seconds, TICK)
    solved = ours.success and gap <= GAP and violation < VIOLATION
    status = "solved" if solved else "inexact" if ours.success else "failed"
    status = "time" if "out of time" in ours.message else status
    status = "no peer" if ours.success and theirs.x is None else status
    m = sum(len(values) for values, _ in p.rows(p.x0))
    print(
        f"{build.__name__:15}{len(p.x0):7}{m:7} {status:8}{gap:9.1e}{violation:10.1e}"
        f"{ours.gradients:7}{ours.seconds:8.2f} {p.peer_name:9}{theirs.seconds:7.2f}{ratio:8.2f}"
        f"{best:16.8g}",
        flush=True,
    )
    if status == "failed":
        print(f"    ippg: {ours.message}", flush=True)
    if not peer_violation < VIOLATION:
        print(f"    peer: violation {peer_violation:.1e} {theirs.message}", flush=True)
    return solved, ratio


def derivative_error(p: Problem) -> float:
    """The worst relative error of a derivative, by central differences along random lines."""
    rng = np.random.default_rng(0)
    x = p.x0 + 1e-3 * rng.normal(size=len(p.x0))
    pairs: list[tuple[Callable, Any]] = [(p.fun, p.jac(x)), (p.jac, p.hess(x))]
    for values, c in p.rows(x):
        if isinstance(c, NonlinearConstraint):
            y = rng.normal(size=len(values))
            pairs += [(c.fun, c.jac(x)), (lambda z, c=c, y=y: c.jac(z).T @ y, c.hess(x, y))]
    errors = []
    for d in rng.normal(size=(5, len(x))):
        for function, derivative in pairs:
            slope = (function(x + 1e-6 * d) - function(x - 1e-6 * d)) / 2e-6
            rounding = 1e-2 * np.max(np.abs(function(x)))  # large values blur the differences
            size = np.max(abs(derivative) @ np.abs(d)) + rounding
            errors.append(np.max(np.abs(derivative @ d - slope)) / max(size, 1e-12))
    return float(np.max(errors))


def main(argv: Sequence[str] | None = None) -> int:
    named = {build.__name__: build for build in STANDARD + MORE}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(named))
    parser.add_argument("--more", action="store_true", help="run the second set of problems")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the variables")
    parser.add_argument("--cap", type=float, default=CAP, help="CPU seconds for ippg")
    parser.add_argument("--hessians", choices=("yes", "no"), help="override each problem's choice")
    parser.add_argument("--check", action="store_true", help="only test the derivatives")
    parser.add_argument("--profile", action="store_true", help="only profile ippg, on one NAME")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in named]:
        parser.error(f"unknown problems: {' '.join(unknown)}")
    if not (args.scale >= 0.05 and args.cap > 0):
        parser.error("--scale must be at least 0.05, and --cap positive")
    chosen = [named[name] for name in args.names] or (MORE if args.more else STANDARD)
    hessians = None if args.hessians is None else args.hessians == "yes"

    if args.check:
        errors = [derivative_error(build(0.02)) for build in chosen]
        for build, error in zip(chosen, errors, strict=True):
            print(f"{build.__name__:15}{error:9.1e}")
        return 0 if all(error < 1e-6 for error in errors) else 1
    if args.profile:
        if len(chosen) != 1:
            parser.error("--profile takes one NAME")
        with cProfile.Profile() as profile:
            ours = run_ippg(chosen[0], args.scale, args.cap, hessians)
        print(f"{ours.seconds:.2f} CPU seconds, {ours.gradients} gradients: {ours.message}")
        pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(45)
        return 0

    print(
        f"{'problem':15}{'n':>7}{'m':>7} {'status':8}{'gap':>9}{'violation':>10}{'grads':>7}"
        f"{'seconds':>8} {'peer':9}{'seconds':>7}{'ratio':>8}{'peer objective':>16}"
    )
    results = [compare(build, args.scale, args.cap, hessians) for build in chosen]
    solved, ratios = sum(ok for ok, _ in results), [ratio for _, ratio in results]
    mean = geometric_mean(ratios)
    if solved < len(chosen):
        print("The ratio of an unsolved problem counts only the time spent, so it is too low.")
    print(f"Solved {solved} of {len(chosen)}. Time over the peer's:", end=" ")
    print(f"geometric mean {mean:.2f}, worst {max(ratios):.2f}.")
    return 0 if solved == len(chosen) and mean <= MEAN_RATIO and max(ratios) <= WORST_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
