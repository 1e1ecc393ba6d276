"""Models for `nlpsol` and in `Opti`, against the Ipopt that comes with CasADi."""

import gc
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

from ippg import Cache, minimize_ip, sensitivity
from ippg.bridges import from_casadi
from ippg.prox import L1, Blocks

ca = pytest.importorskip("casadi")
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
CALL = {"x0": 0.1, "p": 2, "lbx": 0, "ubx": [0.3, 9, 1e20], "lbg": [-ca.inf, 0.2], "ubg": [1, 0.2]}


@pytest.fixture(params=["SX", "MX"])
def symbol(request):
    return getattr(ca, request.param)


def small(symbol):
    x, p = symbol.sym("x", 3), symbol.sym("p")
    rows = ca.vertcat(ca.sumsqr(x), x[2] - p * x[1] / 2)
    return {"x": x, "p": p, "f": ca.sumsqr(x - p) + x[0] * x[1], "g": rows}


def agrees_with_ipopt(nlp, **call):
    known = ca.nlpsol("solver", "ipopt", nlp, QUIET)(**call)
    res = minimize_ip(**from_casadi(nlp, **call))
    assert res.success, res.message
    for ours, theirs in (("x", "x"), ("y", "lam_g"), ("y_bounds", "lam_x")):
        np.testing.assert_allclose(res[ours], known[theirs].full().ravel(), atol=1e-5, err_msg=ours)
    return res


def test_a_model_for_nlpsol(symbol):
    nlp = small(symbol)
    res = agrees_with_ipopt(nlp, **CALL)
    assert from_casadi(nlp, **CALL)["constraints"][0].fun.linear_rows.tolist() == [False, True]
    warm = CALL | {"x0": res.x, "lam_x0": res.y_bounds, "lam_g0": res.y}
    assert minimize_ip(**from_casadi(nlp, **warm)).nit <= 1


def test_parts_may_be_missing_or_matrices(symbol):
    x = symbol.sym("x", 2, 3)
    target = np.arange(6.0).reshape(2, 3)
    res = minimize_ip(**from_casadi({"x": x, "f": ca.sumsqr(x - 3)}, ubx=target))
    assert res.x == pytest.approx(np.minimum(target, 3).ravel("F"))
    res = minimize_ip(**from_casadi({"x": x, "g": x**2}, x0=1, lbg=target + 1, ubg=target + 1))
    assert res.success and res.x**2 == pytest.approx(target.ravel("F") + 1)


def test_a_linear_model_is_stated_by_its_matrix(symbol):
    x, p = symbol.sym("x", 2), symbol.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x), "g": ca.vertcat(p * x[0] + x[1] - p**2, x[0] - 1)}
    for value in (2, 3):
        call = {"p": value, "lbg": [0, -9], "ubg": [0, 0]}
        assert isinstance(from_casadi(nlp, **call)["constraints"][0], LinearConstraint)
        agrees_with_ipopt(nlp, **call)
    nlp["g"] = x[0] + ca.floor(x[1])
    assert not isinstance(from_casadi(nlp)["constraints"][0], LinearConstraint)


def test_a_start_on_a_bound_where_the_model_is_undefined():
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": ca.dot(x, ca.log(x)), "g": ca.sum1(x)}
    agrees_with_ipopt(nlp, lbx=0, lbg=1, ubg=1)


def test_the_bounds_of_an_opti_place_its_start():
    opti = ca.Opti()
    x = opti.variable(4)
    opti.subject_to([x[0] == 1e10, -2 * x[1] >= 6, x[2] >= 0, x[3] <= 5, x[2] + x[3] >= 1])
    opti.minimize(ca.sumsqr(x[1:]))
    assert from_casadi(opti)["x0"] == pytest.approx([1e10, -3.03, 0, 0])
    earlier = [1e10, -3, -1e-9, 5]
    assert from_casadi(opti, x0=earlier)["x0"] == pytest.approx(earlier, abs=1e-8)
    opti.minimize(ca.sumsqr(x[1:]) - ca.log(x[2]))
    res = minimize_ip(**from_casadi(opti))
    assert res.success and res.x[2] == pytest.approx((1 + 5**0.5) / 4)


