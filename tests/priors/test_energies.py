import pytest
import torch

import diffrecon as dr

PRIORS = [
    *(dr.priors.Gibbs(name, 0.7, 0.4) for name in ("quadratic", "geman-mcclure", "hebert-leahy", "log-cosh", "huber")),
    dr.priors.TotalVariation(0.7, 0.05),
    dr.priors.Gaussian(0.3, 0.7, 0.5),
]


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_parabola_lies_above_the_energy(prior, ndim):
    x, step = torch.rand(2, 200, *(3,) * ndim, dtype=torch.float64)
    step = (step - 0.5) * torch.logspace(-2, 1, 200).view(-1, *(1,) * ndim)
    rise = prior.gradient(x, ndim=ndim) * step + prior.curvature(x, ndim=ndim) * step**2 / 2
    assert (prior(x + step, ndim=ndim) <= prior(x, ndim=ndim) + rise.flatten(1).sum(1) + 1e-9).all()


@pytest.mark.parametrize("prior", [*PRIORS, dr.priors.RelativeDifference(1.0), dr.priors.Gamma(2.0)])
def test_finite_at_zero(prior):
    x = torch.zeros(4, 4, requires_grad=True)
    values = prior(x), prior.gradient(x), prior.curvature(x)
    assert all(t.isfinite().all() for t in (*values, *torch.autograd.grad(sum(v.sum() for v in values), x)))


def test_closed_forms():
    x = torch.tensor([[1.0, 4.0], [5.0, 4.0]])
    assert float(dr.priors.TotalVariation(2.0, 1e-6)(x)) == pytest.approx(2 * (5 + 1), abs=1e-4)
    assert float(dr.priors.RelativeDifference(1.0, 1.0, neighbors=4)(x)) == pytest.approx(9 / 8 + 16 / 10 + 1 / 10)
    assert torch.allclose(dr.priors.Gamma(2.0, 3.0).gradient(x), 3 * (1 / 2 - 1 / x), atol=1e-3)


def test_a_mean_on_another_grid_is_named():
    with pytest.raises(ValueError, match=r"mean must broadcast to \(\.\.\., 4, 4\)"):
        dr.priors.Gaussian(torch.ones(3, 3))(torch.ones(4, 4))


@pytest.mark.parametrize(
    "prior", [*PRIORS, dr.priors.FieldsOfExperts(1.0), dr.priors.ConvexRidge(1.0), dr.priors.Energy(torch.square)]
)
def test_inference_mode(prior):
    x = torch.rand(6, 6)
    with torch.inference_mode():
        slope, curvature = prior.gradient(x.clone()), prior.curvature(x.clone())
    assert torch.allclose(slope, prior.gradient(x)) and torch.allclose(curvature, prior.curvature(x))
