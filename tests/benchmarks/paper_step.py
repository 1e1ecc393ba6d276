"""The time of "ip-fb" beside that of a bare transcription of the paper, on its Rosenbrock problem.

    python -m tests.benchmarks.paper_step [--starts 20]

The transcription evaluates nothing twice, checks nothing, and calls the same functions and the
same prox. The two take turns, and the ratio is of CPU time per gradient.
"""

import argparse
import math
from time import process_time

import numpy as np

from ippg.experiments import rosenbrock
from ippg.experiments.profiles import geometric_mean
from ippg.prox import LHalf
from ippg.solver.settings import Settings


def transcription(x, f, f_gradient, c, c_gradient, g, tol):
    """Algorithms 1 and 2 for one constraint. Returns the solution and the number of gradients."""
    paper, norm = Settings(), np.linalg.norm
    alpha, beta, mu, epsilon = paper.alpha, paper.beta, paper.mu0, None
    f_x, g_x, c_x = f(x), g(x), c(x)
    df, dc, gradients = f_gradient(x), c_gradient(x), 1
    while True:
        q, gradient, h = f_x + g_x - mu / c_x, df + mu / c_x**2 * dc, 1.0
        while (c_h := c(x + h)) >= 0:
            h *= beta
        change = f_gradient(x + h) + mu / c_h**2 * c_gradient(x + h) - gradient
        gamma, gradients = alpha * h * math.sqrt(x.size) / norm(change), gradients + 1
        while True:
            new, g_new = g._evaluate(x - gamma * gradient, gamma)
            if (c_new := c(new)) >= 0:
                gamma *= beta
                continue
            f_new, distance = f(new), norm(new - x)
            q_new = f_new + g_new - mu / c_new
            # Without an allowance for rounding, the step collapses near the solution.
            if q_new > q - (1 - alpha) / (2 * gamma) * distance**2 + 1e-14 * abs(q):
                gamma *= beta
                continue
            df, dc, gradients = f_gradient(new), c_gradient(new), gradients + 1
            gradient_new = df + mu / c_new**2 * dc
            if norm(gradient_new - gradient) > alpha / gamma * distance:
                gamma *= beta
                continue
            residual = norm((x - new) / gamma - gradient + gradient_new)
            x, f_x, g_x, c_x, q, gradient = new, f_new, g_new, c_new, q_new, gradient_new
            epsilon = epsilon or max(tol, paper.kappa_eps * residual)
            if residual <= epsilon:
                break
            gamma *= paper.regret
        complementary = min(-c_x, mu / c_x**2) <= tol
        if complementary and epsilon <= tol:
            return x, gradients
        epsilon = max(tol, paper.theta_eps * epsilon)
        mu *= 1 if complementary else paper.theta_mu


def bare(start):
    problem = rosenbrock
    return transcription(
        problem.start_point(start), problem.fun, problem.gradient, problem.intrusion,
        problem.intrusion_gradient, LHalf(), problem.TOLERANCE,
    )  # fmt: skip


def library(start):
    result = rosenbrock.solve(start, "ip-fb")
    if not result.success:
        raise SystemExit(f"Start {start}: {result.message}")
    return result.x, result.njev


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=rosenbrock.STARTS)
    solvers = {"transcription": bare, "ip-fb": library}
    seconds, counts = dict.fromkeys(solvers, 0.0), {name: [] for name in solvers}
    for start in range(parser.parse_args(argv).starts):
        ends = set()
        for name, solve in solvers.items():
            began = process_time()
            x, gradients = solve(start)
            seconds[name] += process_time() - began
            counts[name].append(gradients)
            ends.add(rosenbrock.nearest_minimiser(x))
        if len(ends) > 1:
            raise SystemExit(f"From start {start} the two reach different minimisers.")
    each = {name: 1e6 * seconds[name] / sum(counts[name]) for name in solvers}
    for name in solvers:
        mean = geometric_mean(np.array(counts[name]))
        print(f"{name:14}{mean:7,.0f} gradients (geometric mean), {each[name]:5.1f} µs for each")
    print(f"ratio of times {each['ip-fb'] / each['transcription']:.2f}")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