def test_a_structure_of_casadi_tools():
    from casadi.tools import struct_symSX

    x = struct_symSX(["a", "b"])
    upper = x(ca.inf)
    upper["b"] = 1
    res = minimize_ip(
        **from_casadi({"x": x, "f": (x["a"] - 2) ** 2 + (x["b"] - 3) ** 2}, ubx=upper)
    )
    assert res.x == pytest.approx([2, 1])


def cart(steps):
    opti = ca.Opti()
    u, s, first = opti.variable(steps), opti.variable(2, steps + 1), opti.parameter(2)
    most = opti.parameter()
    for k in range(steps):
        opti.subject_to(s[:, k + 1] == s[:, k] + 0.2 * ca.vertcat(s[1, k], u[k] - s[1, k] ** 3))
        opti.subject_to(opti.bounded(-most, u[k], most))
    opti.subject_to(s[:, 0] == first)
    opti.minimize(ca.sumsqr(s) + 0.1 * ca.sumsqr(u))
    opti.set_value(first, [1, 0])
    opti.set_value(most, 0.5)
    return opti, u, first, most


def test_a_control_loop_on_an_opti_builds_nothing_again(monkeypatch):
    from ippg.bridges.casadi import symbolic

    opti, u, first, most = cart(40)
    opti.solver("ipopt", QUIET)
    cache = Cache()
    keywords = from_casadi(opti)
    res = minimize_ip(**keywords, cache=cache)
    assert sparse.issparse(keywords["constraints"][0].jac(res.x))
    monkeypatch.setattr(symbolic, "_build", None)
    for k in (1, 2):
        opti.set_value(first, [1 - 0.1 * k, -0.1 * k])
        opti.set_value(most, 0.5 / k)
        res = minimize_ip(**from_casadi(opti, cache=cache), warm_start=res)
        known = opti.solve()
        np.testing.assert_allclose(res.x[:40], known.value(u), atol=1e-4)
        np.testing.assert_allclose(res.y, known.value(opti.lam_g), atol=1e-4)


def test_a_changed_model_is_built_again(symbol):
    opti, u, *_ = cart(3)
    free = minimize_ip(**from_casadi(opti))
    opti.subject_to(u[0] >= 0.1)
    assert free.x[0] < 0 and minimize_ip(**from_casadi(opti)).x[0] == pytest.approx(0.1)
    x = symbol.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": x - 1}
    assert minimize_ip(**from_casadi(nlp, lbg=0)).x == pytest.approx([1, 1])
    nlp["g"][1] = x[1] - 2
    assert minimize_ip(**from_casadi(nlp, lbg=0)).x == pytest.approx([1, 2])


def test_what_was_built_goes_with_its_model(symbol):
    from ippg.bridges.casadi import symbolic

    gc.collect()
    before, nlp = len(symbolic._built), small(symbol)
    keywords = from_casadi(nlp, **CALL)
    assert len(symbolic._built) == before + 1
    del nlp
    assert len(symbolic._built) == before and minimize_ip(**keywords).success


def test_an_opti_gives_its_start_and_takes_a_term():
    opti = ca.Opti()
    unused, x = opti.variable(), opti.variable(2, 2)
    opti.minimize(ca.sumsqr(x**2 - 1))
    opti.set_initial(x, np.array([[1, -2], [3, 0.05]]))
    opti.set_initial(unused, 7)
    keywords = from_casadi(opti)
    assert keywords["x0"].tolist() == [1, 3, -2, 0.05]
    res = minimize_ip(**keywords, prox=Blocks([([3], L1(9.0))]))
    assert np.abs(res.x[:3]) == pytest.approx(1) and res.x[3] == 0


