"""A pendulum's swing-up, with derivatives from `autodiff` beside ones written by hand.

    python -m tests.benchmarks.pendulum [--steps 5000] [--library jax] [--repeats 3] [--start rest]

The angle, speed and torque at each step are the variables, and the implicit Euler rule gives two
equalities per step. The solve with `autodiff` gets no derivative and no sparsity pattern. It must
take under 40 gradients and, preparation apart, at most 3 times the CPU time of the other.

The solves start from a pendulum that hangs at rest. `--start line` starts from angles that rise
evenly to the top, which no allowed torque can follow.
"""

import argparse
import sys
import time
from importlib import import_module

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from ippg import minimize_ip

DURATION, MOST_TORQUE, FRICTION, FINAL_WEIGHT = 6.0, 0.8, 0.1, 50.0
MOST_GRADIENTS, MOST_RATIO = 40, 3.0


def written_in(xp, steps, start="rest"):
    """The keywords of `minimize_ip`, without derivatives."""
    dt = DURATION / steps

    def cost(x):
        angle, speed, torque = x.reshape(3, steps)
        return dt * xp.sum(torque**2) + FINAL_WEIGHT * ((angle[-1] - np.pi) ** 2 + speed[-1] ** 2)

    def change(values):
        return values - xp.concatenate([xp.zeros(1), values[:-1]])

    def dynamics(x):
        angle, speed, torque = x.reshape(3, steps)
        acceleration = torque - xp.sin(angle) - FRICTION * speed
        return xp.concatenate([change(angle) - dt * speed, change(speed) - dt * acceleration])

    limit = np.repeat([np.inf, np.inf, MOST_TORQUE], steps)
    return {
        "fun": cost,
        "x0": np.pad(np.linspace(0, np.pi * (start == "line"), steps), (0, 2 * steps)),
        "bounds": Bounds(-limit, limit),
        "constraints": NonlinearConstraint(dynamics, 0, 0),
    }


def by_hand(steps, start="rest"):
    dt, keywords = DURATION / steps, written_in(np, steps, start)
    weights, goal = np.zeros((2, 3, steps))
    weights[2], weights[:2, -1], goal[0] = 2 * dt, 2 * FINAL_WEIGHT, np.pi
    weights, goal = weights.ravel(), goal.ravel()
    cost_hessian = sparse.diags(weights, format="csr")
    one = sparse.identity(steps)
    change = one - sparse.eye(steps, k=-1)
    blocks = [[change, -dt * one, None], [None, change + dt * FRICTION * one, -dt * one]]
    constant = sparse.bmat(blocks, format="csr")

    def jacobian(x):
        return constant + sparse.diags(dt * np.cos(x[:steps]), -steps, constant.shape, "csr")

    def hessian(x, y):
        diagonal = np.pad(-dt * np.sin(x[:steps]) * y[steps:], (0, 2 * steps))
        return sparse.diags(diagonal, format="csr")

    dynamics = NonlinearConstraint(keywords["constraints"].fun, 0, 0, jacobian, hessian)
    derivatives = {"jac": lambda x: weights * (x - goal), "hess": lambda x: cost_hessian}
    return keywords | derivatives | {"constraints": dynamics}


def timed(keywords):
    """The result, and the CPU seconds up to the end of the first step and after it."""
    marks = [time.process_time()]
    res = minimize_ip(**keywords, callback=lambda x: marks.append(time.process_time()))
    return res, marks[1] - marks[0], time.process_time() - marks[1]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--library", choices=["jax", "torch"], default="jax")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--start", choices=["rest", "line"], default="rest")
    args = parser.parse_args(arguments)
    xp = import_module({"jax": "jax.numpy", "torch": "torch"}[args.library])
    ways = {
        "by hand": by_hand(args.steps, args.start),
        args.library: written_in(xp, args.steps, args.start) | {"autodiff": args.library},
    }
    print(f"{3 * args.steps:,} variables and {2 * args.steps:,} equalities")
    print("The first step includes compilation and the search for sparsity.")
    print(f"{'derivatives':12}{'gradients':>10}{'first step, s':>15}{'rest, s':>9}{'cost':>14}")
    results, seconds = [], []
    for name, keywords in ways.items():
        runs = [timed(keywords) for _ in range(args.repeats)]
        res, first, rest = runs[0][0], *np.median([run[1:] for run in runs], axis=0)
        results.append(res)
        seconds.append(rest)
        print(f"{name:12}{res.njev:10}{first:15.2f}{rest:9.3f}{res.fun:14.8f}  {res.message}")
    ratio = seconds[1] / seconds[0]
    print(f"After the first step, {args.library} takes {ratio:.2f} times the time.")
    hand, automatic = results
    agree = hand.success and automatic.success and np.isclose(hand.fun, automatic.fun, rtol=1e-6)
    return int(not (agree and automatic.njev < MOST_GRADIENTS and ratio <= MOST_RATIO))


if __name__ == "__main__":
    sys.exit(main())
