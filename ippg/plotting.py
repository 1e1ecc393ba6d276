"""The convergence plot."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ippg.solver.state import Status

RESIDUALS = {
    "optimality": "optimality",
    "constr_violation": "constraint violation",
    "barrier_parameter": "barrier parameter",
}


def plot_history(res: OptimizeResult) -> Any:
    """Plot the objective and the residuals of a solve against its iterations.

    Parameters
    ----------
    res : OptimizeResult
        A result of `minimize_ip` with the option ``history=True``.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Show it with ``matplotlib.pyplot.show()``, or call its ``savefig``.

    Raises
    ------
    ValueError
        If `res` has no history.
    ImportError
        If matplotlib is not installed. The extra ``ippg[plot]`` brings it.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from scipy.optimize import rosen, rosen_der
    >>> from ippg import minimize_ip, plot_history
    >>> res = minimize_ip(rosen, [-1.2, 1.0], jac=rosen_der, history=True)
    >>> figure = plot_history(res)
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['objective', 'residual']
    >>> plt.show()  # doctest: +SKIP
    """
    history = res.get("history")
    if history is None:
        raise ValueError("`res` has no history. Solve with the option `history=True`.")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`plot_history` needs matplotlib: pip install matplotlib") from error

    def column(name: str) -> np.ndarray:
        return np.array([record[name] for record in history], dtype=float)

    figure, (top, bottom) = pyplot.subplots(2, sharex=True, layout="constrained")
    marker = "." if len(history) <= 100 else ""
    top.plot(column("nit"), column("fun"), marker=marker, color="black")
    top.set(ylabel="objective", title=f"{res.method}: {Status(res.status).name.lower()}")
    for name, label in RESIDUALS.items():
        values = column(name)
        if (values > 0).any():  # a log scale has no place for zeros
            bottom.semilogy(
                column("nit"), np.where(values > 0, values, np.nan), marker=marker, label=label
            )
    bottom.set(xlabel="iteration", ylabel="residual")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    if bottom.lines:
        bottom.legend()
    return figure
