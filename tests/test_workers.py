"""Processes under each start method: no start is lost, and no failure is silent."""

import json
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeWarning

import ippg
from ippg import minimize_ip, multistart

#: Each process that is not forked takes most of a second to import scipy, so these are sparing.
NOTEBOOK = """
import json, multiprocessing, os, sys, warnings
import numpy as np
import ippg

multiprocessing.set_start_method({method!r}, force=True)
{preamble}

def fun(x):
    if x[0] == 99:
        os._exit(9)
    return np.sin(3 * x[0]) + x[0] ** 2 / 10

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    res = ippg.multistart(fun, {starts}, workers=2)
print(json.dumps([[r.status for r in res.results], res.fun, [str(w.message) for w in caught]]))
"""
LEAST = -0.9732


def run_python(*arguments):
    environment = {**os.environ, "PYTHONPATH": str(Path(ippg.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=120, env=environment
    )
    assert done.returncode == 0, done.stderr
    statuses, fun, warned = json.loads(done.stdout)
    assert fun == pytest.approx(LEAST, abs=1e-4)
    return statuses, " ".join(warned)


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_notebooks_function_reaches_the_workers_and_one_may_die(method):
    """`python -c` has no main module to import, just as a notebook has none."""
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {method} on this system")
    code = NOTEBOOK.format(method=method, preamble="", starts=[99, -0.5])
    statuses, warned = run_python("-c", code)
    assert statuses == [-1, 0]
    assert "exit code 9" in warned and "is not used" not in warned


def test_without_cloudpickle_a_notebook_runs_in_series_and_says_so():
    preamble = "sys.modules['cloudpickle'] = None"
    code = NOTEBOOK.format(method="spawn", preamble=preamble, starts=[-0.5])
    statuses, warned = run_python("-c", code)
    assert statuses == [0] and "install cloudpickle" in warned


def test_a_script_without_a_main_guard_runs_in_series_and_says_so(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(NOTEBOOK.format(method="spawn", preamble="", starts=[-0.5]))
    statuses, warned = run_python(str(script))
    assert statuses == [0] and "__main__" in warned


@pytest.fixture
def forked(monkeypatch):
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("no fork on this system")
    monkeypatch.setattr(multiprocessing, "Process", multiprocessing.get_context("fork").Process)
    yield
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("leave", [os._exit, sys.exit])
def test_workers_that_die_lose_only_their_own_starts(leave, forked):
    def fun(x):
        return leave(9) if x[0] in (0.123, 1.123, 4.123) else (x[0] - 7) ** 2

    with pytest.warns(OptimizeWarning, match="3 of the 6 starts did not finish") as caught:
        res = multistart(fun, np.arange(6) + 0.123, workers=2)
    assert [r.status for r in res.results] == [-1, -1, 0, 0, -1, 0]
    assert res.success and "3 of the 6 starts did not succeed" in res.message
    assert caught[-1].filename == __file__


def test_the_parent_outlives_a_function_that_always_crashes(forked):
    with pytest.warns(OptimizeWarning, match="exit code 9"):
        res = multistart(lambda x: os._exit(9), range(3), workers=2)
    assert (res.success, res.status) == (False, -1)


def test_a_function_that_works_only_in_the_parent_still_gets_every_start(forked):
    parent = os.getpid()

    def fun(x):
        if os.getpid() != parent:
            raise ConnectionError("this handle belongs to another process")
        return (x[0] - 7) ** 2

    with pytest.warns(OptimizeWarning, match="`workers` is not used.*ConnectionError"):
        res = multistart(fun, range(3), workers=2)
    assert [r.status for r in res.results] == [0, 0, 0]


def test_a_broken_pool_of_the_users_keeps_what_it_delivered():
    def breaking(task, items):
        yield task(items[0])
        raise BrokenProcessPool("a child was terminated")

    with pytest.warns(OptimizeWarning, match="a child was terminated"):
        res = multistart(lambda x: (x[0] - 7) ** 2, range(3), workers=breaking)
    assert [r.status for r in res.results] == [0, -1, -1]


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")
        self.lock = threading.Lock()  # beyond even the pickling of exceptions that Dask installs


def raising(error):
    raise error


@pytest.mark.parametrize(
    ("fail", "kind", "words"),
    [
        (lambda: os._exit(9), BrokenProcessPool, "exit code 9"),
        (lambda: raising(KeyError("mine")), KeyError, "mine"),
        (lambda: raising(Unpicklable(1, 2)), RuntimeError, "Unpicklable: 1 and 2"),
    ],
)
def test_a_failure_among_the_differences_reaches_the_caller(fail, kind, words, forked):
    parent = os.getpid()
    with pytest.raises(kind, match=words) as caught:
        minimize_ip(lambda x: x @ x if os.getpid() == parent else fail(), np.ones(3), workers=2)
    assert_array_equal(caught.value.partial_result.x, 1)
