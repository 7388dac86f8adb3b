"""Priors take the voxel's sides from the operator, and keep the coefficients of a basis apart."""

import pytest
import torch

import diffrecon as dr
from diffrecon.priors import Bowsher, ConvexRidge, FieldsOfExperts, Gibbs, RelativeDifference, SpaceTime, TotalVariation
from tests.helpers import error

SOLVERS = {
    "Gibbs": lambda **given: dr.MAPEM(Gibbs("huber", 2.0, **given), 3),
    "relative": lambda **given: dr.BSREM(RelativeDifference(5.0, **given), 2, 2),
    "variation": lambda **given: dr.MAPOSL(TotalVariation(2.0, 0.5, **given), 3),
    "Bowsher": lambda **given: dr.MAPEM(Bowsher(2.0, **given), 3),
    "experts": lambda **given: dr.MAPEM(FieldsOfExperts(2.0, **given), 2),
    "ridge": lambda **given: dr.MAPEM(ConvexRidge(2.0, **given), 2),
    "wrapped": lambda **given: dr.PlugAndPlay(dr.MAPEM(Gibbs("huber", 2.0, **given), 2), lambda x: x, 2),
    "LeastSquaresTV": lambda **given: dr.LeastSquaresTV(20.0, 10, **given),
    "KernelEM": lambda **given: dr.KernelEM(2, sigma=3.0, reach=1.5, **given),
}
FRAMES = dr.Frames([1, 1, 1])


def projector(*sides):
    return dr.projector(dr.ParallelBeam(10, 15, max(sides)), dr.Grid((8, 10), sides))


def image(solver, A):
    truth = 1 + torch.rand(A.domain_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return solver(A(truth), A, guide=truth.flip(-1)).detach()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("sides", "relative"), [((6.0, 2.0), (3.0, 1.0)), ((0.5, 1.0), (1.0, 2.0)), ((4.0, 4.0), 1.0)])
def test_distances_count_in_the_finest_side(name, sides, relative):
    A, build = 2 * projector(*sides), SOLVERS[name]
    assert error(image(build(), A), image(build(spacing=relative), A)) < 1e-6
    assert relative == 1 or error(image(build(), A), image(build(spacing=1.0), A)) > 1e-3


def test_the_energy_on_thin_slices_against_a_sum_over_pairs():
    A = dr.projector(dr.ParallelBeam3D(4, (3, 5), 2.0), dr.Grid((3, 4, 4), (1.0, 2.0, 2.0)))
    x, prior = torch.rand(A.domain_shape), Gibbs("quadratic", 1.0, neighbors=6)
    steps = [x.diff(dim=axis).square().sum() for axis in range(3)]
    problem = dr.solvers.Problem(A(x), A)
    energy = dr.MAPEM(prior, 1).objective(x, problem) + problem.log_likelihood(x)
    assert float(energy) == pytest.approx(float(2 * steps[0] + steps[1] + steps[2]), rel=1e-5)
    assert float(prior(x)) == pytest.approx(float(sum(steps)), rel=1e-5)  # the prior itself is as it was


def test_frames_lie_one_step_apart():
    A, prior = dr.Dynamic(projector(2.0, 6.0), FRAMES), Gibbs("quadratic", 2.0)
    told = SpaceTime(Gibbs("quadratic", 2.0, spacing=(1, 3)), Gibbs("quadratic", 2.0, spacing=1))
    assert error(image(dr.MAPEM(SpaceTime(prior, prior), 3), A), image(dr.MAPEM(told, 3), A)) < 1e-10
    told = Gibbs("quadratic", 2.0, spacing=(1, 1, 3))
    assert error(image(dr.MAPEM(prior, 3), A), image(dr.MAPEM(told, 3), A)) < 1e-10


def test_a_standard_frame_has_square_pixels_of_its_own():
    A = dr.projector(dr.ParallelBeam(10, 31), dr.Grid((8, 16), (2.0, 1.0)))
    frames = (dr.learning.StandardFrame(SOLVERS["Gibbs"](**given), 16, 2.0) for given in ({}, {"spacing": 1.0}))
    assert error(*(image(frame, A) for frame in frames)) < 1e-10


@pytest.mark.parametrize("name", SOLVERS)
def test_coefficients_do_not_see_each_other(name):
    """With this basis, each coefficient has a scan of its own."""
    A, solver = projector(2.0, 1.0), SOLVERS[name]()
    B = dr.Dynamic(A, dr.Frames([1, 1]), torch.eye(2))
    x = torch.tensor([10.0, 1.0]).view(2, 1, 1) * (1 + torch.rand(B.domain_shape).double())
    found = solver(B(x), B, init=x.flip(-2), guide=x.flip(-1))
    assert error(found[1], solver(A(x[1]), A, init=x[1].flip(-2), guide=x[1].flip(-1))) < 1e-3


def test_priors_with_kinks_follow_the_layout_too():
    A = projector(2.0, 1.0)
    found, told, even = (image(dr.PDHG(dr.priors.TGV(20.0, spacing=s), 4), A) for s in (None, (2.0, 1.0), 1.0))
    assert error(found, told) < 1e-10 and error(found, even) > 1e-3
    B = dr.Dynamic(A, dr.Frames([1, 1]), torch.eye(2))
    x = torch.rand(B.domain_shape).double()
    for prior in (dr.priors.TGV(2.0), dr.priors.Wavelet(2.0, levels=1)):
        found = dr.PDHG(prior, 4)(B(torch.stack([x, x * torch.tensor([9.0, 1.0]).view(2, 1, 1)])), B)
        assert error(found[0, 1], found[1, 1]) < 1e-10


def test_priors_that_would_mix_coefficients_are_refused():
    A = dr.Dynamic(projector(1.0, 1.0), FRAMES, 0.2 + torch.eye(3, 2))
    with pytest.raises(ValueError, match="leave out time"):
        image(dr.Extrapolated(dr.MAPEM(SpaceTime(time=Gibbs("huber", 1)), 1)), A)
    with pytest.raises(ValueError, match="leave out its neighbors"):
        image(dr.MAPEM(Gibbs("huber", 1, neighbors=6), 1), A)
