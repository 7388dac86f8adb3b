"""What every solver promises."""

import copy
import pickle

import pytest
import torch
from torch.autograd import gradcheck

import diffrecon as dr
from tests.catalog import SOLVERS, parallel
from tests.helpers import error, with_parameters


@pytest.fixture(params=SOLVERS)
def solver(request, device):
    return SOLVERS[request.param]().to(device)


@pytest.fixture
def scan(device):
    A = parallel().to(device)
    y = A(0.5 + torch.rand(2, *A.domain_shape, dtype=torch.float64, device=device))
    return y * (0.9 + 0.2 * torch.rand_like(y)) + 0.01, A


def test_gradients_for_data_and_parameters(solver, scan):
    y, A = scan
    function, parameters = with_parameters(solver, lambda solver, y: solver(y, A))
    assert gradcheck(function, (y.requires_grad_(), *parameters), fast_mode=True, nondet_tol=1e-10, eps=1e-7)


def test_gradients_are_finite_with_empty_bins_and_zero_pixels(solver, scan):
    y, A = scan
    y = y.float() * (torch.rand_like(y) > 0.5)
    y[1] = 0
    init = (torch.rand(A.domain_shape, device=y.device) - 0.3).relu().requires_grad_()
    for start in (None, init) if isinstance(solver, dr.IterativeSolver) else (None,):
        x = solver(y.requires_grad_(), A, init=start)
        gradients = torch.autograd.grad(x.square().sum(), [y, init, *solver.parameters()], allow_unused=True)
        assert all(t.isfinite().all() for t in (x, *gradients) if t is not None)


def test_no_sample_depends_on_its_batch(solver, scan):
    y, A = scan
    y[1] *= 1e6
    assert error(solver(y, A)[0], solver(y[0], A)) < 1e-7


def test_iterate_ends_at_the_result_and_leaves_its_input(solver, scan):
    y, A = scan
    kept = y.clone()
    images = list(solver.iterate(y, A))
    assert len(images) == (solver.iterations if isinstance(solver, dr.IterativeSolver) else 1)
    assert error(images[-1], solver(y, A)) < 1e-12
    assert torch.equal(y, kept)


def test_survives_copying_and_holds_only_what_it_learned(solver, scan):
    y, A = scan
    x = solver(y.float(), A)
    assert x.dtype == torch.float32
    assert set(solver.state_dict()) == set(dict(solver.named_parameters()))
    for other in (pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver)):
        assert error(other(y.float(), A), x) < 1e-5


def test_runs_in_inference_mode_and_then_trains(solver, scan):
    y, A = scan
    with torch.inference_mode():
        x = solver(y, A)
    again = solver(y.requires_grad_(), A)
    again.sum().backward()
    assert error(x, again) < 1e-10


def test_a_direct_method_refuses_a_start(scan):
    with pytest.raises(ValueError, match="init has no effect on BackProjection"):
        dr.BackProjection()(*scan, init=torch.ones(11, 14))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (torch.ones(17, 12), r"y must have shape \(\.\.\., 12, 17\), got \(17, 12\)"),
        (torch.full((12, 17), torch.nan), "y must be finite, got 204"),
        (torch.full((12, 17), torch.inf), "y must be finite"),
        (-torch.ones(12, 17), "y must not be negative, got 204 .* clamp|clamp"),
    ],
)
def test_bad_data(y, message):
    with pytest.raises(ValueError, match=message):
        dr.MLEM(1)(y, parallel())


def test_a_learned_setting_stays_in_range():
    solver = dr.ART(2, dr.Learned(1.9))
    optimizer = torch.optim.SGD(solver.parameters(), lr=1e4)
    (-solver.relaxation.value).backward()
    optimizer.step()
    assert 1.9 < solver.relaxation.value < 2


def test_a_parameter_serves_as_a_setting(scan):
    relaxation = torch.nn.Parameter(torch.tensor(0.5))
    dr.ART(1, relaxation)(*scan).sum().backward()
    assert relaxation.grad != 0
