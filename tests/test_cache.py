"""The store behind the option `cache`."""

import copy
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from ippg import minimize_ip
from ippg.cache import Cache, Identity, fetch, pattern_key, read_cache
from ippg.prox import L1
from ippg.solver.driver.choose import forced


class Model:
    def cost(self, x):
        return x @ x


def test_an_entry_is_built_once_for_each_key_and_always_without_a_cache():
    cache = Cache()
    first = fetch(cache, "a", object)
    assert fetch(cache, "a", object) is first
    assert fetch(cache, "b", object) is not first
    assert fetch(None, "a", object) is not fetch(None, "a", object)


def test_a_build_that_raises_leaves_no_entry():
    cache = Cache()
    with pytest.raises(ZeroDivisionError):
        fetch(cache, "a", lambda: 1 / 0)
    assert fetch(cache, "a", lambda: 2) == 2


def test_a_method_is_known_by_its_object():
    one, other = Model(), Model()
    assert {Identity(one.cost)} == {Identity(one.cost)} != {Identity(other.cost)}


def test_a_pattern_is_known_whatever_its_values():
    matrix = sparse.csr_array(np.triu(np.ones((3, 3))))
    assert pattern_key(matrix) == pattern_key(2 * matrix)
    assert pattern_key(matrix) != pattern_key(matrix.T)
    assert pattern_key(matrix) != pattern_key(sparse.csr_array(matrix.T))


def test_threads_wait_for_one_build_but_not_for_another_key():
    cache, started, released = Cache(), threading.Event(), threading.Event()

    def slow():
        started.set()
        assert released.wait(30)
        return object()

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(fetch, cache, "slow", slow) for _ in range(2)]
        started.wait(30)
        fetch(cache, "quick", released.set)
    assert futures[0].result() is futures[1].result()


def test_entries_that_never_hit_are_dropped_and_those_in_use_stay():
    cache = Cache()
    used, unused = (weakref.ref(fetch(cache, key, Model)) for key in ("used", "unused"))
    for key in range(1000):
        fetch(cache, key, Model)
        fetch(cache, "used", Model)
    assert used() is not None and unused() is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_is_empty(duplicate):
    cache = Cache()
    fetch(cache, "a", threading.Lock)
    assert fetch(duplicate(cache), "a", lambda: 2) == 2


@pytest.mark.parametrize("given", [True, {}, Cache])
def test_anything_else_is_refused(given):
    with pytest.raises(TypeError, match=r"`cache` must be an `ippg.Cache\(\)`"):
        read_cache(given)


def test_plain_functions_are_analysed_once(monkeypatch):
    """A grid, with a differenced sparse Jacobian and a Hessian whose pattern has to be found."""
    side, cache = 15, Cache()
    n, cells = side * side, np.arange(side * side).reshape(side, side)
    first = np.append(cells[:-1], cells[:, :-1])
    second = np.append(cells[1:], cells[:, 1:])

    def fun(x, target, coupling):
        pulls = coupling * np.sinh(x[first] - x[second])
        value = coupling * np.cosh(x[first] - x[second]).sum() + np.sum((x - target) ** 2) / 2
        return value, np.bincount(first, pulls, n) - np.bincount(second, pulls, n) + x - target

    def solve(size=1.0, coupling=1.0, most=0.3, lower=-9.0, penalty=0.01, **keywords):
        squares = NonlinearConstraint(np.square, -1, most, finite_diff_jac_sparsity=sparse.eye(n))
        keywords |= {"constraints": squares, "bounds": [(lower, None)] * n, "jac": True}
        args = size * np.sin(np.arange(n) / 30), coupling
        with forced("interior"):
            res = minimize_ip(fun, np.full(n, 0.1), L1(penalty), args=args, **keywords)
        assert res.success
        return res

    solve(cache=cache)
    for change in ({"size": 2}, {"coupling": 3}, {"most": 0.1}, {"lower": -0.2}, {"penalty": 0.3}):
        fresh = solve(**change)
        with monkeypatch.context() as patch:
            patch.setattr("ippg.problem.constraints.Colouring", pytest.fail)
            patch.setattr("ippg.hessians.measured.detected_entries", None)
            cached = solve(**change, cache=cache)
        np.testing.assert_allclose(cached.x, fresh.x, atol=1e-6)
