"""Damp the swing of a pendulum with little fuel, planning again at every step.

Fuel is the L1 norm of the thrust, so the thruster is exactly off much of the time. Each plan starts
from the last result through `warm_start`, and is also solved cold, to compare the cost.
Writes control.png in the current folder.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1

HORIZON, STEPS, DT = 20, 40, 0.2
MAX_THRUST, MAX_SPEED, FUEL_PRICE = 0.5, 1.2, 0.6
AT_REST = {name: np.zeros(HORIZON) for name in ("angle", "speed", "thrust")}
WEIGHTS = {"angle": DT, "speed": DT, "thrust": 0.01 * DT}


def advance(angle, speed, thrust):
    speed = speed + DT * (thrust - np.sin(angle))
    return angle + DT * speed, speed


def dynamics(angle, speed):
    """Each planned state follows from the one before; the first from the state measured now."""
    same, earlier = np.eye(HORIZON), np.eye(HORIZON, k=-1)

    def defects(plan):
        angles, speeds, thrusts = plan["angle"], plan["speed"], plan["thrust"]
        reached = advance(np.append(angle, angles[:-1]), np.append(speed, speeds[:-1]), thrusts)
        return np.concatenate([angles, speeds]) - np.concatenate(reached)

    def jacobian(plan):
        """Its columns follow the plan's order: the angles, then the speeds, then the thrusts."""
        of_speed = np.hstack([-DT * earlier * np.cos(plan["angle"]), earlier, DT * same])
        of_angle = np.eye(HORIZON, 3 * HORIZON, k=-1)
        return np.eye(2 * HORIZON, 3 * HORIZON) - np.vstack([of_angle + DT * of_speed, of_speed])

    return NonlinearConstraint(defects, 0, 0, jac=jacobian)


def make_plan(angle, speed, warm_start=None):
    res = minimize_ip(
        lambda plan: sum(WEIGHTS[name] * plan[name] @ plan[name] for name in plan) / 2,
        AT_REST,
        {"thrust": L1(FUEL_PRICE * DT)},
        jac=lambda plan: {name: WEIGHTS[name] * plan[name] for name in plan},
        bounds={"speed": (-MAX_SPEED, MAX_SPEED), "thrust": (-MAX_THRUST, MAX_THRUST)},
        constraints=dynamics(angle, speed),
        warm_start=warm_start,
    )
    if not res.success:
        raise SystemExit(res.message)
    return res


def shifted(res):
    """The same result one step later: what was planned for step k + 1 is now step k."""

    def shift(values):
        series = values.reshape(-1, HORIZON)
        return np.column_stack([series[:, 1:], series[:, -1]]).ravel()

    x, y_bounds = ({name: shift(part[name]) for name in part} for part in (res.x, res.y_bounds))
    return {**res, "x": x, "y": shift(res.y), "y_bounds": y_bounds}


def main():
    angle, speed, warm_start, log = 2.0, 0.0, None, []
    for _ in range(STEPS):
        res = make_plan(angle, speed, warm_start)
        thrust = res.x["thrust"][0]
        log.append((angle, speed, thrust, res.njev, make_plan(angle, speed).njev))
        angle, speed = advance(angle, speed, thrust)
        warm_start = shifted(res)
    angles, speeds, thrusts, warm, cold = np.transpose(log)
    print(f"After {STEPS} steps: angle {angle:.3f}, speed {speed:.3f}")
    print(f"Fuel {DT * abs(thrusts).sum():.3f}; the thruster was off for {sum(thrusts == 0)} steps")
    print(f"Gradients: {warm.sum():.0f} with warm starts, {cold.sum():.0f} without")

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    times = DT * np.arange(STEPS)
    top.plot(times, np.column_stack([angles, speeds]), label=["angle", "speed"])
    top.axhline(-MAX_SPEED, color="C1", linestyle=":", label="speed limit")
    middle.step(times, thrusts, where="post", color="C3")
    bottom.plot(times, np.column_stack([cold, warm]), ".-", label=["cold", "warm"])
    top.set(ylabel="state")
    middle.set(ylabel="thrust")
    bottom.set(xlabel="time", ylabel="gradients per plan", ylim=(0, None))
    top.legend(ncols=3)
    bottom.legend(ncols=2)
    figure.savefig("control.png", dpi=100)
    print("Wrote control.png")


if __name__ == "__main__":
    main()
