"""A second set of large problems: more trajectories, an image, and some that are awkward.

The first five follow the mathematical definitions of the COPS and Mittelmann families.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from ippg import prox
from tests.benchmarks.jets import Term, cos, exp, sin
from tests.benchmarks.large_problems import (
    Problem,
    conic,
    differences,
    identity,
    least_squares,
    smooth_problem,
)

IMAGE_NOISE = 0.2


def free_time_problem(x0, limits, pinned, dynamics, cost):
    """A trajectory by the trapezoidal rule, whose last variable is its duration.

    `limits` holds (variables, lower, upper), `pinned` the variables that keep their first value,
    and `dynamics` (a state, the variables that its rate depends on, the formula of that rate).
    """
    duration, steps = len(x0) - 1, len(dynamics[0][0]) - 1
    lb, ub = np.full(len(x0), -np.inf), np.full(len(x0), np.inf)
    for variables, lower, upper in [*limits, (duration, 0.0, np.inf)]:
        lb[variables], ub[variables] = lower, upper
    lb[pinned] = ub[pinned] = x0[pinned]
    k, rows = np.arange(steps), []
    for i, (state, arguments, rate) in enumerate(dynamics):
        rows.append(Term(i * steps + k, [state[1:], state[:-1]], lambda new, old: new - old))
        for at in (k, k + 1):
            node = [duration, *(variable[at] for variable in arguments)]
            rows.append(Term(i * steps + k, node, lambda t, *z, f=rate: -0.5 / steps * t * f(*z)))
    zero = np.zeros(len(dynamics) * steps)
    return smooth_problem(x0, Bounds(lb, ub), [cost], rows, zero, zero)


def itself(value):
    return value


def steering(scale):
    """A particle under constant thrust reaches a height and a speed in the least time."""
    t = np.linspace(0, 1, round(800 * scale) + 1)
    across, up, speed, climb, angle = np.arange(5 * t.size).reshape(5, -1)
    x0 = np.r_[0 * t, 5 * t, 45 * t, 0 * t, 0 * t, 1.0]
    pinned = [across[0], up[0], speed[0], climb[0], up[-1], speed[-1], climb[-1]]
    dynamics = [
        (across, [speed], itself),
        (up, [climb], itself),
        (speed, [angle], lambda u: 100 * cos(u)),
        (climb, [angle], lambda u: 100 * sin(u)),
    ]
    limits = [(angle, -np.pi / 2, np.pi / 2)]
    return free_time_problem(x0, limits, pinned, dynamics, Term(0, [len(x0) - 1], itself))


def robot(scale):
    """A robot arm turns in the least time, with three bang-bang controls."""
    t = np.linspace(0, 1, round(400 * scale) + 1)
    positions, speeds, forces = np.arange(9 * t.size).reshape(3, 3, -1)
    length, turn, tilt = positions
    rest = 0 * t
    x0 = np.r_[rest + 4.5, 2 * np.pi / 3 * t**2, rest + np.pi / 4, np.zeros(6 * t.size), 1.0]
    x0[speeds[1, 1:-1]] = 4 * np.pi / 3 * t[1:-1]

    def inertia(r):
        return ((5 - r) ** 3 + r**3) * (1 / 3)

    dynamics = [(q, [v], itself) for q, v in zip(positions, speeds, strict=True)] + [
        (speeds[0], [forces[0]], lambda u: 0.2 * u),
        (
            speeds[1],
            [forces[1], length, tilt],
            lambda u, r, p: u * (inertia(r) * sin(p) ** 2) ** -1,
        ),
        (speeds[2], [forces[2], length], lambda u, r: u * inertia(r) ** -1),
    ]
    limits = [(length, 0, 5), (turn, -np.pi, np.pi), (tilt, 0, np.pi), (forces, -1, 1)]
    pinned = np.r_[positions, speeds][:, [0, -1]].ravel()
    return free_time_problem(x0, limits, pinned, dynamics, Term(0, [len(x0) - 1], itself))


def glider(scale):
    """A hang glider flies as far as it can through a thermal, from a very poor start."""
    t = np.linspace(0, 1, round(400 * scale) + 1)
    across, up, speed, climb, lift = np.arange(5 * t.size).reshape(5, -1)
    x0 = np.r_[13.23 * t, 1000 - 100 * t, np.repeat([13.23, -1.288, 0.7], t.size), 1.0]

    def accelerations(x, vx, vy, c):
        distance = (0.01 * x - 2.5) ** 2
        relative = vy - 2.5 * (1 - distance) * exp(-1.0 * distance)
        pressure = 0.5 * 1.13 * 14 / 100 * (vx**2 + relative**2) ** 0.5
        drag = 0.034 + 0.069662 * c**2
        return -1.0 * pressure * (c * relative + drag * vx), pressure * (c * vx - drag * relative)

    node = [across, speed, climb, lift]
    dynamics = [
        (across, [speed], itself),
        (up, [climb], itself),
        (speed, node, lambda *z: accelerations(*z)[0]),
        (climb, node, lambda *z: accelerations(*z)[1] - 9.81),
    ]
    limits = [(across, 0, np.inf), (speed, 0, np.inf), (lift, 0, 1.4)]
    pinned = np.r_[across[0], up[[0, -1]], speed[[0, -1]], climb[[0, -1]]]
    return free_time_problem(x0, limits, pinned, dynamics, Term(0, [across[-1]], lambda x: -1 * x))


def chain(scale):
    """A hanging chain of a given length: no bounds, and one dense constraint."""
    steps = round(1000 * scale)
    t, k, h = np.linspace(0, 1, steps + 1), np.arange(steps), 1 / steps
    height, slope = np.arange(2 * t.size).reshape(2, -1)
    x0 = np.r_[1 + 4 * t**2 - 2 * t, 8 * t - 2]
    lb, ub = np.full(x0.size, -np.inf), np.full(x0.size, np.inf)
    lb[height[[0, -1]]] = ub[height[[0, -1]]] = 1.0, 3.0
    ends = [height[1:], height[:-1], slope[1:], slope[:-1]]
    rows, cost = [Term(k, ends, lambda new, old, u, v: new - old - h / 2 * (u + v))], []
    for at in (k, k + 1):
        rows.append(Term(steps, [slope[at]], lambda u: h / 2 * (1 + u**2) ** 0.5))
        cost.append(Term(0, [height[at], slope[at]], lambda x, u: h / 2 * x * (1 + u**2) ** 0.5))
    limits = np.r_[np.zeros(steps), 4.0]
    return smooth_problem(x0, Bounds(lb, ub), cost, rows, limits, limits)


def beam(scale):
    """A clamped beam that buckles between two walls: far from convex."""
    steps = round(1000 * scale)
    k, h = np.arange(steps), 1 / steps
    angle, offset, bending = np.arange(3 * (steps + 1)).reshape(3, -1)
    wave = 0.05 * np.cos(h * np.arange(steps + 1))
    ub = np.repeat([1.0, 0.05, np.inf], steps + 1)
    ub[angle[[0, -1]]] = ub[offset[[0, -1]]] = 0.0
    rows = [
        Term(i * steps + k, [state[1:], state[:-1]], lambda new, old: new - old)
        for i, state in enumerate((offset, angle))
    ]
    cost = []
    for at in (k, k + 1):
        rows.append(Term(k, [angle[at]], lambda a: -h / 2 * sin(a)))
        rows.append(Term(steps + k, [bending[at]], lambda u: -h / 2 * u))
        cost.append(Term(0, [bending[at], angle[at]], lambda u, a: h / 2 * (u**2 + 350 * cos(a))))
    x0, zero = np.clip(np.r_[wave, wave, 0 * wave], -ub, ub), np.zeros(2 * steps)
    return smooth_problem(x0, Bounds(-ub, ub), cost, rows, zero, zero)


def tether(scale):
    """Points drawn to their targets, each within 1 of the next: curved, strict inequalities."""
    count = round(1500 * scale)
    across, up = np.arange(2 * count).reshape(2, -1)
    p, q = 3 * np.random.default_rng(0).normal(size=(2, count))
    cost = [Term(0, [across, up], lambda a, b: (a - p) ** 2 + (b - q) ** 2)]
    ends = [across[1:], across[:-1], up[1:], up[:-1]]
    rows = [Term(np.arange(count - 1), ends, lambda a, b, c, d: (a - b) ** 2 + (c - d) ** 2)]
    free, one = np.full(2 * count, np.inf), np.ones(count - 1)
    return smooth_problem(np.zeros(2 * count), Bounds(-free, free), cost, rows, -np.inf * one, one)


def noisy_image(side):
    """A disc and a bar, with values from 0 to 1, under noise; and the image's differences."""
    t = np.linspace(0, 1, side)
    clean = (np.hypot(*np.meshgrid(t - 0.4, t - 0.4)) < 0.25) + 0.5 * np.outer(t > 0.7, t > 0.2)
    noisy = clean.ravel() + IMAGE_NOISE * np.random.default_rng(0).normal(size=side**2)
    line, same = differences(side), identity(side)
    return noisy, sparse.csr_array(
        sparse.vstack([sparse.kron(line, same), sparse.kron(same, line)])
    )


