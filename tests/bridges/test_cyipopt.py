"""The interface of cyipopt, on problem 71 of Hock and Schittkowski. It needs no Ipopt."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import OptimizeWarning

import ippg
from ippg.bridges.cyipopt import CyIpoptEvaluationError, Problem
from ippg.fixed_pattern import FixedPattern
from ippg.prox import L1

LIMITS = {"lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]}
START = [1.0, 5.0, 5.0, 1.0]
SOLUTION = {
    "x": [1, 4.74299964, 3.82114998, 1.37940829],
    "g": [25, 40],
    "obj_val": 17.0140173,
    "mult_g": [-0.55229366, 0.16146857],
    "mult_x_L": [1.08787123, 0, 0, 0],
    "mult_x_U": [0, 0, 0, 0],
}


class FirstOrder:
    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        return [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]

    def constraints(self, x):
        return np.array([x.prod(), x @ x])

    def jacobian(self, x):
        return np.concatenate([x.prod() / x, 2 * x])


class Dense(FirstOrder):
    def hessian(self, x, lagrange, factor):
        lower = np.zeros((4, 4))
        lower[:, 0] = 2 * x[3], x[3], x[3], x[0] + x[:3].sum()
        lower[3, 1:3] = x[0]
        product = np.tril(x.prod() / np.outer(x, x), -1)
        whole = factor * lower + lagrange[0] * product + 2 * lagrange[1] * np.eye(4)
        return whole[np.tril_indices(4)]


class Repeated(Dense):
    """Each entry comes in two halves, and in another order."""

    def jacobianstructure(self):
        return np.tile(np.nonzero(np.ones((2, 4))), 2)[:, ::-1]

    def jacobian(self, x):
        return np.tile(super().jacobian(x), 2)[::-1] / 2

    def hessianstructure(self):
        return np.tile(np.tril_indices(4), 2)

    def hessian(self, *given):
        return np.tile(super().hessian(*given), 2) / 2


class Remembering(Dense):
    """Fails unless it is called in Ipopt's order, as cvxpy does in silence."""

    def __init__(self):
        self.x, self.done, self.hessians = None, set(), []

    def note(self, name, x, *needed):
        if not np.array_equal(x, self.x):
            self.x, self.done = x.copy(), set()
        assert self.done >= set(needed)
        self.done.add(name)
        return x

    def objective(self, x):
        return super().objective(self.note("f", x))

    def constraints(self, x):
        return super().constraints(self.note("c", x))

    def gradient(self, x):
        return super().gradient(self.note("df", x, "f"))

    def jacobian(self, x):
        return super().jacobian(self.note("dc", x, "c"))

    def hessian(self, x, lagrange, factor):
        self.hessians.append(factor)
        return super().hessian(self.note("h", x, "f", "c", "df", "dc"), lagrange, factor)


def stated(model, limits=LIMITS, **options):
    problem = Problem(n=len(limits["lb"]), m=len(limits.get("cl", ())), problem_obj=model, **limits)
    for name, value in ({"print_level": 0} | options).items():
        problem.add_option(name, value)
    return problem


