"""The priors with kinks, by themselves."""

import numpy as np
import pytest
import pywt
import torch
from torch.autograd import gradcheck

import diffrecon as dr
from diffrecon.priors import TGV, LowRank, SpaceTime, TotalVariation, Wavelet
from tests.helpers import error

DTYPES = [torch.float64, torch.complex128]


def step_of(values, ndim):
    return torch.tensor(values, dtype=torch.float64).view(-1, *(1,) * ndim)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("name", "shape"), [("haar", (16,)), ("sym4", (8, 12)), ("db2", (4, 8, 4)), ("coif1", (8, 4))])
def test_wavelets_against_pywavelets(name, shape, dtype):
    x, prior, ndim = torch.randn(2, *shape, dtype=dtype), Wavelet(0.7, name, levels=2), len(shape)
    energies, images = prior(x, ndim=ndim), prior.prox(x, step_of([0.3, 0.8], ndim), 0, ndim)
    for image, threshold, energy, found in zip(x.numpy(), (0.3, 0.8), energies, images):
        low, *levels = pywt.wavedecn(image, name, "periodization", 2)
        assert float(energy) == pytest.approx(0.7 * sum(np.abs(b).sum() for bands in levels for b in bands.values()))
        kept = [{key: pywt.threshold(band, threshold) for key, band in bands.items()} for bands in levels]
        assert error(found, pywt.waverecn([low, *kept], name, "periodization")) < 1e-10


@pytest.mark.parametrize("shape", [(7, 5), (1, 9), (3, 5, 2)])
def test_wavelets_are_orthogonal_at_any_size(shape):
    """Then the map is the identity without a threshold, and what it takes away is a subgradient of the energy."""
    x, prior, ndim = torch.randn(shape, dtype=torch.float64), Wavelet(1.0), len(shape)
    assert error(prior.prox(x, step_of(0.0, ndim)[0], 0, ndim), x) < 1e-10
    z = prior.prox(x, step_of(0.4, ndim)[0], 0, ndim)
    assert float(((x - z) * z).sum()) == pytest.approx(0.4 * float(prior(z, ndim=ndim)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("shape", "block"), [((4, 5, 7), None), ((4, 5, 7), 3), ((6, 3, 4, 5), 2), ((3, 7), 9)])
def test_low_rank_against_a_decomposition_of_each_block(shape, block, dtype):
    x, prior, ndim, side = torch.randn(2, *shape, dtype=dtype), LowRank(0.7, block), len(shape), block or 99
    wanted, energies, thresholds = torch.zeros_like(x), 0, step_of([1.0, 2.5], 1)
    for corner in np.ndindex(*(-(-size // side) for size in shape[1:])):
        where = ..., *(slice(k * side, (k + 1) * side) for k in corner)
        U, S, Vh = torch.linalg.svd(x[where].flatten(2), full_matrices=False)
        wanted[where], energies = (U * (S - thresholds).relu()[:, None] @ Vh).view(x[where].shape), energies + S.sum(1)
    assert error(prior(x, ndim=ndim), 0.7 * energies) < 1e-10
    assert error(prior.prox(x, step_of([1.0, 2.5], ndim), 0, ndim), wanted) < 1e-10


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("prior", [Wavelet(1.0, "db2", 2), LowRank(1.0), LowRank(1.0, 2)])
def test_gradients_of_the_maps_also_where_singular_values_repeat(prior, dtype):
    x = torch.randn(3, 3, 3, 4, dtype=dtype)
    x[1], x[2] = 0, 2 * torch.eye(12)[:3].view(3, 3, 4)
    inputs = x.requires_grad_(), step_of([1.5, 0.5, 0.7], 3).requires_grad_()
    assert gradcheck(lambda x, step: prior.prox(x, step, 0, 3), inputs, fast_mode=True)


@pytest.mark.parametrize(
    "prior", [Wavelet(1.0), TGV(1.0), LowRank(1.0), TotalVariation(1.0, scale=0), SpaceTime(time=Wavelet(1.0))]
)
def test_solvers_that_follow_the_gradient_refuse_kinks(prior):
    for kind in (dr.MAPEM, dr.MAPOSL, dr.BSREM, dr.SVRG):
        with pytest.raises(ValueError, match="has kinks; use FISTA, ADMM or PDHG"):
            kind(prior, 1, 1)
    with pytest.raises(ValueError, match="has kinks"):
        dr.TransmissionML(1.0, 1, prior=prior)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Wavelet(1.0, "bior2.2"), "wavelet must be"),
        (lambda: Wavelet(1.0, levels=0), "levels must be"),
        (lambda: LowRank(1.0, block=0), "block must be"),
        (lambda: LowRank(1.0)(torch.ones(3), ndim=1), "needs frames of images"),
        (lambda: TGV(1.0, ratio=0), "ratio must be"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()
