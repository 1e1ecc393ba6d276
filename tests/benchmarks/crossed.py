"""Convex problems that cross a loss, a nonsmooth term and constraints. Where does a solve break?

    python -m tests.benchmarks.crossed [--seeds 0 300] [--only SEED] [--verbose] [--peer]

Each seed draws a minimiser, a subgradient, active constraints and their multipliers, and tilts the
loss so that the KKT conditions hold there. So the least value is known without a solver. Each draw
also has a strictly feasible point, the typical start. In plain units, a success counts as solved if
the objective is off by at most 1e-5 of its gap at that start, and no constraint is missed by over
1e-6 of the distance to that start. It is false 100 times past either limit, and rough in between.
A solve may take 5 CPU seconds, or 20 from 600 variables on.
"""

import argparse
import contextlib
import io
import re
import signal
import sys
import time
import warnings
from collections import Counter, defaultdict, namedtuple
from types import SimpleNamespace

import numpy as np
from numpy.linalg import norm
from scipy import optimize, sparse, special

from ippg import minimize_ip, prox

PENALTIES = ("L1", "weighted L1", "ElasticNet", "GroupL2", "L2Norm", "LInfNorm", "Nuclear")
SETS = ("Simplex", "L1Ball", "Ball", "SecondOrderCone", "PSDCone")
WRAPPED = ("Shifted", "Blocks", "differences", "dense Composed", "own function", "own object")
TRAITS = {  # each value with its odds
    "g": dict.fromkeys(("none", *PENALTIES, *SETS, *WRAPPED), 1),
    "n": {6: 32, 30: 36, 150: 25, 600: 4, 2500: 3},
    "loss": dict.fromkeys(("quadratic", "wide", "logistic", "log-sum-exp", "entropy", "banded"), 1),
    "bounds": {"none": 2, "signs": 1, "box": 1},
    "equalities": {"none": 2, "few": 1, "many": 1},
    "inequalities": {"none": 3, "few": 2, "n": 1, "3n": 1},
    "curved": {"none": 4, "one square": 1, "one norm": 1, "many squares": 0.5, "many norms": 0.5},
    "form": {"dicts": 2, "classes": 2, "all nonlinear": 1},
    "storage": {"dense": 1, "sparse": 1},
    "degeneracy": {"none": 6, "weak": 2, "repeated": 1, "crowded": 1},
    "derivatives": {"none": 1, "gradients": 2, "Hessians": 1},
    "start": {"feasible": 3, "zeros": 3, "infeasible": 2, "far": 2},
    "units": {"plain": 4, "objective": 1, "rows": 1, "variables": 1, "all": 1},
}
OUTCOMES = ("solved", "rough", "false", "gave up", "out of time", "exception")
#: cvxpy's atoms for arrays. A formula takes either as `lib`, so it serves the judge and the peer.
NUMPY = SimpleNamespace(
    norm=norm,
    sum=np.sum,
    abs=np.abs,
    entr=special.entr,
    log_sum_exp=np.logaddexp.reduce,
    logistic=lambda t: np.logaddexp(0, t),
    lambda_min=lambda m: np.linalg.eigvalsh(m)[0],
)
#: g in plain units z. `slope` is a subgradient at `best`, whose face has `free` dimensions, and
#: `inner` lies well inside the domain. `build(unit, scale)` gives scale * g(x / unit) as a `prox`,
#: if variables with the same label in `ties` share a unit. `below` <= 0 == `zero` is the domain.
Term = namedtuple(
    "Term",
    "name best slope inner free build value ties below zero",
    defaults=(lambda z, lib: 0.0, 0, lambda z, lib: [], lambda z, lib: []),
)
#: Constraints fun(z) <= limit, or == limit, with multipliers y. Linear ones have no `hess`.
Rows = namedtuple("Rows", "fun jac hess limit y equal", defaults=(False,))


