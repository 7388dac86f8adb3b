"""The kernel for whole PET sinograms, against the reference that marches along each ray by itself."""

import random

import pytest
import torch

import diffrecon as dr
from tests.helpers import dot_mismatch, error


def drawn_scanner(seed):
    draw = random.Random(seed)
    rings, pitch = draw.choice([1, 2, 5, 9, 40]), draw.choice([4.0, 3.27, 25.0])  # the last sends rays along z
    detectors = draw.choice([8, 12] if rings == 40 else [7, 16, 24])
    timed = rings == 1 or draw.random() < 0.4
    scanner = dr.PETScanner(
        detectors,
        draw.uniform(20, 60),
        rings,
        pitch,
        span=draw.choice([1, 3, 7]),
        max_ring_difference=draw.randrange(min(rings, 12)),
        tof=dr.TOF(draw.choice([1, 2, 7]), draw.uniform(3, 30), draw.uniform(3, 50)) if timed else None,
        clockwise=draw.random() < 0.5,
        mashing=draw.choice([1, 2]) if detectors % 4 == 0 else 1,
        view_offset=draw.choice([0, 0.3]),
    )
    shape = (draw.choice([1, rings, 2 * rings - 1, 2 * rings + 4]), draw.randint(1, 19), draw.randint(1, 19))
    spacing = (pitch / draw.choice([1, 2, 2, 3, 1.37]), draw.choice([4.0, 2.3]), 4.0)
    grid = dr.Grid(shape[rings == 1 :], spacing[rings == 1 :])
    return scanner.subset(slice(draw.randrange(2), None, draw.choice([1, 2]))), grid


@pytest.mark.parametrize("seed", range(40))
def test_shared_paths_equal_single_rays(seed):
    scanner, grid = drawn_scanner(seed)
    A, reference = dr.projector(scanner, grid), dr.projector(scanner, grid, backend="torch")
    x, y = (torch.rand(2, *shape, dtype=torch.float64) for shape in (grid.shape, scanner.shape))
    for dtype, tolerance in ((torch.float64, 1e-10), (torch.float32, 2e-5)):
        for ours, expected in ((A(x.to(dtype)), reference(x)), (A.H(y.to(dtype)), reference.H(y))):
            assert (ours - expected).norm() <= tolerance * expected.norm()  # a tiny grid may lie between the rays


@pytest.mark.parametrize(
    ("kind", "arguments", "shape"),
    [
        (dr.PETScanner, (24, 30.0, 3), (12, 8, 8)),
        (dr.ConeBeam, (6, (9, 12), 2.0, 60, 100), (12, 8, 8)),
        (dr.ParallelBeam, (20, 50, 2.0), (40, 40)),
    ],
)
def test_a_subclass_keeps_its_own_rays(kind, arguments, shape):
    class Raised(kind):
        def rays(self):
            points, directions = super().rays()
            return points + 4.0 * torch.eye(len(shape))[-1], directions

    grid, x = dr.Grid(shape, 2.0), torch.rand(shape)
    x[:3] = x[-3:] = 0
    raised, level = (dr.projector(scanner(*arguments), grid) for scanner in (Raised, kind))
    assert error(raised(x), level(x.roll(-2 if len(shape) == 3 else 2, 0))) < 1e-5  # rows run down
    assert dot_mismatch(raised, torch.float32) < 1e-4


def test_a_ray_as_steep_in_z_as_across_keeps_its_released_value():
    A = dr.projector(dr.PETScanner(24, 50, rings=6), dr.Grid((11, 12, 12), spacing=(2.0, 5.0, 5.0)))
    assert A(torch.rand(11, 12, 12))[9, 34, 5] == pytest.approx(8.5660, abs=1e-4)
