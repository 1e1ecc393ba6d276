"""Swing a pole up on a cart, with the dynamics written in JAX and no derivative by hand.

The cart is too weak to lift the pole at once, and its rail is short. The states and the force at
each of 400 points in time are the variables, and the trapezoidal rule links them. An L1 penalty on
the force lets the motor rest for part of the way. ippg gets the sparse Jacobian and Hessian from
JAX.

It needs JAX: `pip install ".[examples,jax]"`.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

from ippg import minimize_ip
from ippg.prox import L1

POINTS, DURATION = 400, 3.0
CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81  # kg, kg, m and m/s^2
MOST_FORCE, HALF_RAIL = 7.0, 0.4  # N and m
PRICE_OF_FORCE = 4.0
TIMES = np.linspace(0, DURATION, POINTS)
STEP = TIMES[1]
QUADRATURE = STEP * np.r_[0.5, np.ones(POINTS - 2), 0.5]


def rates(state, force):
    """The time derivative of position, angle, speed and angular speed. The angle is 0 below."""
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + POLE * sin**2)
    return jnp.stack([speed, spin, push, -(push * cos + GRAVITY * sin) / LENGTH])


def defects(path):
    slope = rates(path["state"], path["force"])
    return jnp.diff(path["state"]) - STEP * (slope[:, 1:] + slope[:, :-1]) / 2


def effort(path):
    return jnp.dot(QUADRATURE, path["force"] ** 2)


def main():
    upper = np.outer([HALF_RAIL, np.inf, np.inf, np.inf], np.ones(POINTS))
    lower = -upper
    lower[:, 0] = upper[:, 0] = 0  # from rest, hanging down
    lower[:, -1] = upper[:, -1] = [0, np.pi, 0, 0]  # to rest, upright
    guess = np.zeros((4, POINTS))
    guess[1] = np.pi * (TIMES / DURATION) ** 3

    res = minimize_ip(
        effort,
        {"state": guess, "force": np.zeros(POINTS)},
        {"force": L1(PRICE_OF_FORCE * QUADRATURE)},
        bounds={"state": (lower, upper), "force": (-MOST_FORCE, MOST_FORCE)},
        constraints={"type": "eq", "fun": defects},
        autodiff="jax",
    )
    if not res.success:
        raise SystemExit(res.message)

    (position, angle, _, _), force = res.x["state"], res.x["force"]
    print(f"{guess.size + force.size} variables and {res.y.size} equalities")
    print(f"{res.message} It took {res.njev} gradients.")
    print(f"The force is exactly 0 for {np.mean(force == 0):.0%} of the time.")
    draw(position, angle, force).savefig("swing_up.png", dpi=110)
    print("Wrote swing_up.png")


def draw(position, angle, force):
    figure, (scene, motor) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    tip = position + LENGTH * np.sin(angle), -LENGTH * np.cos(angle)
    colours = pyplot.get_cmap("viridis")(TIMES / DURATION)
    for i in [*range(0, POINTS, 8), POINTS - 1]:
        scene.plot([position[i], tip[0][i]], [0, tip[1][i]], color=colours[i], alpha=0.5)
    dots = scene.scatter(*tip, c=TIMES, s=6)
    scene.plot([-HALF_RAIL, HALF_RAIL], [0, 0], color="black", marker="|")
    scene.set(aspect="equal", title="The pole and its tip", xlabel="position (m)")
    figure.colorbar(dots, label="time (s)")
    motor.plot(TIMES, force, color="black")
    for limit in (-MOST_FORCE, MOST_FORCE):
        motor.axhline(limit, color="grey", linestyle=":")
    motor.set(title="The force on the cart, and its limits", xlabel="time (s)", ylabel="force (N)")
    return figure


if __name__ == "__main__":
    main()
