"""What code written for one of scipy's methods passes, and what it reads back."""

import io
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

from ippg import minimize_ip
from ippg.adapters.options import merge_options, read_settings
from tests.adapters.cases import START, Recorded, ball, distance

X0 = np.array([-1.2, 1.0])
TRUST = {"initial_trust_radius": 1.0, "max_trust_radius": 1e3, "eta": 0.15, "gtol": 1e-4}
#: The options that are each method's own, at scipy's defaults or at typical values.
OWN_OPTIONS = {
    "Nelder-Mead": {"xatol": 1e-4, "fatol": 1e-4, "adaptive": True, "return_all": False},
    "Powell": {"xtol": 1e-4, "ftol": 1e-4, "direc": np.eye(2)},
    "CG": {"gtol": 1e-5, "norm": np.inf, "c1": 1e-4, "c2": 0.4},
    "BFGS": {"xrtol": 0, "hess_inv0": np.eye(2)},
    "L-BFGS-B": {"maxcor": 10, "maxls": 20, "maxfun": 15000, "iprint": -1},
    "TNC": {"scale": [1, 1], "offset": [0, 0], "mesg_num": 0, "maxCGit": -1, "eta": -1}
    | {"stepmx": 0, "accuracy": 0, "minfev": 0, "ftol": -1, "xtol": -1, "gtol": -1, "rescale": -1},
    "COBYLA": {"rhobeg": 1.0, "tol": 1e-4, "catol": None, "f_target": -np.inf},
    "COBYQA": {"initial_tr_radius": 1.0, "final_tr_radius": 1e-6, "scale": False},
    "dogleg": TRUST,
    "trust-exact": TRUST | {"subproblem_maxiter": 25},
    "trust-krylov": TRUST | {"inexact": True},
}


@pytest.mark.parametrize("method", OWN_OPTIONS)
def test_each_methods_own_options_are_taken_quietly(method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = minimize_ip(rosen, X0, method=method, jac=rosen_der, options=OWN_OPTIONS[method])
    assert res.success and "no effect" not in res.message
    assert_allclose(res.x, 1, atol=1e-2)


@pytest.mark.parametrize(
    ("method", "tol", "options", "gtol"),
    [
        ("ip-newton", None, {"gtol": 1e-4}, 1e-4),
        ("l-bfgs-b", 1e-3, {}, 1e-3),
        ("trust-constr", 1e-3, {"gtol": 1e-4}, 1e-4),
        ("slsqp", 1e-3, {}, None),
        ("ip-newton", 1e-3, {}, None),
        ("bfgs", 1e-3, {"dual_tol": 1e-9}, None),
        ("tnc", -1, {}, None),
        ("tnc", None, {"gtol": -1}, None),
    ],
)
def test_tol_is_gtol_where_scipy_reads_it_so(method, tol, options, gtol):
    assert read_settings(merge_options(options, {}, tol), method, {}).get("gtol") == gtol


@pytest.mark.parametrize("name", ["ftol", "xtol", "fatol", "xrtol"])
def test_a_rough_progress_tolerance_is_said_to_have_no_effect(name):
    plain, rough = minimize_ip(distance, START), minimize_ip(distance, START, **{name: 1e-2})
    assert rough.message.startswith(f"{plain.message} `{name}` had no effect")
    assert "`tol`" in rough.message and rough.nfev == plain.nfev


@pytest.mark.parametrize("method", ["BFGS", "ip-fb"])
def test_return_all_lists_the_start_and_each_iterate(method):
    xs = [X0]
    res = minimize_ip(rosen, X0, method=method, callback=xs.append, return_all=True, maxiter=9)
    assert_array_equal(res.allvecs, xs)
    assert_array_equal(res.allvecs[-1], res.x)


def test_return_all_without_a_step():
    assert_array_equal(minimize_ip(rosen, X0, bounds=[(2, 2)], return_all=True).allvecs, [[2, 2]])


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_a_callback_has_every_field_of_trust_constrs_state():
    states = {minimize: [], minimize_ip: []}
    for solve, seen in states.items():
        solve(
            distance,
            START,
            method="trust-constr",
            constraints=ball(),
            callback=lambda x, state, seen=seen: seen.append(state),
        )
    ours = states[minimize_ip]
    assert set(states[minimize][-1]) <= set(ours[-1])
    steps = np.diff([START] + [state.x for state in ours], axis=0)
    assert_allclose([state.tr_radius for state in ours], np.linalg.norm(steps, axis=1))
    assert ours[-1].constr_penalty == pytest.approx(abs(ours[-1].y[0]))


def test_only_a_real_true_stops_a_callback_of_the_new_form():
    log = io.StringIO()
    assert minimize_ip(rosen, X0, callback=lambda intermediate_result: log.write("a")).success
    assert minimize_ip(rosen, X0, callback=lambda intermediate_result: np.True_).status == 99


def test_eps_reaches_a_nonlinear_constraint():
    size = Recorded(lambda x: x @ x)
    disc = NonlinearConstraint(size, -np.inf, 1)
    minimize_ip(rosen, [0.0, 0.0], jac=rosen_der, constraints=disc, eps=1e-3, maxiter=0)
    assert_array_equal(size.points[1:3], 1e-3 * np.eye(2))


def test_an_empty_dict_is_no_constraint():
    res = minimize_ip(distance, START, constraints={})
    assert res.success and res.y.size == 0


def test_nelder_meads_simplex_goes_in_and_comes_out():
    fun, simplex = Recorded(rosen), [[0.5, 0.5], [0.6, 0.5], [0.5, 0.6]]
    res = minimize_ip(fun, X0, method="Nelder-Mead", initial_simplex=simplex)
    assert_array_equal(fun.points[0], simplex[0])
    vertices, values = res.final_simplex
    assert_array_equal(vertices, [res.x] * 3)
    assert_array_equal(values, [res.fun] * 3)
    with pytest.raises(ValueError, match="initial_simplex"):
        minimize_ip(rosen, X0, initial_simplex=np.eye(2))


def test_powells_directions_can_be_passed_back_to_scipy():
    direc = minimize_ip(rosen, X0, method="Powell").direc
    assert minimize(rosen, X0, method="Powell", options={"direc": direc}).success


@pytest.mark.parametrize("maxiter", [0, 2, None])
def test_trust_region_methods_return_the_hessian_at_x(maxiter):
    hess = Recorded(rosen_hess)
    res = minimize_ip(rosen, X0, method="trust-exact", jac=rosen_der, hess=hess, maxiter=maxiter)
    assert_array_equal(res.hess, rosen_hess(res.x))
    assert res.nhev == hess.calls


def test_a_hessian_operator_does_not_spoil_pickling():
    def hess(x):
        return LinearOperator((2, 2), lambda p: rosen_hess(x) @ p)

    res = minimize_ip(rosen, X0, method="trust-ncg", jac=rosen_der, hess=hess)
    assert pickle.loads(pickle.dumps(res)).success
