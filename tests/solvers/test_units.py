"""No image depends on the unit of the data, or on that of the lengths."""

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error
from tests.solvers.test_diffusion import blur

GRID = dr.Grid((12, 14))
TRUTH = 5 * dr.phantoms.dutta_2().rasterize(GRID) + 1


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layer = torch.nn.Conv2d(1, 1, 3, padding=1).requires_grad_(False)
    return lambda x: x + 0.2 * layer(x).tanh()


#: Each takes what one datum and one mm are worth, for the settings that have a unit.
SOLVERS = {
    "ART": lambda datum, mm: dr.ART(2, 0.5),
    "MART": lambda datum, mm: dr.MART(2, 0.3),
    "SIRT": lambda datum, mm: dr.SIRT(50, stop=0.02),
    "SART": lambda datum, mm: dr.SART(2, 0.5),
    "Landweber": lambda datum, mm: dr.Landweber(3, filter="hann"),
    "CGLS": lambda datum, mm: dr.CGLS(4, 2 * mm**2),
    "LeastSquaresTV": lambda datum, mm: dr.LeastSquaresTV(3 * datum * mm, 10),
    "FISTA": lambda datum, mm: dr.FISTA(dr.priors.Denoiser(network(), 20 * datum**2), 4),
    "ADMM": lambda datum, mm: dr.ADMM(dr.priors.Wavelet(3 * datum * mm, levels=1), 3, steps=2),
    "PDHG": lambda datum, mm: dr.PDHG(dr.priors.LowRank(30 * datum * mm), 3, 2),
    "PDHG, Poisson": lambda datum, mm: dr.PDHG(dr.priors.TGV(mm), 3, 2, "poisson"),
    "LeastSquares": lambda datum, mm: dr.LeastSquares(0.1),
    "MinimumVariance": lambda datum, mm: dr.MinimumVariance(datum / mm, 2 * datum, datum / mm, 4),
    "BackProjection": lambda datum, mm: dr.BackProjection(),
    "FBP": lambda datum, mm: dr.FBP(),
    "DirectFourier": lambda datum, mm: dr.DirectFourier(),
    "MLEM": lambda datum, mm: dr.MLEM(3, 1.3, 1.2),
    "OSEM": lambda datum, mm: dr.OSEM(2, 3),
    "EMS": lambda datum, mm: dr.EMS(3),
    "KernelEM": lambda datum, mm: dr.KernelEM(2, 2),
    "MAPEM": lambda datum, mm: dr.MAPEM(dr.priors.Gibbs("huber", datum, datum / mm), 3, 2),
    "MAPOSL": lambda datum, mm: dr.MAPOSL(dr.priors.TotalVariation(mm, datum / mm), 3),
    "BSREM": lambda datum, mm: dr.BSREM(dr.priors.RelativeDifference(mm, epsilon=0), 2, 2),
    "SVRG": lambda datum, mm: dr.SVRG(dr.priors.Gamma(5 * datum / mm, datum), 2, 2),
    "FBSEM": lambda datum, mm: dr.MAPEM(dr.priors.Denoiser(network(), 20 * datum), 3),
    "MPE": lambda datum, mm: dr.Extrapolated(dr.MLEM(1), "mpe", 2, 2),
    "RRE": lambda datum, mm: dr.Extrapolated(dr.Landweber(1), "rre", 2, 2),
    "PlugAndPlay": lambda datum, mm: dr.PlugAndPlay(dr.CGLS(2), network(), 2),
    "MoDL": lambda datum, mm: dr.learning.MoDL(network(), 2, steps=3),
    "Diffusion": lambda datum, mm: dr.Diffusion(blur, 3, steps=2),
    "Diffusion, Gaussian": lambda datum, mm: dr.Diffusion(blur, 3, "gaussian", steps=2),
    "Diffusion, known noise": lambda datum, mm: dr.Diffusion(blur, 3, 6 * datum, steps=2),
}


def image(name, datum=1.0, mm=1.0):
    """From single precision, in the units of the truth."""
    counts = dr.simulation.poisson_noise(dr.projector(dr.ParallelBeam(18, 19), GRID)(TRUTH), seed=0)
    A = dr.projector(dr.ParallelBeam(18, 19, mm), dr.Grid(GRID.shape, mm))
    return SOLVERS[name](datum, mm)(datum * counts, A, guide=TRUTH).detach().double() * mm / datum


@pytest.mark.parametrize("name", SOLVERS)
def test_any_unit_gives_the_same_image(name):
    random, wanted = np.random.default_rng(list(name.encode())), image(name)
    # A prior's curvature is about the inverse square of the image, which single precision must hold.
    low, high = (-8, 15) if hasattr(SOLVERS[name](1, 1), "prior") else (-24, 20)
    drawn = zip(random.uniform(low, high, 3), random.uniform(-7, 4, 3))
    for value, length in [(low, 0), (high, 0), (-7, -6), *drawn]:  # powers of ten, of the image's values and of a mm
        assert error(image(name, 10.0 ** (value + length), 10.0**length), wanted) < 1e-3, (value, length)


def test_large_numbers_are_not_taken_for_counts_because_they_are_whole():
    A, solver = dr.projector(dr.ParallelBeam(18, 13), GRID), dr.Diffusion(blur, 3, steps=2)
    y = dr.simulation.gaussian_noise(A(TRUTH), 1.0, seed=0)
    assert y.min() > 0 and error(solver(1e12 * y, A) / 1e12, solver(y, A)) < 1e-3


@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_transmission_counts_and_their_blank_share_any_unit(unit):
    A = dr.projector(dr.ParallelBeam(18, 19), GRID)
    y = torch.exp(-A(TRUTH / 30))
    assert error(dr.TransmissionML(unit, 3, 2)(unit * y, A), dr.TransmissionML(1.0, 3, 2)(y, A)) < 1e-4
