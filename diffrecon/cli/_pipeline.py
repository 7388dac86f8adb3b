"""What ``reconstruct`` does: whole, in slabs, or over several processes."""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

import diffrecon as dr
from diffrecon._defaults.methods import SETTINGS
from diffrecon._defaults.solvers import Builder, check_settings, default_method
from diffrecon.cli import _guides, _scans
from diffrecon.cli._data import data_for
from diffrecon.cli._shell import choose_device, leads, say
from diffrecon.io._load import stack_shape
from diffrecon.io._save import image_format
from diffrecon.priors._guide import uses_guide

_LARGE, _SLAB = 1 << 28, 1 << 26  # values in a stack that is streamed, and in each of its slabs


@contextlib.contextmanager
def _processes(device: torch.device) -> Iterator[bool]:
    """Whether torchrun started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield False
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    yield True
    dist.destroy_process_group()


def _shard(scan: dr.Scan, A: dr.LinearOperator) -> dr.Sharded:
    sharded = dr.Sharded(A)
    for name in ("data", "background", "blank"):
        if getattr(scan, name) is not None:
            setattr(scan, name, sharded.local(getattr(scan, name)))
    return sharded


def _solver(
    scan: dr.Scan, A: dr.LinearOperator, flags: dict[str, Any], progress: bool, guides: Sequence[Tensor] = ()
) -> dr.Solver:
    if flags["model"]:
        solver = dr.load_model(flags["model"])
    else:
        method = flags["method"] or default_method(scan, A, bool(guides))
        settings = {name: flags[name] for name in SETTINGS}
        check_settings(method, settings, prefix="--")
        builder = Builder(scan, A, settings, flags["seed"], flags["tune"], bool(guides), say)
        solver = builder(method, progress and not flags["tune"])
    check_guides([solver], guides)
    solver = solver.to(scan.data.device)
    if flags["tune"]:
        solver = dr.learning.tune(
            solver, data_for(solver, scan), A, scan.background, seed=flags["seed"] or 0, progress=leads(), guide=guides
        )
        say(f"tuned: {solver}")
    return solver


def check_guides(solvers: Sequence[dr.Solver], guides: Sequence[Tensor]) -> None:
    taken = any(map(uses_guide, solvers))
    if guides and not taken:
        raise ValueError(
            "--guide has no effect here; it is for --prior bowsher, --method kernel-em or a guided --model"
        )
    if taken and not guides:
        raise ValueError("this method needs a side image; pass --guide")


def solve(solver: dr.Solver, scan: dr.Scan, A: dr.LinearOperator, guides: Sequence[Tensor] = ()) -> Tensor:
    x = solver(data_for(solver, scan), A, background=scan.background, guide=guides)
    return (x if isinstance(solver, dr.FBP) else A.to_image(x)).cpu()


def _stream(
    slabs: Iterator[dr.Scan], slices: int, folder: Path, flags: dict[str, Any], device: torch.device
) -> tuple[dr.Scan, dr.Solver, Tensor]:
    """The volume goes to a file that is mapped into memory, and that vanishes with the process."""
    volume, done = None, 0
    with tqdm(total=slices, unit="slice") as bar, tempfile.TemporaryFile(dir=folder) as file:
        for scan in slabs:
            A = _scans.prepare(scan, flags, device)
            if volume is None:
                solver, volume = (
                    _solver(scan, A, flags, False),
                    np.memmap(file, np.float32, "w+", shape=(slices, *scan.grid.shape)),
                )
            for part in solver.modules():
                if isinstance(part, dr.TransmissionML):
                    part.blank.values = scan.blank
            volume[done : done + len(scan.data)] = solve(solver, scan, A).numpy()
            done += len(scan.data)
            bar.update(len(scan.data))
    return scan, solver, torch.from_numpy(volume)


@torch.no_grad()
def reconstruct(path: Path, output: Path, flags: dict[str, Any]) -> dict[str, Any]:
    ending, device, started = image_format(output), choose_device(flags["device"]), time.perf_counter()
    path, options = _scans.locate(path), _scans.reader_options(flags) | {"log": flags["method"] != "transmission-ml"}
    entry, stack = options["geometry"]["geometry"], stack_shape(path, options["geometry"], options["variable"])
    parallel = entry.get("type", "ParallelBeam") == "ParallelBeam" and "source_to_origin" not in entry
    per_slice = stack[2] * max(stack[0], stack[2]) if stack else 0
    slab = flags["slab"] or (
        max(_SLAB // per_slice, 1) if stack and parallel and per_slice * stack[1] > _LARGE else None
    )
    place = None
    with _processes(device) as several:
        if slab:
            if flags["guides"]:
                raise ValueError("--guide needs the whole scan at once, and this one is read in slabs; crop it first")
            if several:
                raise ValueError("a stack is read in slabs by one process only; start it without torchrun")
            scan, solver, x = _stream(
                dr.io.load_slabs(path, slab, **options), stack[1] if stack else 0, output.parent, flags, device
            )
        else:
            scan = dr.load_scan(path, **options)
        for note in scan.notes:
            say(note)
        if not slab:
            A = _scans.prepare(scan, flags, device)
            place, guides = _guides.load_guides(scan, flags)
            A = _shard(scan, A) if several else A
            solver = _solver(scan, A, flags, leads(), guides)
            x = solve(solver, scan, A, guides)
    if x.is_complex() and ending not in (".npy", ".h5", ".hdf5"):
        x = x.abs()
        say("took the magnitude; .npy and .h5 keep the phase")
    image, described = scan.image(x), " ".join(repr(solver).split())
    image.affine = place
    image.notes.append(f"reconstructed from {path.name} by diffrecon {dr.__version__} with {described}")
    if leads():
        dr.save(output, image)
    details = {"shape": tuple(x.shape), "spacing": image.grid.spacing, "seconds": time.perf_counter() - started}
    return {"output": output, "solver": described, **details, "notes": scan.notes}
