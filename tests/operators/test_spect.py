import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import diffrecon as dr
from tests.catalog import SCATTER, VOLUME, mu, spect
from tests.helpers import error

COLLIMATOR = dr.Collimator(0.0163, 1.466)
WATER = dr.Scatter(0.012, 0.02, 0.008, 0.001, c1=1.0, c2=0.012)


def width(profile, spacing):
    t, p = torch.arange(len(profile)) * spacing, profile / profile.sum()
    return float((p * (t - (p * t).sum()) ** 2).sum().sqrt())


def test_without_physics_it_gives_line_integrals():
    grid, camera = dr.Grid((80, 140, 160), (0.5, 0.55, 0.45)), dr.SPECTCamera(7, (60, 64), (0.75, 1.2), 60)
    phantom = dr.phantoms.Phantom([dr.phantoms.Ellipsoid((5, -8, 3), (25, 17, 14), 0.4)], unit=1)
    A, y = dr.projector(camera, grid), phantom.project(camera)
    assert error(A(phantom.rasterize(grid)), y) < 0.03


@pytest.mark.parametrize("pixel", [2.0, 3.32])
def test_a_point_follows_the_collimators_law(pixel):
    grid, radii = dr.Grid((25, 64, 64), pixel), 150 + 100 * torch.rand(16)
    camera, x = dr.SPECTCamera(16, (25, 80), pixel, radii, COLLIMATOR), torch.zeros(grid.shape)
    x[12, 18, 41] = 1
    distances = radii - (camera.angles.cos() * 13.5 - camera.angles.sin() * 9.5) * pixel
    for view, sigma in zip(dr.projector(camera, grid)(x), COLLIMATOR.sigma(distances).tolist()):
        assert width(view.sum(0), pixel) == pytest.approx(sigma, rel=0.05)
        assert width(view.sum(1), pixel) == pytest.approx(sigma, rel=0.01)


def test_an_attenuated_cylinder_comes_back_flat():
    grid, camera = dr.Grid((2, 64, 64), 4.0), dr.SPECTCamera(60, (2, 64), 4.0, 150)
    tank = dr.phantoms.Phantom([dr.phantoms.Cylinder((8, -5, 0), (100, 100, 50))], unit=1)
    y = -torch.expm1(-0.015 * tank.project(camera)) / 0.015
    x = dr.OSEM(10, 6)(y, dr.projector(camera, grid, attenuation=0.015 * tank.rasterize(grid)))
    inner = dr.phantoms.Phantom([dr.phantoms.Cylinder((8, -5, 0), (88, 88, 50))], unit=1).rasterize(grid) == 1
    assert (dr.GaussianBlur(dr.Grid((64, 64), 4.0), 8.0)(x)[inner] - 1).abs().max() < 0.03


def test_attenuation_and_scatter_grow_away_from_the_camera():
    grid, x = dr.Grid((71, 41, 71), 4.0), torch.zeros(71, 41, 71)
    x[35, 10, 35] = 1
    plain, scattered = (
        dr.projector(dr.SPECTCamera(2, 71, 4.0, 150, COLLIMATOR, s), grid, attenuation=0.015)(x) for s in (None, WATER)
    )
    for primary, total, depth in zip(plain, scattered, torch.tensor([42.0, 122.0])):
        assert float(primary.sum()) == pytest.approx(4 * math.exp(-0.015 * depth), rel=1e-3)
        assert float(total.sum() / primary.sum() - 1) == pytest.approx(float(WATER.fraction(depth)), rel=0.01)
        extra = math.sqrt(width((total - primary).sum(0), 4) ** 2 - width(primary.sum(0), 4) ** 2)
        assert extra == pytest.approx(float(WATER.sigma(depth)), rel=0.02)


