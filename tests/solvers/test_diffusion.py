"""Diffusion against closed forms, and what it finds out from the data."""

import warnings

import pytest
import torch
from torch.nn import functional

import diffrecon as dr
from diffrecon.solvers.denoising.denoiser import denoised, turned
from diffrecon.solvers.em.counts import count_sizes
from tests.catalog import OPERATORS
from tests.helpers import dense, error

GRID = dr.Grid((32, 32))
CT = dr.projector(dr.ParallelBeam(40, 47), GRID)
TRUTH = dr.phantoms.dutta_2().rasterize(GRID)


def white(x, sigma):
    """Exact for a standard normal prior."""
    return x / (1 + sigma**2)


def blur(x, sigma):
    flat = x.flatten(1, -3) if x.ndim > 4 else x
    return x + (functional.avg_pool2d(flat, 3, 1, 1).view_as(x) - x) * sigma**2 / (sigma**2 + 0.01)


def noisy(y, deviation):
    return dr.simulation.gaussian_noise(y, deviation, seed=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_gaussian_prior_gives_the_closed_form(dtype):
    matrix, y = torch.randn(5, 7, dtype=dtype), 2 * torch.randn(5, dtype=dtype)
    covariance = (torch.eye(7) + matrix.mH @ matrix / 0.5**2).inverse()
    mean, spread = covariance @ matrix.mH @ y / 0.5**2, covariance.diag().real.sqrt()
    solver, A = dr.Diffusion(white, 300, 0.5, normalize=None), dr.MatrixOperator(matrix)
    assert error(solver(y, A), mean) < 0.01
    samples = solver.sample(y, A, 4000, seed=0)
    assert ((samples.mean(0) - mean).abs() < 0.15 * spread).all()
    assert ((samples.real.std(0) / spread - 1).abs() < 0.06).all()


def test_counts_give_the_posterior_of_a_quadrature():
    y, A = torch.tensor([4.0, 30.0, 11.0]).double(), dr.MatrixOperator(4 * torch.eye(3).double())
    x = torch.linspace(1e-3, 15, 4000).double()[:, None]
    density = (y * (4 * x + 2).log() - 4 * x - (x - 4) ** 2 / 2).softmax(0)
    mean = (density * x).sum(0)
    spread = (density * (x - mean) ** 2).sum(0).sqrt()
    solver = dr.Diffusion(lambda x, sigma: 4 + white(x - 4, sigma), 100, "poisson", normalize=None)
    assert error(solver(y, A, background=2.0), x[density.argmax(0), 0]) < 0.005
    samples = solver.sample(y, A, 3000, background=2.0, seed=0)
    assert ((samples.mean(0) - mean).abs() < 0.4 * spread).all() and error(samples.std(0), spread) < 0.1


def test_weight_multiplies_the_prior():
    A, y = OPERATORS["parallel"](), torch.rand(12, 17).double()
    matrix = dense(A)
    expected = torch.linalg.solve(matrix.T @ matrix + 3 * 4 * torch.eye(154), matrix.T @ y.flatten())
    with warnings.catch_warnings(action="ignore"):
        x = dr.Diffusion(white, 200, 2.0, weight=3, normalize=None)(y, A)
    assert error(x.flatten(), expected) < 0.02


def test_samples_follow_their_seed_and_have_the_scans_batch():
    y, solver = noisy(CT(torch.stack([TRUTH, 3 * TRUTH])), 0.3), dr.Diffusion(blur, 6)
    state = torch.get_rng_state()
    first, again, other = (solver.sample(y, CT, 3, seed=seed) for seed in (1, 1, 2))
    assert first.shape == (3, 2, 32, 32) and torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert error(first.mean(0)[1], 3 * TRUTH) < 0.25


@pytest.mark.parametrize("counts", [False, True])
def test_units_and_the_batch_do_not_matter(counts):
    y = torch.poisson(CT(TRUTH)) if counts else noisy(CT(TRUTH), 0.3)
    solver = dr.Diffusion(blur, 5, mirror=True)
    x, batch = solver(y, CT), solver(torch.stack([1e-6 * y, 0 * y, 3.7e4 * y]), CT)
    assert error(x, TRUTH) < 0.3 and not batch[1].any()
    assert error(batch[0], 1e-6 * x) < 5e-3 and error(batch[2], 3.7e4 * x) < 5e-3
    assert error(solver(y, 1e3 * CT), x / 1e3) < 5e-3


@pytest.mark.parametrize(
    ("make", "size"),
    [
        (torch.poisson, 1.0),
        (lambda y: 0.37 * torch.poisson(y / 200), 0.37),
        (lambda y: 1e-3 * torch.poisson(300 * y), 1e-3),
        (lambda y: torch.poisson(1e5 * y), 1.0),
        (lambda y: y, None),
        (lambda y: noisy(y, 0.1).clamp_min(0), None),
        (lambda y: noisy(y, 3.0).round(), None),
        (lambda y: (y.mean() + y / 10).round(), None),
    ],
)
def test_counts_are_told_from_other_data(make, size):
    found = count_sizes(dr.solvers.Problem(make(CT(TRUTH)), CT))
    assert found is None if size is None else float(found) == pytest.approx(size, rel=1e-4)


@pytest.mark.parametrize("counts", [False, True])
def test_data_that_no_image_explains_get_a_warning(counts):
    clean = 20 * CT(functional.pad(torch.ones(10, 10), (4, 18, 8, 14)))
    y, solver = torch.poisson(clean) if counts else noisy(clean, 4.0), dr.Diffusion(blur, 6)
    with warnings.catch_warnings(action="error"):
        solver(y, CT)
    shuffled = y[torch.randperm(40)]
    for call in (solver, lambda y, A: solver.sample(y, A, 2)):
        with pytest.warns(RuntimeWarning, match="misses the data"):
            call(shuffled, CT)


@pytest.mark.parametrize("cubic", [False, True])
def test_each_turn_is_undone_and_all_differ(cubic):
    x, seen = torch.rand(2, 3, 4, 5), []
    for turn in range(24 if cubic else 8):
        assert torch.equal(turned(lambda v: seen.append(v) or 2 * v, x, turn, 3, cubic), 2 * x)
    assert len({(v.shape, tuple(v.flatten().tolist())) for v in seen}) == len(seen)


@pytest.mark.parametrize("paired", [False, True])
def test_each_slice_gets_its_own_scans_noise_level(paired, monkeypatch):
    class Scales(torch.nn.Conv2d):
        def forward(self, x, sigma):
            assert x.shape[1:] == (1 + paired, 4, 5)
            return x * sigma

    monkeypatch.setattr("diffrecon.solvers.denoising.denoiser._PIXELS_AT_ONCE", 100)
    x, sigma = torch.randn(6, 2, 3, 4, 5, dtype=torch.complex64), torch.tensor([2.0, 3.0]).view(2, 1, 1, 1)
    assert torch.equal(denoised(Scales(1, 1, 1), x, sigma, 3, paired), x * sigma)


def test_the_network_is_told_only_levels_that_it_knows():
    told = []
    solver = dr.Diffusion(lambda x, sigma: told.append(float(sigma)) or x, 8, normalize="max", sigmas=(0.05, 0.2))
    solver(y := noisy(CT(TRUTH), 0.01), CT), solver.sample(y, CT, 1)
    assert min(told) == pytest.approx(0.05) and max(told) == pytest.approx(0.2)


def test_a_fixed_network_keeps_no_graph_but_passes_gradients_on():
    solver, y = dr.Diffusion(dr.learning.NoiseUNet([4], 1), 2, 0.3), noisy(CT(TRUTH), 0.3)
    assert solver(y, CT).requires_grad and not solver.eval()(y, CT).requires_grad
    gradients = []
    for solver.gradient in ("unrolled", "checkpoint"):
        gradients += torch.autograd.grad(solver(y.requires_grad_(), CT).square().sum(), y)
    assert gradients[0].any() and error(*gradients) < 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.Diffusion(blur, 3, noise="gauss"), "gaussian"),
        (lambda: dr.Diffusion(blur, 3, noise=0), "noise"),
        (lambda: dr.Diffusion(blur, 3, sigmas=(1, 0.1)), "highest"),
        (lambda: dr.Diffusion(blur, 3, stop=1e-3), "leave out stop"),
        (lambda: dr.Diffusion(dr.Diffusion(blur, 3), 3), r"model\.network"),
        (lambda: dr.Diffusion(dr.learning.ConvNet(), 3)(CT(TRUTH), CT), "takes the noise level"),
        (lambda: dr.Diffusion(lambda x, sigma: x[..., 1:], 3)(CT(TRUTH), CT), "input's shape"),
        (lambda: dr.Diffusion(blur, 3, "poisson")(-CT(TRUTH), CT), "negative"),
        (lambda: dr.Diffusion(blur, 3).sample(CT(TRUTH), CT, 0), "count"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("gains", [None, torch.tensor([1.0, 2.0, 3.0, 4.0]).view(4, 1, 1)], ids=["shared", "batched"])
def test_each_scan_of_a_batch_is_judged_by_itself(gains):
    mean, solver = CT(TRUTH), dr.Diffusion(blur, 3)
    y = torch.stack([torch.poisson(mean), noisy(mean, 1.0), torch.poisson(mean / 30), 0 * mean])
    A, each = (CT, [CT] * 4) if gains is None else (gains * CT, [gain * CT for gain in gains])
    x = solver(y, A)
    assert all(error(x[k], solver(y[k], each[k])) < 1e-3 for k in range(3)) and not x[3].any()
    samples = solver.sample(y, A, 2, seed=0)
    assert samples.shape == (2, *x.shape) and samples[:, 0].min() >= 0 > samples[:, 1].min()
