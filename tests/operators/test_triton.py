"""The Triton kernels: on a GPU if there is one, and else under the interpreter."""

import random
import warnings

import pytest
import torch

import diffrecon as dr
from diffrecon._kernels import backends, fused
from diffrecon.cli._check import difference
from diffrecon.cli._kernel_cases import CASES, Trial
from tests.catalog import ANGLES, GRID, PROJECTORS, VOLUME, mu, spect
from tests.helpers import dot_mismatch, error

pytest.importorskip("experiments.gpu.interpreter", reason="it needs Triton").quicken()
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
    "spect",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dtype", "batch", "limit"), [(torch.float32, 4, 1e-5), (torch.float64, 3, 1e-11)])
def test_matches_the_reference(name, dtype, batch, limit):
    fast, plain = (PROJECTORS[name](backend=backend) for backend in ("triton", "torch"))
    x, y = (torch.randn(batch, *shape, dtype=dtype, device=DEVICE) for shape in (fast.domain_shape, fast.range_shape))
    assert error(fast(x), plain(x)) < limit and error(fast.H(y), plain.H(y)) < limit
    assert dot_mismatch(fast, dtype, device=DEVICE) < limit


@pytest.mark.filterwarnings("ignore:FBP needs every line")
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


# The interpreter takes a minute over a helix with enough views for FBP. Its kernel has a smaller test in tests/ct.
@pytest.mark.parametrize("name", [name for name in CASES if "helix" not in name or DEVICE == "cuda"])
def test_each_case_of_the_self_check(name, monkeypatch):
    monkeypatch.setattr(backends, "fastest", lambda device: "triton")
    monkeypatch.setattr(fused, "_WORTH_FUSING", 0)
    with warnings.catch_warnings(action="ignore"):  # random images are truncated
        assert difference(CASES[name][1], Trial(6, 2, "triton", torch.device(DEVICE))) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_drawn_sinograms(seed):
    draw = random.Random(seed)
    tof = dr.TOF(draw.choice([1, 4, 7]), draw.uniform(4, 15), draw.uniform(5, 30)) if seed % 3 else None
    rings = draw.choice([1, 2, 4])
    scanner = dr.PETScanner(draw.randint(9, 16), draw.uniform(18, 40), rings, draw.uniform(2, 20), tof=tof)
    assert_same_pair(*(dr.projector(scanner, VOLUME if rings > 1 else GRID, backend=b) for b in ("triton", "torch")))


def test_time_bins_too_fine_for_one_march():
    scanner = dr.PETScanner(8, 19.0, rings=2, tof=dr.TOF(9, 1.0, 40.0))
    assert_same_pair(*(dr.projector(scanner, VOLUME, backend=backend) for backend in ("triton", "torch")))


@pytest.mark.parametrize("attenuation", [None, torch.stack([mu(VOLUME), mu(VOLUME).flip(1)])])
def test_spect_without_a_map_and_with_one_for_each_sample(attenuation):
    assert_same_pair(*(spect(attenuation=attenuation, backend=backend) for backend in ("triton", "torch")))


def assert_same_pair(fast, plain):
    x, y = (torch.randn(2, *shape, device=DEVICE) for shape in (fast.domain_shape, fast.range_shape))
    assert error(fast(x), plain(x)) < 2e-5 and error(fast.H(y), plain.H(y)) < 2e-5


@pytest.mark.parametrize("name", ["curved fan", "rings", "list mode"])
def test_deterministic_mode_uses_no_atomics(name, monkeypatch):
    fast, plain = (PROJECTORS[name](backend=backend) for backend in ("triton", "torch"))
    y = torch.randn(fast.range_shape, device=DEVICE)
    fast.H(y)
    for module in ("joseph_3d", "sinogram"):
        monkeypatch.setattr(f"diffrecon._kernels.gpu.{module}.launch", None)
    torch.use_deterministic_algorithms(True)
    try:
        assert error(fast.H(y), plain.H(y)) < 1e-5
    finally:
        torch.use_deterministic_algorithms(False)
