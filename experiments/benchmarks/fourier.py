"""Non-Cartesian MRI beside bare FINUFFT and torchkbnufft, and direct Fourier reconstruction beside FBP."""

import math
from collections.abc import Iterator

import numpy as np
import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, Row, duration, in_turns

PLANE, BOX = dr.Grid((256, 256)), dr.Grid((64, 64, 64))
CASES = {
    "256², 402 spokes, 8 coils": (PLANE, lambda: dr.mri.radial_trajectory(PLANE, 402), 8),
    "256², 16 spirals, 1 coil": (PLANE, lambda: dr.mri.spiral_trajectory(PLANE, 16), 1),
    "64³, 2,000 spokes, 4 coils": (BOX, lambda: dr.mri.radial_trajectory(BOX, 2000), 4),
    "64³, 2,000 spokes, 1 coil": (BOX, lambda: dr.mri.radial_trajectory(BOX, 2000), 1),
}
CHECKED = 64  # samples at which each is compared with the direct sum


def _case(name: str, grid: dr.Grid, k: torch.Tensor, coils: int) -> Iterator[Row]:
    import finufft
    import torchkbnufft

    x, maps = torch.randn(grid.shape, dtype=torch.complex64), dr.mri.simulate_coil_maps(grid, coils)
    omega = 2 * math.pi * (k.flatten(0, -2) * torch.tensor([1, -1, 1][: grid.ndim])).flip(1).T.contiguous()
    chosen, images = torch.randint(omega.shape[1], (CHECKED,)), x * maps
    pixels = torch.cartesian_prod(*(torch.arange(n, dtype=torch.float64) - n // 2 for n in grid.shape))
    exact = torch.stack(
        [torch.exp(-1j * (pixels @ w)) @ images[0].flatten().cdouble() for w in omega.T[chosen].double()]
    )

    def miss(y: torch.Tensor | np.ndarray) -> float:
        return float((torch.as_tensor(y).cpu().flatten()[chosen] - exact).norm() / exact.norm())

    A, on_device = dr.MRI(grid, coil_maps=maps, trajectory=k).to(DEVICE), x.to(DEVICE)
    ours = miss(A(on_device) * math.sqrt(x.numel()))
    pairs = {}
    for upsampling in (0.0, 1.25, 2.0):  # its own choice, and the two that it chooses from
        options = {"dtype": "complex64", "nthreads": torch.get_num_threads(), "upsampfac": upsampling}
        options |= {"showwarn": 0, "allow_tol_too_small": 1}
        plan, bare = finufft.Plan(2, grid.shape, coils, 1e-5, **options), images.numpy()
        plan.setpts(*omega.numpy())
        if (theirs := miss(plan.execute(bare))) < 1.5 * ours:
            pairs[lambda plan=plan, bare=bare: plan.execute_adjoint(plan.execute(bare))] = theirs
    times = in_turns(lambda: A.H(A(on_device)), *pairs, rounds=15)
    best = 1 + int(np.argmin(times[1:]))
    mine, peer = (
        f"{duration(times[0])}, error {ours:.0e}",
        f"{duration(times[best])}, error {list(pairs.values())[best - 1]:.0e}",
    )
    yield Row(name, mine, f"bare FINUFFT: {peer}", f"costs {times[0] / times[best]:.2f}")

    forward, back = (kind(grid.shape).to(DEVICE) for kind in (torchkbnufft.KbNufft, torchkbnufft.KbNufftAdjoint))
    given = on_device[None, None], omega.to(DEVICE), {"smaps": maps[None].to(DEVICE)}
    (time,) = in_turns(lambda: back(forward(*given[:2], **given[2]), given[1], **given[2]), rounds=1)
    peer = f"{duration(time)}, error {miss(forward(*given[:2], **given[2])):.0e}"
    yield Row("", "", f"torchkbnufft: {peer}", f"{time / times[0]:.3g}×")


@torch.no_grad()
def non_cartesian() -> Iterator[Row]:
    torch.manual_seed(0)
    for name, (grid, trajectory, coils) in CASES.items():
        yield from _case(name, grid, trajectory(), coils)


@torch.no_grad()
def direct_fourier() -> Iterator[Row]:
    for size, views in ((512, 720), (2048, 720), (2048, 2048)):
        A = dr.projector(dr.ParallelBeam(views, size), dr.Grid((size, size))).to(DEVICE)
        y = dr.phantoms.shepp_logan().project(A.geometry, A.grid).to(DEVICE)
        ours, fbp = in_turns(
            *(lambda solver=solver, y=y, A=A: solver(y, A) for solver in (dr.DirectFourier(), dr.FBP())), rounds=3
        )
        yield Row(
            f"`DirectFourier` at {size}², {views} views",
            duration(ours),
            f"`FBP`: {duration(fbp)}",
            f"{fbp / ours:.3g}×",
        )


BENCHMARKS = (non_cartesian, direct_fourier)
