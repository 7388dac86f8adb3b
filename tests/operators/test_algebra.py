import numpy as np
import pytest
import scipy.sparse
import torch

import diffrecon as dr
from tests.catalog import parallel
from tests.helpers import dense, error


def test_algebra_follows_the_matrices():
    a, b, c = torch.randn(3, 5, 5, dtype=torch.float64)
    A, B, C = map(dr.MatrixOperator, (a, b, c))
    w = np.arange(5.0)
    assert error(dense(w * (A @ B.H - C / 2)), torch.tensor(w)[:, None] * (a @ b.T - c / 2)) < 1e-14


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_array, lambda m: torch.tensor(m).to_sparse()])
def test_every_kind_of_matrix(convert):
    matrix = np.array([[1.0, 0, 2], [0, 0, 0], [0, -3, 0], [4, 0, 0]])
    assert error(dense(dr.MatrixOperator(convert(matrix))), matrix) == 0


def test_sensitivity_follows_parameters_and_is_not_stale():
    weights = torch.nn.Parameter(torch.ones(12, 17))
    A = weights * parallel()
    A.sensitivity().sum().backward()
    assert error(weights.grad, parallel()(torch.ones(11, 14))) < 1e-6
    fixed = torch.ones(12, 17)
    B = fixed * parallel()
    before = B.sensitivity()
    fixed.mul_(2)
    assert error(B.sensitivity(), 2 * before) < 1e-6


def test_mismatched_operators_are_refused():
    with pytest.raises(ValueError, match="A @ B needs"):
        parallel() @ parallel()
    with pytest.raises(ValueError, match="weights must broadcast"):
        torch.ones(5) * parallel()


def test_check_finds_a_wrong_transpose():
    class Shift(dr.LinearOperator):
        def forward(self, x):
            return x.roll(1, -1)

        adjoint = forward

    with pytest.raises(ValueError, match="conjugate transpose"):
        Shift((5,), (5,)).check()
    Shift((2,), (2,)).check()
