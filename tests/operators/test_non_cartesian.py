"""MRI along any trajectory, and off resonance."""

import math
import multiprocessing

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import diffrecon as dr
from tests.catalog import GRID, VOLUME, radial
from tests.helpers import dot_mismatch, error

OFF_AXIS = dr.Grid((7, 10), (2.0, 1.5), center=(9.0, -4.0))


def anywhere(grid, *shape):
    return (torch.rand(*shape, grid.ndim).double() - 0.5) / torch.tensor(grid.spacing[::-1]).double()


def fourier_sum(grid, k, x, rates=0.0, times=0.0):
    """``x`` is ``(coils, *grid.shape)``, and ``rates`` are per ms."""
    steps = (*grid.spacing[:-2], -grid.spacing[-2], grid.spacing[-1])
    axes = [(torch.arange(n).double() - n // 2) * step + c for n, step, c in zip(grid.shape, steps, grid.center[::-1])]
    places = torch.cartesian_prod(*axes).flip(1)
    exponent = -2j * math.pi * (k @ places.T) - torch.as_tensor(times)[..., None] * torch.as_tensor(rates).flatten()
    return (exponent.exp() @ x.flatten(1).T.cdouble()).movedim(-1, 0) / len(places) ** 0.5


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("grid", [GRID, VOLUME, OFF_AXIS])
@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, 3e-5), (torch.complex128, 1e-11)])
def test_it_is_the_direct_fourier_sum(backend, grid, dtype, limit):
    k, x, maps = anywhere(grid, 5, 40), torch.randn(grid.shape, dtype=dtype), torch.randn(3, *grid.shape, dtype=dtype)
    A = dr.MRI(grid, coil_maps=maps, trajectory=k, backend=backend)
    assert error(A(x), fourier_sum(grid, k, x * maps)) < limit and dot_mismatch(A, x.real.dtype, (2,)) < limit


def test_the_cartesian_transform_is_a_trajectory():
    k = torch.stack(
        torch.meshgrid(-(torch.arange(7.0) - 3) / 14, (torch.arange(10.0) - 5) / 15, indexing="ij")[::-1], -1
    )
    x = torch.randn(7, 10, dtype=torch.complex64)
    assert error(dr.MRI(OFF_AXIS)(x), dr.MRI(OFF_AXIS, trajectory=k)(x)) < 3e-5


@pytest.mark.parametrize("t2", [None, 30.0, 10 + 40 * torch.rand(GRID.shape).double()])
@pytest.mark.parametrize("hertz", [torch.tensor(70.0).double(), 600 * torch.rand(GRID.shape).double() - 200])
def test_off_resonance_is_the_signal_equation(t2, hertz):
    k, times, x = anywhere(GRID, 3, 50), torch.linspace(2, 14, 50).double(), torch.randn(GRID.shape).cdouble()
    A = dr.MRI(GRID, t2=t2, times=times, trajectory=k, field_map=hertz)
    rates = 2j * math.pi * hertz / 1000 + (0 if t2 is None else 1 / t2)
    wanted = fourier_sum(GRID, k, x[None], rates, times)
    assert error(A(x), wanted) < 1e-10 and error(A(x.cfloat()), wanted) < 5e-5
    assert dot_mismatch(A, torch.float64) < 1e-11


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("grid", [OFF_AXIS, dr.Grid((3, 4, 5))])
def test_gradients_reach_the_trajectory_and_the_field_map(backend, grid):
    x, k, hertz = torch.randn(2, *grid.shape).cdouble(), anywhere(grid, 9), 50 * torch.randn(grid.shape).double()
    inputs = [tensor.requires_grad_() for tensor in (x, k, hertz)]

    def both(x, k, hertz):
        A = dr.MRI(grid, times=torch.linspace(0, 0.2, 9), trajectory=k, field_map=hertz, backend=backend, segments=3)
        return A.H(A(x) ** 2)

    assert gradcheck(both, inputs, fast_mode=True) and gradgradcheck(both, inputs, fast_mode=True, rtol=1e-2)


def test_a_learned_trajectory_is_followed():
    k, x = torch.nn.Parameter(anywhere(GRID, 30)), torch.randn(GRID.shape).cdouble()
    A = dr.MRI(GRID, trajectory=k)
    A(x).abs().sum().backward()
    torch.optim.SGD(A.parameters(), 1e-4).step()
    assert A.trajectory is k and error(A(x), fourier_sum(GRID, k.detach(), x[None])) < 1e-11
    other = anywhere(GRID, 4, 5)
    assert error(A.replace(trajectory=other)(x), fourier_sum(GRID, other, x[None])) < 1e-11


