"""With a `cache`, a later solve repeats no set-up, and its answer is that of a solve without."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from ippg import Cache, minimize_ip, multistart, sensitivity
from ippg.autodiff import matrices, products
from ippg.prox import L1, Composed, SumSquares
from tests.autodiff.libraries import only


@contextmanager
def compilations():
    from jax import monitoring

    seen, listening = [], [True]
    monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: listening and "backend_compile" in event and seen.append(event)
    )
    yield seen
    listening.clear()


def test_changes_are_followed_and_nothing_is_set_up_again(library, xp, monkeypatch):
    n, calls = 120, []

    def fun(x, target, weight):
        calls.append(1)
        return weight * xp.sum((x - target) ** 2)

    def links(x, gap):
        return gap - (x[1:] - x[:-1]) ** 2

    def squares(x):
        return x**2

    def problem(target=1.0, weight=1.0, gap=0.5, most=0.8, lower=-2.0, penalty=0.1):
        rows = [
            {"type": "ineq", "fun": links, "args": (gap,)},
            NonlinearConstraint(squares, -1, most),
        ]
        return {
            "fun": fun,
            "x0": np.zeros(n),
            "args": (target * np.sin(np.arange(n)), weight),
            "constraints": rows,
            "bounds": [(lower, None)] * n,
            "prox": L1(penalty),
            "autodiff": library,
        }

    cache = Cache()
    answers = [minimize_ip(**problem(), cache=cache).x]
    calls.clear()
    changes = {"target": 2.0, "weight": 3.0, "gap": 0.1, "most": 0.3, "lower": -0.2, "penalty": 0.7}
    with monkeypatch.context() as patch:
        patch.setattr(products, "typical_row_count", None)
        patch.setattr(matrices, "Compression", None)
        answers += [minimize_ip(**problem(**{k: v}), cache=cache).x for k, v in changes.items()]
    assert library == "torch" or not calls
    for (name, value), x in zip(changes.items(), answers[1:], strict=True):
        stated = problem(**{name: value})
        if library == "jax":  # the same problem, without the time to compile it
            stated = by_hand(stated)
        assert np.abs(x - answers[0]).max() > 0.01
        np.testing.assert_allclose(x, minimize_ip(**stated).x, atol=1e-5, err_msg=name)


def by_hand(stated):
    n, (links, squares) = len(stated["x0"]), stated["constraints"]
    steps = np.diff(np.eye(n), axis=0)
    return stated | {
        "fun": lambda x, target, weight: (
            weight * np.sum((x - target) ** 2),
            2 * weight * (x - target),
        ),
        "jac": True,
        "constraints": [
            links | {"jac": lambda x, _: -2 * (steps @ x)[:, None] * steps},
            NonlinearConstraint(np.square, squares.lb, squares.ub, jac=lambda x: np.diag(2 * x)),
        ],
        "autodiff": None,
    }


def test_a_pattern_that_depends_on_args(library, xp):
    n, rng, cache = 110, np.random.default_rng(0), Cache()

    def fun(x, partner, coupling):
        return xp.sum(xp.cosh(x - 1) + coupling * (x + x[partner]) ** 2)

    def rows(x, partner, coupling):
        return 0.2 - x**2 - coupling * x[partner]

    ring = np.roll(np.arange(n), 1)
    for partner, weight in ((ring, 0.0), (ring, 0.1), (rng.permutation(n), 0.1)):
        coupling = np.full(n, weight)
        args = partner, coupling
        constraint = {"type": "ineq", "fun": rows, "args": args}
        res = minimize_ip(
            fun, np.zeros(n), args=args, constraints=constraint, autodiff=library, cache=cache
        )
        jacobian = -np.diag(2 * res.x) - coupling[:, None] * np.eye(n)[partner]
        pull = 2 * coupling * (res.x + res.x[partner])
        gradient = np.sinh(res.x - 1) + pull + pull @ np.eye(n)[partner]
        assert res.success and np.abs(gradient + jacobian.T @ res.y).max() < 1e-6


@only("jax")
def test_a_second_solve_compiles_nothing(xp):
    def fun(x, data):
        return data["weight"] * xp.sum((x[: data["count"]] - data["target"]) ** 2) + x @ x

    def solve(weight, target):
        data = {"weight": weight, "count": 2, "target": target}
        return minimize_ip(fun, np.zeros(3), args=data, autodiff="jax", cache=cache).x

    cache = Cache()
    with compilations() as first:
        solve(1.0, np.ones(2))
    with compilations() as second:
        x = solve(np.float64(3), np.array([4.0, 8.0]))
    assert first and not second and x == pytest.approx([3, 6, 0])


@only("jax")
def test_args_that_cannot_be_traced_are_read_again(xp):
    def fun(x, model, logs, flag, named):
        shift = np.log(logs) + (1 if flag else 0) + model.shift + xp.array(list(named.values()))
        return xp.sum((x - shift) ** 2)

    cache, model, logs = Cache(), SimpleNamespace(shift=0.0), np.ones(2)

    def solve(flag):
        args = model, logs, flag, {"b": 10.0, "a": 20.0}
        return minimize_ip(fun, np.zeros(2), args=args, autodiff="jax", cache=cache).x - [10, 20]

    assert solve(False) == pytest.approx([0, 0], abs=1e-7)
    assert solve(True) == pytest.approx([1, 1])
    model.shift = 2.0
    assert solve(True) == pytest.approx([3, 3])
    logs[0] = np.e
    assert solve(True) == pytest.approx([4, 3])


@only("jax")
def test_code_that_asks_for_the_type_of_an_argument(xp):
    def fun(x, slope, shift):
        return x @ x - 2 * x.sum() * (slope if isinstance(slope, float) else 0) + shift * x[0]

    cache = Cache()
    for slope in (1.0, 2.0):
        res = minimize_ip(fun, [0.0], args=(slope, 2.0), autodiff="jax", cache=cache)
        assert res.x[0] == pytest.approx(slope - 1, abs=1e-7)


@only("jax")
@pytest.mark.parametrize("late", ["callback", "rule"])
def test_code_that_runs_after_the_trace_may_close_over_args(xp, late):
    import jax

    def fun(x, target):
        @jax.custom_vjp
        def loss(x):
            if late == "rule":
                return xp.sum((x - target) ** 2)
            return jax.pure_callback(lambda x: np.asarray(x) - np.asarray(target), x, x)[0] ** 2

        loss.defvjp(lambda x: (loss(x), x), lambda x, seed: (2 * seed * (x - target),))
        return loss(x)

    cache = Cache()
    for target in (1.0, 2.0):
        res = minimize_ip(fun, [0.0], args=np.array([target]), autodiff="jax", cache=cache)
        assert res.x[0] == pytest.approx(target, abs=1e-5)


def test_other_functions_and_shapes_miss(library, xp):
    def fun(x, target):
        return xp.sum((x - target) ** 2)

    cache = Cache()
    for n, size in ((2, 2), (3, 1)):
        res = minimize_ip(fun, np.zeros(n), args=np.ones(size), autodiff=library, cache=cache)
        assert res.x == pytest.approx(np.ones(n))
    for k in (1, 2):
        res = minimize_ip(lambda x, k=k: fun(x, k), [0.0], autodiff=library, cache=cache)
        assert res.x[0] == pytest.approx(k)


def test_threads_share_a_cache(library, xp):
    def fun(x, target):
        return xp.sum(xp.cosh(x - target))

    def solve(target):
        return minimize_ip(fun, np.zeros(2), args=target, autodiff=library, cache=cache).x[0]

    cache, targets = Cache(), np.linspace(-1, 1, 8)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, targets)) == pytest.approx(targets, abs=1e-6)


@only("jax")
def test_multistart_traces_once(xp):
    calls = []
    res = multistart(lambda x: calls.append(1) or xp.cos(x[0]), [2.0, 8.0, -4.0], autodiff="jax")
    assert res.fun == pytest.approx(-1) and len(calls) == 1


@only("jax")
@pytest.mark.parametrize("through", ["args", "a shared number", "a shared array"])
def test_sensitivity_sees_its_parameter(xp, through):
    shared = SimpleNamespace(number=0.0, array=np.zeros(1))

    def fun(x, p):
        return xp.sum((x - (p + shared.number + shared.array)) ** 2)

    def problem(p):
        shared.number, shared.array[0] = (
            p * (through == "a shared number"),
            p * ("array" in through),
        )
        return {"fun": fun, "x0": [0.0], "args": p * (through == "args"), "autodiff": "jax"}

    res = minimize_ip(**problem(2.0))
    assert sensitivity(problem, 2.0, res).x[0] == pytest.approx(1, rel=1e-6)


@only("jax")
def test_sensitivity_compiles_once_for_all_its_parameters(xp):
    from jax.lax import scan

    def fun(x, p):
        return scan(lambda total, each: (total + xp.cosh(x[0] - each), None), 0.0, p)[0]

    def problem(p):
        return {"fun": fun, "x0": [0.0], "args": (p,), "autodiff": "jax"}

    res = minimize_ip(**problem(np.ones(8)))
    with compilations() as seen:
        assert sensitivity(problem, np.ones(8), res).x[0] == pytest.approx(1 / 8)
    assert len(seen) < 8


def test_named_variables_and_a_function_under_a_term_hit(library, xp, monkeypatch):
    n, calls, cache = 120, [], Cache()

    def fun(x, target):
        calls.append(1)
        return xp.sum((x["curve"] - target) ** 2) + x["shift"] ** 2

    def steps(x):
        calls.append(1)
        return xp.sinh(x["curve"][1:] - x["curve"][:-1]) - x["shift"]

    def solve(size, weight, **keywords):
        x0, term = {"curve": np.zeros(n), "shift": 0.0}, Composed(SumSquares(weight), steps)
        target = size * np.cos(np.arange(n) / 9)
        return minimize_ip(fun, x0, term, args=target, autodiff=library, **keywords).x["curve"]

    solve(1.0, 1.0, cache=cache)
    calls.clear()
    with monkeypatch.context() as patch:
        patch.setattr(products, "typical_row_count", None)
        found = solve(2.0, 30.0, cache=cache)
    assert library == "torch" or not calls
    np.testing.assert_allclose(found, solve(2.0, 30.0), atol=1e-6)
