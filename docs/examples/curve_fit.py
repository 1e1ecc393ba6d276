"""Fit a spectral line to simulated counts, with outliers, a constraint and standard errors.

Cosmic rays add spikes to a few channels, which pull a least-squares fit off the line. The Huber
loss treats small residuals as least squares does, and lets large ones pull with a bounded force.
Another instrument has measured the line's area, which becomes a constraint.
Writes curve_fit.png in the current folder.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import Composed, Huber, SumSquares

CHANNELS = np.linspace(650, 662, 120)
TRUTH = {"height": 80.0, "centre": 656.3, "width": 0.7, "background": 20.0}
START = {"height": 50.0, "centre": 656.0, "width": 1.0, "background": 0.0}
NOISE = 3.0


def line(p):
    return p["background"] + p["height"] * np.exp(
        -(((CHANNELS - p["centre"]) / p["width"]) ** 2) / 2
    )


def area(p):
    return np.sqrt(2 * np.pi) * p["height"] * p["width"]


def fit(counts, loss, constraints=()):
    # Residuals in units of the noise make the covariance that of the estimates.
    res = minimize_ip(
        None,
        START,
        Composed(loss, lambda p: (line(p) - counts) / NOISE),
        bounds={"height": (0, None), "width": (0.05, None)},
        constraints=constraints,
        covariance=True,
    )
    if not res.success:
        raise SystemExit(res.message)
    return res


def main():
    rng = np.random.default_rng(0)
    counts = line(TRUTH) + NOISE * rng.normal(size=CHANNELS.size)
    counts[[12, 40, 47, 49, 76, 101]] += rng.uniform(40, 90, 6)
    known_area = NonlinearConstraint(area, area(TRUTH), area(TRUTH))
    fits = {
        "least squares": fit(counts, SumSquares()),
        "Huber": fit(counts, Huber(2.0)),
        "Huber, known area": fit(counts, Huber(2.0), known_area),
    }

    print(f"{'':18}" + "".join(f"{name:>17}" for name in TRUTH) + f"{'calls':>7}")
    print(f"{'truth':18}" + "".join(f"{value:17.3f}" for value in TRUTH.values()))
    for label, res in fits.items():
        errors = np.sqrt(np.diag(res.covariance))
        cells = (f"{x:.3f} +- {error:.3f}" for x, error in zip(res.x.values(), errors, strict=True))
        print(f"{label:18}" + "".join(f"{cell:>17}" for cell in cells) + f"{res.nfev:7}")

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(CHANNELS, counts, ".", color="0.5", label="counts")
    for (label, res), style in zip(fits.items(), ["--", "-", ":"], strict=True):
        axes.plot(CHANNELS, line(res.x), style, label=label)
    axes.set(xlabel="wavelength (nm)", ylabel="counts")
    axes.legend()
    figure.savefig("curve_fit.png", dpi=100)
    print("Wrote curve_fit.png")


if __name__ == "__main__":
    main()
