"""The paper's ways to compare solvers.

`costs` has a row per solver and a column per problem, with inf where a solver failed.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array


def epi_profile(costs: Array, base: int) -> Array:
    """The costs, with the problems put in order of the base solver's cost."""
    return costs[:, np.argsort(costs[base], kind="stable")]


def distribution(values: Array) -> tuple[Array, Array]:
    """Each distinct finite value, and the fraction of all the values that do not exceed it.

    Of one solver's costs this is its data profile; of its ratios, its performance profile.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return levels, np.cumsum(counts) / values.size


def performance_ratios(costs: Array) -> Array:
    """Each cost over the best among the other solvers: below 1 for a solver that wins outright.

    A failure has the ratio inf, and a solver that succeeds alone has 0.
    """
    if len(costs) < 2:
        raise ValueError(f"`costs` has {len(costs)} rows, but ratios need two solvers or more.")
    best, second = np.sort(costs, axis=0)[:2]
    rival = np.where(costs == best, second, best)
    return np.divide(costs, rival, out=np.full(costs.shape, np.inf), where=np.isfinite(costs))


def geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))