def image(scale):
    """Total variation denoising of a 128 by 128 image whose pixels stay between 0 and 1."""
    noisy, d = noisy_image(round(128 * scale**0.5))
    weight = 0.2

    def peer(cp):
        x = cp.Variable(noisy.size)
        cost = cp.sum_squares(x - noisy) / 2 + weight * cp.norm1(d @ x)
        return conic(cp, x, cost, [x >= 0, x <= 1])

    return Problem(
        np.clip(noisy, 0, 1),
        *least_squares(identity(noisy.size), noisy),
        "Clarabel",
        peer,
        operator=prox.Composed(prox.L1(weight), d),
        g=lambda x: weight * np.abs(d @ x).sum(),
        bounds=Bounds(0, 1),
    )


def transport(scale):
    """A linear program with tied costs and one redundant constraint: degenerate both ways."""
    side = round(150 * scale**0.5)
    n, ones = side**2, np.ones((1, side))
    costs = np.random.default_rng(0).integers(1, 20, n).astype(float)
    sums = sparse.vstack([sparse.kron(identity(side), ones), sparse.kron(ones, identity(side))])
    sums = sparse.csr_array(sums)

    def peer(cp):
        x = cp.Variable(n)
        return conic(cp, x, costs @ x, [sums @ x == 1, x >= 0])

    return Problem(
        np.zeros(n),
        lambda x: costs @ x,
        lambda x: costs,
        lambda x: sparse.csr_array((n, n)),
        "Clarabel",
        peer,
        bounds=Bounds(0, np.inf),
        constraints=[LinearConstraint(sums, 1, 1)],
    )


MORE = [steering, robot, glider, chain, beam, tether, image, transport]
