"""Every operator beside a slow reference that shares no code with it."""

from dataclasses import dataclass
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, sparse

from ippg import prox as P

N = 12
_rng = np.random.default_rng(0)
WEIGHTS = np.r_[0.0, _rng.uniform(0.2, 1.5, N - 2), 0.0]
CENTER = _rng.normal(size=N) / 10
LOW = np.r_[-np.inf, -0.3, 0.1, np.full(N - 3, -0.4)]
HIGH = np.r_[0.2, np.inf, 0.1, np.full(N - 3, 0.5)]
GROUPS, GROUP_WEIGHTS = [[7, 0, 3], [1], [9, 4], [5, 6, 8]], [0.5, 1.0, 0.0, 2.0]
FALLING = np.r_[np.linspace(1.2, 0.3, N - 4), 0.3, 0.3, 0.0, 0.0]
DENSE = _rng.normal(size=(5, N))
DIFFERENCE = sparse.csr_array(np.diff(np.eye(N), axis=0))


@dataclass
class Convex:
    """`model(x)` gives g as a cvxpy cost and a list of constraints."""

    op: object
    model: object

    def value(self, point):
        x = cp.Variable(len(point))
        cost, rules = self.model(x)
        x.value = point
        inside = all(np.max(rule.violation()) < 1e-9 for rule in rules)
        return getattr(cost, "value", cost) if inside else np.inf

    def least(self, v, step, lb, ub):
        """The least value of step * g(x) + |x - v|^2 / 2 within the box."""
        x = cp.Variable(len(v))
        cost, rules = self.model(x)
        objective = cp.Minimize(step * cost + cp.sum_squares(x - v) / 2)
        return cp.Problem(objective, rules + box(x, lb, ub)).solve(cp.CLARABEL)


@dataclass
class Scalar:
    """`penalty(size, weight)` is one term of a separable g, minimised here on a grid."""

    op: object
    penalty: object
    center: object = 0.0

    @property
    def weights(self):
        return np.broadcast_to(getattr(self.op, "op", self.op).weight, N)

    def value(self, point):
        return self.penalty(np.abs(point - self.center), self.weights).sum()

    def least(self, v, step, lb, ub):
        between = np.linspace(0, 1, 2001)[:, None]
        grid = np.clip(self.center + between * (v - self.center), lb, ub)
        penalties = self.penalty(np.abs(grid - self.center), self.weights)
        return (step * penalties + (grid - v) ** 2 / 2).min(axis=0).sum()


@dataclass
class Nonconvex:
    """A set, with `candidates(v, lb, ub)` among which a nearest point lies."""

    op: object
    contains: object
    candidates: object

    def value(self, point):
        return 0.0 if self.contains(point) else np.inf

    def least(self, v, step, lb, ub):
        points = np.array(self.candidates(v, lb, ub))
        points = points[((lb <= points) & (points <= ub)).all(axis=1)]
        return ((points - v) ** 2).sum(axis=1).min(initial=np.inf) / 2


@dataclass
class Supports:
    """A count plus `cost(points)`, which is given entry by entry, on a grid."""

    op: object
    cost: object
    most: int = N
    price: float = 0.0
    lots: tuple = (-np.inf, np.inf)
    center: object = 0.0

    def value(self, point):
        held = point[point != self.center]
        fits = len(held) <= self.most and np.all((self.lots[0] <= held) & (held <= self.lots[1]))
        return self.cost(point).sum() + self.price * len(held) if fits else np.inf

    def least(self, v, step, lb, ub):
        low, high = np.maximum(lb, self.lots[0]), np.minimum(ub, self.lots[1])
        spread = np.linspace(-2.5, 2.5, 2001)[:, None] ** 3
        grid = np.clip(np.vstack([v + spread, CENTER, 0 * v]), low, high)
        on = (step * (self.cost(grid) + self.price) + (grid - v) ** 2 / 2).min(axis=0)
        on = np.where(low <= high, on, np.inf)
        at = self.center + 0 * v
        off = np.where((lb <= at) & (at <= ub), step * self.cost(at) + (at - v) ** 2 / 2, np.inf)
        chosen = np.argsort(on - off)[: self.most]
        off[chosen] = np.minimum(on, off)[chosen]
        return off.sum()


def box(x, lb, ub):
    below, above = np.flatnonzero(np.isfinite(lb)), np.flatnonzero(np.isfinite(ub))
    lower = [x[below] >= lb[below]] if len(below) else []
    return lower + ([x[above] <= ub[above]] if len(above) else [])


