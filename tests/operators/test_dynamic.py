"""Frames, temporal bases, and priors that span time."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import diffrecon as dr
from diffrecon.priors import Gibbs, SpaceTime, TotalVariation
from tests.catalog import FRAMES, GRID, SCANNER, VOLUME, listmode, mu, parallel, ring
from tests.helpers import dense, dot_mismatch, error


def test_the_patlak_basis_is_the_integral_that_defines_it():
    frames, times = dr.Frames([30, 60, 200], [10, 40, 150], half_life=120.0), np.linspace(0, 400, 4001)

    def mean(curve, start, end):
        return quad(lambda t: curve(t) * 0.5 ** (t / 120), start, end)[0]

    curves = lambda t: 2500 - 50 * (t + 50) * math.exp(-t / 50), lambda t: t * math.exp(-t / 50)
    counts = [[mean(curve, *span) for curve in curves] for span in zip(frames.starts, frames.ends)]
    plasma = times * np.exp(-times / 50)
    assert error(frames.weights()[:, None] * frames.patlak(times, plasma), counts) < 1e-5
    assert error(frames.weights() * frames.average(times, plasma), [row[1] for row in counts]) < 1e-5


@pytest.mark.parametrize("each", [False, True])
def test_it_is_a_kronecker_product(each):
    basis, A = torch.rand(3, 2).double(), parallel()
    D = dr.Dynamic([A] * 3 if each else A, FRAMES, basis)
    wanted = torch.einsum("fk,vbp->vfbkp", FRAMES.weights()[:, None] * basis, dense(A).view(12, 17, -1))
    assert error(dense(D), wanted.reshape(12 * 3 * 17, -1)) < 1e-12
    assert error(D.sensitivity(torch.float64), wanted.sum((0, 1, 2)).view(D.domain_shape)) < 1e-12
    x, basis = torch.rand(D.domain_shape).double(), basis.requires_grad_()
    assert torch.autograd.gradcheck(lambda b: (B := D.replace(basis=b)).H(B(x)), basis, fast_mode=True)


def test_the_operators_own_batch_meets_the_samples_and_not_the_frames():
    maps, x = torch.stack([k * mu(GRID) for k in range(3)]), torch.rand(3, *GRID.shape).double()
    D = dr.Dynamic(ring(), FRAMES).replace(attenuation=maps)
    assert error(D(x)[2], dr.Dynamic(ring(attenuation=maps[2]), FRAMES)(x)) < 1e-12
    assert dot_mismatch(D, torch.float64, (3,)) < 1e-12


def test_events_are_split_by_their_times():
    A = listmode()
    events = dr.ListMode(SCANNER, A.geometry.events, 3 * torch.rand(len(A.geometry)))
    parts = events.split(FRAMES)
    assert sum(map(len, parts)) == len(events) and parts[1].times.min() >= 0.5 and parts[1].times.max() < 1.5
    D = dr.Dynamic([A.replace(events=part) for part in parts], FRAMES)
    binned = torch.stack([part.histogram() for part in parts], 1), dr.Dynamic(dr.projector(SCANNER, VOLUME), FRAMES)
    assert error(dr.MLEM(2)(torch.ones(D.range_shape), D), dr.MLEM(2)(*binned)) < 1e-4


@pytest.mark.parametrize("shape", [(4, 5, 6), (3, 4, 4, 5)])
def test_space_and_time_add(shape):
    x, ndim = torch.rand(2, *shape).double().requires_grad_(), len(shape)
    space = TotalVariation(0.3, 0.1)
    prior = SpaceTime(space, Gibbs("quadratic", 0.7), weight=2.0)
    wanted = 2 * (space(x, ndim=ndim - 1).sum(1) + 0.7 * x.diff(dim=1).square().flatten(1).sum(1))
    assert error(prior(x, ndim=ndim), wanted) < 1e-12
    slope, curvature = prior.gradient_and_curvature(x.detach(), 0, ndim)
    assert error(slope, torch.autograd.grad(wanted.sum(), x)[0]) < 1e-10
    step = torch.randn_like(x)
    assert (prior(x + step, ndim=ndim) <= wanted + (slope * step + curvature * step**2 / 2).flatten(1).sum(1)).all()


def test_a_prior_in_time_helps_short_frames(tmp_path):
    frames = dr.Frames([1.0] * 12)
    A = dr.Dynamic(parallel(), frames)
    truth = torch.linspace(1, 2, 12)[:, None, None] * dr.phantoms.dutta_2().rasterize(GRID)
    y = torch.poisson(A(truth))
    dr.save_model(tmp_path / "m.safetensors", dr.MAPEM(SpaceTime(time=Gibbs("quadratic", 1.0)), 30))
    assert error(dr.load_model(tmp_path / "m.safetensors")(y, A), truth) < 0.6 * error(dr.MLEM(30)(y, A), truth)


def test_nested_em_is_em_with_more_steps_in_time():
    A = 3 * dr.Dynamic(parallel(), FRAMES, torch.tensor([[1.0, 900], [2, 800], [3, 750]]))
    truth = (1 + torch.rand(A.domain_shape).double()) * torch.tensor([1, 0.002]).view(2, 1, 1)
    y, start = A(truth) + 1, torch.ones(A.domain_shape) * torch.tensor([0.5, 0.004]).view(2, 1, 1)
    plain = dr.OSEM(5, 2)(y, A, start, 1.0)
    assert error(dr.NestedEM(5, 2, steps=1)(y, A, start, 1.0), plain) < 1e-10
    assert error(dr.NestedEM(5, 2)(y, A, start, 1.0), truth) < 0.5 * error(plain, truth)


def test_coefficients_keep_apart():
    A, prior = dr.Dynamic(parallel(), FRAMES, torch.rand(3, 2)), Gibbs("quadratic", 0.1)
    y = A(torch.rand(A.domain_shape))
    assert error(dr.MAPEM(prior, 2)(y, A), dr.MAPEM(SpaceTime(prior), 2)(y, A)) < 1e-6
    x = torch.rand(A.domain_shape)
    first, second = SpaceTime([prior, Gibbs("quadratic", 0.0)]).gradient(x)
    assert error(first, prior.gradient(x[0])) < 1e-6 and not second.any()


def test_a_scan_keeps_its_frames(run):
    A, truth = dr.projector(dr.ParallelBeam(24, 25), GRID), 1 + torch.rand(GRID.shape)
    dr.save("scan.h5", dr.Scan(FRAMES.weights()[:, None, None] * A(truth), A.geometry, GRID, "pet", frames=FRAMES))
    assert torch.equal(dr.load_scan("scan.h5").frames.weights(), FRAMES.weights())
    assert "per second" in run("reconstruct", "scan.h5", "-o", "x.h5").stderr
    assert dr.load_image("x.h5").data.mean((1, 2)).tolist() == pytest.approx([float(truth.mean())] * 3, rel=0.03)


def timed(seconds):
    events = listmode().geometry
    return dr.ListMode(events.scanner, events.events, torch.linspace(0, seconds, len(events)))


def with_basis(factor):
    return dr.Dynamic(parallel(), FRAMES, factor * (0.2 + torch.eye(3, 2)))


def test_the_command_counts_only_the_events_in_the_frames(run):
    events, totals = timed(99.9), []
    for name, frames in (("all", dr.Frames([50, 50])), ("late", dr.Frames([20, 20], starts=[40, 80]))):
        dr.save("scan.h5", dr.Scan(torch.ones(len(events)), events, VOLUME, "pet", frames=frames))
        said = run("reconstruct", "scan.h5", "--method", "mlem", "-o", f"{name}.h5").stderr
        totals += (
            (dr.load_image(f"{name}.h5").data * dr.projector(events, VOLUME).sensitivity()).sum((1, 2, 3)).tolist()
        )
        assert ("lie in no frame" in said) == (name == "late")
    assert totals == pytest.approx([len(events) / 100] * 4, rel=0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: timed(1e5).split(dr.Frames([10, 40, 50])), "use seconds"),
        (lambda: dr.Frames([5] * 12).patlak([0, 60, 3600], [0, 9, 1]), "both in seconds"),
        (lambda: dr.Frames([60] * 10, half_life=109.8), "in minutes"),
    ],
)
def test_likely_mistakes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.Frames([1, 2], [0]), "starts must match the 2 durations"),
        (lambda: dr.Frames([60, 60], [0, 1]), "starts and durations do not match"),
        (lambda: dr.Frames([1, 0]), "each of durations"),
        (lambda: dr.Frames([600] * 6).patlak([0, 1, 60], [0, 9, 1]), "give them in seconds"),
        (lambda: dr.Dynamic(parallel(), FRAMES)(torch.ones(4, 11, 14)), "each of the 3 frame durations"),
        (lambda: dr.MLEM(1)(torch.ones(12, 4, 17), dr.Dynamic(parallel(), FRAMES)), "each of the 3 frame durations"),
        (lambda: dr.Dynamic(parallel(), FRAMES, torch.ones(2, 3)), "each of the 3 durations"),
        (lambda: dr.Dynamic([parallel()] * 2, FRAMES), "each of the 3 durations"),
        (lambda: dr.Dynamic(listmode(), FRAMES), "ListMode.split"),
        (lambda: dr.Scan(torch.ones(2, 12, 17), parallel().geometry, GRID, frames=FRAMES), "3 frame durations"),
        (lambda: dr.Scan(torch.ones(12, 3, 17), parallel().geometry, GRID, frames=FRAMES), "movedim"),
        (lambda: dr.NestedEM(1)(torch.ones(12, 3, 17), with_basis(1) + with_basis(2)), "one basis"),
        (lambda: dr.MLEM(1)(torch.ones(12, 3, 17), dr.Dynamic(parallel(), FRAMES, -torch.eye(3))), "use CGLS"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