class Dice(np.random.Generator):
    """Random numbers, and the traits of one draw."""

    def __init__(self, seed, **fixed):
        super().__init__(np.random.PCG64(seed))
        t = {
            k: list(odds)[self.choice(len(odds), p=np.r_[[*odds.values()]] / sum(odds.values()))]
            for k, odds in TRAITS.items()
        } | fixed
        if t["n"] >= 600:
            t |= {"storage": "sparse", "g": t["g"].replace("dense Composed", "differences")}
        if t["n"] > 600 and t["loss"] in ("quadratic", "log-sum-exp"):  # their Hessians are dense
            t["loss"] = "banded"
        if t["n"] > 30 and t["derivatives"] == "none":
            t["derivatives"] = "gradients"
        self.traits, self.strength = t, 10 ** self.uniform(-1.5, 0.5)

    def firm(self, k):
        """Multipliers in (0, 1), or margins of subgradients. A third are 0 in a weak draw."""
        kept = self.random(k) > (self.traits["degeneracy"] == "weak") / 3
        return self.uniform(0.1, 1, k) * kept

    def some(self, k, count):
        return self.permutation(k) < count

    def matrix(self, rows, n):
        """Rows of unit length. A sparse row has four entries, near each other."""
        if self.traits["storage"] == "dense":
            return unit_rows(self.normal(size=(rows, n)))
        near = self.random((rows, min(n, 12))).argsort(axis=1)[:, :4]
        i, j = np.indices(near.shape)[0], (near + self.integers(n, size=(rows, 1))) % n
        return unit_rows(sparse.csr_array((self.normal(size=j.size), (i.flat, j.flat)), (rows, n)))


def scaled(a, rows, columns=1.0):
    out = a * np.reshape(rows, (-1, 1)) * columns
    return sparse.csr_array(out) if sparse.issparse(a) else out


def unit_rows(a):
    return scaled(a, (a * a).sum(axis=1) ** -0.5)


def differences(n):
    return sparse.csr_array(sparse.eye(n - 1, n, k=1) - sparse.eye(n - 1, n))


