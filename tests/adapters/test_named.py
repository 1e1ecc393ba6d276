"""Named, shaped and labelled variables give what the same problem gives in flat ones."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from ippg import Cache, minimize_ip, multistart, sensitivity
from ippg.prox import L1, Nuclear

TARGET = {"W": np.array([[1.0, -2.0, 0.2], [3.0, 0.1, -1.0]]), "b": 2.0, "v": np.array([0.5, -4.0])}
START = {"W": np.zeros((2, 3), order="F"), "b": 0, "v": [0.0, 0.0]}


def flat(x):
    return np.concatenate([np.ravel(x[name]) for name in START])


def fun(x):
    return sum(np.sum(np.cosh(x[name] - TARGET[name])) for name in x)


def jac(x):
    return {name: np.sinh(x[name] - TARGET[name]) for name in reversed(x)}


def flat_fun(x):
    return np.sum(np.cosh(x - flat(TARGET)))


def curvatures(x):
    return np.cosh(flat(x) - flat(TARGET))


def hess_by_name(x):
    rows = {"W": slice(0, 6), "b": 6, "v": slice(7, 9)}
    whole = np.diag(curvatures(x))
    return {
        a: {b: whole[rows[a], rows[b]].reshape(np.shape(x[a]) + np.shape(x[b])) for b in x}
        for a in x
    }


DERIVATIVES = {
    "differences": {"fun": fun},
    "complex steps": {"fun": fun, "jac": "cs"},
    "jac": {"fun": fun, "jac": jac},
    "flat jac": {"fun": fun, "jac": lambda x: flat(jac(x))},
    "paired": {"fun": lambda x: (fun(x), jac(x)), "jac": True},
    "hess": {"fun": fun, "jac": jac, "hess": lambda x: np.diag(curvatures(x))},
    "hess by name": {"fun": fun, "jac": jac, "hess": hess_by_name},
    "hess by complex steps": {"fun": fun, "jac": jac, "hess": "cs"},
    "hessp": {"fun": fun, "jac": jac, "hessp": lambda x, p: curvatures(x) * flat(p)},
}


@pytest.mark.parametrize("name", DERIVATIVES)
def test_every_form_of_derivative(name):
    res = minimize_ip(
        x0=START, prox={"W": L1(0.5)}, bounds={"v": ([0, -1], None)}, **DERIVATIVES[name]
    )
    lb = np.r_[np.full(7, -np.inf), 0, -1]
    plain = minimize_ip(flat_fun, np.zeros(9), L1([0.5] * 6 + [0] * 3), bounds=Bounds(lb))
    assert res.success
    assert list(res.x) == list(START)
    assert (res.x["W"].shape, np.ndim(res.x["b"])) == ((2, 3), 0)
    for field in ("x", "jac", "subgradient", "y_bounds"):
        assert_allclose(flat(res[field]), plain[field], atol=1e-4, err_msg=field)
    assert res.x["W"][1, 1] == 0


def row_sums(x):
    return x["W"].sum(axis=1) + x["b"]


ROWS = np.c_[np.kron(np.eye(2), np.ones(3)), np.ones(2), np.zeros((2, 2))]
BLOCKS = {"W": ROWS[:, :6].reshape(2, 2, 3), "b": np.ones(2), "v": np.zeros((2, 2))}


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(ROWS, 1, 1),
        NonlinearConstraint(row_sums, 1, 1),
        NonlinearConstraint(row_sums, 1, 1, lambda x: ROWS, lambda x, y: np.zeros((9, 9))),
        NonlinearConstraint(row_sums, 1, 1, lambda x: BLOCKS),
        NonlinearConstraint(row_sums, 1, 1, lambda x: BLOCKS | {"v": sparse.csr_array((2, 2))}),
        {"type": "eq", "fun": lambda x, total: row_sums(x) - total, "args": (1,)},
    ],
)
def test_every_form_of_constraint(constraint):
    res = minimize_ip(fun, START, jac=jac, constraints=constraint, covariance=True)
    plain = minimize_ip(flat_fun, np.zeros(9), constraints=LinearConstraint(ROWS, 1, 1))
    assert_allclose(flat(res.x), plain.x, atol=1e-5)
    assert_allclose(ROWS @ res.covariance, 0, atol=1e-7)


def test_all_that_shows_an_iterate_shows_it_by_name():
    seen = []

    def callback(xk, state):
        seen.extend([xk, state.x, state.jac])
        if len(seen) > 3:
            raise KeyError

    with pytest.raises(KeyError) as caught:
        minimize_ip(fun, START, callback=callback, history=True, return_all=True)
    partial = caught.value.partial_result
    for x in [*seen, partial.x, partial.allvecs[0], partial.history[0]["x"]]:
        assert x["W"].shape == (2, 3)


def test_a_stored_result_is_a_warm_start_in_any_order_of_the_names():
    cold = pickle.loads(pickle.dumps(minimize_ip(fun, START, jac=jac, bounds={"b": (0, 1)})))
    reordered = dict(reversed(START.items()))
    warm = minimize_ip(fun, reordered, jac=jac, bounds={"b": (0, 1)}, warm_start=cold)
    assert warm.success
    assert warm.nit <= 1
    assert "W" in repr(warm)


def test_multistart_in_processes():
    res = multistart(fun, [START, TARGET], jac=jac, workers=2)
    assert [one.success for one in res.results] == [True, True]
    assert_allclose(res.results[0].x["W"], TARGET["W"], atol=1e-6)


def test_sensitivity_has_the_shapes_of_x_and_then_of_p():
    def problem(p):
        def loss(x):
            return np.sum((x["W"] - p[0] * TARGET["W"]) ** 2) + (x["b"] - 5) ** 2

        return {"fun": loss, "x0": {"W": np.zeros((2, 3)), "b": 0}, "bounds": {"b": (None, p[1])}}

    slopes = sensitivity(problem, [2.0, 1.0], minimize_ip(**problem([2.0, 1.0]))).x
    assert_allclose(slopes["W"], np.stack([TARGET["W"], np.zeros((2, 3))], -1), atol=1e-5)
    assert_allclose(slopes["b"], [0, 1], atol=1e-5)


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_autodiff_sees_names_and_a_cache_still_serves(library):
    pytest.importorskip(library)

    def loss(x, target):
        return ((x["W"].sum(0) - target) ** 2).sum() + (x["W"] ** 2).sum() + (x["b"] - 1) ** 2

    cache = Cache()
    for target in (3.0, 6.0):
        start = {"W": np.zeros((2, 3)), "b": 0.0}
        res = minimize_ip(loss, start, args=(target,), autodiff=library, cache=cache)
        assert_allclose(res.x["W"], target / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": {"w": (0, 1)}}, "`bounds` has the name 'w'"),
        ({"bounds": {"v": [(0, 1)] * 3}}, r"`bounds\['v'\]` must be one pair"),
        ({"bounds": {"W": (np.zeros(2), None)}}, r"`bounds\['W'\]` has a limit of shape \(2,\)"),
        ({"bounds": {"W": (np.eye(2, 3, 1), 0.5)}}, r"no room for W\[0, 1\]"),
        ({"prox": {"vv": L1()}}, "Did you mean 'v'"),
        ({"prox": {"W": Nuclear((2, 2))}}, r"`prox\['W'\]` does not fit the 6"),
        ({"jac": lambda x: {"W": x["W"]}}, r"`jac\(x\)` lacks 'b', 'v'"),
        ({"jac": lambda x: x | {"W": x["W"].T}}, r"`jac\(x\)\['W'\]` has shape \(3, 2\)"),
        ({"x0": {"W": {"inner": 1.0}}}, r"`x0\['W'\]` must be a number or an array"),
        ({"x0": {}}, "`x0` is empty"),
        ({"x0": np.zeros((2, 3))}, "name it in a dict"),
        ({"warm_start": {"x": {"W": np.zeros((2, 3))}}}, "`warm_start.x` lacks"),
    ],
)
def test_a_wrong_name_or_shape_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        minimize_ip(**{"fun": fun, "x0": START, **keywords})


def test_a_dict_of_bounds_needs_a_dict_as_the_start():
    with pytest.raises(TypeError, match="`x0` must be a dict"):
        minimize_ip(flat_fun, np.zeros(9), bounds={"b": (0, 1)})


def test_messages_name_an_entry_as_the_user_would():
    with pytest.warns(OptimizeWarning, match=r"infinite for v\[1\]"):
        minimize_ip(
            lambda x: (x["b"] - 1) ** 2 + x["v"][0] ** 2, {"b": 0, "v": [1, 1]}, covariance=True
        )


def test_bounds_are_matched_by_label():
    pd = pytest.importorskip("pandas")
    start, caps = pd.Series(0.0, ["oil", "gas"]), pd.Series({"gas": 0.25, "oil": 0.5})
    table = pd.DataFrame({"lower": 0.0, "upper": caps})
    res = minimize_ip(lambda x: -x.sum(), start, bounds=table)
    assert_array_equal(res.x, [0.5, 0.25])
    res = minimize_ip(lambda x: -x["w"].sum(), {"w": start}, bounds={"w": (0, caps)})
    assert_array_equal(res.x["w"], [0.5, 0.25])
    with pytest.raises(ValueError, match=r"lacks \['oil'\] and has \['coal'\]"):
        minimize_ip(lambda x: -x.sum(), start, bounds=table.rename({"oil": "coal"}))


def test_weights_are_matched_by_label_in_every_driver():
    pd = pytest.importorskip("pandas")
    starts = pd.DataFrame([[0.0, 0.0], [2.0, 2.0]], columns=["oil", "gas"])

    def problem(p):
        weight = L1(pd.Series({"gas": p, "oil": 0.25}))
        return {"fun": lambda x: np.sum((x - 1) ** 2) / 2, "x0": starts.iloc[0], "prox": weight}

    keywords = problem(0.5)
    res = multistart(keywords["fun"], starts, keywords["prox"])
    assert_allclose(res.x, [0.75, 0.5], atol=1e-6)
    assert_allclose(sensitivity(problem, 0.5, res).x, [0, -1], atol=1e-5)
    res = minimize_ip(
        lambda x: keywords["fun"](x["w"]), {"w": starts.iloc[0]}, {"w": keywords["prox"]}
    )
    assert_allclose(res.x["w"], [0.75, 0.5], atol=1e-6)


def test_a_symbol_of_casadi_has_the_entries_of_the_matrix():
    casadi = pytest.importorskip("casadi")
    res = minimize_ip(
        lambda x: casadi.sumsqr(x["W"] - TARGET["W"]) + (x["b"] - x["W"][1, 0]) ** 2,
        {"W": np.zeros((2, 3)), "b": 0.0},
        autodiff="casadi",
    )
    assert_allclose(res.x["W"], TARGET["W"], atol=1e-6)
    assert res.x["b"] == pytest.approx(3)


def test_a_table_is_matched_by_both_kinds_of_label():
    pd = pytest.importorskip("pandas")
    start = {"W": pd.DataFrame(0.0, ["a", "b"], ["u", "v"])}
    caps = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], ["b", "a"], ["v", "u"])
    res = minimize_ip(lambda x: -x["W"].sum(), start, bounds={"W": (None, caps)})
    assert_array_equal(res.x["W"], [[0.4, 0.3], [0.2, 0.1]])
    with pytest.raises(ValueError, match=r"no room for W\['b', 'v'\]"):
        minimize_ip(lambda x: -x["W"].sum(), start, bounds={"W": (0.15, caps)})


def test_a_constraint_may_have_the_shape_of_its_entry():
    caps = np.array([[0.5, 9, 9], [1, 0, 9]])
    res = minimize_ip(fun, START, constraints=NonlinearConstraint(lambda x: x["W"], -9, caps))
    assert_allclose(res.x["W"], np.minimum(TARGET["W"], caps), atol=1e-5)
