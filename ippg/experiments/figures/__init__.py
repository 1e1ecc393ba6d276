"""The figures. Only this package imports matplotlib, and it leaves pyplot's state alone."""

from matplotlib.figure import Figure


def new_figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
    figure.suptitle(title)
    return figure