def simple_term(dice, name, n):
    w, signs, each = dice.strength, dice.choice([-1.0, 1.0], n), np.arange(n)
    held = dice.some(n, int(n * dice.uniform(0.3, 0.8)))
    sizes, step, free = dice.uniform(0.1, 2, n), dice.normal(size=n), int(n - held.sum())
    thin, lean = signs * sizes * ~held, signs * (1 - held * dice.firm(n))  # a pair that suits L1
    full = signs * sizes * ~dice.some(n, n // 4 * (dice.traits["bounds"] == "signs"))

    def penalty(best, slope, free, *rest):
        return Term(name, best, slope, best + step, free, *rest)

    def a_norm(best, slope, free, w, operator, order, shape=(n,)):
        return penalty(
            best,
            w * slope,
            free,
            lambda u, s: operator(s * w / u[0]),
            lambda z, lib: w * lib.norm(z.reshape(shape, order="C"), order),
        )

    def a_set(best, slope, inner, free, operator, size, below, **zero):
        return Term(
            name,
            best,
            slope,
            inner,
            free,
            lambda u, s: operator(u[0] * size),
            below=lambda z, lib: [below(z, lib)],
            **zero,
        )

    if name == "none":
        return penalty(full, np.zeros(n), n, lambda u, s: None, lambda z, lib: 0.0, each)
    if name == "L1":
        return a_norm(thin, lean, free, w, prox.L1, 1)
    if name == "weighted L1":
        w = w * dice.uniform(0.2, 3, n) * (held | (dice.random(n) < 0.8))
        return penalty(
            thin,
            w * lean,
            free,
            lambda u, s: prox.L1(s * w / u),
            lambda z, lib: w @ lib.abs(z),
            each,
        )
    if name == "ElasticNet":
        return penalty(
            thin,
            w * (lean + thin),
            free,
            lambda u, s: prox.ElasticNet(s * w / u, s * w / u**2),
            lambda z, lib: w * lib.sum(lib.abs(z) + z**2 / 2),
            each,
        )
    if name == "GroupL2":
        size, slope = int(dice.integers(2, 3 if n < 10 else 6)), np.zeros(n)
        k = n // size
        at, off = each[: k * size].reshape(k, size), dice.some(k, k // 2)[:, None]
        groups = np.where(full[at].any(axis=1)[:, None], full[at], 1.0)
        slope[at] = groups / norm(groups, axis=1)[:, None] * (2 * w * (1 - off * dice.firm((k, 1))))
        full[at] = groups * ~off
        return penalty(
            full,
            slope,
            n - size * int(off.sum()),
            lambda u, s: prox.GroupL2(at.tolist(), 2 * s * w / u[at[:, 0]]),
            lambda z, lib: 2 * w * lib.sum(lib.norm(z[at], 2, axis=1)),
            each // size,
        )
    if name == "L2Norm":
        return a_norm(full, full / norm(full), n, w * n**0.5, prox.L2Norm, 2)
    if name == "LInfNorm":
        top = dice.some(n, k := 1 + n // 4)
        share, full[top] = top * (dice.firm(n) + (each == top.argmax())), 2.2 * signs[top]
        return a_norm(full, signs * share / share.sum(), n - k + 1, w * k, prox.LInfNorm, np.inf)
    if name in ("Nuclear", "PSDCone"):
        p = max(2, round(n**0.5))
        q = p if name == "PSDCone" else max(p, n // p)
        rank, step = 1 + int(dice.integers(max(1, p // 3))), dice.normal(size=p * q)
        left, right = (np.linalg.qr(dice.normal(size=(k, p)))[0] for k in (p, q))
        values = np.r_[dice.uniform(0.5, 1.5, rank), np.zeros(p - rank)] * p / rank**0.5
        margins = np.r_[np.zeros(rank), dice.firm(p - rank)]
        if name == "Nuclear":
            best, slope = ((left * v @ right.T).ravel() for v in (values, 1 - margins))
            return a_norm(
                best,
                slope,
                rank * (p + q - rank),
                w * p**0.5,
                lambda w: prox.Nuclear((p, q), w),
                "nuc",
                (p, q),
            )
        at, root = np.arange(p * p).reshape(p, p), step.reshape(p, p)
        best, slope = ((left * v @ left.T).ravel() for v in (values, -w * p**0.5 * margins))
        return a_set(
            best,
            slope,
            (root @ root.T / p + 0.2 * np.eye(p)).ravel(),
            rank * (2 * p - rank + 1) // 2,
            lambda _: prox.PSDCone(p),
            1,
            lambda z, lib: -lib.lambda_min((z[at] + z[at.T]) / 2),
            zero=lambda z, lib: [z[at[at < at.T]] - z[at.T[at < at.T]]],
        )
    total, push = np.abs(thin).sum(), w * dice.firm(1)[0]
    if name == "Simplex":
        return a_set(
            abs(thin),
            w * abs(lean),
            total * dice.dirichlet(np.full(n, 3)),
            free - 1,
            prox.Simplex,
            total,
            lambda z, lib: -z,
            zero=lambda z, _: [z.sum() - total],
        )
    if name == "L1Ball":
        return a_set(
            thin,
            push * lean,
            0.7 * total * step / np.abs(step).sum(),
            free - 1,
            prox.L1Ball,
            total,
            lambda z, lib: lib.norm(z, 1) - total,
        )
    if name == "Ball":
        return a_set(
            full,
            push * full,
            0.7 * norm(full) * step / norm(step),
            n - 1,
            prox.Ball,
            norm(full),
            lambda z, lib: lib.norm(z, 2) - norm(full),
        )
    best, inner = np.r_[norm(full[1:]), full[1:]], np.r_[1.3 * norm(step[1:]), step[1:]]
    return a_set(
        best,
        push * np.r_[-best[0], best[1:]],
        inner,
        n - 1,
        lambda _: prox.SecondOrderCone(),
        1,
        lambda z, lib: lib.norm(z[1:], 2) - z[0],
    )


def seen_through(term, inside, **changes):
    """The term as a function of `inside(z)`."""
    formulas = {
        key: lambda z, lib, key=key: getattr(term, key)(inside(z), lib)
        for key in ("value", "below", "zero")
    }
    return term._replace(**formulas, **changes)


def any_term(dice, name, n):
    if name not in WRAPPED:
        return simple_term(dice, name, n)
    kind, other = (str(one) for one in dice.choice(PENALTIES + SETS, 2))
    if name == "Blocks":
        a, b = simple_term(dice, kind, n // 2), simple_term(dice, other, n // 2)
        i, j = np.arange(a.best.size), a.best.size + np.arange(b.best.size)
        best, inner = dice.normal(size=2)  # one more entry is free, as an intercept is
        both = {
            key: lambda z, lib, key=key: getattr(a, key)(z[i], lib) + getattr(b, key)(z[j], lib)
            for key in ("value", "below", "zero")
        }
        return Term(
            f"Blocks({kind}, {other})",
            np.r_[a.best, b.best, best],
            np.r_[a.slope, b.slope, 0],
            np.r_[a.inner, b.inner, inner],
            a.free + b.free + 1,
            lambda u, s: prox.Blocks([(i, a.build(u[i], s)), (j, b.build(u[j], s))]),
            ties=np.r_[0 * i + a.ties, 0 * j + i.size + b.ties, j[-1] + 1],
            **both,
        )
    if name == "differences":
        op, a = simple_term(dice, "L1", n - 1), differences(n)
        best = np.r_[0, op.best.cumsum()] - op.best.cumsum().mean()
        inner = best + dice.normal(size=n)
    elif name == "dense Composed":
        op = simple_term(dice, kind, max(3, n // 2))
        a = dice.normal(size=(op.best.size, n)) / n**0.5
        pairs = zip(dice.normal(size=(2, n)), (op.best, op.inner), strict=True)
        best, inner = (z + np.linalg.lstsq(a, u - a @ z)[0] for z, u in pairs)
    else:
        op = simple_term(dice, kind, n)
    label, ones = f"{name}({op.name})", np.ones(op.best.size)
    if name == "Shifted":
        c = dice.normal(size=ones.size)
        return seen_through(
            op,
            lambda z: z - c,
            name=label,
            best=op.best + c,
            inner=op.inner + c,
            build=lambda u, s: prox.Shifted(op.build(u, s), u * c),
        )
    if name.startswith("own"):
        return op._replace(name=label, build=lambda u, s: as_own(op.build(u, s), name))
    return seen_through(
        op,
        lambda z: a @ z,
        name=label,
        best=best,
        inner=inner,
        slope=op.slope @ a,
        free=n - ones.size + op.free,
        ties=np.arange(n),
        build=lambda u, s: prox.Composed(op.build(ones, s), scaled(a, ones, 1 / u)),
    )


def as_own(op, name):
    if name == "own function":
        return lambda v, step: (point := op.prox(v, step), op(point))
    return type("Own", (), {"prox": staticmethod(op.prox), "__call__": staticmethod(op.__call__)})()


def any_loss(dice, term):
    """The value, gradient and Hessian in plain units, and the floor of the domain."""
    name, n, floor = dice.traits["loss"], term.best.size, -np.inf
    if name == "quadratic":  # with a condition number of up to 1e6
        roots = np.geomspace(3, 3 * 10 ** -dice.uniform(0, 3), n)
        a = scaled(np.linalg.qr(dice.normal(size=(n, n)))[0], roots)
    elif name == "banded":
        rough = 10 ** dice.uniform(-0.5, 1) * differences(n)
        a = sparse.csr_array(sparse.vstack([rough, 0.3 * sparse.eye(n)]))
    elif name == "entropy":
        a = sparse.csr_array(sparse.eye(n))
        floor = np.minimum(term.best, term.inner) - dice.uniform(0.02, 1, n)
    else:  # "wide" is least squares with fewer rows than variables
        a = 2 * dice.matrix(n // 2 if name == "wide" else 2 * n + 10, n)
    value, slope, bend = {
        "entropy": (lambda t, lib: -lib.sum(lib.entr(t)), lambda t: np.log(t) + 1, np.reciprocal),
        "logistic": (
            lambda t, lib: lib.sum(lib.logistic(t)),
            special.expit,
            lambda t: special.expit(t) * special.expit(-t),
        ),
        "log-sum-exp": (
            lambda t, lib: n * lib.log_sum_exp(t),
            lambda t: n * special.softmax(t),
            lambda t: n * special.softmax(t),
        ),
    }.get(name, (lambda t, lib: lib.sum(t**2) / 2, np.positive, np.ones_like))
    back, at = a.T, -floor if name == "entropy" else dice.normal(size=a.shape[0]) - a @ term.best

    def hessian(z):
        h, gradient = back @ scaled(a, bend(a @ z + at)), back @ slope(a @ z + at)
        return h - np.outer(gradient, gradient) / n if name == "log-sum-exp" else h

    return lambda z, lib: value(a @ z + at, lib), lambda z: back @ slope(a @ z + at), hessian, floor


def any_rows(dice, term, room):
    """Curved inequalities, equalities and linear inequalities. `room(k)` of k may be active."""
    t, n, best, way = dice.traits, term.best.size, term.best, term.inner - term.best

    def limited(fun, jac, hess, active, firmness=1):
        here, slack = fun(best, NUMPY), 10 ** dice.uniform(-2, 0.3, active.size)
        limit = np.where(active, here, np.maximum(here, fun(term.inner, NUMPY)) + slack)
        return Rows(fun, jac, hess, limit, active * dice.firm(here.size) * firmness)

    def repeated(a, active):
        again = np.flatnonzero(active)[: (1 + active.sum() // 4) * (t["degeneracy"] == "repeated")]
        return (one[np.r_[: active.size, again]] for one in (a, active))

    if t["curved"] != "none":  # the lengths of k pieces of m z - centre, or half their squares
        (k, size), root = (1, n) if "one" in t["curved"] else (1 + n // 5, 3), "norm" in t["curved"]
        is_ball = size == n and t["storage"] == "sparse"
        m = sparse.csr_array(sparse.eye(n)) if is_ball else dice.matrix(k * size, n)
        add = sparse.csr_array(sparse.kron(sparse.eye(k), np.ones((1, size))))
        at, off = np.arange(k * size).reshape(k, size), dice.normal(size=k * size)
        reach = np.sqrt(add @ (m @ way) ** 2 / (add @ off**2)).repeat(size)
        centre = m @ term.inner + 0.4 * off * reach

        def fun(z, lib):
            r = m @ z - centre
            return lib.norm(r[at], 2, axis=1) if root else add @ r**2 / 2

        def jac(z):
            return add @ scaled(m, (m @ z - centre) / (fun(z, NUMPY).repeat(size) if root else 1))

        def hess(z, v):
            h = m.T @ scaled(m, (v := v / fun(z, NUMPY) if root else v).repeat(size))
            return h - jac(z).T @ scaled(jac(z), v) if root else h

        yield limited(fun, jac, hess, dice.some(k, room(1 + k // 3)), size**0.5 if root else 1)
    if t["equalities"] != "none":
        k = max(1, room(1 + n // 4 if t["equalities"] == "many" else min(3, n // 3)))
        e = dice.matrix(k, n)
        along = scaled((e != 0) * 1.0, np.ones(k), way)  # they must hold at the typical start too
        e, on = repeated(unit_rows(e - scaled(along, e @ way / (along @ way))), np.ones(k, bool))
        yield Rows(lambda z, _: e @ z, lambda z: e, None, e @ best, dice.normal(size=on.size), True)
    if t["inequalities"] != "none":
        k = {"few": 3, "n": n, "3n": 3 * n}[t["inequalities"]]
        a, active = dice.matrix(k, n), dice.some(k, room(1 + min(k, n) // 3))
        a, active = repeated(scaled(a, np.where(active & (a @ way > 0), -1.0, 1.0)), active)
        yield limited(lambda z, _: a @ z, lambda z: a, None, active)


def any_bounds(dice, term, floor, room):
    best, inner, n = term.best, term.inner, term.best.size
    lb, ub, active = np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n, bool)
    if dice.traits["bounds"] == "signs":
        lb[(best >= 0) & (inner > 0)], ub[(best <= 0) & (inner < 0)], active = 0, 0, best == 0
    elif dice.traits["bounds"] == "box":
        active = dice.some(n, room(1 + n // 5))
        lb = np.minimum(best, inner) - dice.uniform(0.1, 2, n) * ~(active & (inner > best))
        ub = np.maximum(best, inner) + dice.uniform(0.1, 2, n) * ~(active & (inner < best))
    return np.maximum(lb, floor + 1e-8), ub, active * np.sign(best - inner) * dice.firm(n)


def stated(rows, traits, unit, size):
    """The constraints as a user gives them, each row multiplied by its `size`."""
    upper, lower = size * rows.limit, size * rows.limit if rows.equal else -np.inf
    fixed, flat = None, sparse.csr_array((unit.size, unit.size))
    if rows.hess is None:
        fixed = scaled(rows.jac(None), size, 1 / unit)
        if traits["form"] == "classes":
            return optimize.LinearConstraint(fixed, lower, upper)

    def fun(x):
        return size * rows.fun(x / unit, NUMPY)

    def jac(x):
        return scaled(rows.jac(x / unit), size, 1 / unit) if rows.hess else fixed

    def hess(x, v):
        return scaled(rows.hess(x / unit, v * size), 1 / unit, 1 / unit) if rows.hess else flat

    given = {"gradients": [jac], "Hessians": [jac, hess]}.get(traits["derivatives"], [])
    if traits["form"] != "dicts":
        return optimize.NonlinearConstraint(fun, lower, upper, *given)
    row = {"type": "eq" if rows.equal else "ineq", "fun": lambda x: upper - fun(x)}
    return row | ({"jac": lambda x: -jac(x)} if given else {})


def draw(seed, **fixed):
    """One problem. Keywords fix traits, which helps to shrink a failure."""
    dice = Dice(seed, **fixed)
    t, term = dice.traits, any_term(dice, dice.traits["g"], dice.traits["n"])
    best, n, left = term.best, term.best.size, [term.free]

    def room(wanted):  # only a crowded draw has more active constraints than its face has room for
        taken = wanted if t["degeneracy"] == "crowded" else min(wanted, (left[0] + 1) // 2)
        left[0] -= taken
        return taken

    def factors(trait, orders, k):
        return 10 ** (dice.uniform(-orders, orders, k) * (t["units"] in (trait, "all")))

    loss, gradient, hessian, floor = any_loss(dice, term)
    rows = list(any_rows(dice, term, room))
    lb, ub, y_bounds = any_bounds(dice, term, floor, room)
    push = dice.strength * (y_bounds + sum(r.y @ r.jac(best) for r in rows))
    tilt, away = gradient(best) + term.slope + push, best + [[1], [100]] * dice.normal(size=(2, n))
    start = {"feasible": term.inner, "zeros": 0, "infeasible": away[0], "far": away[1]}[t["start"]]
    (scale,), unit = factors("objective", 4, 1), factors("variables", 2, n)[np.full(n, term.ties)]
    bounds = optimize.Bounds(unit * lb, unit * ub) if np.isfinite([lb, ub]).any() else None
    call = {
        "fun": lambda x: scale * (loss(x / unit, NUMPY) - tilt @ (x / unit)),
        "x0": unit * start,
        "prox": term.build(unit, scale),
        "bounds": bounds,
        "constraints": [stated(r, t, unit, factors("rows", 3, r.limit.size)) for r in rows],
    }
    if t["derivatives"] != "none":
        call["jac"] = lambda x: scale * (gradient(x / unit) - tilt) / unit
    if t["derivatives"] == "Hessians":
        call["hess"] = lambda x: scaled(hessian(x / unit), scale / unit, 1 / unit)

    def model(z, lib):
        """The objective, what must be at most 0, and what must be 0."""
        sides = (-1, np.flatnonzero(lb > -np.inf), lb), (1, np.flatnonzero(ub < np.inf), ub)
        below = term.below(z, lib) + [sign * (z[i] - b[i]) for sign, i, b in sides if i.size]
        below += [r.fun(z, lib) - r.limit for r in rows if not r.equal]
        zero = term.zero(z, lib) + [r.fun(z, lib) - r.limit for r in rows if r.equal]
        return loss(z, lib) - tilt @ z + term.value(z, lib), below, zero

    def errors(z):
        """The objective's error over its gap, and the violation over the distance."""
        (value, below, zero), least = model(z, NUMPY), model(best, NUMPY)[0]
        missed = np.max([0, *map(np.max, below), *(np.abs(one).max() for one in zero)])
        gap = model(term.inner, NUMPY)[0] - least
        return (value - least) / gap, missed / norm(term.inner - best)

    return SimpleNamespace(call=call, traits=t, term=term, unit=unit, model=model, errors=errors)


def solve(problem, limit=None):
    limit, printed = limit or (20 if problem.traits["n"] >= 600 else 5), io.StringIO()
    outcome, began = None, time.process_time()

    def watch(*_):
        if time.process_time() - began > limit:
            raise TimeoutError

    signal.signal(signal.SIGPROF, watch)
    signal.setitimer(signal.ITIMER_PROF, 0.1, 0.1)
    try:
        with contextlib.redirect_stdout(printed):
            result = minimize_ip(**problem.call, verbose=True)
    except Exception as error:
        outcome = "out of time" if isinstance(error, TimeoutError) else "exception"
        message, result = repr(error), getattr(error, "partial_result", None)
    signal.setitimer(signal.ITIMER_PROF, 0)
    seconds, table = time.process_time() - began, printed.getvalue()
    errors = (np.nan, np.nan) if result is None else problem.errors(result.x / problem.unit)
    if outcome is None:
        past = np.max(np.abs(errors) / [1e-5, 1e-6])
        claim = "solved" if past <= 1 else "rough" if past <= 100 else "false"
        outcome, message = claim if result.success else "gave up", result.message
    paths = dict.fromkeys(re.findall(r"Path: .*?(SQP|ADMM|barrier|L-BFGS|accelerated)", table))
    return SimpleNamespace(
        outcome=outcome,
        message=message,
        errors=errors,
        seconds=seconds,
        table=table,
        path=", ".join(paths),
        steps=getattr(result, "nit", 0),
    )


def peer(problem):
    """The CPU seconds and the errors of cvxpy with Clarabel, which gets plain units."""
    import cvxpy

    began, z = time.process_time(), cvxpy.Variable(problem.unit.size)
    value, below, zero = problem.model(z, cvxpy)
    program = cvxpy.Problem(cvxpy.Minimize(value), [c <= 0 for c in below] + [c == 0 for c in zero])
    with contextlib.suppress(cvxpy.SolverError):
        program.solve("CLARABEL", time_limit=20)
    seconds = time.process_time() - began
    return seconds, *((np.nan, np.nan) if z.value is None else problem.errors(z.value))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 300), metavar=("FIRST", "END"))
    parser.add_argument("--only", type=int, metavar="SEED", help="one draw, with its steps")
    parser.add_argument("--verbose", action="store_true", help="list every draw that is not solved")
    parser.add_argument("--peer", action="store_true", help="list every draw, beside cvxpy")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, alone = defaultdict(Counter), options.only is not None
    for seed in [options.only] if alone else range(*options.seeds):
        run = solve(problem := draw(seed))
        traits = problem.traits | {"path": run.path}
        for place, label in enumerate([*traits.items(), ("total", "")]):
            counts[(place, *label)].update({run.outcome: 1, "seconds": run.seconds})
        if alone or options.peer or (options.verbose and run.outcome != "solved"):
            shown = "; ".join(f"{k} {v}" for k, v in (traits | {"g": problem.term.name}).items())
            print(
                f"{run.table * alone}{seed:5} {run.outcome:11} {run.seconds:5.2f} s, errors",
                "{:.0e} {:.0e};".format(*run.errors),
                f"{shown}: {run.message[:70]}",
                flush=True,
            )
        if options.peer:
            print("      cvxpy       {:5.2f} s, errors {:.0e} {:.0e}".format(*peer(problem)))
    columns = (*OUTCOMES, "seconds")
    print(" " * 28, *(f"{name:>11}" for name in columns))
    for (_, trait, value), count in sorted(counts.items())[-1 if alone else 0 :]:
        print(f"{trait:13}{value!s:15}", *(f"{round(count[name]) or '.':>11}" for name in columns))
    draws = sum(count[name] for name in OUTCOMES)  # the last row is the total
    print(f"{count['solved']} of {draws} solved, {count['false']} false successes")
    return int(count["false"] + count["exception"] > 0 or count["solved"] < 0.98 * draws)


if __name__ == "__main__":
    sys.exit(main())
