"""The figures of the PCA studies.

The default method needs so few gradients that one scale would squash the variants of "ip-fb"
together, so the profiles give it a panel of its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ippg.arrays import Array
from ippg.experiments.figures import new_figure
from ippg.experiments.pca import SEED, Results, Study
from ippg.experiments.profiles import distribution, epi_profile, performance_ratios

_COLOURS = ("blue", "orange", "green", "purple", "brown", "pink", "cyan", "olive")


def draw(study: Study, results: Results) -> dict[str, Figure]:
    title = f"Nonnegative PCA, {results.n.size} instances"
    styles = _styles(study)
    base = results.labels.index(study.base)
    figures = {
        "epi": _epi_profiles(results, base, styles, title),
        "profiles": _profiles(results, styles, title),
    }
    if len({solver.tol for solver in study.variants.values()}) > 1:
        figures["jitter"] = _jitter(results, styles, title)
    handles = [Line2D([], [], **style) for style in styles]
    for figure in figures.values():
        figure.legend(handles=handles, title=study.legend, loc="outside right center")
    return figures


def _styles(study: Study) -> list[dict[str, Any]]:
    """The base is thick and red, as in the paper, and the default method is black."""
    colours = iter(_COLOURS)
    styles = [
        {"label": label, "color": "tab:red", "linewidth": 2.5, "zorder": 3}
        if label == study.base
        else {"label": label, "color": f"tab:{next(colours)}", "linewidth": 1.2}
        for label in study.variants
    ]
    return [*styles, {"label": "ip-newton", "color": "black", "linewidth": 1.5}]


def _epi_profiles(results: Results, base: int, styles: list[dict[str, Any]], title: str) -> Figure:
    figure = new_figure(9, 5, f"{title}: epi-profiles")
    upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1])
    numbers = np.arange(1, results.n.size + 1)
    for costs, style in zip(epi_profile(results.costs, base), styles, strict=True):
        axes = lower if style is styles[-1] else upper
        axes.semilogy(numbers, costs, marker="." if numbers.size < 100 else "", **style)
    for axes, method in (upper, "ip-fb"), (lower, "ip-newton"):
        axes.set_ylabel(f"gradients,\n{method}")
        _plain_ticks(axes.yaxis)
    lower.set_xlabel("instance, in order of the thick line's cost")
    lower.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _profiles(results: Results, styles: list[dict[str, Any]], title: str) -> Figure:
    figure = new_figure(9, 6, f"{title}: data profiles and extended performance profiles")
    data, relative = figure.subplots(2, 2, sharey=True, width_ratios=[1, 2.5])
    # The variants compete among themselves, as in the paper; the default method, with them all.
    costs = results.costs
    ratios = np.vstack([performance_ratios(costs[:-1]), performance_ratios(costs)[-1]])
    for (left, right), values in (data, costs), (relative, ratios):
        _distributions(left, values[-1:], styles[-1:])
        _distributions(right, values[:-1], styles[:-1])
        left.set(ylabel="fraction of instances", ylim=(0, 1.03))
    data[0].set(title="ip-newton", xlabel="gradients")
    data[1].set(title="ip-fb", xlabel="gradients")
    relative[0].set_xlabel("ratio to the best ip-fb")
    relative[1].set_xlabel("ratio of gradients to the best other variant")
    relative[1].axvline(1, color="grey", linestyle=":")
    return figure


def _distributions(axes: Axes, rows: Array, styles: list[dict[str, Any]]) -> None:
    shown = rows[np.isfinite(rows) & (rows > 0)]
    low, high = (shown.min() / 1.1, shown.max() * 1.1) if shown.size else (1.0, 10.0)
    for values, style in zip(rows, styles, strict=True):
        levels, fractions = distribution(values)
        heights = np.append(0.0, fractions)
        axes.step(
            [low, *np.maximum(levels, low), high], [*heights, heights[-1]], where="post", **style
        )
    axes.set(xscale="log", xlim=(low, high))
    _plain_ticks(axes.xaxis)


def _jitter(results: Results, styles: list[dict[str, Any]], title: str) -> Figure:
    """A panel per dimension, with each solver's runs, their distribution and their median."""
    dimensions = np.unique(results.n)
    title += ": runs (dots), distributions and medians (dashed)"
    figure = new_figure(9, 1.2 + 1.4 * dimensions.size, title)
    panels = figure.subplots(dimensions.size, 1, sharex=True, squeeze=False)[:, 0]
    rng = np.random.default_rng(SEED)
    for axes, n in zip(panels, dimensions, strict=True):
        for costs, style in zip(results.costs[:, results.n == n], styles, strict=True):
            levels, fractions = distribution(costs)
            if not levels.size:
                continue
            colour = style["color"]
            axes.plot(costs, rng.uniform(-0.35, -0.05, costs.size), ".", color=colour, alpha=0.6)
            axes.step([levels[0], *levels], [0, *fractions], where="post", color=colour)
            axes.vlines(np.median(costs), 0, 1, color=colour, linestyle="--", linewidth=0.8)
        axes.axhline(0, color="0.8", linewidth=0.6)
        axes.set(xscale="log", ylabel=f"n = {n}", ylim=(-0.42, 1.08), yticks=[0, 0.5, 1])
    panels[-1].set_xlabel("gradients")
    for axes in panels:
        _plain_ticks(axes.xaxis)
    return figure


def _plain_ticks(axis: Axis) -> None:
    """Label a log axis with ordinary numbers, and enough of them when it spans under a decade."""
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    leading = (1,) if decades > 2.2 else (1, 3) if decades > 1.4 else (1, 2, 5)
    narrow = MaxNLocator(4, steps=[1, 2, 5, 10])
    axis.set_major_locator(LogLocator(subs=leading) if decades > 0.7 else narrow)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.7g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.grid(alpha=0.3)