def matrix(x, shape):
    return cp.reshape(x, shape, order="C")


def weighted_l1(x):
    return WEIGHTS @ cp.abs(x)


def group_l2(x, groups, weights):
    return sum(w * cp.norm(x[group]) for group, w in zip(groups, weights, strict=True))


def psd(x, side):
    square = matrix(x, (side, side))
    return [square == square.T, cp.lambda_min((square + square.T) / 2) >= 0]


def cone(x):
    return [cp.norm(x[1:]) <= x[0]]


def l0(size, weight):
    return weight * (size > 0)


def half(size, weight):
    return weight * size**0.5


def mcp(reach):
    return lambda t, w: np.where(t <= reach * w, w * t - t**2 / (2 * reach), reach * w**2 / 2)


def scad(a):
    def penalty(t, w):
        middle = (2 * a * w * t - t**2 - w**2) / (2 * (a - 1))
        return np.select([t <= w, t <= a * w], [w * t, middle], w**2 * (a + 1) / 2)

    return penalty


def cardinality(k):
    supports = np.array([np.isin(np.arange(N), kept) for kept in combinations(range(N), k)])
    return Nonconvex(
        P.Cardinality(k),
        lambda x: np.count_nonzero(x) <= k,
        lambda v, lb, ub: supports * np.clip(v, lb, ub),
    )


def sphere(radius):
    supports = (np.arange(1, 2**N)[:, None] >> np.arange(N)) & 1

    def candidates(v, lb, ub):
        rays = np.vstack([supports * v, np.eye(N), -np.eye(N)])
        return radius * rays / np.linalg.norm(rays, axis=1, keepdims=True)

    return Nonconvex(P.Sphere(radius), lambda x: np.isclose(x @ x, radius**2), candidates)


def rank(shape, r):
    def candidates(v, lb, ub):
        m = v.reshape(shape)
        basis = linalg.eigh(m.T @ m)[1][:, -r:]
        return [(m @ basis @ basis.T).ravel()]

    return Nonconvex(
        P.Rank(shape, r), lambda x: np.linalg.matrix_rank(x.reshape(shape), 1e-10) <= r, candidates
    )


def stiefel(shape):
    return Nonconvex(
        P.Stiefel(shape),
        lambda x: np.allclose(linalg.svdvals(x.reshape(shape)), 1),
        lambda v, lb, ub: [linalg.polar(v.reshape(shape))[0].ravel()],
    )


def nuclear(shape):
    return Convex(P.Nuclear(shape, 0.8), lambda x: (0.8 * cp.normNuc(matrix(x, shape)), []))


def pinball(x, level):
    return cp.maximum(level * x, (level - 1) * x)


def variation(x, shape, norm=2):
    cells, total = np.arange(N).reshape(shape), 0
    for cell in np.ndindex(shape):
        ahead = [tuple(np.add(cell, axis)) for axis in np.eye(len(shape), dtype=int)]
        inside = [cells[other] for other in ahead if np.all(np.less(other, shape))]
        total += cp.norm(x[inside] - x[cells[cell]], norm) if inside else 0
    return total


def on_rows(op, model, shape=(3, 4)):
    def whole(x):
        parts = [model(x[row]) for row in np.arange(N).reshape(shape)]
        return sum(cost for cost, _ in parts), [rule for _, rules in parts for rule in rules]

    return Convex(P.Rows(op, shape), whole)


def nonconvex_rows(op, contains):
    """The single operator is tested on its own, so here it is the reference."""
    return Nonconvex(
        P.Rows(op, (3, 4)),
        lambda x: all(map(contains, x.reshape(3, 4))),
        lambda v, lb, ub: [np.concatenate([op.prox(row, 1) for row in v.reshape(3, 4)])],
    )


