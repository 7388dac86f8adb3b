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


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("data_too", [False, True])
def test_tensors_that_a_function_hides_get_their_gradient(gradient, data_too):
    """The limit of x = slope · (x / 2 - y) is -2 y slope / (2 - slope)."""
    network, y, raw = torch.nn.PReLU(), torch.ones(2, requires_grad=data_too), torch.zeros((), requires_grad=True)
    factor = raw.exp()

    class Hiding(dr.IterativeSolver):
        def step(self, x, problem):
            return network(x / 2 - factor * problem.y)

    (Hiding(12, gradient=gradient)(y, dr.MatrixOperator(torch.eye(2))).sum() + factor).backward()
    assert float(network.weight.grad) == pytest.approx(-2 * 4 / 1.75**2, rel=1e-5)
    assert float(raw.grad) == pytest.approx(1 - 2 * 2 / 7, rel=1e-5)
    assert not data_too or y.grad.tolist() == pytest.approx([-2 / 7] * 2, rel=1e-5)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", [dr.priors.Energy, dr.priors.Denoiser])
def test_a_prior_s_network_may_be_a_function(gradient, kind):
    network, A = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3, padding=1), torch.nn.Softplus()), parallel()
    y = A(0.5 + torch.rand(GRID.shape))
    solvers = dr.MAPOSL(kind(lambda x: network(x), 0.5), 3, gradient=gradient), dr.MAPOSL(kind(network, 0.5), 3)
    assert error(*(torch.autograd.grad(solver(y, A).square().sum(), network[0].weight)[0] for solver in solvers)) < 1e-4


def test_checkpoints_keep_no_graph_of_a_hidden_network():
    network, A, sizes = torch.nn.Conv2d(1, 50, 1), parallel(), []
    solver = dr.PlugAndPlay(dr.SIRT(1), lambda x: network(x).tanh().mean(1, True), 5, gradient="checkpoint")
    x = solver(A(torch.rand(GRID.shape)), A)
    node = x.grad_fn
    while node is not None:
        sizes += [t.numel() for t in node.saved_tensors]
        node = node.next_functions[0][0]
    assert max(sizes) == x.numel()
