"""What an earlier release wrote still loads whole, and `warm_start` takes its results."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.optimize import OptimizeResult

from ippg import minimize_ip
from ippg.experiments import pca, rosenbrock
from ippg.experiments.command import main
from ippg.experiments.table import Table
from tests.adapters.cases import Recorded
from tests.stored import samples

FOLDER = Path(__file__).parent / "0.1.0"
RECORD = json.loads((FOLDER / "record.json").read_text())

# numpy 2 has renamed the module that numpy 1 names in its pickles.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.fixture
def experiments(tmp_path):
    """A copy, since opening a table may repair it."""
    return shutil.copytree(FOLDER / "experiments", tmp_path / "experiments")


@pytest.mark.parametrize("name", RECORD["results"])
def test_a_result_loads_whole_and_prints(name):
    result = load("results")[name]
    assert isinstance(result, OptimizeResult)
    assert_equal(samples.plain(result), RECORD["results"][name])
    assert result.message in repr(result)


@pytest.mark.parametrize("name", samples.SOLVES)
def test_a_warm_start_begins_and_ends_at_the_stored_solution(name):
    stored, fun = load("results")[name], Recorded(samples.fun)
    keywords = {"jac": samples.jac, **samples.SOLVES[name]}
    res = minimize_ip(fun, samples.START, warm_start=stored, **keywords)
    assert_array_equal(fun.points[0], stored.x)
    assert res.success
    assert_allclose(res.x, stored.x, atol=keywords.get("tol", 1e-4))
    assert_equal(samples.plain(stored), RECORD["results"][name])


@pytest.mark.parametrize("name", [name for name in samples.SOLVES if "ip-fb" not in name])
def test_a_stored_model_does_not_mislead_a_changed_problem(name):
    def solve(**more):
        keywords = {"jac": lambda x: samples.jac(x + 0.3), **samples.SOLVES[name], **more}
        return minimize_ip(lambda x: samples.fun(x + 0.3), samples.START, **keywords)

    warm = solve(warm_start=load("results")[name])
    assert warm.success
    assert_allclose(warm.x, solve().x, atol=1e-4)


@pytest.mark.parametrize(
    ("stored", "name"),
    [("unfinished", "dense"), ("multistart", "bounds only"), ("ip-fb composed", "ip-fb composed")],
)
def test_the_default_method_goes_on_from_any_stored_result(stored, name):
    results = load("results")
    res = samples.solve(name, method=None, warm_start=results[stored])
    assert res.success
    assert_allclose(res.x, results[name].x, atol=1e-4)


def test_every_operator_loads_and_acts_as_it_did():
    loaded = load("operators")
    for op, fresh, before in zip(loaded, samples.operators(), RECORD["operators"], strict=True):
        assert repr(op) == repr(fresh)
        assert_allclose(samples.behaviour(op), before, atol=1e-12, err_msg=repr(op))


@pytest.mark.parametrize("name", ["rosenbrock", *pca.STUDIES])
def test_a_table_loads_whole(name, experiments):
    cases = pca.STUDIES[name].cases("tiny") if name in pca.STUDIES else rosenbrock.cases("tiny")
    with (FOLDER / "experiments" / f"{name}.csv").open() as file:
        lines = [[float(cell) for cell in line[-4:]] for line in list(csv.reader(file))[1:]]
    table = Table(experiments / f"{name}.csv", type(cases[0]))
    assert [list(table[case]) for case in cases] == lines


def test_traces_load_whole_and_no_run_is_repeated(experiments, monkeypatch):
    table = Table(experiments / "rosenbrock.csv", rosenbrock.Case)
    for case in rosenbrock.cases("tiny"):
        trace = case.trace(experiments)
        stored = np.load(experiments / "rosenbrock-traces" / f"{case.method}-{case.start}.npy")
        assert_array_equal(np.column_stack(trace), stored)
        assert trace.gradients[-1] <= table[case].gradients
    monkeypatch.delattr(rosenbrock.Case, "solve")
    assert main(["rosenbrock", "--tiny", "--out", str(experiments)]) == 0
