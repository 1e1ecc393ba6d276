"""Draw the scalar penalties and their proxes, into penalties.png in the current folder."""

import numpy as np
from matplotlib.figure import Figure

from ippg.prox import L0, L1, MCP, SCAD, ElasticNet, LHalf

PENALTIES = {
    "L1(1)": L1(1),
    "ElasticNet(1, 0.5)": ElasticNet(1, 0.5),
    "MCP(1, 2.5)": MCP(1, 2.5),
    "SCAD(1)": SCAD(1),
    "LHalf(1)": LHalf(1),
    "L0(1)": L0(1),
}


def draw(axes, x, y, colour):
    """Plot y against x without joining across its jumps, and mark a point that stands alone."""
    cuts = np.flatnonzero(np.abs(np.diff(y)) > 0.3) + 1
    for xs, ys in zip(np.split(x, cuts), np.split(y, cuts), strict=True):
        axes.plot(xs, ys, "-" if len(xs) > 1 else ".", color=colour)


def main():
    x = np.arange(-450, 451) / 100
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    top, bottom = figure.subplots(2, len(PENALTIES), sharex=True, sharey="row")
    for above, below, (name, penalty) in zip(top, bottom, PENALTIES.items(), strict=True):
        above.set_title(name, fontsize=10)
        draw(above, x, np.array([penalty([entry]) for entry in x]), "C0")
        below.plot(x, x, ":", color="0.6", linewidth=1)
        draw(below, x, penalty.prox(x, 1.0), "C3")
        below.set_xlabel("x")
    top[0].set(ylabel="g(x)", ylim=(-0.2, 4.2))
    bottom[0].set(ylabel="prox(x, step=1)", xticks=[-4, -2, 0, 2, 4])
    figure.savefig("penalties.png", dpi=90)
    print("Wrote penalties.png")


if __name__ == "__main__":
    main()
