"""The Rosenbrock figures: trajectories over contours, and residuals against gradients."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from ippg.arrays import Array
from ippg.experiments import rosenbrock
from ippg.experiments.figures import new_figure
from ippg.experiments.rosenbrock import Case, Trace

_COLOURS = ("tab:red", "tab:blue", "black")  # by minimiser, as in the paper
_WINDOW = (-2.2, 1.0), (-1.1, 1.7)


def draw(cases: Iterable[Case], directory: Path) -> dict[str, Figure]:
    traces = {case: case.trace(directory) for case in cases}
    return {"trajectories": _trajectories(traces), "residuals": _residuals(traces)}


def _trajectories(traces: dict[Case, Trace]) -> Figure:
    figure = new_figure(10, 5.2, "Nonsmooth Rosenbrock: iterates, coloured by where they end")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, method in zip(panels, rosenbrock.METHODS, strict=True):
        _landscape(axes)
        axes.set(title=method, xlabel="$x_1$")
    panels[0].set_ylabel("$x_2$")
    for case, trace in traces.items():
        axes = panels[rosenbrock.METHODS.index(case.method)]
        colour = _COLOURS[rosenbrock.nearest_minimiser(trace.x[-1])]
        path = np.vstack([rosenbrock.start_point(case.start), trace.x])
        axes.plot(*path.T, "-o", color=colour, linewidth=0.7, markersize=4, markevery=[0])
        axes.plot(*trace.x[_last_at_each_mu(trace)].T, ".", color=colour, markersize=3)
    handles = [Line2D([], [], color="grey", marker="o", markersize=4, linestyle="", label="start")]
    for number, (x, colour) in enumerate(zip(rosenbrock.MINIMISERS, _COLOURS, strict=True), 1):
        label = f"$x^{{[{number}]}}$ = ({x[0]:.2f}, {x[1]:.2f})"
        for axes in panels:
            (star,) = axes.plot(*x, "*", color=colour, mec="white", markersize=15, label=label)
        handles.append(star)
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _landscape(axes: Axes) -> None:
    grid = np.array(np.meshgrid(*(np.linspace(*ends, 300) for ends in _WINDOW)))
    objective = rosenbrock.fun(grid) + np.sqrt(np.abs(grid)).sum(axis=0)
    axes.contour(*grid, objective, np.geomspace(2, 1000, 7), colors="0.8", linewidths=0.6)
    axes.add_patch(Circle(tuple(rosenbrock.CENTRE), rosenbrock.RADIUS, color="0.85", zorder=1.9))
    axes.set(xlim=_WINDOW[0], ylim=_WINDOW[1], aspect="equal")


def _residuals(traces: dict[Case, Trace]) -> Figure:
    starts = [start for start in rosenbrock.FEATURED if Case(start, "ip-fb") in traces]
    figure = new_figure(10, 6, "Nonsmooth Rosenbrock: residuals; a dot ends each value of $\\mu$")
    panels = figure.subplots(2, len(starts), sharey="row", squeeze=False)
    for row, method in zip(panels, rosenbrock.METHODS, strict=True):
        row[0].set_ylabel("residual (0 is drawn at 2e-16)" if method != "ip-fb" else "residual")
        for axes, start in zip(row, starts, strict=True):
            trace, x0 = traces[Case(start, method)], rosenbrock.start_point(start)
            dots = _last_at_each_mu(trace)
            for label, residual in ("dual", trace.dual), ("primal", trace.primal):
                # A residual of exactly 0 has no place on a log scale.
                shown = np.maximum(residual, np.finfo(float).eps)
                (line,) = axes.semilogy(trace.gradients, shown, linewidth=0.8, label=label)
                axes.plot(trace.gradients[dots], shown[dots], "o", color=line.get_color(), ms=5)
            axes.axhline(rosenbrock.TOLERANCE, color="grey", linestyle=":", label="tolerance")
            end = rosenbrock.nearest_minimiser(trace.x[-1]) + 1
            title = f"{method}, from ({x0[0]:.1f}, {x0[1]:.2f}) to $x^{{[{end}]}}$"
            axes.set(title=title, xlabel="gradients", xlim=(0, None))
            axes.locator_params(axis="x", integer=True)
    panels[0, -1].legend()
    return figure


def _last_at_each_mu(trace: Trace) -> Array:
    return np.append(trace.mu[1:] != trace.mu[:-1], True)
