"""Options under scipy's names and ours, and what a result holds and shows."""

import pickle
import warnings

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize, rosen, rosen_der

from ippg import minimize_ip, plot_history
from ippg.adapters.options import merge_options, read_settings
from ippg.prox import L1, Composed
from tests.adapters.cases import ON_BALL, START, Recorded, ball, distance, slope


@pytest.mark.parametrize(
    ("tol", "options", "expected"),
    [
        (1e-3, {}, {"primal_tol": 1e-3, "dual_tol": 1e-3}),
        (1e-3, {"tol": 0}, {"primal_tol": 0, "dual_tol": 0}),
        (1e-3, {"gtol": 1e-5}, {"primal_tol": 1e-3, "dual_tol": 1e-5, "gtol": 1e-5}),
        (None, {"dual_tol": 1e-4, "gtol": 1e-5}, {"dual_tol": 1e-4}),
        (None, {"catol": 1e-2, "ftol": 1e-20, "xtol": 0}, {"primal_tol": 1e-2}),
        (None, {"barrier_tol": 1e-9}, {"primal_tol": 1e-9}),
        (None, {"initial_barrier_parameter": 3}, {"mu0": 3}),
        (None, {"initial_barrier_tolerance": 2}, {"eps0": 2}),
        (
            None,
            {"maxiter": np.inf, "maxfun": 1e3, "maxcor": 7},
            {"maxiter": np.inf, "maxfev": 1000, "memory": 7},
        ),
        (None, {"maxiter": None, "regret": "adaptive"}, {"regret": "adaptive"}),
    ],
)
def test_names_map_to_settings(tol, options, expected):
    settings = read_settings(merge_options(options, {}, tol), "ip-newton", {})
    assert settings == {"verbosity": 0, "history": False, "return_all": False, **expected}


def test_unknown_options_give_one_warning_at_the_call():
    options = {"colour": 1, "maxls": 20, "rhobeg": 1.0, "sparse_jacobian": True}
    with pytest.warns(OptimizeWarning, match="options: colour, speed\\.") as caught:
        assert minimize_ip(distance, START, options=options, speed=2).success
    assert len(caught) == 1 and caught[0].filename == __file__
    assert len(options) == 4


def test_unreachable_ftol_does_not_fail_a_solve():
    assert minimize_ip(distance, START, constraints=ball(), ftol=1e-30, xtol=0).success


@pytest.mark.parametrize(
    ("keywords", "steps"),
    [
        ({"eps": 1e-3}, [1e-3] * 3),
        ({"eps": [1e-3, 1e-4, 1e-5]}, [1e-3, 1e-4, 1e-5]),
        ({"jac": "2-point", "eps": 1.0, "finite_diff_rel_step": 1e-3}, [2e-3, 4e-3, 8e-3]),
    ],
)
def test_difference_steps(keywords, steps):
    fun = Recorded(distance)
    minimize_ip(fun, [2, 4, 8], maxiter=0, **keywords)
    assert_allclose(np.array(fun.points[1:4]) - [2, 4, 8], np.diag(steps))


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ({}, 0),
        ({"iprint": 2}, 0),
        ({"disp": True, "iprint": 0}, 0),
        ({"disp": True}, 1),
        ({"verbose": 1}, 1),
        ({"disp": True, "iprint": 2}, 2),
        ({"verbose": True}, 2),
        ({"verbose": 3}, 2),
    ],
)
def test_verbosity(options, level, capsys):
    res = minimize_ip(distance, START, constraints=ball(), options=options)
    lines = capsys.readouterr().out.splitlines()
    first_words = [line.split()[0] for line in lines if line.strip() and "iterations" not in line]
    tabled = [int(word) for word in first_words if word.isdigit()]
    assert bool(lines) == (level > 0)
    assert tabled == (list(range(res.nit + 1)) if level == 2 else [])
    assert (res.message in lines) == (level > 0)


def test_table_is_live(capsys):
    printed = []
    minimize_ip(
        rosen,
        START,
        verbose=2,
        maxiter=3,
        callback=lambda x: printed.append(capsys.readouterr().out),
    )
    assert [text.splitlines()[-1].split()[0] for text in printed] == ["1", "2", "3"]


def test_result_fields_have_plain_types_and_certify_the_answer():
    res = minimize_ip(
        distance, START, L1(0.5), bounds=[(-1, 0.7)], constraints=ball(), history=True
    )
    res = pickle.loads(pickle.dumps(res))
    assert isinstance(res, OptimizeResult) and res.success is True and type(res.status) is int
    assert {type(res[name]) for name in ("nit", "niter", "nfev", "njev", "nhev")} == {int}
    assert (res.f, res.g, res.fun) == (distance(res.x), L1(0.5)(res.x), res.f + res.g)
    residual = res.jac + res.subgradient + 2 * res.x * res.y + res.y_bounds
    assert_allclose([residual, res.lagrangian_grad], 0, atol=1e-5)
    assert_array_equal(res.grad, res.jac)
    assert res.y_bounds[0] > 0 and res.maxcv == res.constr_violation == 0
    assert res.execution_time > 0 and res.constr_nfev[0] > 0


def test_result_prints_briefly_at_any_size():
    small, large = (minimize_ip(lambda x: (x @ x, 2 * x), np.ones(n), jac=True) for n in (2, 2000))
    text = repr(large)
    assert "success: True" in text and all(name in text for name in large)
    assert len(text) < 2 * len(repr(small))


def test_history_and_its_plot():
    matplotlib.use("agg")
    xs = []
    res = minimize_ip(rosen, START, jac=rosen_der, history=True, callback=xs.append)
    assert [record["nit"] for record in res.history] == list(range(1, res.nit + 1))
    assert_array_equal([record["x"] for record in res.history], xs)
    assert res.history[-1]["optimality"] == res.optimality
    figure = plot_history(res)
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), [rosen(x) for x in xs])
    matplotlib.pyplot.close(figure)
    with pytest.raises(ValueError, match="history=True"):
        plot_history(minimize_ip(distance, START))


@pytest.mark.parametrize("term", [L1(0.1), Composed(L1(0.1), np.diff(np.eye(3), axis=0))])
def test_warm_start_resumes_and_leaves_its_source_alone(term):
    keywords = {"jac": slope, "constraints": ball()}
    cold = minimize_ip(distance, START, term, **keywords)
    frozen = pickle.dumps(cold)
    fun = Recorded(distance)
    warm = minimize_ip(fun, START, term, warm_start=cold, **keywords)
    assert_array_equal(fun.points[0], cold.x)
    assert warm.success and warm.nit <= 1 < cold.nit
    assert_allclose(warm.x, cold.x, atol=1e-6)
    assert pickle.dumps(cold) == frozen
    assert all(type(array) is np.ndarray for array in cold.warm_state.values())


@pytest.mark.parametrize("missing", ["y", "y_bounds", "barrier_parameter", "warm_state", "x"])
def test_warm_start_tolerates_a_missing_field(missing):
    earlier = minimize_ip(distance, START, constraints=ball(), maxiter=1)
    del earlier[missing]
    res = minimize_ip(distance, START, constraints=ball(), warm_start=earlier)
    assert_allclose(res.x, ON_BALL, atol=1e-5)


def test_warm_start_from_scipy_gives_way_to_keep_feasible():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        outside, fun = minimize(distance, START), Recorded(distance)
        res = minimize_ip(fun, START, constraints=ball(keep_feasible=True), warm_start=outside)
    assert_array_equal(fun.points[0], START)
    assert_allclose(res.x, ON_BALL, atol=1e-5)
