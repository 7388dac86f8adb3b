"""The Triton kernels: on a GPU if there is one, and else under the interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffrecon as dr
from tests.catalog import ANGLES, GRID, PROJECTORS, VOLUME
from tests.helpers import dot_mismatch, error

pytest.importorskip("triton")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
NAMES = [
    "parallel",
    "fan",
    "curved fan",
    "ring",
    "tof ring",
    "rings",
    "steep rings",
    "list mode",
    "cone",
    "helix",
    "free cone",
    "planes",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dtype", "batch", "limit"), [(torch.float32, 5, 1e-5), (torch.float64, 1, 1e-11)])
def test_matches_the_reference(name, dtype, batch, limit):
    fast, plain = (PROJECTORS[name](backend=backend) for backend in ("triton", "torch"))
    x, y = (torch.randn(batch, *shape, dtype=dtype, device=DEVICE) for shape in (fast.domain_shape, fast.range_shape))
    assert error(fast(x), plain(x)) < limit and error(fast.H(y), plain.H(y)) < limit
    assert dot_mismatch(fast, dtype, device=DEVICE) < limit


@pytest.mark.parametrize("backend", ["triton", "numba"])
@pytest.mark.parametrize("name", ["parallel", "fan", "curved fan", "cone"])
def test_fbp_and_its_gradient(name, backend):
    results = []
    for A in (PROJECTORS[name](backend=backend), PROJECTORS[name](backend="torch")):
        torch.manual_seed(0)
        y = torch.randn(2, *A.range_shape).to("cpu" if backend == "numba" else DEVICE).requires_grad_()
        x = dr.FBP()(y, A)
        results.append((x, torch.autograd.grad(x.square().sum(), y)[0]))
    assert all(error(a, b) < 1e-4 for a, b in zip(*results))


@pytest.mark.parametrize("grid", [GRID, VOLUME])
def test_gradients_for_the_geometry(grid):
    angles, x = torch.nn.Parameter(ANGLES[:5] + 0.05), torch.rand(2, *grid.shape, device=DEVICE)
    geometry = dr.FanBeam(angles, 9, 3.0, 60, 100) if grid.ndim == 2 else dr.ConeBeam(angles, (6, 9), 5.0, 60, 100)
    found = [
        torch.autograd.grad(dr.projector(geometry, grid, backend=b)(x).square().sum(), angles)[0]
        for b in ("triton", "torch")
    ]
    assert error(*found) < 1e-4


@pytest.mark.parametrize("name", ["cone", "list mode"])
def test_deterministic_mode_uses_no_atomics(name):
    fast, plain = (PROJECTORS[name](backend=backend) for backend in ("triton", "torch"))
    y = torch.randn(fast.range_shape, device=DEVICE)
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(fast.H(y), plain.H(y))
    finally:
        torch.use_deterministic_algorithms(False)


def test_every_kernel_compiles_for_sm80_and_sm90(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.operators.compile_triton"]
    result = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    kernels = ("listed", "gather", "cone", "moments", "backproject")
    assert set(result.stdout.splitlines()) == {f"{name} sm_{arch}" for name in kernels for arch in (80, 90)}
