"""The peers: alpaqa takes the prox itself; IPOPT and SLSQP take a smooth restatement."""

from __future__ import annotations

from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from tests.benchmarks.composite_problems import Array, Problem

TOLERANCE = 1e-6


class Unsupported(Exception):
    """The nonsmooth term has no smooth restatement."""


class Answer(NamedTuple):
    x: Array
    success: bool
    y: Array | None = None


class Rows:
    """A problem's constraints stacked as lb <= values(x) <= ub."""

    def __init__(self, problem: Problem) -> None:
        self.parts, self.bounds = problem.constraints, problem.bounds
        sizes = [len(self._values(part, problem.x0)) for part in self.parts]
        self.lb, self.ub = (
            np.concatenate(
                [
                    np.full(m, getattr(part, side), float)
                    for part, m in zip(self.parts, sizes, strict=True)
                ]
            )
            for side in ("lb", "ub")
        )

    @staticmethod
    def _values(part: Any, x: Array) -> Array:
        return part.A @ x if hasattr(part, "A") else np.asarray(part.fun(x))

    def values(self, x: Array) -> Array:
        return np.concatenate([self._values(part, x) for part in self.parts])

    def jacobian(self, x: Array) -> Any:
        blocks = [part.A if hasattr(part, "A") else part.jac(x) for part in self.parts]
        if len(blocks) == 1:
            return blocks[0]
        return sparse.vstack(blocks) if any(map(sparse.issparse, blocks)) else np.vstack(blocks)

    def violation(self, x: Array) -> float:
        values = self.values(x)
        worst = max((self.lb - values).max(), (values - self.ub).max())
        if self.bounds is None:
            return worst
        return max(worst, (self.bounds.lb - x).max(), (x - self.bounds.ub).max())


def solve_alpaqa(problem: Problem) -> Answer:
    """The augmented Lagrangian method with PANOC and L-BFGS."""
    import alpaqa

    rows = Rows(problem)

    class Oracle:
        num_variables, num_constraints = problem.x0.size, rows.lb.size

        def eval_objective(self, x: Array) -> float:
            return problem.fun(x)

        def eval_objective_gradient(self, x: Array, out: Array) -> None:
            out[:] = problem.jac(x)

        def eval_constraints(self, x: Array, out: Array) -> None:
            out[:] = rows.values(x)

        def eval_constraints_gradient_product(self, x: Array, y: Array, out: Array) -> None:
            out[:] = rows.jacobian(x).T @ y

        def eval_projecting_difference_constraints(self, z: Array, out: Array) -> None:
            out[:] = z - np.clip(z, rows.lb, rows.ub)

        def eval_projection_multipliers(self, y: Array, most: float) -> None:
            y[:] = np.clip(y, -most * np.isfinite(rows.lb), most * np.isfinite(rows.ub))

        def eval_proximal_gradient_step(
            self, step: float, x: Array, slope: Array, point: Array, move: Array
        ) -> float:
            point[:] = problem.term.prox(x - step * slope, step)
            move[:] = point - x
            return 0.0 if problem.term.name in SETS else problem.term.value(point)

    inner = alpaqa.PANOCSolver({"max_iter": 20000}, alpaqa.LBFGSDirection({"memory": 20}))
    solver = alpaqa.ALMSolver(
        {"tolerance": TOLERANCE, "dual_tolerance": TOLERANCE, "max_time": timedelta(minutes=5)},
        inner,
    )
    x, _, stats = solver(
        alpaqa.Problem(Oracle()), problem.x0.copy(), np.zeros(rows.lb.size), asynchronous=False
    )
    return Answer(x, stats["status"] == alpaqa.SolverStatus.Converged)


SETS = {"Sphere", "Simplex", "Cardinality"}


