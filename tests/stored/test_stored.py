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
from tests.stored import analysed, samples

HERE = Path(__file__).parent

# numpy 2 has renamed the module that numpy 1 names in its pickles.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")


@pytest.fixture(params=["0.1.0", "0.2.0"])
def folder(request):
    return HERE / request.param


def load(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def record(folder):
    return json.loads((folder / "record.json").read_text())


@pytest.fixture
def experiments(folder, tmp_path):
    """A copy, since opening a table may repair it."""
    return shutil.copytree(folder / "experiments", tmp_path / "experiments")


@pytest.mark.parametrize("name", [*samples.SOLVES, "unfinished", "multistart"])
def test_a_result_loads_whole_and_prints(folder, name):
    result = load(folder, "results")[name]
    assert isinstance(result, OptimizeResult)
    assert_equal(samples.plain(result), record(folder)["results"][name])
    assert result.message in repr(result)


@pytest.mark.parametrize("name", samples.SOLVES)
def test_a_warm_start_begins_and_ends_at_the_stored_solution(folder, name):
    stored, fun = load(folder, "results")[name], Recorded(samples.fun)
    keywords = {"jac": samples.jac, **samples.SOLVES[name]}
    res = minimize_ip(fun, samples.START, warm_start=stored, **keywords)
    assert_array_equal(fun.points[0], stored.x)
    assert res.success
    assert_allclose(res.x, stored.x, atol=keywords.get("tol", 1e-4))
    assert_equal(samples.plain(stored), record(folder)["results"][name])


@pytest.mark.parametrize("name", [name for name in samples.SOLVES if "ip-fb" not in name])
def test_a_stored_model_does_not_mislead_a_changed_problem(folder, name):
    def solve(**more):
        keywords = {"jac": lambda x: samples.jac(x + 0.3), **samples.SOLVES[name], **more}
        return minimize_ip(lambda x: samples.fun(x + 0.3), samples.START, **keywords)

    warm = solve(warm_start=load(folder, "results")[name])
    assert warm.success
    assert_allclose(warm.x, solve().x, atol=1e-4)


@pytest.mark.parametrize(
    ("stored", "name"),
    [("unfinished", "dense"), ("multistart", "bounds only"), ("ip-fb composed", "ip-fb composed")],
)
def test_the_default_method_goes_on_from_any_stored_result(folder, stored, name):
    results = load(folder, "results")
    res = samples.solve(name, method=None, warm_start=results[stored])
    assert res.success
    assert_allclose(res.x, results[name].x, atol=1e-4)


def test_every_operator_loads_and_acts_as_it_did(folder):
    loaded = load(folder, "operators")
    for op, fresh, before in zip(
        loaded, samples.operators(), record(folder)["operators"], strict=True
    ):
        assert repr(op) == repr(fresh)
        assert_allclose(samples.behaviour(op), before, atol=1e-12, err_msg=repr(op))


@pytest.mark.parametrize("index", [-4, -2, -1], ids=["Blocks", "Composed", "sparse Composed"])
def test_a_stored_combination_solves(folder, index):
    stored, fresh = load(folder, "operators")[index], samples.operators()[index]
    one, other = (
        minimize_ip(lambda x: np.sum((x - samples.V) ** 2), np.zeros(4), op)
        for op in (stored, fresh)
    )
    assert one.success
    assert_array_equal(one.x, other.x)


@pytest.mark.parametrize("label", analysed.SOLVES)
def test_hess_inv_and_covariance_load_and_can_be_stored_again(label):
    stored = load(HERE / "0.2.0", "analysed")[label]
    before = load(HERE / "0.2.0", "analysed-record")[label]
    for result in (stored, pickle.loads(pickle.dumps(stored))):
        now = analysed.record(result)
        assert now.keys() == before.keys()
        for name, value in before.items():
            assert_allclose(now[name], value, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("label", analysed.SOLVES)
def test_a_result_of_each_path_is_a_warm_start(label):
    stored = load(HERE / "0.2.0", "analysed")[label]
    res = minimize_ip(**analysed.keywords(*analysed.SOLVES[label]), warm_start=stored)
    assert res.success
    assert res.fun <= stored.fun * (1 + 1e-8)


@pytest.mark.parametrize("name", ["rosenbrock", *pca.STUDIES])
def test_a_table_loads_whole(folder, name, experiments):
    cases = pca.STUDIES[name].cases("tiny") if name in pca.STUDIES else rosenbrock.cases("tiny")
    with (folder / "experiments" / f"{name}.csv").open() as file:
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
