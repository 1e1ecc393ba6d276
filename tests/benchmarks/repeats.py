"""One model solved many times with new data: what does a solve cost after the first?

    python tests/benchmarks/repeats.py [NAME ...]

Each model is written in JAX. It is solved in a loop with `autodiff="jax"` and a `cache`, and again
with derivatives that were compiled by hand, once. Both loops are warm-started, and must give the
same answers. The exit status is 0 if they do, and the first loop's median solve takes at most 1.3
times the second's. It needs the extra jax.
"""

import sys
from statistics import median
from time import perf_counter

import jax
import jax.numpy as jnp
import numpy as np

import ippg

jax.config.update("jax_enable_x64", True)
ROUNDS, MOST = 12, 1.3


def pendulum():
    """Predictive control by single shooting, with sparse torque. The state comes in `args`."""

    def states(u, first):
        def step(s, torque):
            s = s + 0.1 * jnp.array([s[1], jnp.sin(s[0]) - 0.1 * s[1] + torque])
            return s, s

        return jax.lax.scan(step, first, u)[1]

    def cost(u, first):
        return jnp.sum(states(u, first) ** 2) + 0.05 * u @ u

    def slow_enough(u, first):
        return 0.35**2 - states(u, first)[:, 1] ** 2

    def changes(k):
        return np.array([0.6 - 0.03 * k, -0.01 * k]), ippg.prox.L1(0.1)

    return cost, slow_enough, np.zeros(20), changes


def penalty_path():
    """A logistic fit in a ball, on one batch after another, with a falling penalty."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400 + 10 * ROUNDS, 30))
    rows *= np.sign(rows[:, :3].sum(1) + rng.normal(size=len(rows)))[:, None]

    def loss(w, batch):
        return jnp.logaddexp(0, -batch @ w).mean()

    def in_ball(w, batch):
        return jnp.atleast_1d(2 - w @ w)

    def changes(k):
        return rows[10 * k : 10 * k + 400], ippg.prox.L1(0.05 * 0.8**k)

    return loss, in_ball, np.zeros(30), changes


def loop(fun, rows, start, changes, row_keywords, **keywords):
    times, answers, res = [], [], None
    for k in range(ROUNDS):
        data, term = changes(k)
        constraint = {"type": "ineq", "fun": rows, "args": (data,), **row_keywords}
        begun = perf_counter()
        res = ippg.minimize_ip(
            fun, start, term, args=(data,), constraints=constraint, warm_start=res, **keywords
        )
        times.append(perf_counter() - begun)
        answers.append(res.x if res.success else np.nan * start)
    return times[0], median(times[1:]), np.array(answers)


def compiled(function):
    fast = jax.jit(function)
    return lambda *given: np.asarray(fast(*given))


def main(models=(pendulum, penalty_path)):
    worst, agree = 0.0, True
    for model in (m for m in models if m.__name__ in (sys.argv[1:] or m.__name__)):
        fun, rows, start, changes = model()
        first, ours, found = loop(fun, rows, start, changes, {}, autodiff="jax", cache=ippg.Cache())
        slopes = {"jac": compiled(jax.jacfwd(rows))}
        _, by_hand, known = loop(
            compiled(fun), compiled(rows), start, changes, slopes, jac=compiled(jax.grad(fun))
        )
        same = np.allclose(found, known, atol=1e-4)
        worst, agree = max(worst, ours / by_hand), agree and same
        print(
            f"{model.__name__:14}first {first:.2f} s, then {1e3 * ours:.1f} ms;",
            f"by hand {1e3 * by_hand:.1f} ms{'' if same else '; the answers differ'}",
        )
    print(
        f"The answers {'agree' if agree else 'differ'}. Over the time by hand: up to {worst:.2f}."
    )
    return 0 if agree and worst <= MOST else 1


if __name__ == "__main__":
    sys.exit(main())