def test_gradients_reach_the_map_and_the_constants(device):
    def normal(x, attenuation, collimator, scatter):
        A = spect(tuple(collimator), tuple(scatter), attenuation=attenuation).to(device)
        return A.H(A(x))

    inputs = torch.rand(2, *VOLUME.shape), torch.stack([mu(VOLUME), mu(VOLUME) / 2]), (0.08, 1.1), SCATTER
    inputs = [torch.as_tensor(t, dtype=torch.float64, device=device).requires_grad_() for t in inputs]
    assert gradcheck(normal, inputs, fast_mode=True, eps=1e-8, nondet_tol=1e-9)
    assert gradgradcheck(normal, inputs, fast_mode=True, eps=1e-8, nondet_tol=1e-9)


@pytest.mark.parametrize("scatter", [None, SCATTER])
@pytest.mark.parametrize("maps", [0, 1, 2])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_the_kernels_gradients_equal_autograd_through_the_reference(scatter, maps, dtype, tolerance):
    grid = dr.Grid((19, 9, 11), (5.0, 6.0, 4.0))
    x, attenuation = torch.rand(2, *grid.shape, dtype=dtype), 0.02 * torch.rand(max(maps, 1), *grid.shape, dtype=dtype)
    attenuation[..., :3] = 0  # where τ is exactly zero, the scatter's weight has a corner
    found = []
    for backend in ("numba", "torch"):
        values = [torch.as_tensor(t, dtype=dtype).clone().requires_grad_() for t in (attenuation, (0.05, 1.1), SCATTER)]
        halo = dr.Scatter(*values[2]) if scatter and maps else None
        camera = dr.SPECTCamera(5, (17, 12), (5.0, 4.5), 70, dr.Collimator(*values[1]), scatter=halo)
        A = dr.projector(camera, grid, attenuation=values[0] if maps else None, backend=backend)
        found.append(torch.autograd.grad(A.H(A(x)).square().sum(), values, materialize_grads=True))
    assert found[1][1].all()
    for ours, expected in zip(*found):
        assert (ours - expected).norm() <= tolerance * expected.norm()


def test_the_gradient_at_an_empty_map_is_that_of_adding_attenuation():
    x, step = torch.rand(VOLUME.shape, dtype=torch.float64), 1e-9 * torch.rand(VOLUME.shape, dtype=torch.float64)
    empty = torch.zeros_like(x, requires_grad=True)
    before, after = (spect(scatter=SCATTER, attenuation=m)(x).sum() for m in (empty, step))
    before.backward()
    assert error((empty.grad * step).sum(), after - before) < 1e-4


def test_each_sample_has_its_own_map():
    maps, x = torch.stack([mu(VOLUME), mu(VOLUME) / 3]), torch.rand(3, 1, *VOLUME.shape)
    assert error(spect(attenuation=maps)(x)[:, 1], spect(attenuation=maps[1])(x[:, 0])) < 1e-6


def test_learned_constants_are_parameters_of_the_operator():
    A = spect((dr.Learned(0.08), dr.Learned(1.1)))
    dr.OSEM(1, 2)(torch.rand(A.range_shape), A).square().sum().backward()
    assert [bool(p.grad != 0) for p in A.parameters()] == [True, True]


def test_constants_are_recovered_from_point_sources():
    depths = torch.tensor([20.0, 50, 80, 120, 160, 200])
    square = (torch.cartesian_prod(*[torch.arange(121.0)] * 2) - 59.6).square().sum(1).view(121, 121) * 4

    def spots(variance):
        return 1e6 * torch.exp(-square / (2 * variance[:, None, None])) * 4 / (2 * math.pi * variance[:, None, None])

    core = COLLIMATOR.sigma(depths + 60) ** 2
    collimator = dr.Collimator.fit(torch.poisson(spots(core)), depths + 60, 2.0)
    assert error(collimator.sigma(depths), COLLIMATOR.sigma(depths)) < 0.01
    measured = spots(core) + WATER.fraction(depths)[:, None, None] * spots(core + WATER.sigma(depths) ** 2)
    scatter = dr.Scatter.fit(torch.poisson(measured), depths + 60, depths, 2.0, collimator)
    assert error(scatter.sigma(depths), WATER.sigma(depths)) < 0.03
    assert error(scatter.fraction(depths), WATER.fraction(depths)) < 0.03
