"""What every operator promises."""

import copy
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.catalog import OPERATORS, PROJECTORS
from tests.helpers import dense, dot_mismatch, error


@pytest.fixture(params=OPERATORS)
def A(request, device):
    return OPERATORS[request.param]().to(device)


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_the_transpose_is_exact(A, device, dtype, limit):
    assert max(dot_mismatch(A, dtype, batch, device) for batch in [(), (2, 4)]) < limit


@pytest.mark.parametrize("name", PROJECTORS)
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-5), (torch.float64, 1e-11)])
def test_the_fast_back_end_matches_the_reference(name, device, dtype, limit):
    fast, plain = PROJECTORS[name]().to(device), PROJECTORS[name](backend="torch").to(device)
    for batch in (1, 8):
        x, y = (torch.randn(batch, *s, dtype=dtype, device=device) for s in (fast.domain_shape, fast.range_shape))
        assert error(fast(x), plain(x)) < limit
        assert error(fast.H(y), plain.H(y)) < limit


def test_first_and_second_derivatives(A, device):
    x = torch.rand(A.domain_shape, dtype=torch.float64, device=device, requires_grad=True)
    options = {"fast_mode": True, "nondet_tol": 1e-10}
    assert gradcheck(A, x, check_forward_ad=True, **options)
    assert gradgradcheck(lambda x: A.H(A(x) ** 2), x, **options)


def test_vmap_and_jvp(A, device):
    x, tangent = torch.rand(2, 8, *A.domain_shape, dtype=torch.float64, device=device)
    assert error(torch.func.vmap(A, in_dims=-1)(x.movedim(0, -1)), A(x)) < 1e-12
    assert error(torch.func.jvp(A, (x,), (tangent,))[1], A(tangent)) < 1e-12
    per_sample = torch.func.vmap(torch.func.grad(lambda x: A(x).abs().square().sum() / 2))(x)
    assert error(per_sample, A.H(A(x)).real) < 1e-12


@pytest.mark.parametrize("name", PROJECTORS)
def test_compiles_to_one_graph(name, device):
    torch.compiler.reset()
    A = PROJECTORS[name]().to(device)
    x = torch.rand(A.domain_shape, device=device, requires_grad=True)
    compiled = torch.compile(lambda x: A.H(A(x).sin()).sum(), fullgraph=True, backend="aot_eager")
    expected = torch.autograd.grad(A.H(A(x).sin()).sum(), x)[0]
    assert error(torch.autograd.grad(compiled(x), x)[0], expected) < 1e-4


@pytest.mark.parametrize("views", [slice(1, None, 3), [2, 0]])
def test_a_subset_is_those_views(A, device, views):
    x = torch.rand(A.domain_shape, dtype=torch.float64, device=device)
    assert error(A.subset(views)(x), A(x)[views]) < 1e-12
    assert dot_mismatch(A.subset(views), torch.float64, device=device) < 1e-12


def test_matrix_and_norm(A):
    matrix = dense(A.cpu())
    assert error(A.to_sparse(torch.float64).to_dense(), matrix) < 1e-10
    assert float(A.double().norm(60)) == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2)), rel=2e-2)


def test_survives_copying(A, device):
    x = torch.rand(A.domain_shape, device=device)
    y = A(x)
    for other in (pickle.loads(pickle.dumps(A)), copy.deepcopy(A), copy.deepcopy(A).double()):
        assert other(x).dtype == y.dtype
        assert error(other(x), y) < 1e-5


def test_names_a_wrong_shape(A):
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., .*got \(3, 1\)"):
        A(torch.ones(3, 1))
    with pytest.raises(ValueError, match="y must have shape"):
        A.H(torch.ones(3, 1))
