"""MRI beside BART (Uecker et al., Proc. ISMRM 23, 2486, 2015), which Debian packages, and a training step of MoDL."""

import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon.operators import centred_fft
from experiments.benchmarks.harness import Row, duration, in_turns

_ROUNDS, _STEPS = 3, 30
_BEST = "-R W:3:0:0.005 -i 30"  # of a search over its wavelets and total variation on this scan


def _bart(words: str, **arrays: Tensor) -> tuple[float, Tensor]:
    """Its seconds, and the output, which is named last. The arrays have its axes in reverse."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
            array.to(torch.complex64).contiguous().numpy().tofile(Path(folder, f"{name}.cfl"))
        threads, times = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}, []
        for _ in range(_ROUNDS):
            started = time.perf_counter()
            said = subprocess.check_output(["bart", *words.split()], text=True, cwd=folder, env=threads)
            stated = re.search(r"Total Time: ([\d.]+)", said)
            times.append(float(stated[1]) if stated else time.perf_counter() - started)
        return statistics.median(times), dr.load_image(Path(folder, f"{words.split()[-1]}.cfl")).data


def _row(case: str, ours: float, theirs: float, errors: list[Tensor]) -> Row:
    mine, peer = (f"{duration(spent)}, error {error:.4f}" for spent, error in zip((ours, theirs), errors))
    return Row(case, mine, f"BART: {peer}", f"{theirs / ours:.2g}×")


def _on_a_grid() -> Row:
    whole = dr.datasets.load("mri-brain")
    y, held = whole.data, torch.rand(whole.grid.shape, generator=torch.Generator().manual_seed(1)) < 0.1
    held[tuple(slice(n // 2 - 12, n // 2 + 12) for n in held.shape)] = False
    kept, held = (y != 0).any(0) & ~held, (y != 0).any(0) & held
    scan = dr.Scan(y * kept, dr.KSpace(y.shape, kept), whole.grid)

    def error(image: Tensor, maps: Tensor) -> Tensor:
        predicted = centred_fft(maps * image, (-2, -1))
        predicted = predicted * (predicted.conj() * scan.data).sum().real.sign()  # centred transforms differ in it
        return (predicted - y)[:, held].norm() / y[:, held].norm()

    (ours,) = in_turns(lambda: dr.reconstruct(scan), rounds=_ROUNDS)
    calibrating, maps = _bart("ecalib -m 1 k maps", k=scan.data[:, None])
    solving, image = _bart(f"pics -S {_BEST} k maps image", k=scan.data[:, None], maps=maps[:, None])
    errors = [error(dr.reconstruct(scan).data, scan.projector().coil_maps), error(image, maps)]
    return _row("`dr.reconstruct`, beside `ecalib` and `pics`", ours, calibrating + solving, errors)


def bart() -> Iterator[Row]:
    yield _on_a_grid()
    grid = dr.Grid((256, 256))
    x, maps = dr.phantoms.shepp_logan().rasterize(grid), dr.mri.simulate_coil_maps(grid, 8)
    k = dr.mri.radial_trajectory(grid, 402, golden=True)
    y = dr.MRI(grid, coil_maps=maps, trajectory=k)(x)
    y = y + 0.04 * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))

    def solve() -> Tensor:
        return dr.CGLS(_STEPS)(y, dr.MRI(grid, coil_maps=maps, trajectory=k))

    (ours,), lines = in_turns(solve, rounds=_ROUNDS), torch.nn.functional.pad(k * torch.tensor([256, -256]), (0, 1))
    words = f"pics -l2 -r 0 -w 1 -i {_STEPS} -t lines k maps image"
    theirs, image = _bart(words, lines=lines, k=y[..., None], maps=maps[:, None])
    image = image * (image.conj() * x).sum() / image.norm() ** 2  # it has its own scale
    yield _row(
        f"CG-SENSE, 402 spokes, {_STEPS} iterations",
        ours,
        theirs,
        [(one - x).norm() / x.norm() for one in (solve(), image)],
    )

    solver = dr.learning.MoDL(dr.learning.ConvNet(channels=2), iterations=5)
    kinds = {
        "a quarter of the lines": {"mask": dr.mri.regular_mask(grid.shape, 4, 24)},
        "96 spokes": {"trajectory": k[:96]},
    }
    for name, sampling in kinds.items():
        A, plain = (kind(grid, coil_maps=maps, **sampling) for kind in (dr.MRI, _Pair))
        data = A(x)
        steps = (lambda B=B, y=data: (solver(y, B) - x).abs().square().mean().backward() for B in (A, plain))
        quick, slow = in_turns(*steps, rounds=2)
        yield Row(
            f"A training step of MoDL, {name}",
            duration(quick),
            f"by the pair: {duration(slow)}",
            f"{slow / quick:.2g}×",
        )


class _Pair(dr.MRI):
    """With a ``forward`` of its own, it has no normal map."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)


BENCHMARKS = [bart]
