"""Stacks of scans, and warps."""

import pytest
import torch
from scipy.ndimage import map_coordinates
from torch.autograd import gradcheck, gradgradcheck

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Phantom
from tests.catalog import GRID, VOLUME, fan, listmode, mri, parallel
from tests.helpers import dense, dot_mismatch, error


@pytest.mark.parametrize("grid", [GRID, VOLUME])
def test_a_warp_is_scipys_interpolation(grid):
    x, d = torch.rand(2, *grid.shape).double(), 8 * torch.randn(2, grid.ndim, *grid.shape).double()
    steps = torch.tensor([*grid.spacing[:-2], -grid.spacing[-2], grid.spacing[-1]], dtype=d.dtype)
    pixels = torch.stack(torch.meshgrid(*map(torch.arange, grid.shape), indexing="ij"))
    for image, field, found in zip(x, d, dr.Warp(grid, d)(x)):
        places = pixels + field.flip(0) / steps.view(-1, *(1,) * grid.ndim)
        assert error(found, map_coordinates(image, places, order=1, mode="grid-constant")) < 1e-12
    assert dot_mismatch(dr.Warp(grid, d), torch.float64, (3, 2)) < 1e-12
    assert torch.equal(dr.Warp(grid, 0 * d)(x), x)


@pytest.mark.parametrize("grid", [dr.Grid((4, 5), (1.3, 0.9)), dr.Grid((2, 3, 4))])
def test_gradients_reach_the_displacement(grid):
    x, d = (torch.randn(*shape, *grid.shape).double().requires_grad_() for shape in ((), (grid.ndim,)))

    def both(x, d):
        return dr.Warp(grid, d)(x), dr.Warp(grid, d).H(x), dr.Warp(grid, d).sensitivity(x.dtype)

    assert gradcheck(both, (x, d), fast_mode=True, check_forward_ad=True) and gradgradcheck(
        both, (x, d), fast_mode=True
    )


def test_a_warped_image_has_the_integrals_of_the_moved_phantom():
    grid, beam, turn = dr.Grid((90, 110), (1.1, 0.9)), dr.FanBeam(40, 90, 2.0, 200, 300), torch.tensor(0.3)
    still = Phantom([Ellipse((0, 0), (25, 12)), Ellipse((10, 0), 4.0)], unit=1.0)
    spot = (7 + 10 * float(turn.cos()), -5 + 10 * float(turn.sin()))
    moved = Phantom([Ellipse((7, -5), (25, 12), 0.3), Ellipse(spot, 4.0)], unit=1.0)
    y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
    source = (x - 7 + 1j * (y + 5)) * torch.exp(-1j * turn)
    A = dr.projector(beam, grid) @ dr.Warp(grid, torch.stack([source.real - x, source.imag - y]))
    assert error(A(still.rasterize(grid)), moved.project(beam)) < 0.025


def test_a_stack_computes_only_its_subsets_views():
    first, second = parallel(), 2 * dr.projector(dr.ParallelBeam(12, 17), GRID)
    A, x = dr.stack([first, second]), torch.rand(3, *GRID.shape)
    assert torch.equal(A(x), torch.stack([first(x), second(x)], -2))
    assert [part.geometry.shape for part in A.subset([1, 5]).modules() if hasattr(part, "geometry")] == [(2, 17)] * 2
    matrix = dr.MatrixOperator(dense(A), GRID.shape, A.range_shape)
    assert error(dr.OSEM(2, 3)(A(x), A), dr.OSEM(2, 3)(A(x), matrix)) < 1e-5
    assert A.held_out_shape() == (12, 1, 1) and dr.stack([mri(), mri()]).held_out_shape() == (1, 2, *GRID.shape)


def test_lists_of_events_may_differ_in_length():
    whole = listmode()
    events, ones = whole.geometry, torch.ones(whole.range_shape)
    parts = [whole.replace(events=events.subset(some)) for some in (slice(40), slice(40, None), slice(0))]
    A = dr.stack([part / 3 for part in parts])
    assert A.range_shape == (len(events) - 40, 3) and dot_mismatch(A, torch.float64) < 1e-12
    assert error(dr.MLEM(3)(torch.ones(A.range_shape), A), dr.MLEM(3)(ones, whole)) < 1e-5
    assert error(sum(A.subset(views).sensitivity() for views in A.divide_views(4)), whole.sensitivity()) < 1e-5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.Warp(GRID, torch.zeros(2, 14, 11)), "must lie on the warp's grid.*resample"),
        (lambda: dr.Warp(GRID, torch.zeros(11, 14, 2)), "movedim"),
        (lambda: dr.Warp(GRID, dr.Image(torch.zeros(2, 11, 14), dr.Grid((11, 14)))), "must lie on the warp's grid"),
        (lambda: dr.Warp(GRID, torch.zeros(3, 2, 11, 14))(torch.zeros(2, 11, 14)), "batch"),
        (lambda: dr.stack([parallel(), fan()]), r"operator 1 must give data of shape \(12, 17\)"),
        (lambda: 2 * parallel() @ dr.Warp(dr.Grid((11, 14)), torch.zeros(2, 11, 14)), "give Warp that grid"),
        (lambda: dr.stack([]), "one or more operators"),
        (lambda: dr.MLEM(1)(torch.ones(2, 12, 17), dr.stack([parallel()] * 2)), r"torch.stack\(scans, -2\)"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_scans_on_other_pixels_get_a_warning():
    with pytest.raises(ValueError, match="on one grid"):
        dr.stack([parallel(), dr.projector(parallel().geometry, dr.Grid(GRID.shape))])
