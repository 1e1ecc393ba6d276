"""Bad input raises at once, naming the argument and the mend."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1
from tests.adapters.cases import START, Recorded, ball, distance, slope, square


def pair(x):
    return x[:2]


VALUE_ERRORS = [
    ({"x0": np.zeros((3, 1))}, r"`x0`.*\(3, 1\).*ravel"),
    ({"x0": []}, "`x0` is empty"),
    ({"x0": None}, "`x0` is None"),
    ({"x0": ["a", "b"]}, "`x0` must hold real numbers"),
    ({"x0": [1j, 0, 0]}, "`x0` must hold real numbers"),
    ({"method": "newton"}, "`method` 'newton'.*ip-fb"),
    ({"fun": slope}, "`fun` must return a scalar.*3 values"),
    ({"fun": lambda x: (distance(x), slope(x))}, "jac=True"),
    ({"fun": lambda x: None}, "`fun` returned None.*return"),
    ({"jac": True}, r"jac=True.*\(value, gradient\)"),
    ({"jac": pair}, r"`jac` returned shape \(2,\), but \(3,\)"),
    ({"hess": "exact"}, "`hess` must be"),
    ({"hess": np.eye(3)}, "`hess` must be.*constant matrix"),
    ({"hess": lambda x: np.eye(2)}, r"`hess` returned shape \(2, 2\)"),
    ({"hessp": lambda x, p: p[:2]}, "`hessp` returned shape"),
    ({"bounds": [(0, 1), (2, 1), (0, 1)]}, "variable 1.*lower bound is 2"),
    ({"bounds": [(np.inf, None)]}, "lower bound is inf"),
    ({"bounds": []}, "`bounds` has limits for 0 variables"),
    ({"bounds": Bounds([0, 0], 1)}, "`bounds` has limits for 2 variables.*has 3"),
    ({"bounds": ([0, 0, 0], [1, 1, 1])}, r"Bounds\(lower, upper\)"),
    ({"bounds": [(0, 1), (0, 1, 2), (0, 1)]}, "`bounds` must be"),
    ({"constraints": {"type": "less", "fun": square}}, "'less'.*'ineq'"),
    ({"constraints": [ball(), {"type": "eq"}]}, r"`constraints\[1\]` has no 'fun'"),
    ({"constraints": LinearConstraint(np.ones((3, 2)), 0, 1)}, r"\.A` has shape.*transposed"),
    ({"constraints": LinearConstraint([1, np.nan, 1], 0, 1)}, "NaN"),
    ({"constraints": NonlinearConstraint(pair, [0, 0, 0], 1)}, r"\.lb` has 3 entries.*2 rows"),
    ({"constraints": NonlinearConstraint(pair, np.inf, np.inf)}, r"lower limit of \+inf"),
    (
        {"constraints": NonlinearConstraint(pair, 0, 1, jac=lambda x: np.ones((3, 2)))},
        r"`constraints\[0\].jac` returned shape \(3, 2\).*transposed",
    ),
    ({"constraints": NonlinearConstraint(lambda x: x[x <= 0.2], 0, 1)}, "as many at every x"),
    ({"constraints": ball(jac="4-point")}, r"\.jac` must be"),
    ({"constraints": ball(hess=3)}, r"\.hess` must be"),
    ({"constraints": ball(finite_diff_jac_sparsity=np.eye(3))}, r"sparsity` has shape \(3, 3\)"),
    ({"constraints": ball(keep_feasible=True), "x0": [1, 1, 1]}, "`x0` violates.*value 3"),
    ({"prox": L1([1, 2])}, "`prox` does not fit the 3 variables"),
    ({"prox": lambda v, step: v[:1]}, r"`prox` returned shape \(1,\)"),
    ({"tol": -1}, "`tol` must be 0 or more"),
    ({"gtol": np.nan}, "`gtol` must be"),
    ({"maxiter": -1}, "`maxiter` must be"),
    ({"maxfev": "many"}, "`maxfev` must be a number"),
    ({"maxcor": 0}, "`maxcor` must be 1 or more"),
    ({"mu0": 0}, "`mu0` must be positive"),
    ({"theta_mu": 1}, "`theta_mu` must be between 0 and 1"),
    ({"regret": 0.5}, "`regret` must be"),
    ({"regret": "none"}, "`regret` must be"),
    ({"barrier": "exp"}, "`barrier` must be"),
    ({"eps": [1e-6, 1e-6]}, "`eps` must be"),
    ({"finite_diff_scheme": "5-point"}, "`finite_diff_scheme` must be"),
    ({"workers": 0}, "`workers` must be"),
    ({"warm_start": {"x": [1, 2]}}, "`warm_start.x` has 2 entries"),
    ({"warm_start": {"y": [1]}}, "`warm_start.y` has 1 entries.*0 constraint rows"),
]
TYPE_ERRORS = [
    ({"fun": 3.0}, "`fun` must be a function"),
    ({"bounds": (0, 1)}, "`bounds` must be.*pair"),
    ({"bounds": 1}, "`bounds` must be.*pair"),
    ({"constraints": square}, r"`constraints\[0\]` must be a dict"),
    ({"constraints": {"type": 1, "fun": square}}, "must be a string"),
    ({"constraints": {"type": "eq", "fun": 0}}, "must be a function"),
    ({"prox": "l1"}, "`prox` must be.*'l1'"),
    ({"prox": [1, 2]}, "`args=`"),
    ({"prox": L1}, r"Call it: `L1\(...\)`"),
    ({"prox": square}, "not g itself"),
    ({"prox": L1(), "options": {"prox": L1()}}, "Give it once"),
    ({"callback": 1}, "`callback` must be"),
    ({"callback": lambda: None}, r"`callback` takes \(\)"),
    ({"options": [("maxiter", 3)]}, "`options` must be a dict"),
    ({"workers": 1.5}, "`workers` must be"),
    ({"warm_start": START}, "pass it as `x0`"),
]


@pytest.mark.parametrize(
    ("kind", "keywords", "words"),
    [(ValueError, *case) for case in VALUE_ERRORS]
    + [(TypeError, *case) for case in TYPE_ERRORS]
    + [(KeyError, {"constraints": {"fun": square}}, "has no 'type'")],
)
def test_bad_input_raises_before_any_step(kind, keywords, words):
    fun = Recorded(distance)
    with pytest.raises(kind, match=words):
        minimize_ip(**{"fun": fun, "x0": START, **keywords})
    assert fun.calls <= 1 + len(START)


def test_huge_differenced_jacobian_is_refused_before_it_is_allocated():
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="150,000 x 150,000.*finite_diff_jac_sparsity"):
            minimize_ip(square, np.ones(150_000), constraints=NonlinearConstraint(np.sin, 0, 1))
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
