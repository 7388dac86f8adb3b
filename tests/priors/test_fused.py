"""Each fused kernel against the plain formula that defines it."""

import pytest
import torch

import diffrecon as dr
from diffrecon._kernels import fused
from diffrecon.priors._gibbs import POTENTIALS

PRIORS = {
    **{name: lambda w, s, name=name: dr.priors.Gibbs(name, w, s) for name in POTENTIALS},
    "few neighbours": lambda w, s: dr.priors.Gibbs("log-cosh", w, s, neighbors=4, spacing=(1.5, 0.7)),
    "relative": lambda w, s: dr.priors.RelativeDifference(w, gamma=s, epsilon=s / 100),
    "relative, unrounded": lambda w, s: dr.priors.RelativeDifference(w, gamma=s, epsilon=0),
    "variation": lambda w, s: dr.priors.TotalVariation(w, s, spacing=(2.0, 1.5, 0.7)),
    "bowsher": lambda w, s: dr.priors.Bowsher(w, 3, "hebert-leahy", s),
}
SHAPES = [((2, 5, 37), 2), ((1, 1), 2), ((9, 1), 2), ((2, 3, 4, 17), 3), ((2, 1, 64), 3)]


@pytest.fixture
def plainly():
    def call(work):
        with fused.unfused():
            return work()

    return call


def awkward(shape, dtype):
    """With zeros, ties, negative values and steps far beyond the scale."""
    levels = torch.tensor([0, 0, 1, 1, -0.25, 60], dtype=dtype)
    return torch.where(torch.rand(shape) < 0.6, levels[torch.randint(6, shape)], torch.rand(shape, dtype=dtype))


def agree(results, wanted, tolerance, least=0.0):
    for a, b in zip(results, wanted, strict=True):
        assert a.shape == b.shape and a.dtype == b.dtype and a.isfinite().all()
        assert (a - b).abs().max() <= tolerance * (b.abs().max() + least)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", PRIORS)
def test_values_and_gradients(name, dtype, plainly):
    for shape, ndim in SHAPES:
        x, pulls, guide = awkward(shape, dtype).requires_grad_(), torch.rand(2, *shape), torch.rand(shape[-ndim:])
        inputs = x, *(torch.tensor(value, dtype=dtype, requires_grad=True) for value in (0.7, 0.3))

        def work(x=x, pulls=pulls, ndim=ndim, inputs=inputs, guide=guide):
            prior = dr.priors._guide.with_guide(PRIORS[name](*inputs[1:]), guide.to(dtype))
            results = [prior(x, 0, ndim), *prior.gradient_and_curvature(x, 0, ndim)]
            losses = results[0].sum(), (results[1] * pulls[0]).sum(), (results[2] * pulls[1]).sum()
            options = {"retain_graph": True, "materialize_grads": True}
            return results + [g for loss in losses for g in torch.autograd.grad(loss, inputs, **options)]

        found, wanted = work(), plainly(work)
        assert "Fused" in type(found[1].grad_fn).__name__
        agree(found[:9], wanted[:9], 2e-4 if dtype == torch.float32 else 1e-11, least=1e-3)
        # Near zero, the curvature's own slope is a small difference of large terms, in either form.
        agree(found[9:], wanted[9:], 2e-2 if dtype == torch.float32 else 1e-8, least=wanted[2].max())


@pytest.mark.parametrize("name", ["log-cosh", "relative", "variation", "bowsher"])
def test_second_derivatives(name):
    x, guide = 0.5 + torch.rand(2, 3, 4, dtype=torch.float64), torch.rand(3, 4, dtype=torch.float64)
    inputs = [t.requires_grad_() for t in (x, *torch.tensor([0.7, 0.3], dtype=torch.float64).unbind())]
    assert torch.autograd.gradgradcheck(lambda x, w, s: PRIORS[name](w, s).gradient(x, guide=guide), inputs)


def test_a_subclass_keeps_its_own_energy():
    class Doubled(dr.priors.Gibbs):
        def energy(self, x, iteration, ndim):
            return 2 * super().energy(x, iteration, ndim)

    x = torch.rand(5, 6)
    agree([Doubled("huber", 1.0).gradient(x)], [2 * dr.priors.Gibbs("huber", 1.0).gradient(x)], 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [dr.OSEM, dr.MAPOSL, dr.MAPEM, dr.BSREM, dr.SVRG])
def test_the_updates(kind, dtype, plainly, monkeypatch):
    monkeypatch.setattr(fused, "_WORTH_FUSING", 1)
    A = dr.projector(dr.ParallelBeam(9, 11), dr.Grid((13, 19)))  # which does not see the corners
    y = torch.poisson(A(awkward((3, 13, 19), dtype).clamp(0, 2))) * torch.tensor([1, 0, 1e-4]).view(3, 1, 1)
    inputs = y.requires_grad_(), torch.tensor(0.4, dtype=dtype, requires_grad=True)

    def work():
        solver = kind(2, 3) if kind is dr.OSEM else kind(dr.priors.Gibbs("quadratic", inputs[1]), 2, 3)
        x = solver(y, A, background=0.1 * y.detach().mean((1, 2), keepdim=True))
        return [*x, *torch.autograd.grad(x.square().sum(), inputs, materialize_grads=True)]

    agree(work(), plainly(work), 1e-4 if dtype == torch.float32 else 1e-10)


def test_a_hook_or_an_energy_on_the_instance_changes_the_gradient():
    x, hooked, patched = torch.tensor([[0.0, 2.0]]), *(dr.priors.Gibbs("quadratic", 1.0) for _ in range(2))
    hooked.register_forward_pre_hook(lambda prior, given: (2 * given[0], *given[1:]))
    patched.energy = lambda x, iteration, ndim: (x**4).sum((-1, -2))
    assert hooked.gradient(x).tolist() == [[-16, 16]] and patched.gradient(x).tolist() == [[0, 32]]


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_one_bad_pixel_spoils_only_its_neighbours(bad):
    prior, x = dr.priors.RelativeDifference(1.0), torch.tensor([[1, 3, 2, 5, bad]])
    assert torch.allclose(prior.gradient(x)[:, :3], prior.gradient(x[:, :4])[:, :3])
