"""Eight large structured problems. Each takes a scale that multiplies its variables.

The smooth ones follow the mathematical definitions of the COPS and Mittelmann families.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

from ippg import prox
from tests.benchmarks.jets import Array, Pattern, Smooth, Term, cos, exp, sin


@dataclass
class Problem:
    """The call of `minimize_ip`, the judge's own value of g, and the peer."""

    x0: Array
    fun: Callable[[Array], float]
    jac: Callable[[Array], Array]
    hess: Callable[[Array], Any]
    peer_name: str
    peer: Callable[[Any], Array]  # takes the module `peer_module`, and returns its answer
    peer_module: str = "cvxpy"
    operator: Any = None
    g: Callable[[Array], float] = lambda x: 0.0
    bounds: Bounds | None = None
    constraints: list[Any] = field(default_factory=list)
    hessians: bool = True  # False where the Hessian is a Gram matrix, which few users would form

    def rows(self, x: Array) -> list[tuple[Array, Any]]:
        return [
            (c.A @ x if isinstance(c, LinearConstraint) else np.atleast_1d(c.fun(x)), c)
            for c in self.constraints
        ]

    def violation(self, x: Array) -> float:
        limited = self.rows(x) + [(x, self.bounds or Bounds())]
        return float(np.max([0.0] + [np.maximum(c.lb - v, v - c.ub).max() for v, c in limited]))


def smooth_problem(
    x0: Array,
    bounds: Bounds,
    cost: Sequence[Term],
    rows: Sequence[Term] = (),
    lower: Any = (),
    upper: Any = (),
    tol: float = 1e-8,
) -> Problem:
    """Minimise the sum of `cost` under ``lower <= rows <= upper``, with pounce as the peer.

    `tol` is pounce's. Its default may leave the objective off by more than GAP.
    """
    n, m = len(x0), len(lower)
    f, c = Smooth(1, x0, cost), Smooth(m, x0, rows)

    def fun(x: Array) -> float:
        return float(f(x)[0])

    def jac(x: Array) -> Array:
        return np.bincount(f.jacobian.columns, f.jacobian.data(f.slopes(x)), n)

    def bends(x: Array, y: Array, weight: float) -> list[tuple[Array, Array, Any]]:
        return f.bends(x, np.array([weight])) + c.bends(x, y)

    both = Pattern(bends(x0, np.ones(m), 1.0), (n, n))
    half = both.rows >= both.columns

    def peer(pounce: Any) -> Array:
        callbacks = SimpleNamespace(
            objective=fun,
            gradient=jac,
            constraints=c,
            jacobian=lambda x: c.jacobian.data(c.slopes(x)),
            jacobianstructure=lambda: (c.jacobian.rows, c.jacobian.columns),
            hessian=lambda x, y, weight: both.data(bends(x, np.asarray(y), weight))[half],
            hessianstructure=lambda: (both.rows[half], both.columns[half]),
        )
        limits = {"cl": lower, "cu": upper} if m else {}
        nlp = pounce.Problem(n, m, callbacks, lb=bounds.lb, ub=bounds.ub, **limits)
        nlp.add_option("print_level", 0)
        nlp.add_option("tol", tol)
        x, info = nlp.solve(x0)
        if info["status"] not in (0, 1):
            raise RuntimeError(info["status_msg"])
        return x

    return Problem(
        x0,
        fun,
        jac,
        lambda x: f.hess(x, np.ones(1)),
        "pounce",
        peer,
        "pounce",
        bounds=bounds,
        constraints=[NonlinearConstraint(c, lower, upper, jac=c.jac, hess=c.hess)] if m else [],
    )


def conic(cp: Any, x: Any, cost: Any, rows: Sequence[Any] = (), **settings: Any) -> Array:
    """The minimiser `x` of a cvxpy problem, by Clarabel unless `settings` name a solver."""
    problem = cp.Problem(cp.Minimize(cost), list(rows))
    problem.solve(**{"solver": "CLARABEL"} | settings)
    if problem.status not in ("optimal", "optimal_inaccurate"):
        raise RuntimeError(problem.status)
    return np.ravel(x.value)


def least_squares(a: Any, b: Array) -> tuple[Callable, Callable, Callable]:
    """Half the squared norm of ``a @ x - b``, its gradient and its Hessian."""
    transposed = a.T.tocsr() if sparse.issparse(a) else a.T
    gram = transposed @ a
    return (
        lambda x: float(np.sum((a @ x - b) ** 2) / 2),
        lambda x: transposed @ (a @ x - b),
        lambda x: gram,
    )