class Smooth:
    """The restatement that an expert would write, in variables z with x = lift @ z."""

    def __init__(self, problem: Problem) -> None:
        n, kind = problem.x0.size, problem.term.name
        self.problem, self.rows = problem, Rows(problem)
        self.lift, self.cost = sparse.identity(n, format="csr"), np.zeros(n)
        self.z0, self.low, self.high = problem.x0, np.zeros(n), np.full(n, np.inf)
        self.lb, self.ub = self.rows.lb, self.rows.ub
        self.values: Callable[[Array], Array] = self.rows.values
        self.slopes: Callable[[Array], Any] = self.rows.jacobian
        if kind == "L1":
            self._split(np.full(n, problem.term.args[0], float))
        elif kind == "Sphere":  # with x >= 0, which becomes the bounds
            self.values, self.slopes = (lambda x: np.array([x @ x])), (lambda x: 2 * x[None])
            self.lb = self.ub = np.ones(1)
        elif kind == "Simplex":
            self.values = lambda x: np.r_[self.rows.values(x), x.sum()]
            self.slopes = lambda x: np.vstack([self.rows.jacobian(x), np.ones(n)])
            self.lb, self.ub = np.r_[self.lb, 1], np.r_[self.ub, 1]
        else:
            raise Unsupported

    def _split(self, weight: Array) -> None:
        """Write each penalised entry as its positive part less its negative part."""
        box, x0, split = self.problem.bounds, self.problem.x0, weight > 0
        lb, ub = (box.lb, box.ub) if box else (np.full(x0.size, -np.inf), self.high)
        self.lift = sparse.hstack([self.lift, -self.lift[:, split]], format="csr")
        self.cost = np.r_[weight, weight[split]]
        self.z0 = np.r_[np.where(split, np.maximum(x0, 0), x0), np.maximum(-x0, 0)[split]]
        self.low = np.r_[np.where(split, 0, lb), np.zeros(split.sum())]
        self.high = np.r_[ub, -lb[split]]

    def objective(self, z: Array) -> float:
        return self.problem.fun(self.lift @ z) + self.cost @ z

    def gradient(self, z: Array) -> Array:
        return self.lift.T @ self.problem.jac(self.lift @ z) + self.cost

    def constraints(self, z: Array) -> Array:
        return self.values(self.lift @ z)

    def matrix(self, z: Array) -> Any:
        return self.slopes(self.lift @ z) @ self.lift

    def curvature(self, z: Array, y: Array, weight: float) -> Any:
        x, (constraint,) = self.lift @ z, self.problem.constraints
        assert self.problem.hess is not None
        return self.lift.T @ (weight * self.problem.hess(x) + constraint.hess(x, y)) @ self.lift


def solve_slsqp(problem: Problem) -> Answer:
    smooth = Smooth(problem)
    if smooth.z0.size > 5000:
        raise TimeoutError  # dense and cubic: hours

    def matrix(z: Array) -> Array:
        slopes = smooth.matrix(z)
        return slopes.toarray() if sparse.issparse(slopes) else slopes

    def part(rows: Array) -> optimize.NonlinearConstraint:
        return optimize.NonlinearConstraint(
            lambda z: smooth.constraints(z)[rows],
            smooth.lb[rows],
            smooth.ub[rows],
            jac=lambda z: matrix(z)[rows],
        )

    equal = smooth.lb == smooth.ub
    result = optimize.minimize(
        smooth.objective,
        smooth.z0,
        jac=smooth.gradient,
        method="SLSQP",
        bounds=optimize.Bounds(smooth.low, smooth.high),
        constraints=[part(rows) for rows in (equal, ~equal) if rows.any()],
        options={"ftol": 1e-9, "maxiter": 5000},
    )
    return Answer(smooth.lift @ result.x, result.success)


def solve_ipopt(problem: Problem) -> Answer:
    """With exact Hessians where the problem has them, else L-BFGS."""
    import cyipopt

    smooth = Smooth(problem)
    somewhere, m = np.random.default_rng(0).uniform(1, 2, smooth.z0.size), smooth.lb.size
    pattern = smooth.matrix(somewhere).nonzero()

    def entries(matrix: Any, at: tuple[Array, Array]) -> Array:
        return np.asarray((matrix.tocsr() if sparse.issparse(matrix) else matrix)[at]).ravel()

    class Oracle:
        objective, gradient, constraints = smooth.objective, smooth.gradient, smooth.constraints

        def jacobianstructure(self) -> tuple[Array, Array]:
            return pattern

        def jacobian(self, z: Array) -> Array:
            return entries(smooth.matrix(z), pattern)

    oracle: Any = Oracle()
    if problem.hess:
        lower = sparse.tril(smooth.curvature(somewhere, np.ones(m), 1)).nonzero()
        oracle.hessianstructure = lambda: lower
        oracle.hessian = lambda z, y, weight: entries(smooth.curvature(z, y, weight), lower)
    solver = cyipopt.Problem(
        smooth.z0.size, m, oracle, smooth.low, smooth.high, smooth.lb, smooth.ub
    )
    for option in [
        ("print_level", 0),
        ("sb", "yes"),
        ("tol", 1e-7),
        ("mu_strategy", "adaptive"),
        ("bound_relax_factor", 0.0),
        ("limited_memory_max_history", 20),
    ]:
        solver.add_option(*option)
    z, info = solver.solve(smooth.z0)
    return Answer(smooth.lift @ z, info["status"] in (0, 1))


PEERS = {"alpaqa": solve_alpaqa, "ipopt": solve_ipopt, "slsqp": solve_slsqp}
