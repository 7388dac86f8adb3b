"""CT at the sizes of synchrotrons and laboratories, and the command's start on a small scan."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch

import diffrecon as dr
from experiments.benchmarks.harness import Row, duration, fresh_process, in_turns, versus

#: What gridrec takes for a slice, in complex FFTs of twice the slice's size. TomoPy has no wheel, so this yardstick
#: stands in where it is missing. The two were timed side by side on two threads, which gave 1.20 and 1.34.
GRIDREC_IN_FFTS = 1.27
SIZE, VIEWS, SLICES = 2048, 1500, 8


def _gridrec(y: torch.Tensor, beam: dr.ParallelBeam) -> tuple[str, object, float]:
    """Its name, its work, and the factor on that work's time."""
    try:
        import tomopy
    except ImportError:
        square = torch.randn(2 * SIZE, 2 * SIZE, dtype=torch.complex64)
        return f"gridrec, as {GRIDREC_IN_FFTS} FFTs", lambda: torch.fft.fft2(square), GRIDREC_IN_FFTS * SLICES
    padded = np.pad(y.numpy(), ((0, 0), (0, 0), (SIZE // 2, SIZE // 2)))
    options = {"sinogram_order": True, "num_gridx": SIZE, "num_gridy": SIZE, "ncore": torch.get_num_threads()}
    return "gridrec", lambda: tomopy.recon(padded, beam.angles.numpy(), algorithm="gridrec", **options), 1.0


@torch.no_grad()
def gridrec() -> Iterator[Row]:
    beam, grid = dr.ParallelBeam(VIEWS, SIZE), dr.Grid((SIZE, SIZE))
    A, y = dr.projector(beam, grid), dr.phantoms.shepp_logan().project(beam, grid).repeat(SLICES, 1, 1)
    peer, work, factor = _gridrec(y, beam)
    fourier, fbp, theirs = in_turns(lambda: dr.DirectFourier()(y, A), lambda: dr.FBP()(y, A), work, rounds=3)
    yield versus(f"`DirectFourier`, {SLICES} slices of {SIZE}² from {VIEWS:,} views", fourier, peer, factor * theirs)
    yield versus("`FBP`", fbp, peer, factor * theirs)


_ASTRA = """
import sys, astra, h5py, numpy as np
scan = h5py.File(sys.argv[1])["exchange"]
flat, dark = scan["data_white"][()].mean(0), scan["data_dark"][()].mean(0)
lines = np.log((flat - dark) / (scan["data"][()] - dark))
size = lines.shape[2]
beam = astra.create_proj_geom("parallel", 1.0, size, np.radians(scan["theta"][()]))
projector = astra.create_projector("linear", astra.geom_postalignment(beam, 23.5), astra.create_vol_geom(size, size))
filtered = np.fft.irfft(np.fft.rfft(lines, 2 * size) * np.fft.rfftfreq(2 * size))[..., :size]
np.save(sys.argv[2], [astra.create_backprojection(filtered[:, row], projector)[1] for row in range(lines.shape[1])])
"""


def command() -> Iterator[Row]:
    def python(*words: object) -> object:
        return lambda: subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)

    tooth = dr.datasets.fetch("ct-tooth")
    with tempfile.TemporaryDirectory() as folder:
        program = python("-m", "diffrecon", "reconstruct", tooth, "-o", Path(folder, "ours.npy"), "--force")
        script = python("-c", _ASTRA, tooth, Path(folder, "astra.npy"))
        ours, theirs, floor = in_turns(program, script, python("-c", "import torch"), rounds=3)
    yield versus("`diffrecon reconstruct` of the tooth, 2 × 640², as a new process", ours, "an ASTRA script", theirs)
    yield versus("", ours, "`import torch` alone", floor)


def _write_cone(path: Path, views: int, rows: int, bins: int) -> None:
    """A ball, which looks the same from all sides."""
    cone = dr.ConeBeam(1, (rows, bins), 1.0, 4 * bins, 8 * bins)
    ball = dr.phantoms.Phantom([dr.phantoms.Ellipsoid((0, 0, 0), 0.2 * bins, density=2 / bins)], unit=1)
    frame = (40_000 * torch.exp(-ball.project(cone)[0])).numpy().astype(np.uint16)
    with h5py.File(path, "w") as file:
        frames = file.create_dataset("exchange/data", (views, rows, bins), np.uint16)
        for view in range(views):
            frames[view] = frame
        file["exchange/data_white"] = np.full((2, rows, bins), 40_000, np.uint16)
        file["exchange/theta"] = np.arange(views) * 360 / views


_RUN = """
def run(path, bins, **options):
    lengths = {{"spacing": 1.0, "source_to_origin": 4 * bins, "source_to_detector": 8 * bins}}
    dr.save("{0}/volume.h5", dr.reconstruct(path, scratch="{0}", **lengths, **options))
run("{0}/small.h5", 64, memory=0.5)
"""


def _streamed(folder: str, shape: tuple[int, int, int], *limits: float | None) -> list[tuple[float, float]]:
    """For each limit, the seconds and the GiB at the peak."""
    _write_cone(Path(folder, "cone.h5"), *shape)
    works = (f'run("{folder}/cone.h5", {shape[2]}, memory={limit})' for limit in limits)
    runs = (fresh_process(_RUN.format(folder), work) for work in works)
    return [(seconds, added * 1e6 / 2**30) for seconds, added, _ in runs]


def streaming() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _write_cone(Path(folder, "small.h5"), 32, 64, 64)
        for views, rows, bins in ((660, 640, 640), (330, 256, 512), (3300, 256, 512)):
            limits = (0.5, None) if rows == bins else (0.25,)
            (seconds, peak), *free = _streamed(folder, (views, rows, bins), *limits)
            size = 4 * (views * rows * bins + math.prod((rows, bins, bins))) / 2**30
            case = f"{views:,} views of {rows} × {bins}, {size:.2g} GiB with the volume, `memory={limits[0]}`"
            row = Row(case, f"{duration(seconds)}, {peak:.2f} GiB")
            for unlimited, most in free:
                row.peer, row.result = f"no limit: {duration(unlimited)}, {most:.2f} GiB", f"{unlimited / seconds:.2f}×"
            yield row


BENCHMARKS = (gridrec, command, streaming)
