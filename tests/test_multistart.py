"""Many starts: in series, in processes and on a Dask cluster."""

import pickle
import sys
from concurrent.futures import Future

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from ippg import minimize_ip, multistart
from ippg.prox import L1, Shifted
from tests.test_drivers import BEST, wells

STARTS = np.array([[1.5, 1.0], [0.8, -1.0], [-1.5, 1.0], [1.2, 0.0]])


def assert_same(res, serial):
    assert_array_equal(res.x, serial.x)
    assert_array_equal([r.x for r in res.results], [r.x for r in serial.results])


def test_best_result_comes_with_all_in_order():
    res = pickle.loads(pickle.dumps(multistart(wells, STARTS, L1([0, 1]))))
    assert res.success and res.fun == min(r.fun for r in res.results)
    assert_allclose(res.x, [BEST[0], 0], atol=1e-5)
    for start, result in zip(STARTS, res.results, strict=True):
        assert_array_equal(result.x, minimize_ip(wells, start, L1([0, 1])).x)


def test_iterators_serve_every_start():
    floor = iter([{"type": "ineq", "fun": lambda x: x[1] - 2}])
    res = multistart(wells, iter(STARTS), constraints=floor, bounds=iter([(-3, 3)] * 2))
    assert_allclose([r.x[1] for r in res.results], 2)


@pytest.mark.parametrize("workers", [1, 2])
def test_starts_that_fail_or_raise_lose_nothing_else(workers):
    def fragile(x):
        if x[0] > 5:
            raise OverflowError("too far")
        return np.nan if x[0] < -5 else wells(x)

    with pytest.warns(OptimizeWarning, match="2 of the 4 starts did not finish"):
        res = multistart(fragile, [[9, 0], [-9, 0], [[1, 1]], [-1, 1]], workers=workers)
    assert [r.status for r in res.results] == [-1, 5, -1, 0]
    assert "OverflowError: too far" in res.results[0].message
    assert_allclose(res.x, BEST, atol=1e-5)


def test_a_lost_worker_loses_only_its_start():
    def losing_the_first(task, items):
        lost = Future()
        lost.set_exception(ConnectionError("worker died"))
        return [lost, *map(task, items[1:])]

    with pytest.warns(OptimizeWarning, match="worker died"):
        res = multistart(wells, STARTS, workers=losing_the_first)
    assert res.success and "worker died" in res.results[0].message


def test_success_beats_a_lower_failure():
    res = multistart(wells, [[-1, 0.2], [1, 0.3]], callback=lambda x, state: bool(x[0] < 0))
    assert res.success and res.fun > res.results[0].fun


def test_results_without_a_value_of_g_are_not_ranked_against_those_with_one():
    def forgetting_the_first_g(task, items):
        first, *others = map(task, items)
        first.solution.update(g=None, fun=first.solution.f)
        return [first, *others]

    # The first start ends in the shallow well, and only its lost g makes it look the better.
    penalty = Shifted(L1([0, 0.5]), [0, 10])
    res = multistart(wells, [[1, 0], [-1, 0]], penalty, workers=forgetting_the_first_g)
    assert res.results[0].fun < res.fun and res.x[0] < 0


def test_without_a_success_the_best_failure_is_returned():
    res = multistart(wells, [[np.nan, 0], *STARTS], maxiter=0)
    assert not res.success and res.fun == min(map(wells, STARTS))


def test_bad_input_raises():
    with pytest.raises(ValueError, match="`bounds`"):
        multistart(wells, STARTS, bounds=[(1, 0)])
    with pytest.raises(ValueError, match="`starts` is empty"):
        multistart(wells, [])


def test_processes_take_lambdas():
    assert_same(multistart(lambda x: wells(x), STARTS, workers=2), multistart(wells, STARTS))


def test_lambdas_without_cloudpickle_get_a_clear_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(TypeError, match="do not pickle.*top level"):
        multistart(lambda x: wells(x), STARTS, workers=2)


def test_dask_cluster():
    distributed = pytest.importorskip("distributed")

    def fun(x):  # local, so that it travels by value
        return (x[0] ** 2 - 1) ** 2 + 0.5 * x[0] + (x[1] - 0.3) ** 2

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,  # quick to start; over TCP, everything still has to pickle
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        res = multistart(fun, STARTS, L1([0, 1]), workers=client.map)
        differenced = minimize_ip(fun, STARTS[0], workers=client.map, maxiter=2)
    assert_same(res, multistart(fun, STARTS, L1([0, 1])))
    assert_array_equal(differenced.x, minimize_ip(fun, STARTS[0], maxiter=2).x)