PLANE, BOX = dr.Grid((48, 48), 2.0), dr.Grid((12, 20, 20), (3.0, 2.0, 2.0))


@pytest.mark.parametrize(
    ("grid", "trajectory"),
    [
        (PLANE, lambda: dr.mri.radial_trajectory(PLANE, 80)),
        (PLANE, lambda: dr.mri.radial_trajectory(PLANE, 89, golden=True)),
        (PLANE, lambda: dr.mri.spiral_trajectory(PLANE, 8, acceleration=0.8)),
        (BOX, lambda: dr.mri.radial_trajectory(BOX, 600)),
        (BOX, lambda: dr.mri.radial_trajectory(BOX, 600, golden=True)),
        (BOX, lambda: dr.mri.radial_trajectory(BOX, 32, stacked=True)),
        (BOX, lambda: dr.mri.spiral_trajectory(BOX, 4, acceleration=0.8)),
    ],
)
def test_density_weights_and_coil_maps_from_the_data_give_the_image(grid, trajectory):
    k, places = trajectory(), torch.meshgrid(*grid.coordinates(), indexing="ij")
    x = torch.exp(-sum((6 * (p - 3) / side) ** 2 for p, side in zip(places, grid.extent))).float()
    y = dr.MRI(grid, coil_maps=dr.mri.simulate_coil_maps(grid, 4), trajectory=k)(x)
    A = dr.Scan(y, dr.KSpace(y.shape, trajectory=k), grid, "mri").projector()
    assert error(dr.FBP()(y, A).abs(), x) < 0.06
    assert error(A.H(dr.mri.density_weights(k, grid) * y), dr.FBP()(y, A)) < 1e-4


def test_a_forked_worker_can_transform():
    A, x = radial(), torch.rand(8, *GRID.shape)
    wanted = A(x)

    def work():
        torch.set_num_threads(1)  # as a loader's worker does
        raise SystemExit(error(A(x), wanted) > 1e-6)

    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


@pytest.mark.parametrize(
    ("factor", "unit"), [(1000, "cycles per metre"), (4 * math.pi, "radians per pixel"), (96, "per field of view")]
)
def test_a_wrong_unit_is_named(factor, unit):
    with pytest.raises(ValueError, match=f"must be in cycles per mm.*{unit}"):
        dr.MRI(PLANE, trajectory=factor * dr.mri.radial_trajectory(PLANE, 4))


def test_other_bad_input():
    k = dr.mri.radial_trajectory(PLANE, 4)
    for factor, message in ((2, "cycles per pixel"), (1e-3, "check its unit")):
        with pytest.raises(ValueError, match=message):
            dr.MRI(PLANE, trajectory=factor * k)
    for options, message in (
        ({"trajectory": torch.view_as_complex(k)}, "view_as_real"),
        ({"trajectory": k.movedim(-1, 0)}, "last axis"),
        ({"trajectory": k, "field_map": torch.ones(48, 48)}, "needs the samples' times"),
        ({"trajectory": k, "field_map": 300 * torch.rand(48, 48), "times": torch.arange(96) * 50.0}, "times in ms"),
        ({"trajectory": k, "segments": 8}, "pass times"),
        ({"density": 1.0}, "along a trajectory"),
        ({"trajectory": k, "density": -1.0}, "density"),
    ):
        with pytest.raises(ValueError, match=message):
            dr.MRI(PLANE, **options)


def test_segments_span_only_each_maps_own_range():
    k, times, x = anywhere(GRID, 3, 50), torch.linspace(0, 12, 50).double(), torch.randn(GRID.shape).cdouble()
    maps = 100 * torch.rand(2, *GRID.shape).double() + torch.tensor([400.0, -900.0]).view(2, 1, 1)
    y = dr.MRI(GRID, times=times, trajectory=k, field_map=maps, segments=6)(x)
    for found, hertz in zip(y, maps):
        assert error(found, fourier_sum(GRID, k, x[None], 2j * math.pi * hertz / 1000, times)) < 2e-3
    with pytest.warns(UserWarning, match="segments are too few"):
        dr.MRI(GRID, times=times, trajectory=k, field_map=5 * maps, segments=4)


def test_what_would_be_silent_is_refused():
    fine = dr.Grid((32, 32), 0.5)
    with pytest.raises(ValueError, match="looks like cycles per pixel"):
        dr.MRI(fine, trajectory=0.5 * dr.mri.radial_trajectory(fine, 8))
    with pytest.raises(ValueError, match="multiply seconds"):
        dr.MRI(fine, times=torch.linspace(0, 0.02, 32), field_map=100 * torch.rand(32, 32))
