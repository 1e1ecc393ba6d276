import numpy as np
import pytest

from ippg.experiments.pca import STUDIES, Case, Instance, Results, Solver
from ippg.experiments.table import Outcome, Table


@pytest.mark.parametrize(
    ("name", "calls"), [("pca-thetas", 4500), ("pca-regret", 2500), ("pca-size", 2000)]
)
def test_the_full_grid_is_the_papers_and_contains_the_subsample(name, calls):
    full = set(STUDIES[name].cases("full"))
    assert sum(case.method == "ip-fb" for case in full) == calls
    assert sum(case.method == "ip-newton" for case in full) == 500
    assert set(STUDIES[name].cases("sample")) < full
    assert set(STUDIES[name].cases(3)) < set(STUDIES[name].cases(100)) == full


def test_an_instance_has_the_papers_distribution():
    n, snr = 400, 1e6
    Z, x0 = Instance(n, 0.0, 0.3, 0).generate()
    assert (Z == Z.T).all()
    assert n * Z[np.triu_indices(n, 1)].var() == pytest.approx(1, rel=0.02)
    assert n * Z.diagonal().var() == pytest.approx(2, rel=0.2)
    assert x0.min() > 0 and x0 @ x0 == pytest.approx(1)
    loud = Instance(n, snr, 0.3, 0).generate()[0].diagonal()
    assert (loud > 1).sum() == 120
    assert loud[loud > 1].sum() == pytest.approx(np.sqrt(snr), rel=0.01)


def test_an_instance_depends_on_its_fields_alone():
    first, again, other = (Instance(10, 0.5, 0.3, draw).generate()[0] for draw in (0, 0, 1))
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize("method", ["ip-fb", "ip-newton"])
def test_a_run_finds_a_principal_vector_on_its_support(method, tmp_path):
    instance = Instance(5, 1.0, 0.7, 0)
    result = Case(*instance, *Solver(method)).solve(tmp_path)
    support = result.x > 0.02
    largest = np.linalg.eigvalsh(instance.generate()[0][np.ix_(support, support)])[-1]
    assert result.success and result.x.min() >= 0
    assert -result.fun == pytest.approx(largest, abs=5e-3)


def test_a_failed_run_costs_infinitely_much(tmp_path):
    study, table = STUDIES["pca-regret"], Table(tmp_path / "table.csv", Case)
    for number, case in enumerate(study.cases("tiny"), start=1):
        table.add(case, Outcome(int(number == 2), number, 0.0, 0.0))
    results = Results.of(study, "tiny", table)
    assert results.costs[:3].tolist() == [[1, 7], [np.inf, 8], [3, 9]]
    assert "1/2" in results.summary()
