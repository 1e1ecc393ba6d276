"""Sparse matrices from products. This needs neither JAX nor PyTorch."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from ippg import minimize_ip
from ippg.autodiff.matrices import SparseMatrices
from ippg.autodiff.patterns import probe_pattern


class Counted:
    def __init__(self, matrix):
        self.matrix, self.products = sparse.csr_array(matrix), 0

    def reverse(self, seeds):
        self.products += len(seeds)
        return (self.matrix.T @ seeds.T).T

    def forward(self, seeds):
        self.products += len(seeds)
        return (self.matrix @ seeds.T).T


def band(m, n):
    return sparse.diags([1.0, -2.0, 3.0], [0, 1, n - m], shape=(m, n)).tolil()


def arrow(m, n):
    matrix = band(m, n)
    matrix[:, 7], matrix[11] = np.arange(1, m + 1)[:, None], np.arange(1, n + 1)
    return matrix


def scattered(m, n):
    return sparse.random(m, n, 3 / n, random_state=0)


@pytest.mark.parametrize("m", [512, 1001])
@pytest.mark.parametrize("make", [band, arrow, scattered])
def test_a_sparse_matrix_takes_few_products(make, m):
    counted = Counted(make(m, 1500))
    pattern = probe_pattern(counted.reverse, (m, 1500))
    assert not (pattern != (counted.matrix != 0)).nnz
    assert counted.products < (m if make is scattered else 250)
    counted.products = 0
    assert not (SparseMatrices(pattern)(counted.reverse, counted.forward) != counted.matrix).nnz
    assert counted.products < 20


def test_a_dense_matrix_is_told_early():
    counted = Counted(np.ones((600, 300)))
    assert probe_pattern(counted.reverse, (600, 300)) is None and counted.products < 200


@pytest.mark.parametrize("later", [arrow(300, 400), np.ones((300, 400))], ids=["sparse", "dense"])
def test_entries_outside_the_pattern_are_not_lost(later):
    counted = Counted(later)
    found = SparseMatrices(band(300, 400) != 0)(counted.reverse, counted.forward)
    assert not (found != counted.matrix).nnz


def test_importing_ippg_loads_neither_library():
    code = "import sys, ippg; sys.exit(bool({'jax', 'torch', 'asdex'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_library_names_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{name}\]"'):
        minimize_ip(sum, [1.0], autodiff=name)


def test_an_unknown_library_is_refused():
    with pytest.raises(ValueError, match="'jax', 'torch' or 'casadi'"):
        minimize_ip(sum, [1.0], autodiff=True)