WITH_PROX = {
    "L1": Convex(P.L1(0.7), lambda x: (0.7 * cp.norm1(x), [])),
    "L1-weights": Convex(P.L1(WEIGHTS), lambda x: (weighted_l1(x), [])),
    "ElasticNet": Convex(
        P.ElasticNet(WEIGHTS, 0.6), lambda x: (weighted_l1(x) + 0.3 * cp.sum_squares(x), [])
    ),
    "L0": Scalar(P.L0(WEIGHTS / 4), l0),
    "LHalf": Scalar(P.LHalf(0.4), half),
    "LHalf-weights": Scalar(P.LHalf(WEIGHTS), half),
    "MCP": Scalar(P.MCP(WEIGHTS, 2.0), mcp(2.0)),
    "SCAD": Scalar(P.SCAD(WEIGHTS / 2), scad(3.7)),
    "L2Norm": Convex(P.L2Norm(1.3), lambda x: (1.3 * cp.norm(x), [])),
    "LInfNorm": Convex(P.LInfNorm(2.0), lambda x: (2 * cp.norm_inf(x), [])),
    "GroupL2": Convex(
        P.GroupL2(GROUPS, GROUP_WEIGHTS), lambda x: (group_l2(x, GROUPS, GROUP_WEIGHTS), [])
    ),
    "Nuclear-tall": nuclear((4, 3)),
    "Nuclear-wide": nuclear((2, 6)),
    "Box": Convex(P.Box(LOW, HIGH), lambda x: (0, box(x, LOW, HIGH))),
    "Sphere": sphere(1.5),
    "Ball": Convex(P.Ball(1.5), lambda x: (0, [cp.norm(x) <= 1.5])),
    "L1Ball": Convex(P.L1Ball(2.0), lambda x: (0, [cp.norm1(x) <= 2])),
    "Simplex": Convex(P.Simplex(2.0), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "Cardinality": cardinality(4),
    "Rank-tall": rank((4, 3), 2),
    "Rank-wide": rank((3, 4), 1),
    "Stiefel-tall": stiefel((4, 3)),
    "Stiefel-wide": stiefel((2, 6)),
    "SecondOrderCone": Convex(P.SecondOrderCone(), lambda x: (0, cone(x))),
    "PSDCone": Convex(P.Blocks([(range(9), P.PSDCone(3))]), lambda x: (0, psd(x[:9], 3))),
    "Shifted-L1": Convex(P.Shifted(P.L1(WEIGHTS), CENTER), lambda x: (weighted_l1(x - CENTER), [])),
    "Shifted-L1Ball": Convex(
        P.Shifted(P.L1Ball(3.0), CENTER), lambda x: (0, [cp.norm1(x - CENTER) <= 3])
    ),
    "Shifted-MCP": Scalar(P.Shifted(P.MCP(0.5, 3.0), CENTER), mcp(3.0), CENTER),
    "Blocks-diagonal": Convex(
        P.Blocks([(slice(None, None, 2), P.L1(0.5)), ([7, 1], P.Box(-0.4, 0.5))]),
        lambda x: (cp.norm1(x[::2]) / 2, [x[[7, 1]] >= -0.4, x[[7, 1]] <= 0.5]),
    ),
    "Blocks-low-rank": Convex(
        P.Blocks(
            [([8, 2, 5], P.Simplex()), (np.arange(N) < 2, P.L1()), (slice(-3, N), P.L1Ball())]
        ),
        lambda x: (
            cp.norm1(x[:2]),
            [x[[8, 2, 5]] >= 0, cp.sum(x[[8, 2, 5]]) == 1, cp.norm1(x[-3:]) <= 1],
        ),
    ),
    "Blocks-cones": Convex(
        P.Blocks(
            [
                (range(3), P.SecondOrderCone()),
                ([5, 4, 3], P.SecondOrderCone()),
                (slice(6, None), P.GroupL2([[0, 1], [2, 4]], 0.3)),
            ]
        ),
        lambda x: (group_l2(x, [[6, 7], [8, 10]], [0.3, 0.3]), cone(x[:3]) + cone(x[[5, 4, 3]])),
    ),
    "Blocks-nested": Convex(
        P.Shifted(
            P.Blocks(
                [
                    (range(4), P.Nuclear((2, 2), 0.5)),
                    (range(4, 11), P.Blocks([([0, 2], P.L2Norm()), ([5, 6], P.L1())])),
                ]
            ),
            0.1,
        ),
        lambda x: (
            cp.normNuc(matrix(x[:4] - 0.1, (2, 2))) / 2
            + cp.norm(x[[4, 6]] - 0.1)
            + cp.norm1(x[9:11] - 0.1),
            [],
        ),
    ),
    "SumSquares": Convex(P.SumSquares(WEIGHTS), lambda x: (WEIGHTS @ cp.square(x) / 2, [])),
    "Huber": Convex(P.Huber(0.4, WEIGHTS), lambda x: (WEIGHTS @ cp.huber(x, 0.4) / 2, [])),
    "Hinge": Convex(P.Hinge(WEIGHTS), lambda x: (WEIGHTS @ cp.pos(1 - x), [])),
    "Quantile": Convex(P.Quantile(0.8, WEIGHTS), lambda x: (WEIGHTS @ pinball(x, 0.8), [])),
    "SumLargest": Convex(P.SumLargest(4, 0.7), lambda x: (0.7 * cp.sum_largest(x, 4), [])),
    "SumLargest-all": Convex(P.SumLargest(N, 0.7), lambda x: (0.7 * cp.sum(x), [])),
    "SortedL1": Convex(P.SortedL1(FALLING), lambda x: (cp.dotsort(cp.abs(x), FALLING), [])),
    "TotalVariation": Convex(P.TotalVariation(N, 0.6), lambda x: (0.6 * cp.tv(x), [])),
    "SemiContinuous": Supports(P.SemiContinuous(0.1, 0.8), np.zeros_like, lots=(0.1, 0.8)),
    "Sum-separable": Convex(
        P.L1(WEIGHTS) + P.Shifted(P.Quantile(0.3), CENTER) + P.Huber(0.3) + P.SumSquares(0.2),
        lambda x: (
            weighted_l1(x)
            + cp.sum(pinball(x - CENTER, 0.3) + cp.huber(x, 0.3) / 2 + 0.1 * cp.square(x)),
            [],
        ),
    ),
    "Sum-boxed": Convex(
        P.Blocks([(range(5), P.Hinge())]) + P.Box(LOW, HIGH) + P.Blocks([([6, 7], P.L1())]),
        lambda x: (cp.sum(cp.pos(1 - x[:5])) + cp.norm1(x[6:8]), box(x, LOW, HIGH)),
    ),
    "Sum-groups": Convex(
        P.ElasticNet(WEIGHTS / 2, 0.6) + P.GroupL2(GROUPS[:2], 0.5) + P.GroupL2(GROUPS[2:]),
        lambda x: (
            weighted_l1(x) / 2 + 0.3 * cp.sum_squares(x) + group_l2(x, GROUPS, [0.5, 0.5, 1, 1]),
            [],
        ),
    ),
    "Sum-fused": Convex(
        P.TotalVariation(N, 0.3) + 0.2 * P.L1() + P.Box(-0.9, 0.7),
        lambda x: (0.3 * cp.tv(x) + 0.2 * cp.norm1(x), [x >= -0.9, x <= 0.7]),
    ),
    "Sum-sorted": Convex(
        P.SortedL1(FALLING / 2) + P.Quantile(0.3, WEIGHTS),
        lambda x: (cp.dotsort(cp.abs(x), FALLING / 2) + WEIGHTS @ pinball(x, 0.3), []),
    ),
    "Sum-turnover": Convex(
        P.Simplex(2.0) + P.Shifted(P.L1(0.3), CENTER) + P.SumSquares(WEIGHTS),
        lambda x: (
            0.3 * cp.norm1(x - CENTER) + WEIGHTS @ cp.square(x) / 2,
            [x >= 0, cp.sum(x) == 2],
        ),
    ),
    "Sum-Nuclear": Convex(
        P.Nuclear((4, 3), 0.8) + P.Shifted(P.SumSquares(), CENTER),
        lambda x: (0.8 * cp.normNuc(matrix(x, (4, 3))) + cp.sum_squares(x - CENTER) / 2, []),
    ),
    "Sum-count": Supports(
        P.Cardinality(4) + P.Shifted(P.L1(0.3), CENTER), lambda x: 0.3 * np.abs(x - CENTER), most=4
    ),
    "Sum-concave": Supports(
        2 * P.SCAD(WEIGHTS / 3) + P.Shifted(P.MCP(0.5, 2.0) + P.L1(0.1), CENTER),
        lambda x: (
            2 * scad(3.7)(abs(x), WEIGHTS / 3) + (mcp(2.0)(t := abs(x - CENTER), 0.5) + t / 10)
        ),
    ),
    "Sum-trades": Supports(
        P.Shifted(P.Cardinality(10) + P.L0(0.1), CENTER) + P.L1(0.2),
        lambda x: 0.2 * np.abs(x),
        most=10,
        price=0.1,
        center=CENTER,
    ),
    "Sum-lots": Supports(
        P.L0(0.1)
        + P.SemiContinuous(0.1, 0.8)
        + P.SumSquares()
        + P.Cardinality(5)
        + P.Cardinality(7),
        lambda x: x**2 / 2,
        *(5, 0.1, (0.1, 0.8)),
    ),
    "Rows-Simplex": on_rows(P.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "Rows-L1Ball": on_rows(P.L1Ball(), lambda x: (0, [cp.norm1(x) <= 1])),
    "Rows-Ball": on_rows(
        P.Shifted(P.Ball(), CENTER[:4]), lambda x: (0, [cp.norm(x - CENTER[:4]) <= 1])
    ),
    "Rows-cone": on_rows(P.SecondOrderCone(), lambda x: (0, cone(x))),
    "Rows-LInfNorm": on_rows(P.LInfNorm(), lambda x: (cp.norm_inf(x), [])),
    "Rows-SumLargest": on_rows(P.SumLargest(2), lambda x: (cp.sum_largest(x, 2), [])),
    "Rows-SortedL1": on_rows(
        P.SortedL1(FALLING[::3]), lambda x: (cp.dotsort(cp.abs(x), FALLING[::3]), [])
    ),
    "Rows-TotalVariation": on_rows(P.TotalVariation(4, 0.5), lambda x: (cp.tv(x) / 2, [])),
    "Rows-sum": on_rows(
        P.L1(WEIGHTS[:4]) + P.Blocks([([3, 1], P.L2Norm())]),
        lambda x: (WEIGHTS[:4] @ cp.abs(x) + cp.norm(x[[3, 1]]), []),
    ),
    "Rows-Sphere": nonconvex_rows(P.Sphere(), lambda row: np.isclose(row @ row, 1)),
    "Rows-Cardinality": nonconvex_rows(P.Cardinality(2), lambda row: np.count_nonzero(row) <= 2),
}

COMPOSED = {
    "Composed-offset": Convex(
        P.Composed(P.Huber(0.5) + P.L1(), DENSE, CENTER[:5]),
        lambda x: (cp.sum(cp.huber(r := DENSE @ x + CENTER[:5], 0.5)) / 2 + cp.norm1(r), []),
    ),
    "TotalVariation-plane": Convex(
        P.TotalVariation((3, 4), 0.5), lambda x: (variation(x, (3, 4)) / 2, [])
    ),
    "TotalVariation-volume": Convex(
        P.TotalVariation((2, 3, 2), isotropic=False), lambda x: (variation(x, (2, 3, 2), 1), [])
    ),
    "Sum-overlapping": Convex(
        P.L1(0.2) + P.GroupL2(GROUPS) + P.Blocks([(range(2, 6), P.L2Norm(0.5))]) + P.Ball(9.0),
        lambda x: (
            0.2 * cp.norm1(x) + group_l2(x, GROUPS, [1] * 4) + cp.norm(x[2:6]) / 2,
            [cp.norm(x) <= 9],
        ),
    ),
    "Rows-mapped": on_rows(
        P.Composed(P.L2Norm(), DENSE[:2, :4], 1.0), lambda x: (cp.norm(DENSE[:2, :4] @ x + 1), [])
    ),
    "Composed-sparse": Convex(
        P.Composed(P.L1(0.4), DIFFERENCE), lambda x: (0.4 * cp.norm1(cp.diff(x)), [])
    ),
    "Composed-dense": Convex(P.Composed(P.Ball(), DENSE), lambda x: (0, [cp.norm(DENSE @ x) <= 1])),
    "Composed-twice": Convex(
        P.Composed(
            P.Blocks([([0, 1], P.L2Norm()), (range(2, 11), P.Composed(P.L1(0.2), DENSE[:, :9]))]),
            DIFFERENCE,
        ),
        lambda x: (cp.norm(cp.diff(x)[:2]) + 0.2 * cp.norm1(DENSE[:, :9] @ cp.diff(x)[2:]), []),
    ),
    "Composed-nested": Convex(
        P.Shifted(
            P.Blocks(
                [
                    ([11, 3, 5, 7], P.Composed(P.Shifted(P.L1(0.3), 0.2), DENSE[:3, :4])),
                    ([10, 0], P.Composed(P.L2Norm(0.2), DENSE[:2, :2])),
                    ([1, 2], P.L1()),
                ]
            ),
            CENTER,
        ),
        lambda x: (
            0.3 * cp.norm1(DENSE[:3, :4] @ (x - CENTER)[[11, 3, 5, 7]] - 0.2)
            + 0.2 * cp.norm(DENSE[:2, :2] @ (x - CENTER)[[10, 0]])
            + cp.norm1((x - CENTER)[1:3]),
            [],
        ),
    ),
}

ALL = WITH_PROX | COMPOSED


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))