def test_an_integrator_that_fails_at_some_points():
    y, rate = ca.MX.sym("y"), ca.MX.sym("rate")
    options = {"abstol": 1e-12, "reltol": 1e-12, "disable_internal_warnings": True}
    flow = ca.integrator("flow", "cvodes", {"x": y, "p": rate, "ode": rate * y**2}, 0, 1, options)
    x = ca.MX.sym("x")
    keywords = from_casadi({"x": x, "f": (flow(x0=1, p=x)["xf"] - 5) ** 2})
    assert np.isnan(keywords["fun"](np.array([2.0])))
    assert minimize_ip(**keywords).x[0] == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"enable_fd": True}], ids=["no derivatives", "differences"]
)
def test_a_callback(options):
    class Cosh(ca.Callback):
        def __init__(self):
            super().__init__()
            self.construct("cosh", options)

        def eval(self, inputs):
            return [np.cosh(float(inputs[0]))]

    cosh, x = Cosh(), ca.MX.sym("x", 2)
    nlp = {"x": x, "f": cosh(x[0] - 1) + (x[1] - 3) ** 2, "g": cosh(x[1])}
    res = minimize_ip(**from_casadi(nlp, ubg=np.cosh(1)))
    assert res.success and res.x == pytest.approx([1, 1], abs=1e-5)


def test_the_keywords_serve_threads_processes_and_sensitivity(symbol):
    nlp = small(symbol)
    keywords = from_casadi(nlp, **CALL)
    res = minimize_ip(**keywords)
    assert minimize_ip(**pickle.loads(pickle.dumps(keywords))).x == pytest.approx(res.x)
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda _: minimize_ip(**keywords).fun, range(6))) == {res.fun}

    def problem(p):
        return from_casadi(nlp, **CALL | {"p": p})

    slope = (minimize_ip(**problem(2.001)).x - minimize_ip(**problem(1.999)).x) / 0.002
    assert sensitivity(problem, 2.0, res).x == pytest.approx(slope, abs=1e-4)


def test_what_cannot_be_solved_is_refused():
    opti = ca.Opti()
    x, p = opti.variable(2, 2), opti.parameter()
    opti.minimize(ca.sumsqr(x - p))
    with pytest.raises(ValueError, match="no value. Call `set_value`"):
        from_casadi(opti)
    if hasattr(opti, "set_domain"):
        opti.set_domain(x, "integer")
        with pytest.raises(ValueError, match="integer variables.*Relax them"):
            from_casadi(opti, p=1)
    conic = ca.Opti("conic")
    matrix = conic.variable(2, 2)
    conic.subject_to(matrix + matrix.T >= ca.DM.eye(2))
    with pytest.raises(ValueError, match="matrix inequality.*PSDCone"):
        from_casadi(conic)


@pytest.mark.parametrize(
    ("change", "arguments", "kind", "words"),
    [
        ({}, {"lbz": 0}, TypeError, "but got `lbz`"),
        ({}, {"lbx": [0, 0]}, ValueError, "`lbx` has 2 entries, but the model needs 3"),
        ({}, {"discrete": [True, False, False]}, ValueError, "integer variables"),
        ({"discrete": [True, False, False]}, {}, ValueError, "integer variables"),
        ({"p": []}, {}, ValueError, "hold every symbol that it uses"),
        ({"f": [1, 2]}, {}, ValueError, "must be a scalar"),
        ({"g": ca.MX.sym("other")}, {}, TypeError, "must be an SX expression"),
        ({"h": 0}, {}, ValueError, r"has the keys \['h'\]"),
        ({"x": np.ones(3)}, {}, TypeError, "must be an SX or MX symbol"),
    ],
)
def test_bad_input(change, arguments, kind, words):
    with pytest.raises(kind, match=words):
        from_casadi(small(ca.SX) | change, **arguments)


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r'`from_casadi` needs casadi.*"\.\[casadi\]"'):
        from_casadi({})
