"""The benchmarks run at a tiny size, without peers, and their own checks of the answers pass."""

import sys

import pytest

from tests.benchmarks import (
    best_subset,
    composite,
    growth,
    paper_step,
    spectral,
    total_variation,
    warm_start,
)


@pytest.mark.parametrize(
    ("benchmark_module", "arguments"),
    [
        (growth, "l1 --variables 500"),
        (paper_step, "--starts 1"),
        (total_variation, "--samples 100 --solvers ippg"),
        (warm_start, "--variables 60 --weights 3"),
    ],
    ids=["growth", "paper_step", "total_variation", "warm_start"],
)
def test_benchmark_passes_its_own_checks(benchmark_module, arguments):
    assert benchmark_module.main(arguments.split()) == 0


def test_composite_judges_and_draws(tmp_path, monkeypatch, capsys):
    picture = tmp_path / "composite.png"
    monkeypatch.setattr(sys, "argv", ["composite", "pca-100", "--plot", str(picture)])
    assert composite.main(composite.CASES, composite.REFERENCE) == 0
    assert "ippg solves 1 of 1" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_spectral_benchmark_passes_its_own_checks():
    assert spectral.main(["rank_completion", "correlation", "--side", "20", "--no-peer"]) == 0


def test_best_subset_benchmark_passes_its_own_checks():
    assert best_subset.main(["few_samples", "--columns", "100", "--draws", "2"]) == 0
