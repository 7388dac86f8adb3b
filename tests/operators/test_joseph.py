import math
import multiprocessing
import os
import random
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from skimage.transform import radon

import diffrecon as dr
from diffrecon._kernels.cpu.joseph_2d_mirrors import Mirrored2D
from diffrecon._kernels.reference.joseph_2d import Joseph2D as ReferenceJoseph2D
from diffrecon.geometry._tables import rays_2d
from tests.catalog import parallel
from tests.helpers import dot_mismatch, error

GEOMETRIES = [
    dr.ParallelBeam(37, 150, 0.9, offset=4.3),
    dr.FanBeam(41, 160, 1.6, 200, 380, offset=-5.0),
    dr.FanBeam(23, 160, 3.0, 120, 400, offset=2.0, detector="curved"),
]


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_matches_exact_integrals(geometry):
    grid, phantom = dr.Grid((200, 280), (0.6, 0.5)), dr.phantoms.random_shapes(seed=3)
    assert error(dr.projector(geometry, grid)(phantom.rasterize(grid)), phantom.project(geometry, grid)) < 0.01


def test_matches_scikit_image_unflipped():
    grid = dr.Grid((129, 129))
    x = dr.phantoms.dutta_2().rasterize(grid)
    theirs = radon(x.numpy(), np.arange(0, 180, 4.0)).T
    assert error(dr.projector(dr.ParallelBeam(45, 129), grid)(x), theirs) < 0.005


@pytest.mark.parametrize("seed", range(40))
def test_random_geometries_agree_with_the_reference(seed):
    draw = random.Random(seed)
    grid = dr.Grid((draw.randint(1, 70), draw.randint(1, 70)), (draw.uniform(0.4, 2), draw.uniform(0.4, 2)))
    angles = [draw.choice([draw.uniform(-7, 7), draw.randint(0, 7) * math.pi / 4]) for _ in range(draw.randint(1, 20))]
    detector = (draw.randint(1, 90), draw.uniform(0.3, 3))
    if seed % 2:
        geometry = dr.ParallelBeam(angles, *detector, draw.uniform(-0.2, 0.2))
    else:
        geometry = dr.FanBeam(angles, *detector, draw.uniform(101, 200), 250, 0.1, draw.choice(["flat", "curved"]))
    A, plain = dr.projector(geometry, grid), dr.projector(geometry, grid, backend="torch")
    batch = draw.choice([1, 1, 1, 2, 3, 17])
    x, y = torch.randn(batch, *grid.shape), torch.randn(batch, *geometry.shape)
    assert error(A(x), plain(x)) < 2e-5
    assert error(A.H(y), plain.H(y)) < 2e-5
    assert dot_mismatch(A, torch.float32, (batch,)) < 1e-5


def test_threads_do_not_change_the_bits():
    A, x = dr.projector(dr.ParallelBeam(90, 128), dr.Grid((96, 96))), torch.rand(17, 96, 96)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(A.H(A(x)))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.sweep
@pytest.mark.parametrize("features", ["+avx2,+fma", ""], ids=["avx2", "portable"])
def test_processors_without_avx512(features, tmp_path):
    if features and torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("this processor has no AVX2, or runs all other tests with it")
    script = f"""
from diffrecon._kernels.cpu.vector import PERMUTE_LANES
from tests.catalog import dr, fan, parallel, torch
assert PERMUTE_LANES == {8 if features else 0}
def cone(**options):
    return dr.projector(dr.ConeBeam(5, (21, 12), 2.0, 200, 400), dr.Grid((19, 9, 10)), **options)
for make in (parallel, fan, cone):
    A, B = make(), make(backend="torch")
    x = torch.randn(A.domain_shape)
    torch.testing.assert_close(A.H(A(x)), B.H(B(x)), atol=1e-3, rtol=1e-4)
"""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | settings).returncode == 0


def test_input_types():
    A, x = parallel(), torch.randint(9, (11, 14))
    assert error(A(x.numpy().astype(">i2")), A(x.float())) == 0
    assert A(torch.ones(0, 11, 14)).shape == (0, 12, 17)
    with torch.autocast("cpu", torch.bfloat16):
        assert A(x.bfloat16()).dtype == torch.float32


def test_the_default_compiler_takes_the_projector():
    A, x = parallel(), torch.rand(11, 14)
    assert error(torch.compile(lambda x: A.H(A(x)), fullgraph=True)(x), A.H(A(x))) < 1e-6


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()])
def test_workers_can_project_after_the_parent_has(method):
    A, x = dr.projector(dr.ParallelBeam(90, 128), dr.Grid((96, 96))), torch.rand(2, 96, 96)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = A(x[0])
        options = {"num_workers": 1, "multiprocessing_context": method, "timeout": 200}
        loader = torch.utils.data.DataLoader(x, batch_size=None, collate_fn=A, **options)
        assert torch.equal(next(iter(loader)), expected)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("geometry", "side", "is_mirrored"),
    [
        (dr.ParallelBeam(120, 101), 64, True),
        (dr.ParallelBeam(torch.arange(200, dtype=torch.float64) * math.pi / 100, 300), 37, True),
        (dr.FanBeam(128, 90, 1.5, 120, 200), 49, True),
        (dr.PETScanner(160, 40.0), 50, True),
        (dr.ParallelBeam(120, 101, offset=0.3), 64, False),
        (dr.ParallelBeam(torch.rand(120, generator=torch.Generator().manual_seed(0)), 101), 64, False),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_one_image_as_a_batch_of_its_mirrors(geometry, side, is_mirrored, dtype, tolerance):
    grid, cpu = dr.Grid((side, side)), torch.device("cpu")
    kernel = Mirrored2D(partial(rays_2d, geometry, grid), dtype, cpu)
    reference = ReferenceJoseph2D(rays_2d(geometry, grid, torch.float64), cpu)
    x, y = torch.rand(1, side**2, dtype=dtype), torch.rand(1, math.prod(geometry.shape), dtype=dtype)
    assert (kernel.mirrors is not None) == is_mirrored
    assert error(kernel.forward(x), reference.forward(x.double())) < tolerance
    assert error(kernel.adjoint(y), reference.adjoint(y.double())) < tolerance