def diagonal(entries: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(entries))


def identity(n: int) -> sparse.csr_array:
    return diagonal(np.ones(n))


def differences(n: int) -> sparse.csr_array:
    return identity(n)[1:] - identity(n)[:-1]


def laplacian(side: int) -> sparse.csr_array:
    """The five-point stencil, 4 and -1, on a square grid that is zero outside."""
    line = sparse.diags([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def rocket(scale: float) -> Problem:
    """Goddard's rocket (COPS): a free final time, and a singular arc."""
    steps = round(1000 * scale)
    height, speed, mass, thrust = np.arange(4 * (steps + 1)).reshape(4, -1)
    dt = 4 * (steps + 1)
    t = np.linspace(0, 1, steps + 1)
    x0 = np.r_[np.ones_like(t), t * (1 - t), 1 - 0.4 * t, np.full_like(t, 1.75), 1 / steps]
    lb, ub = np.zeros(dt + 1), np.full(dt + 1, np.inf)
    lb[height], lb[mass], ub[mass], ub[thrust] = 1.0, 0.6, 1.0, 3.5
    ub[height[0]], ub[speed[0]], lb[mass[0]], ub[mass[-1]] = 1.0, 0.0, 1.0, 0.6

    def acceleration(h: Any, v: Any, m: Any, u: Any) -> Any:
        return (u - 310 * v**2 * exp(500 * (1 - h))) * m**-1.0 - h**-2.0

    k = np.arange(steps)
    rows = [
        Term(i * steps + k, [state[1:], state[:-1]], lambda new, old: new - old)
        for i, state in enumerate((height, speed, mass))
    ]
    for at in (k, k + 1):  # the trapezoidal rule
        node = [height[at], speed[at], mass[at], thrust[at]]
        rows += [
            Term(k, [dt, speed[at]], lambda d, v: -0.5 * d * v),
            Term(steps + k, [dt, *node], lambda d, *z: -0.5 * d * acceleration(*z)),
            Term(2 * steps + k, [dt, thrust[at]], lambda d, u: d * u),
        ]
    cost, zero = [Term(0, [height[-1]], lambda h: -1.0 * h)], np.zeros(3 * steps)
    return smooth_problem(x0, Bounds(lb, ub), cost, rows, zero, zero)


def catalyst(scale: float) -> Problem:
    """Catalyst mixing (COPS): bilinear dynamics, and a bang-singular-bang control."""
    steps = round(1000 * scale)
    h, k, size = 1 / steps, np.arange(steps), steps + 1
    first, second, mix = np.arange(3 * size).reshape(3, -1)
    x0 = np.repeat([1.0, 0.0, 0.0], size)
    lb, ub = np.repeat([-np.inf, -np.inf, 0.0], size), np.repeat([np.inf, np.inf, 1.0], size)
    starts = [first[0], second[0]]
    lb[starts] = ub[starts] = x0[starts]
    rows = [
        Term(i * steps + k, [state[1:], state[:-1]], lambda new, old: new - old)
        for i, state in enumerate((first, second))
    ]
    for at in (k, k + 1):  # the trapezoidal rule
        node = [first[at], second[at], mix[at]]
        rows += [
            Term(k, node, lambda a, b, u: h / 2 * u * (a - 10 * b)),
            Term(steps + k, node, lambda a, b, u: h / 2 * (u * (9 * b - a) + b)),
        ]
    cost, zero = [Term(0, [first[-1], second[-1]], lambda a, b: a + b - 1)], np.zeros(2 * steps)
    return smooth_problem(x0, Bounds(lb, ub), cost, rows, zero, zero, tol=1e-10)


def surface(scale: float) -> Problem:
    """The minimal surface over an obstacle (COPS): convex, with bounds alone."""
    side = round(100 * scale**0.5) + 1
    h, t = 1 / (side - 1), np.linspace(0, 1, side)
    start = np.outer(1 - (2 * t - 1) ** 2, np.ones(side))
    middle = np.abs(t - 0.5) <= 0.25
    lb, ub = start.copy(), start.copy()
    lb[1:-1, 1:-1], ub[1:-1, 1:-1] = np.outer(middle, middle)[1:-1, 1:-1], np.inf
    v = np.arange(side**2).reshape(side, side)

    def area(corner: Any, a: Any, b: Any) -> Any:
        return h / 2 * (h**2 + (a - corner) ** 2 + (b - corner) ** 2) ** 0.5

    cost = [Term(0, [corner, v[1:, :-1], v[:-1, 1:]], area) for corner in (v[:-1, :-1], v[1:, 1:])]
    return smooth_problem(np.maximum(start, lb).ravel(), Bounds(lb.ravel(), ub.ravel()), cost)


def power_flow(scale: float) -> Problem:
    """AC optimal power flow in polar form on a synthetic planar grid, from a flat start."""
    rng = np.random.default_rng(1)
    buses = round(1500 * scale)
    places = rng.random((buses, 2))
    triangles = np.sort(Delaunay(places).simplices)
    pairs = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0)
    length = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1) * buses**0.5
    tree = sparse.csgraph.minimum_spanning_tree(sparse.coo_array((length, pairs.T), (buses,) * 2))
    built = (sparse.csr_array(tree)[pairs[:, 0], pairs[:, 1]] > 0) | (rng.random(len(pairs)) < 0.25)
    (tail, head), lines = pairs[built].T, int(built.sum())
    reactance = 0.01 + 0.02 * length[built]
    admittance = 1 / (reactance * (rng.uniform(0.1, 0.3, lines) + 1j))
    g, b = admittance.real, admittance.imag
    load = rng.uniform(0.05, 0.5, buses)
    plants = rng.choice(buses, buses // 5, replace=False)
    capacity = rng.uniform(0.5, 1.5, len(plants))
    capacity *= 1.8 * load.sum() / capacity.sum()

    # Rate each line somewhat above its linearised flow when all plants share the load.
    incidence = (identity(buses)[tail] - identity(buses)[head])[:, 1:]
    flows = diagonal(1 / reactance) @ incidence
    injection = np.bincount(plants, capacity / 1.8, buses) - load
    rating = 0.6 + 1.3 * np.abs(flows @ spsolve((incidence.T @ flows).tocsc(), injection[1:]))

    angle, volts = np.arange(2 * buses).reshape(2, -1)
    active, reactive = 2 * buses + np.arange(2 * len(plants)).reshape(2, -1)

    def p(a: Any, a_far: Any, v: Any, v_far: Any) -> Any:
        return g * v**2 - v * v_far * (g * cos(a - a_far) + b * sin(a - a_far))

    def q(a: Any, a_far: Any, v: Any, v_far: Any) -> Any:
        return -(b + 0.01) * v**2 - v * v_far * (g * sin(a - a_far) - b * cos(a - a_far))

    rows = [
        Term(plants, [active], lambda s: -1.0 * s),
        Term(buses + plants, [reactive], lambda s: -1.0 * s),
    ]
    for end, (near, far) in enumerate(((tail, head), (head, tail))):
        line = [angle[near], angle[far], volts[near], volts[far]]
        thermal = 2 * buses + end * lines + np.arange(lines)
        rows += [Term(near, line, p), Term(buses + near, line, q)]
        rows += [Term(thermal, line, lambda *z: p(*z) ** 2 + q(*z) ** 2)]
    lower = np.r_[-load, -0.3 * load, np.full(2 * lines, -np.inf)]
    upper = np.r_[-load, -0.3 * load, rating**2, rating**2]
    linear, square = rng.uniform(1000, 4000, len(plants)), rng.uniform(10, 200, len(plants))
    cost = [Term(0, [active], lambda s: linear * s + square * s**2)]
    free, one = np.r_[0.0, np.full(buses - 1, np.inf)], np.ones(buses)
    lb = np.r_[-free, 0.94 * one, 0 * capacity, -0.6 * capacity]
    ub = np.r_[free, 1.06 * one, capacity, 0.6 * capacity]
    x0 = np.r_[0 * one, one, capacity / 2, 0 * capacity]
    return smooth_problem(x0, Bounds(lb, ub), cost, rows, lower, upper)


def trend(scale: float) -> Problem:
    """L1 trend filtering: a piecewise linear fit to a noisy series."""
    rng = np.random.default_rng(2)
    n, weight = round(10_000 * scale), 500.0
    knots = np.r_[0, np.sort(rng.uniform(0, n, n // 250)), n]
    series = np.interp(np.arange(n), knots, 5 * rng.normal(size=len(knots))) + rng.normal(size=n)
    d = differences(n - 1) @ differences(n)

    def peer(cp: Any) -> Array:
        x = cp.Variable(n)
        return conic(cp, x, cp.sum_squares(x - series) / 2 + weight * cp.norm1(d @ x))

    fun, jac, hess = least_squares(identity(n), series)
    operator = prox.Composed(prox.L1(weight), d)
    return Problem(
        series,
        fun,
        jac,
        hess,
        "Clarabel",
        peer,
        operator=operator,
        g=lambda x: weight * np.abs(d @ x).sum(),
    )


def lasso(scale: float) -> Problem:
    """A lasso on a sparse design, with limits on the entries and 20 blocks that sum to zero."""
    rng = np.random.default_rng(3)
    samples = round(5000 * scale)
    n = 4 * samples
    places = np.divmod(rng.choice(samples * n, 3 * n, replace=False), n)
    a = sparse.csr_array((rng.standard_normal(3 * n), places), shape=(samples, n))
    b = a @ (rng.normal(size=n) * (rng.random(n) < 0.03)) + 0.1 * rng.normal(size=samples)
    sums = sparse.csr_array((np.ones(n), (np.arange(n) * 20 // n, np.arange(n))))
    weight = 0.3

    def peer(cp: Any) -> Array:
        x = cp.Variable(n)
        cost = cp.sum_squares(a @ x - b) / 2 + weight * cp.norm1(x)
        return conic(cp, x, cost, [sums @ x == 0, x >= -1.5, x <= 1.5])

    fun, jac, hess = least_squares(a, b)
    return Problem(
        np.zeros(n),
        fun,
        jac,
        hess,
        "Clarabel",
        peer,
        operator=prox.L1(weight),
        g=lambda x: weight * np.abs(x).sum(),
        bounds=Bounds(-1.5, 1.5),
        constraints=[LinearConstraint(sums, 0, 0)],
        hessians=False,
    )


def sparse_control(scale: float) -> Problem:
    """Stadler's bounded control of Poisson's equation, with an L1 cost on the control."""
    side = round(100 * scale**0.5)
    h, k = 1 / (side + 1), side**2
    t = h * np.arange(1, side + 1)
    target = np.outer(np.sin(2 * np.pi * t) * np.exp(2 * t), np.sin(2 * np.pi * t)).ravel() / 6
    alpha, beta = 1e-5, 1e-3  # the cost is a sum over the nodes, without the factor h ** 2
    equation = sparse.hstack([laplacian(side), -(h**2) * identity(k)], format="csr")
    root, centre = np.repeat([1.0, alpha**0.5], k), np.r_[target, np.zeros(k)]
    limit = np.repeat([np.inf, 30.0], k)

    def peer(cp: Any) -> Array:
        x = cp.Variable(2 * k)
        y, u = x[:k], x[k:]
        cost = (cp.sum_squares(y - target) + alpha * cp.sum_squares(u)) / 2 + beta * cp.norm1(u)
        return conic(cp, x, cost, [equation @ x == 0, u >= -30, u <= 30])

    fun, jac, hess = least_squares(diagonal(root), centre)
    return Problem(
        np.zeros(2 * k),
        fun,
        jac,
        hess,
        "Clarabel",
        peer,
        operator=prox.L1(np.repeat([0.0, beta], k)),
        g=lambda x: beta * np.abs(x[k:]).sum(),
        bounds=Bounds(-limit, limit),
        constraints=[LinearConstraint(equation, 0, 0)],
    )


def completion(scale: float) -> Problem:
    """The matrix of least nuclear norm that matches 40 % of the entries of one of rank 5."""
    rng = np.random.default_rng(4)
    side = round(100 * scale**0.5)
    n = side**2
    truth = (rng.normal(size=(side, 5)) @ rng.normal(size=(5, side))).ravel()
    seen = np.flatnonzero(rng.random(n) < 0.4)
    pick = identity(n)[seen]

    def peer(cp: Any) -> Array:
        x = cp.Variable((side, side))
        rows = [pick @ cp.vec(x, order="C") == truth[seen]]
        return conic(cp, x, cp.normNuc(x), rows, solver="SCS", eps_abs=1e-8, eps_rel=1e-8)

    return Problem(
        np.zeros(n),
        lambda x: 0.0,
        np.zeros_like,
        lambda x: sparse.csr_array((n, n)),
        "SCS",
        peer,
        operator=prox.Nuclear((side, side)),
        g=lambda x: np.linalg.svd(x.reshape(side, side), compute_uv=False).sum(),
        constraints=[LinearConstraint(pick, truth[seen], truth[seen])],
    )


Builder = Callable[[float], Problem]
STANDARD: list[Builder] = [
    rocket,
    catalyst,
    surface,
    power_flow,
    trend,
    lasso,
    sparse_control,
    completion,
]
