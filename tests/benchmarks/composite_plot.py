"""The picture of a composite run: ippg's cost over that of each problem's best peer."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

WIN, LOSS = "#0072b2", "#d55e00"


def draw(table, reference, figures):
    """The peers are chosen as in `composite.summarize`, whose means are `figures`."""
    gradients, seconds = [], []
    for name, outcomes in table.items():
        ours = outcomes["ippg"]
        rivals = {
            label: outcome.seconds
            for label, outcome in outcomes.items()
            if label != "ippg" and outcome.verdict == "solved"
        }
        known = reference.get(name, {}).get("gradients") or {}
        gradients.append(compare(ours.verdict, ours.gradients, known))
        seconds.append(compare(ours.verdict, ours.seconds, rivals))
    panels = [("Gradients", gradients, figures["gradients"])]
    if any(len(outcomes) > 1 for outcomes in table.values()):
        panels.append(("Time", seconds, figures["time"]))

    figure = Figure(
        figsize=(1.5 + 4.5 * len(panels), 1.6 + 0.26 * len(table)), layout="constrained"
    )
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, panel in zip(row, panels, strict=True):
        draw_panel(axes, *panel)
    row[0].set_yticks(range(len(table)), list(table))
    row[0].set_ylim(len(table) - 0.4, -0.6)
    figure.suptitle("ippg over the best peer of each problem; left of 1, ippg wins")
    return figure


def compare(verdict, ours, peers):
    """The ratio to the cheapest peer and its label, or NaN and the reason why there is none."""
    if verdict != "solved":
        return np.nan, f"ippg: {verdict}"[:32]
    if not peers:
        return np.nan, "no peer solved it"
    best = min(peers, key=peers.get)
    return ours / peers[best], f"{ours / peers[best]:.2g}× {best}"


def draw_panel(axes, title, comparisons, mean):
    ratios = [ratio for ratio, _ in comparisons if np.isfinite(ratio)]
    for place, (ratio, label) in enumerate(comparisons):
        lost = ratio > 1 or label.startswith("ippg")
        colour = LOSS if lost else WIN
        if np.isfinite(ratio):
            axes.barh(place, ratio - 1, left=1, height=0.65, color=colour)
        # Labels stand right of the axis or the bar, where nothing else is drawn.
        axes.annotate(
            label,
            (np.fmax(ratio, 1), place),
            xytext=(5, 0),
            textcoords="offset points",
            va="center",
            fontsize=9,
            color=LOSS if lost else "0.2",
        )
    low, high = min([*ratios, 0.1]) / 1.5, max([*ratios, 1])
    axes.set(xscale="log", xlim=(low, high * (high / low) ** 0.45), xlabel="ippg / best peer")
    axes.set_title(f"{title}: geometric mean {mean:.2f} (dashed)", fontsize=11)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.axvline(1, color="black", linewidth=1)
    axes.axvline(mean, color="black", linewidth=1, linestyle="--")
    axes.spines[["top", "right"]].set_visible(False)
