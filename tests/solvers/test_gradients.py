"""Checkpointed and implicit gradients."""

import pytest
import torch

import diffrecon as dr
from tests.catalog import GRID, ITERATIVE, mu, parallel, ring
from tests.helpers import error


@pytest.mark.parametrize("name", ITERATIVE)
def test_checkpoints_give_the_unrolled_gradient(name, device):
    attenuation = torch.nn.Parameter(mu(GRID))
    A = (parallel() if name == "MART" else ring(attenuation=attenuation)).to(device)
    y = (A(0.5 + torch.rand(2, *GRID.shape, dtype=torch.float64, device=device)).detach() + 0.1).requires_grad_()
    init, background = (torch.rand(s, dtype=y.dtype, device=device, requires_grad=True) for s in (GRID.shape, ()))
    found = []
    for gradient in ("unrolled", "checkpoint"):
        solver = ITERATIVE[name](gradient=gradient).double().to(device)
        x = solver(y, A, init + 0.5, background / 20)
        found.append(torch.autograd.grad(x.sin().sum(), [y, init, background, *A.parameters(), *solver.parameters()]))
    assert all(torch.allclose(a, b, rtol=1e-6, atol=1e-8) for a, b in zip(*found))


def test_checkpoints_repeat_random_steps():
    class Dropping(dr.IterativeSolver):
        def step(self, x, problem):
            return x + torch.nn.functional.dropout(problem.A.H(problem.y - problem.A(x))) / 500

    y, found = torch.rand(12, 17, requires_grad=True), []
    for gradient in ("unrolled", "checkpoint"):
        torch.manual_seed(1)
        found.append(torch.autograd.grad(Dropping(4, gradient=gradient)(y, parallel()).square().sum(), y)[0])
    assert error(*found) < 1e-5


def quadratic(weight):
    return dr.priors.Gibbs("quadratic", weight)


@pytest.mark.parametrize(
    "build",
    [
        lambda w, **options: dr.MAPEM(quadratic(w), 400, **options),
        lambda w, **options: dr.MAPEM(dr.priors.RelativeDifference(4 * w), 400, **options),
        lambda w, **options: dr.MAPOSL(quadratic(w / 2), 400, **options),
        lambda w, **options: dr.SVRG(quadratic(w), 150, 3, **options),
        lambda w, **options: dr.CGLS(80, 10 * w, **options),
        lambda w, **options: dr.Extrapolated(dr.MAPEM(quadratic(w), 1), cycles=60, **options),
        lambda w, **options: dr.TransmissionML(40.0, 500, prior=quadratic(100 * w), **options),
    ],
)
def test_implicit_gradients_match_finite_differences(build):
    A, probe = parallel(), torch.randn(GRID.shape, dtype=torch.float64)
    y, direction = A(1 + torch.rand(GRID.shape, dtype=torch.float64)) + 0.1, torch.randn(A.range_shape).double()
    t = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def loss(t, **options):
        return (build(0.4 + t[0], **options)(y + t[1] * direction, A) * probe).sum()

    steps = 1e-4 * torch.eye(2, dtype=torch.float64)
    expected = torch.stack([(loss(step) - loss(-step)) / 2e-4 for step in steps])
    assert torch.allclose(torch.autograd.grad(loss(t, gradient="implicit"), t)[0], expected, rtol=2e-3)


def test_implicit_gradients_need_a_fixed_point():
    y = parallel()(torch.rand(GRID.shape))
    with pytest.warns(RuntimeWarning, match="MAPEM has not converged"):
        dr.MAPEM(quadratic(dr.Learned(0.1)), 3, gradient="implicit")(y, parallel())
    with pytest.raises(ValueError, match="per-iteration weight"):
        dr.MAPEM(quadratic(dr.Learned(0.1, per_iteration=True)), 3, gradient="implicit")(y, parallel())


@pytest.mark.parametrize("gradient", ["checkpoint", "implicit"])
def test_weights_that_a_function_hides_get_a_warning(gradient):
    network, y = torch.nn.PReLU(), torch.ones(2, requires_grad=True)

    class Hiding(dr.IterativeSolver):
        def step(self, x, problem):
            return network(x / 2 - problem.y)

    solver, A = Hiding(10, gradient=gradient), dr.MatrixOperator(torch.eye(2))
    with pytest.warns(RuntimeWarning, match="they get no gradient"):
        solver(y, A).sum().backward()
    network.requires_grad_(False)
    assert torch.allclose(torch.autograd.grad(solver(y, A).sum(), y)[0], torch.tensor(-2 / 7))


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_a_warning_from_the_start_reaches_the_user(gradient):
    y = torch.full((2,), 1e-25, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="too small for conjugate gradients"):
        dr.CGLS(2, gradient=gradient)(y, dr.MatrixOperator(torch.eye(2)))