def check(solved):
    x, info = solved
    assert info["status"] == 0 and isinstance(info["status_msg"], bytes)
    assert np.array_equal(x, info["x"])
    for name, value in SOLUTION.items():
        np.testing.assert_allclose(info[name], value, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("model", [FirstOrder, Dense, Repeated, Remembering])
def test_the_styles_of_a_problem(model, capfd):
    check(stated(model(), mu_strategy="adaptive", linear_solver=b"ma57").solve(START))
    assert not capfd.readouterr().out


def test_a_subclass_keeps_its_own_attributes(capfd):
    class Own(Dense, Problem):
        def __init__(self):
            super().__init__(4, 2, **LIMITS)
            self.n = self.lb = self._options = self._solver = None

    problem = Own()
    check(problem.solve(START))
    check(problem.solve(START))
    problem.close()
    assert "Solved" in capfd.readouterr().out


def test_the_whole_hessian_is_asked_for_at_once():
    stated(model := Remembering()).solve(START)
    assert model.hessians and set(model.hessians) == {1.0}


@pytest.mark.parametrize(
    ("option", "value", "unused"),
    [
        ("hessian_approximation", "limited-memory", "hessian"),
        ("jacobian_approximation", "finite-difference-values", "jacobian"),
        ("gradient_approximation", "finite-difference-values", "gradient"),
    ],
)
def test_approximations(option, value, unused):
    model = Repeated()
    setattr(model, unused, lambda *_: pytest.fail("it was called"))
    check(stated(model, **{option: value}).solve(START))


def test_intermediate_sees_each_iterate_and_may_stop():
    class Watching(Dense):
        def intermediate(self, mode, count, value, inf_pr, inf_du, mu, d, reg, a_du, a_pr, trials):
            iterate, violations = problem.get_current_iterate(), problem.get_current_violations()
            assert value == pytest.approx(self.objective(iterate["x"]))
            assert inf_pr == pytest.approx(violations["g_violation"].max())
            counts.append(count)
            return None if count < last else False

    for last in (0, 2, 99):
        counts, problem = [], stated(Watching())
        status = problem.solve(START)[1]["status"]
        assert counts == list(range(len(counts)))
        assert (status, counts[-1]) == (5, last) if last < 99 else status == 0
    with pytest.raises(RuntimeError, match="only during a call of `intermediate`"):
        problem.get_current_iterate()


def test_a_warm_start_takes_few_steps():
    _, info = stated(Dense()).solve(START)
    problem = stated(Dense(), warm_start_init_point="yes", max_iter=1)
    check(problem.solve(info["x"], info["mult_g"], info["mult_x_L"], info["mult_x_U"]))


class Logarithm:
    def objective(self, x):
        if x[0] <= 0:
            raise CyIpoptEvaluationError
        return 10 * x[0] - np.log(x[0])

    def gradient(self, x):
        return 10 - 1 / x


@pytest.mark.parametrize(("lower", "start"), [(-1e19, 3.0), (0.0, 0.0)])
def test_a_model_that_is_not_defined_everywhere(lower, start):
    x, info = stated(Logarithm(), {"lb": [lower]}).solve([start])
    assert info["status"] == 0 and x[0] == pytest.approx(0.1) and info["g"].shape == (0,)


def test_the_codes_of_the_endings():
    def status(model, limits=LIMITS, start=START, **options):
        return stated(model, limits, **options).solve(start)[1]["status"]

    assert status(Dense(), max_iter=1) == -1
    assert status(Dense(), max_cpu_time=1e-12) == -4
    assert status(Dense(), max_wall_time=1e-12) == -5
    assert status(Dense(), LIMITS | {"cl": [700, 40]}) == 2
    assert status(Logarithm(), {"lb": [0]}, [1.0], obj_scaling_factor=-1.0) == 4
    assert status(Logarithm(), {"lb": [-9]}, [-1.0]) == -13


def test_a_derivative_that_is_not_defined_on_the_way():
    class Walled(Logarithm):
        def gradient(self, x):
            if x[0] < 1:
                raise CyIpoptEvaluationError
            return super().gradient(x)

    assert stated(Walled(), {"lb": [0]}).solve([3.0])[1]["status"] == -13


def test_a_maximum_and_a_term():
    problem = stated(Logarithm(), {"lb": [1], "ub": [2]}, nlp_scaling_method="user-scaling")
    problem.set_problem_scaling(obj_scaling=-1)
    x, info = problem.solve([1.5])
    assert x[0] == 2 and info["obj_val"] == pytest.approx(20 - np.log(2))
    x, info = stated(Logarithm(), {"lb": [0], "prox": L1(10.0)}).solve([1.0])
    assert x[0] == pytest.approx(0.05) and info["obj_val"] == pytest.approx(1 - np.log(0.05))


def test_a_derivative_test_warns_and_goes_on():
    check(stated(Dense(), derivative_test="second-order").solve(START))
    model = Dense()
    model.hessian = lambda *given: 1.2 * Dense().hessian(*given)
    with pytest.warns(OptimizeWarning, match="`derivative_test` failed"):
        assert stated(model, derivative_test="second-order").solve(START)[1]["x"][0] == 1


@pytest.mark.parametrize(
    ("name", "returned", "kind", "words"),
    [
        ("jacobian", np.ones(7), ValueError, "`jacobian` returned 7 values, but 8 are needed"),
        ("hessian", np.eye(4), ValueError, "16 values, but 10 .* the lower triangle"),
        ("jacobianstructure", ([1, 2], [1, 4]), ValueError, "index outside .* count from 0"),
        ("jacobianstructure", ([0, 1], [0]), ValueError, "two arrays of one length"),
        ("hessianstructure", ([0, 1], [1, 0]), ValueError, "both sides of the diagonal"),
        ("objective", ZeroDivisionError("mine"), ZeroDivisionError, "mine"),
    ],
)
def test_bad_callbacks(name, returned, kind, words):
    def callback(*_):
        if isinstance(returned, Exception):
            raise returned
        return returned

    setattr(model := Dense(), name, callback)
    with pytest.raises(kind, match=words):
        stated(model).solve(START)


def test_bad_arguments():
    with pytest.raises(ValueError, match="`constraints` is missing"):
        Problem(1, 1, Logarithm(), cl=[0])
    with pytest.raises(ValueError, match="neither `cl` nor `cu`"):
        Problem(4, 2, Dense())
    with pytest.raises(ValueError, match="`ub` must have 4 entries"):
        Problem(4, 0, Dense(), ub=[1, 2])
    with pytest.raises(ValueError, match="`x` must have 4 entries"):
        stated(Dense()).solve([1.0])
    with pytest.raises(TypeError, match="a string or a number"):
        stated(Dense(), tol=[1e-8])


@pytest.mark.parametrize("n", [5, 200])
def test_a_fixed_pattern_sums_and_mirrors_its_entries(n):
    rng = np.random.default_rng(0)
    rows, columns = np.sort(rng.integers(n, size=(2, 3 * n)), axis=0)
    values = rng.normal(size=3 * n)
    upper = sparse.coo_array((values, (rows, columns)), (n, n)).toarray()
    found = FixedPattern(rows, columns, (n, n), mirrored=True).matrix(values)
    assert sparse.issparse(found) == (n == 200)
    np.testing.assert_allclose(found @ np.eye(n), upper + np.triu(upper, 1).T, atol=1e-14)


def run(code):
    environment = {**os.environ, "PYTHONPATH": str(Path(ippg.__file__).parents[1])}
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)


def test_importing_ippg_loads_no_modelling_library():
    loaded = run("import sys, ippg; ippg.bridges.cyipopt; print(*sys.modules)").split()
    assert not {"casadi", "cvxpy", "cyipopt"} & set(loaded)


CVXPY = """
import ippg
ippg.bridges.cyipopt.install()
import cvxpy as cp
x = cp.Variable(2)
x.value = [1.0, 0.5]
problem = cp.Problem(cp.Minimize(x[0] + x[1]), [cp.sum_squares(x) == 2, cp.exp(x[0]) >= 0.1])
print(round(problem.solve(nlp=True, solver="IPOPT"), 5), problem.status)
"""


def test_cvxpy_runs_on_it():
    pytest.importorskip("cvxpy", minversion="1.9")
    assert run(CVXPY).split() == ["-2.0", "optimal"]
