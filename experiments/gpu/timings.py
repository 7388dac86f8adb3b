"""Projectors, solvers and a training step at real sizes. With ``quick``, all lengths are an eighth."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import diffrecon as dr
from experiments.gpu.baselines import BySampling, limits, seconds
from experiments.gpu.checks import KERNEL_TOLERANCE, Wrong, captured

# torch-radon reports this many projections a second on a V100, whose memory moves so many bytes in one.
_V100_RATE, _V100_BANDWIDTH = 20_000, 900e9
_PLAIN_DATA = 1 << 22  # the plain back end is timed on views with about so many data, and scaled to all
_ALIKE = 0.05  # by which the two ways to interpolate may differ on a smooth image
_FITTING = 0.08  # by which a solver's image of a smooth object may miss its data

Scanner = Callable[[int], tuple[Any, dr.Grid]]


def _plane(n: int) -> tuple[Any, dr.Grid]:
    return dr.ParallelBeam(n, n), dr.Grid((n, n))


def _fan(n: int) -> tuple[Any, dr.Grid]:
    return dr.FanBeam(2 * n, 3 * n, 2.0, 4 * n, 8 * n), dr.Grid((2 * n, 2 * n))


def _cone(n: int) -> tuple[Any, dr.Grid]:
    return dr.ConeBeam(n, n, 2.0, 3 * n, 6 * n), dr.Grid((n, n, n))


def _helix(n: int) -> tuple[Any, dr.Grid]:
    angles = torch.arange(5 * n, dtype=torch.float64) * (2 * math.pi / n)
    return dr.ConeBeam(angles, (n // 8, n), 2.0, 3 * n, 6 * n, pitch=n / 8), dr.Grid((n // 2, n, n))


def _rings(n: int) -> tuple[Any, dr.Grid]:
    """At its real size, about a clinical scanner in span 11."""
    rings = n // 4
    scanner = dr.PETScanner(2 * n, 330.0, rings, 256 / rings, span=min(11, rings - 1), max_ring_difference=rings - 1)
    return scanner, dr.Grid((2 * rings - 1, n // 2, n // 2), (128 / rings, 900 / n, 900 / n))


def _events(n: int) -> tuple[Any, dr.Grid]:
    scanner, grid = dr.PETScanner(2 * n, 330.0, n // 4, 1024 / n), _rings(n)[1]
    return dr.simulation.monte_carlo(torch.ones(grid.shape), scanner, n**3 // 2, grid, seed=0), grid


def _camera(n: int) -> tuple[Any, dr.Grid]:
    return dr.SPECTCamera(n // 2, n // 2, 800 / n, 300, dr.Collimator(0.016, 1.5)), dr.Grid((n // 2,) * 3, 800 / n)


def _side(quick: bool) -> int:
    return 32 if quick else 256


def _ms(time: float) -> str:
    return f"{1000 * time:.3g} ms" if time < 1 else f"{time:.3g} s"


def device_limits(device: torch.device, quick: bool) -> str:
    bandwidth, multiply_adds = limits(device, quick)
    return f"{bandwidth / 1e9:,.0f} GB/s, and {multiply_adds / 1e12:.3g} trillion multiply-adds a second"


@torch.no_grad()
def forward_rate(device: torch.device, quick: bool) -> str:
    (geometry, grid), batch = _plane(_side(quick)), 4 if quick else 128
    A, other = dr.projector(geometry, grid).to(device), BySampling(geometry, grid, device)
    x = torch.rand(batch, *grid.shape, device=device)
    ours, theirs = (batch / seconds(partial(project, x), device, quick) for project in (A, other))
    aim = _V100_RATE * limits(device, quick).bandwidth / _V100_BANDWIDTH
    return f"{ours:,.0f} a second, {ours / aim:.2f} of the aim of {aim:,.0f}; {ours / theirs:.1f}× grid_sample"


def _same(a: torch.Tensor, b: torch.Tensor, tolerance: float, other: str) -> None:
    """Real sizes compile other variants of the kernels than small ones, so they are checked too."""
    if not (miss := float((a - b).norm() / b.norm())) < tolerance:
        raise Wrong(f"the projector differs from {other} by {miss:.1e}")


def _pair_time(A: Any, x: torch.Tensor, quick: bool) -> float:
    return seconds(lambda: A.H(A(x)), x.device, quick)


@torch.no_grad()
def pair(scanner: Scanner, batch: int, by_sampling: bool, device: torch.device, quick: bool) -> str:
    """A projection and a back-projection, beside the baselines and as a share of what the device can do."""
    geometry, grid = scanner(_side(quick))
    A, x = dr.projector(geometry, grid).to(device), torch.rand(batch, *grid.shape, device=device)
    y, views = A(x), A.range_shape[0]
    forward, back = seconds(lambda: A(x), device, quick), seconds(lambda: A.H(y), device, quick)
    ours, some = forward + back, slice(0, None, math.ceil(y.numel() / (_PLAIN_DATA >> 9 * quick)))
    plain = dr.projector(geometry.subset(some), grid, backend="torch").to(device)
    _same(plain(x), y[:, some], KERNEL_TOLERANCE, "plain torch")
    _same((A.H(y).double() * x).sum(), y.double().square().sum(), KERNEL_TOLERANCE, "the transpose's inner product")
    slowness = _pair_time(plain, x, quick=True) * views / plain.range_shape[0] / ours
    parts = [f"{_ms(forward)} + {_ms(back)} for {batch} of {grid.shape}", f"{slowness:.1f}× plain torch"]
    if by_sampling:
        other = BySampling(geometry, grid, device)
        _same(other(x), y, _ALIKE, "grid_sample")
        _same((other.H(y).double() * x).sum(), y.double().square().sum(), _ALIKE, "grid_sample's transpose")
        parts.append(f"{_pair_time(other, x, quick) / ours:.1f}× grid_sample")
    bandwidth, multiply_adds = limits(device, quick)
    # A ray meets about as many voxels as the grid is wide, and blends 2 or 4 values at each, in both directions.
    work, moved = 2 * y.numel() * grid.shape[-1] * 2 ** (grid.ndim - 1), 2 * (x.nbytes + y.nbytes)
    shares = f"{work / ours / multiply_adds:.1%} of the multiply-adds, {moved / ours / bandwidth:.1%} of the bandwidth"
    return "; ".join([*parts, shares])


@torch.no_grad()
def non_cartesian(device: torch.device, quick: bool) -> str:
    grid = dr.Grid((_side(quick),) * 2)
    k, maps = dr.mri.radial_trajectory(grid, 402 * grid.shape[0] // 256), dr.mri.simulate_coil_maps(grid, 8)
    A, x = dr.MRI(grid, coil_maps=maps, trajectory=k).to(device), torch.rand(grid.shape, device=device) + 0j
    normal = A.normal_map()
    both, convolving = _pair_time(A, x, quick), seconds(lambda: normal(x), device, quick)
    return f"{_ms(both)} for a pair; {_ms(convolving)} as a convolution"


def _blob(grid: dr.Grid) -> torch.Tensor:
    """A smooth object well inside the field of view, which every solver can fit."""
    axes = (torch.linspace(-1, 1, size) for size in grid.shape)
    return torch.exp(-8 * sum(axis.square() for axis in torch.meshgrid(*axes, indexing="ij")))


@torch.no_grad()
def solver(make: Callable[[], dr.Solver], scanner: Scanner, device: torch.device, quick: bool) -> str:
    geometry, grid = scanner(_side(quick))
    A, method = dr.projector(geometry, grid).to(device), make().to(device)
    y = A(_blob(grid).to(device))
    if not (misfit := float((A(method(y, A)) - y).norm() / y.norm())) < _FITTING:
        raise Wrong(f"its image misses the data by {misfit:.0%}")
    return f"{_ms(seconds(lambda: method(y, A), device, quick))} for {grid.shape}; misfit {misfit:.1%}"


def training_step(make: Callable[[], dr.Solver], device: torch.device, quick: bool) -> str:
    """With Adam, on a batch of four."""
    A, method = dr.projector(*_plane(_side(quick))).to(device), make().to(device)
    optimizer = torch.optim.Adam(method.parameters(), 1e-4, capturable=device.type == "cuda")
    x = torch.rand(4, *A.domain_shape, device=device)
    y = A(x)

    def step() -> list[torch.Tensor]:
        optimizer.zero_grad()
        loss = (method(y, A) - x).square().mean()
        loss.backward()
        optimizer.step()
        return [loss.detach()]

    with dr.skip_checks():
        eager = seconds(step, device, quick)
        if device.type != "cuda":
            return _ms(eager)
        return f"{_ms(eager)}; {_ms(seconds(captured(step, device), device, quick))} as a CUDA graph"


PROJECTORS: dict[str, Callable[..., str]] = {
    "parallel, forward in batches": forward_rate,
    "parallel": partial(pair, _plane, 16, True),
    "fan": partial(pair, _fan, 4, True),
    "cone": partial(pair, _cone, 1, True),
    "PET sinogram": partial(pair, _rings, 1, False),
    "list mode": partial(pair, _events, 1, False),
    "SPECT": partial(pair, _camera, 1, False),
    "radial MRI": non_cartesian,
}
SOLVERS: dict[str, Callable[..., str]] = {
    "FBP, fan": partial(solver, dr.FBP, _fan),
    "FDK": partial(solver, dr.FBP, _cone),
    "FBP, helix": partial(solver, dr.FBP, _helix),
    "OSEM, 2 passes of 16 subsets": partial(solver, partial(dr.OSEM, 2, 16), _rings),
    "CGLS, 10 iterations, cone": partial(solver, partial(dr.CGLS, 10), _cone),
    "FISTA, 20 iterations, fan": partial(solver, lambda: dr.FISTA(dr.priors.TotalVariation(0.1), 20), _fan),
    "general": partial(solver, lambda: dr.load_model("general"), _plane),
}
TRAINING: dict[str, Callable[..., str]] = {
    "learned primal-dual": partial(training_step, lambda: dr.learning.LearnedPrimalDual()),
    "MAP-EM with a network": partial(
        training_step, lambda: dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet()), 4, subsets=2)
    ),
}
