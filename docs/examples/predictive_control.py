"""Steer a car round an obstacle, planning again from each measured state.

The model is written once in JAX. A `Cache` keeps its compiled derivatives and their patterns, so
only the first plan pays for them. What changes from plan to plan goes into `args`, and each plan
starts from the last one. Writes predictive_control.png in the current folder.

It needs JAX: `pip install ".[examples,jax]"`.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ippg import Cache, minimize_ip

HORIZON, STEPS, DT = 20, 45, 0.1
SPEED, WHEELBASE, MOST_STEERING, HALF_ROAD = 8.0, 2.5, 0.4, 3.0  # m/s, m, rad and m
OBSTACLE, CLEARANCE = np.array([20.0, -0.4]), 2.0  # m
GUESS = {"state": np.zeros((HORIZON, 3)), "steering": np.zeros(HORIZON)}
LIMITS = np.array([np.inf, HALF_ROAD, np.inf])  # along the road, across it, and the heading


def advance(state, steering):
    heading = state[..., 2]
    rates = [jnp.cos(heading), jnp.sin(heading), jnp.tan(steering) / WHEELBASE]
    return state + DT * SPEED * jnp.stack(rates, axis=-1)


def cost(plan, last_steering):
    """Keep to the middle of the road, and turn the wheel gently."""
    turns = jnp.diff(plan["steering"], prepend=last_steering)
    return jnp.sum(plan["state"][:, 1:] ** 2) + 200 * jnp.sum(turns**2)


def defects(plan, measured):
    before = jnp.vstack([measured, plan["state"][:-1]])
    return (plan["state"] - advance(before, plan["steering"])).ravel()


def room(plan):
    return jnp.sum((plan["state"][:, :2] - OBSTACLE) ** 2, axis=1) - CLEARANCE**2


def one_step_on(res):
    """The same result one step later: what was planned for step k + 1 is now step k."""
    x = {name: np.concatenate([values[1:], values[-1:]]) for name, values in res.x.items()}
    return {**res, "x": x}


def main():
    rng, cache = np.random.default_rng(0), Cache()
    state, steering, warm_start, path, seconds = np.zeros(3), 0.0, None, [], []
    for _ in range(STEPS):
        res = minimize_ip(
            cost,
            GUESS,
            args=(steering,),
            bounds={"state": (-LIMITS, LIMITS), "steering": (-MOST_STEERING, MOST_STEERING)},
            constraints=[
                {"type": "eq", "fun": defects, "args": (state,)},
                {"type": "ineq", "fun": room},
            ],
            autodiff="jax",
            cache=cache,
            warm_start=warm_start,
        )
        if not res.success:
            raise SystemExit(res.message)
        path.append(state)
        seconds.append(res.execution_time)
        steering, warm_start = res.x["steering"][0], one_step_on(res)
        wind = [0, 0, 0.002 * rng.normal()] if abs(state[0] - OBSTACLE[0]) > 5 else 0
        state = res.x["state"][0] + wind

    path = np.array(path)
    print(f"Nearest to the obstacle: {np.linalg.norm(path[:, :2] - OBSTACLE, axis=1).min():.2f} m")
    print(
        f"The first plan took {seconds[0]:.2f} s, and a later one {np.median(seconds[1:]):.3f} s."
    )

    figure = Figure(figsize=(9, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.add_patch(Circle(OBSTACLE, CLEARANCE, color="0.8"))
    axes.plot(path[:, 0], path[:, 1], ".-")
    axes.set(aspect="equal", ylim=(-HALF_ROAD, HALF_ROAD), xlabel="along the road (m)")
    figure.savefig("predictive_control.png", dpi=100)
    print("Wrote predictive_control.png")


if __name__ == "__main__":
    main()
