import numpy as np
import pytest

from ippg.experiments.profiles import distribution, epi_profile, geometric_mean, performance_ratios

INF = np.inf
# Three solvers on five problems: a clear win, a tie, a failure, a lone success, no success.
COSTS = np.array([[40, 10, INF, 5, INF], [20, 10, 30, INF, INF], [80, 50, 15, INF, INF]])


def test_epi_profile_orders_every_row_by_the_base():
    assert epi_profile(COSTS, base=0).tolist() == [
        [5, 10, 40, INF, INF],
        [INF, 10, 20, 30, INF],
        [INF, 50, 80, 15, INF],
    ]
    assert epi_profile(COSTS, base=2)[0].tolist() == [INF, 10, 40, 5, INF]


def test_data_profile_counts_ties_together_and_failures_never():
    budgets, solved = distribution(np.array([30, 10, INF, 10]))
    assert budgets.tolist() == [10, 30]
    assert solved.tolist() == [2 / 4, 3 / 4]


def test_data_profile_of_a_solver_that_always_fails_is_empty():
    assert [part.size for part in distribution(np.full(3, INF))] == [0, 0]


def test_ratios_compare_with_the_best_of_the_others():
    assert performance_ratios(COSTS).tolist() == [
        [40 / 20, 1, INF, 0, INF],
        [20 / 40, 1, 30 / 15, INF, INF],
        [80 / 20, 50 / 10, 15 / 30, INF, INF],
    ]


def test_extended_performance_profile():
    ratios, fractions = distribution(performance_ratios(COSTS)[1])
    assert ratios.tolist() == [0.5, 1, 2]
    assert fractions.tolist() == [1 / 5, 2 / 5, 3 / 5]


def test_ratios_need_a_rival():
    with pytest.raises(ValueError, match="two solvers"):
        performance_ratios(COSTS[:1])


def test_geometric_mean():
    assert geometric_mean(np.array([1, 4, 16])) == pytest.approx(4)
