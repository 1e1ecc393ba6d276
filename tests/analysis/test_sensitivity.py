"""`sensitivity` against closed forms, and against central differences of whole solves."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from ippg import minimize_ip, sensitivity
from ippg import prox as P

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

N = 9
rng = np.random.default_rng(4)
ROOT = rng.normal(size=(N, N)) / 5
Q = np.eye(N) + ROOT @ ROOT.T
TARGET, TILT, CENTER, NORMAL = rng.normal(size=(4, N))
DENSE = rng.normal(size=(4, N))
DIFFERENCE = sparse.csr_array(np.diff(np.eye(N), axis=0))


def soft_threshold(weight):
    def prox(v, step):
        point = np.sign(v) * np.maximum(np.abs(v) - step * weight, 0)
        return point, weight * np.abs(point).sum()

    return prox


#: Each operator as a function of a parameter near 1.
OPERATORS = {
    "none": lambda t: None,
    "L1": lambda t: P.L1(0.6 * t),
    "L0": lambda t: P.L0(0.1 * t),
    "LHalf": lambda t: P.LHalf(0.3 * t),
    "ElasticNet": lambda t: P.ElasticNet(0.6 * t, t**2),
    "MCP": lambda t: P.MCP(0.6 * t, 3 / t),
    "SCAD": lambda t: P.SCAD(0.45 * t),
    "L2Norm": lambda t: P.L2Norm(t),
    "LInfNorm": lambda t: P.LInfNorm(2 * t),
    "GroupL2": lambda t: P.GroupL2([[0, 1], [2, 3, 4], [5], [6, 8]], [t, 0.5, 9, 0.3 * t]),
    "Nuclear": lambda t: P.Nuclear((3, 3), t),
    "Box": lambda t: P.Box(-0.5 * t, 0.4 * t**2),
    "Sphere": lambda t: P.Sphere(1.5 * t),
    "Ball": lambda t: P.Ball(1.5 * t),
    "L1Ball": lambda t: P.L1Ball(2 * t),
    "Simplex": lambda t: P.Simplex(3 * t),
    "Cardinality": lambda t: P.Cardinality(4),
    "Rank": lambda t: P.Rank((3, 3), 1),
    "Stiefel": lambda t: P.Stiefel((3, 3)),
    "PSDCone": lambda t: P.PSDCone(3),
    "SecondOrderCone": lambda t: P.SecondOrderCone(),
    "Shifted": lambda t: P.Shifted(P.L1(0.8), t * CENTER / 2),
    "Blocks": lambda t: P.Blocks([(range(4), P.Simplex(t)), ([5, 6, 8], P.L1(0.7 * t))]),
    "Composed": lambda t: P.Composed(P.L1(0.5 * t), DIFFERENCE),
    "Composed-matrix": lambda t: P.Composed(P.Ball(), DENSE + t * np.eye(4, N)),
    "Sum": lambda t: P.L1(0.3 * t) + P.GroupL2([[0, 1], [2, 3, 4]], 0.4 * t),
    "Sum-lifted": lambda t: P.L2Norm(0.5 * t) + P.Composed(P.L1(0.4), DIFFERENCE, 0.1 * t),
    "SumSquares": lambda t: P.SumSquares(t),
    "Huber": lambda t: P.Huber(0.5 * t),
    "Hinge": lambda t: P.Hinge(0.5 * t),
    "Quantile": lambda t: P.Quantile(0.3 * t),
    "SumLargest": lambda t: P.SumLargest(3, t),
    "SortedL1": lambda t: P.SortedL1(t * np.linspace(0.8, 0.1, N)),
    "TotalVariation": lambda t: P.TotalVariation((3, 3), 0.2 * t),
    "Rows": lambda t: P.Rows(P.Simplex(t), (3, 3)),
    "SemiContinuous": lambda t: P.SemiContinuous(0.2 * t, 0.8 * t),
    "squares-of-function": lambda t: P.Composed(
        P.SumSquares(), lambda x: np.sin(t * DENSE @ x) - 2
    ),
    "L1-of-function": lambda t: P.Composed(P.L1(0.5), lambda x: np.tanh(t * DENSE @ x / 2) - 0.1),
    "own": lambda t: soft_threshold(0.6 * t),
    "own-without-value": lambda t: lambda v, step: soft_threshold(0.6 * t)(v, step)[0],
}


def general(operator, constrained=True, **more):
    """The parameters enter the operator, the objective, a constraint, its limit and the bounds."""

    def problem(p):
        shift = TARGET + p[1] * TILT
        curved = NonlinearConstraint(
            lambda x: np.sin(p[2] * x) @ NORMAL / 3,
            p[3],
            p[3],
            jac=lambda x: p[2] * np.cos(p[2] * x) * NORMAL / 3,
        )
        upper = np.full(N, np.inf)
        upper[np.argmax(TARGET)] = p[4]
        keywords = {
            "fun": lambda x: (x - shift) @ Q @ (x - shift) / 2 + np.sum(x**4) / 20,
            "jac": lambda x: Q @ (x - shift) + x**3 / 5,
            "x0": TARGET,
            "prox": operator(p[0]),
        }
        limits = {"constraints": curved, "bounds": Bounds(-np.inf, upper)}
        return keywords | (limits if constrained else {}) | more

    return problem


POINT = np.array([1.0, 0.1, 0.7, 0.1, 0.3])


def assert_like_whole_solves(problem, p, directions):
    res = minimize_ip(**problem(p))
    for direction in directions:
        step = 1e-3 * direction
        for _ in range(3):  # on a set that is not convex, a warm start may find a lower minimum
            after, before = (minimize_ip(**problem(p + s), warm_start=res) for s in (step, -step))
            lower = min(after, before, key=lambda one: one.fun)
            if lower.fun > res.fun - 0.05:
                break
            res = minimize_ip(**problem(p), warm_start=lower)
        assert res.success
        found = sensitivity(problem, p, res)
        for name in ("x", "y", "fun"):
            expected = (np.asarray(after[name]) - before[name]) / 2e-3
            size = np.abs(expected).max(initial=0.1)
            np.testing.assert_allclose(found[name] @ direction, expected, 0, 1e-3 * size, name)


@pytest.mark.parametrize("constrained", [False, True], ids=["alone", "constrained"])
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_agrees_with_whole_solves(name, constrained):
    direction = np.array([1.0, -0.6, 0.8, 0.5, -0.7])
    assert_like_whole_solves(general(OPERATORS[name], constrained), POINT, [direction])


def test_the_table_covers_the_catalogue():
    assert set(P.__all__) <= set(OPERATORS)


def test_each_parameter_has_its_own_column():
    assert_like_whole_solves(general(OPERATORS["L1"]), POINT, np.eye(5))


@pytest.mark.parametrize("changes", [{"jac": None}, {"method": "ip-fb", "tol": 1e-3}], ids=str)
def test_other_ways_to_solve_give_the_same_derivatives(changes):
    def problem(p, **more):
        ball = {"type": "ineq", "fun": lambda x: p[2] - x @ x}
        loose = {"type": "ineq", "fun": lambda x: 5 - x[0]}
        keywords = general(OPERATORS["L1"], False, x0=np.zeros(N), constraints=[ball, loose])(p)
        return keywords | more

    usual = sensitivity(problem, POINT, minimize_ip(**problem(POINT)))
    res = minimize_ip(**problem(POINT, **changes))
    other = sensitivity(lambda p: problem(p, **changes), POINT, res)
    for name in ("x", "y", "fun"):
        np.testing.assert_allclose(other[name], usual[name], atol=3 * changes.get("tol", 3e-5))


@pytest.mark.parametrize("with_hessian", [False, True])
def test_calls_of_fun_are_few_and_stay_inside(with_hessian):
    calls = []

    def problem(p):
        def fun(x):
            calls.append(x @ x <= p[1] and (x >= p[2]).all())
            return np.sum(np.cosh(x - p[0] * TARGET)), np.sinh(x - p[0] * TARGET)

        hess = (lambda x: np.diag(np.cosh(x - p[0] * TARGET))) if with_hessian else None
        ball = {"type": "ineq", "fun": lambda x: p[1] - x @ x, "jac": lambda x: -2 * x}
        keywords = {"jac": True, "hess": hess, "bounds": Bounds(p[2]), "constraints": ball}
        return {"fun": fun, "x0": np.zeros(N), **keywords}

    p = np.array([1.0, 2.0, -0.4])
    res = minimize_ip(**problem(p))
    assert res.y[0] < 0 and res.y_bounds.any()
    calls.clear()
    sensitivity(problem, p, res)
    assert all(calls)
    assert len(calls) <= (0 if with_hessian else 2 * N) + 2 * p.size + 5
    assert_like_whole_solves(problem, p, np.eye(3))


@pytest.mark.parametrize("derivatives", ["hess", "hessp", "jac"])
def test_a_sparse_problem_stays_sparse(derivatives):
    n = 4000
    chain = sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")
    pairs = sparse.csr_array(sparse.kron(sparse.identity(n // 2), [[1.0, 2.0]]))
    load = np.sin(np.arange(n))

    def problem(p):
        second = {"hess": lambda x: chain, "hessp": lambda x, d: chain @ d}
        return {
            "fun": lambda x: x @ (chain @ x) / 2 - p[0] * load @ x,
            "jac": lambda x: chain @ x - p[0] * load,
            "x0": np.zeros(n),
            "constraints": LinearConstraint(pairs, p[1], p[1]),
        } | ({derivatives: second[derivatives]} if derivatives in second else {})

    p = np.array([1.0, 0.5])
    res = minimize_ip(**problem(p) | {"hess": lambda x: chain})
    tracemalloc.start()
    found = sensitivity(problem, p, res)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 10
    # The solution is linear in p, so Euler's identity gives it back.
    np.testing.assert_allclose(found.x @ p, res.x, atol=1e-5)
    np.testing.assert_allclose(found.y @ p, res.y, atol=1e-5)


def test_an_ill_conditioned_problem_falls_back_on_columns_within_the_budget():
    n, calls = 500, []
    chain = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")
    load = np.random.default_rng(0).uniform(size=n) / n**2

    def problem(p):
        def fun(x):
            calls.append(1)
            return x @ (chain @ x) / 2 - p * load @ x, chain @ x - p * load

        return {"fun": fun, "jac": True, "x0": np.zeros(n)}

    res = minimize_ip(**problem(2.0), hess=lambda x: chain)
    calls.clear()
    np.testing.assert_allclose(2 * sensitivity(problem, 2.0, res).x, res.x, rtol=1e-3)
    assert len(calls) <= 2 * (n + 1) + 5


def nearest(target, **keywords):
    target = np.asarray(target, dtype=float)
    return {
        "fun": lambda x: np.sum((x - target) ** 2) / 2,
        "jac": lambda x: x - target,
        "x0": np.zeros(target.size),
        **keywords,
    }


def derivatives(problem, p):
    return sensitivity(problem, p, minimize_ip(**problem(p)))


def test_the_shape_follows_p():
    assert derivatives(lambda p: nearest([p, 2 * p]), 1.0).x == pytest.approx([1, 2])
    found = derivatives(lambda p: nearest(p.ravel()[:3]), np.ones((2, 2)))
    assert (found.x.shape, found.y.shape, found.fun.shape) == ((3, 2, 2), (0, 2, 2), (2, 2))


def test_a_fixed_variable_follows_its_value():
    def problem(p):
        bounds = [(p, p), (None, None)]
        return {"fun": lambda x: (x[1] - x[0] ** 2) ** 2 + x[0], "x0": [0, 0], "bounds": bounds}

    found = derivatives(problem, 1.5)
    assert found.x == pytest.approx([1, 3], rel=1e-4) and found.fun == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("weight", [0.0, 1e-17, 1e-9])
def test_a_weight_at_the_end_of_its_range(weight):
    found = derivatives(lambda p: nearest([2, -3], prox=P.L1(p)), weight)
    assert found.x == pytest.approx([-1, 1], rel=1e-4) and found.fun == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-9), (0, 1e7), (1.7e9, 60.0)])
def test_raw_units_and_offsets(offset, unit):
    def problem(p):
        def jac(x):
            return (np.tanh((x - p) / unit) + np.tanh((x - offset) / unit) / 2) / unit

        def fun(x):
            return np.sum(np.log(np.cosh((x - p) / unit) * np.cosh((x - offset) / unit) ** 0.5))

        return {"fun": fun, "jac": jac, "x0": [offset + unit / 2]}

    p = offset + unit
    with np.errstate(over="ignore"):
        res = minimize_ip(**problem(p))
        found = sensitivity(problem, p, res)
    near, far = np.cosh((res.x - p) / unit) ** -2, np.cosh((res.x - offset) / unit) ** -2 / 2
    assert found.x == pytest.approx(near / (near + far), rel=1e-4)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_an_objective_that_cancels_to_zero_at_the_origin(start):
    def problem(p):
        return {"fun": lambda x: np.sum(np.exp(x - p) - 1 - (x - p)), "x0": [start, start]}

    assert derivatives(problem, 0.0).x == pytest.approx([1, 1], rel=1e-4)


@pytest.mark.parametrize("distance", [-1e-7, 0.0, 1e-7])
@pytest.mark.parametrize(
    ("keywords", "entry"),
    [
        ({"prox": P.L1(1.0)}, r"x\[1\]"),
        ({"prox": P.GroupL2([[0], [1]])}, r"x\[1\]"),
        ({"prox": P.Composed(P.L1(), [[0, 1]])}, "row 0 of the matrix"),
        ({"bounds": [(None, None), (None, 1)]}, r"x\[1\]"),
        ({"bounds": [(None, None), (None, 1)], "prox": P.Ball(9)}, r"x\[1\]"),
        ({"constraints": LinearConstraint([[0, 1]], ub=1)}, r"constraints\[0\]"),
    ],
    ids=["kink", "group", "composed", "bound", "bound-beside-set", "constraint"],
)
def test_a_face_about_to_change_is_named(keywords, entry, distance):
    def problem(p):
        return nearest([3, p[0]], **keywords)

    with pytest.warns(OptimizeWarning, match=rf"about to change, at {entry}.* with p\[0\]"):
        derivatives(problem, [1 + distance])
    derivatives(problem, [1.001]), derivatives(problem, [0.999])  # these are silent


def test_a_singular_hessian_is_named():
    def problem(p):
        return {"fun": lambda x: (x[0] - p) ** 2 + (x[1] + x[2] - p) ** 2, "x0": [0, 0, 0]}

    with pytest.warns(OptimizeWarning, match=r"singular.*determine x\[1\], x\[2\], so"):
        found = derivatives(problem, 1.0)
    assert [found.x[0], found.x[1] + found.x[2]] == pytest.approx([1, 1], rel=1e-3)


def test_dependent_constraints_are_named():
    def problem(p):
        return nearest([p, 0], constraints=LinearConstraint([[1, 1], [2, 2]], 0, 0))

    with pytest.warns(OptimizeWarning, match=r"singular.*constraints\[0\] row 0"):
        assert derivatives(problem, 1.0).x == pytest.approx([0.5, -0.5])


def test_a_result_for_other_parameters_is_noticed():
    def problem(p):
        return nearest([2, 3], prox=P.L1(p))

    with pytest.warns(OptimizeWarning, match="not a solution"):
        sensitivity(problem, 1.5, minimize_ip(**problem(1.0)))


def test_bad_input():
    res = minimize_ip(**nearest([1, 2]))
    for problem, p, result, error, words in [
        (nearest([1, 2]), 1.0, res, TypeError, "function of p"),
        (lambda p: None, 1.0, res, TypeError, "dict of the keywords"),
        (nearest, [1, np.nan], res, ValueError, "finite"),
        (nearest, [1, 2], res.x, TypeError, "what `minimize_ip` returned"),
        (nearest, [1, 2, 3], res, ValueError, "result of this problem"),
    ]:
        with pytest.raises(error, match=words):
            sensitivity(problem, p, result)


@pytest.mark.parametrize("free", [0, 2])
def test_bounds_with_small_multipliers_beside_a_large_objective(free):
    def problem(p):
        keywords = nearest([2.0, 3.0] + [0.0] * free, bounds=Bounds(-np.inf, p))
        return keywords | {"fun": lambda x: 1e8 + keywords["fun"](x)}

    assert derivatives(problem, 1.0).x == pytest.approx([1, 1] + [0] * free)


def test_problems_may_share_a_model_that_p_is_written_into():
    model = {}

    def problem(p):
        model["target"] = p
        return {"fun": lambda x: np.sum((x - model["target"]) ** 2), "x0": [0.0, 0.0]}

    p = np.array([1.0, 2.0])
    slopes = sensitivity(problem, p, minimize_ip(**problem(p))).x
    assert slopes == pytest.approx(np.eye(2), abs=1e-5)
    assert model["target"].tolist() == [1, 2]
