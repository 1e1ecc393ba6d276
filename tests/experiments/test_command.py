import runpy
import sys
from dataclasses import replace

import pytest

from ippg.experiments import pca, runner
from ippg.experiments.command import main
from ippg.experiments.table import Outcome, Table, TableError

CASES = pca.STUDIES["pca-size"].cases("tiny")


def runs(path):
    """The lines of a table, in order of their text and without their times."""
    return sorted(line.rpartition(",")[0] for line in path.read_text().splitlines())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("serial") / "pca-size.csv"
    runner.run_missing(CASES, Table(path, pca.Case), jobs=1)
    return path


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("rosenbrock", {"trajectories", "residuals"}),
        ("pca-thetas", {"epi", "profiles"}),
        ("pca-regret", {"epi", "profiles"}),
        ("pca-size", {"epi", "profiles", "jitter"}),
    ],
)
def test_each_experiment_writes_its_table_and_figures(name, figures, tmp_path, capsys):
    out = tmp_path / "new" / "directory"
    assert main([name, "--tiny", "--out", str(out)]) == 0
    assert {path.name for path in out.glob("*.png")} == {f"{name}-{kind}.png" for kind in figures}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in out.glob("*.png"))
    lines = (out / f"{name}.csv").read_text().splitlines()[1:]
    assert {line.split(",")[-4] for line in lines} == {"0"}
    printed = capsys.readouterr()
    assert "ip-newton" in printed.out
    assert f"{len(lines)}/{len(lines)} runs" in printed.err


def test_a_count_of_instances_covers_every_dimension(tmp_path, monkeypatch, capsys):
    small = replace(pca.STUDIES["pca-regret"], dimensions=(2, 3))
    monkeypatch.setitem(pca.STUDIES, "pca-regret", small)
    assert main(["pca-regret", "--instances", "1", "--out", str(tmp_path)]) == 0
    assert "12 runs" in (printed := capsys.readouterr().out) and "n=3" in printed


def test_two_processes_give_the_same_table(finished, tmp_path):
    runner.run_missing(CASES, Table(tmp_path / "pca-size.csv", pca.Case), jobs=2)
    assert runs(tmp_path / "pca-size.csv") == runs(finished)


def test_an_interrupted_experiment_goes_on_where_it_stopped(finished, tmp_path, monkeypatch):
    solve, solved = pca.Case.solve, []

    def interrupted_once(case, directory):
        solved.append(case)
        if len(solved) == 4:
            raise KeyboardInterrupt
        return solve(case, directory)

    monkeypatch.setattr(pca.Case, "solve", interrupted_once)
    path = tmp_path / "pca-size.csv"
    assert main(["pca-size", "--tiny", "--out", str(tmp_path)]) == 130
    assert len(runs(path)) == 1 + 3
    runner.run_missing(CASES, Table(path, pca.Case), jobs=1)
    assert solved[4:] == CASES[3:]
    assert runs(path) == runs(finished)


@pytest.mark.parametrize("kept", [0, 9, -30, -2, -1])
def test_a_half_written_last_line_is_redone(kept, finished, tmp_path):
    path = tmp_path / "pca-size.csv"
    path.write_bytes(finished.read_bytes()[:kept])
    table = Table(path, pca.Case)
    assert [case for case in CASES if case not in table] == (CASES[-1:] if kept < 0 else CASES)
    table.add(CASES[-1], Outcome(0, 12, -1.5, 0.25))
    assert Table(path, pca.Case)[CASES[-1]] == (0, 12, -1.5, 0.25)


def test_the_stored_format(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(
        "n,snr,density,draw,method,tol,theta_mu,theta_eps,regret,status,gradients,objective,seconds\n"
        "10,1,0.3,4,ip-fb,0.00316227766,0.25,0.25,adaptive,0,812,-1.25,0.5\n"
    )
    case = pca.Case(10, 1.0, 0.3, 4, "ip-fb", 10**-2.5, 0.25, 0.25, "adaptive")
    assert Table(path, pca.Case)[case] == (0, 812, -1.25, 0.5)


@pytest.mark.parametrize("text", ["name,age\nAda,36\n", "one line, with no end"])
def test_a_foreign_file_is_left_alone(text, tmp_path, capsys):
    path = tmp_path / "pca-size.csv"
    path.write_text(text)
    with pytest.raises(SystemExit):
        main(["pca-size", "--tiny", "--out", str(tmp_path)])
    assert "header" in capsys.readouterr().err and path.read_text() == text


def test_a_damaged_line_is_named(finished, tmp_path):
    path, lines = tmp_path / "table.csv", finished.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[:2], "10,oops\n", *lines[2:]]))
    with pytest.raises(TableError, match="line 3"):
        Table(path, pca.Case)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["pca"], "pca-size"),
        (["rosenbrock", "--jobs", "0"], "--jobs"),
        (["rosenbrock"], "[plot]"),
        (["rosenbrock", "--instances", "3"], "PCA"),
        (["pca-size", "--instances", "101"], "1 to 100"),
    ],
)
def test_mistakes_are_reported_before_any_work(arguments, word, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr(sys, "argv", ["ippg.experiments", *arguments, "--out", str(tmp_path)])
    with pytest.raises(SystemExit):
        runpy.run_module("ippg.experiments", run_name="__main__")
    assert word in capsys.readouterr().err.splitlines()[-1]
    assert not list(tmp_path.iterdir())
