"""What ``reconstruct`` does: whole, in slabs, or over several processes."""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

import diffrecon as dr
from diffrecon._tensors import per_sample
from diffrecon.cli._shell import choose_device, leads, say, shows_progress
from diffrecon.geometry.ct.truncation import is_truncated
from diffrecon.io._load_scan import stack_layout, telling_and_all_slabs
from diffrecon.io._save import image_format
from diffrecon.priors._guide import needs_guide, uses_guide
from diffrecon.reconstruction import _correct as _scans
from diffrecon.reconstruction import _guides
from diffrecon.reconstruction._account import method_used, physics_left_out
from diffrecon.reconstruction._data import data_for, within_frames
from diffrecon.reconstruction._methods import SETTINGS
from diffrecon.reconstruction._solvers import Builder, check_settings, default_method
from diffrecon.reconstruction._widening import cropped, on_grid, starting_image, working_grid
from diffrecon.solvers.core.base import if_given

_LARGE, _SLAB = 1 << 28, 1 << 26  # values in a stack that is streamed, and in each of its slabs
_SAMPLES = 16  # give each deviation to within a fifth
_EACH_FRAME = "each frame is solved by itself, and given per second and corrected for any decay"
_ALL_FRAMES = "the image is that of all frames, per second; for each frame's, use dr.Dynamic in Python"
_SOME_TRUNCATED = "the views of some slices are truncated, and were extended"


@contextlib.contextmanager
def _processes(device: torch.device) -> Iterator[bool]:
    """Whether torchrun started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield False
        return
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # or NCCL puts every process on the first GPU
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    yield True
    dist.destroy_process_group()


def _shard(scan: dr.Scan, A: dr.LinearOperator) -> dr.Sharded:
    sharded = dr.Sharded(A)
    for name in ("data", "background", "blank"):
        if getattr(scan, name) is not None:
            setattr(scan, name, sharded.local(getattr(scan, name)))
    return sharded


def _method(scan: dr.Scan, flags: dict[str, Any], several: bool) -> str | None:
    """None for a trained model."""
    if flags["model"] or flags["method"]:
        return flags["method"]
    method = default_method(scan, _scans.operator(scan, flags), bool(flags["guides"]))
    return "cgls" if several and method == "fbp" else method


def _samples(flags: dict[str, Any]) -> bool:
    """Whether the model is a ``Diffusion``, which knows no grid and can draw samples."""
    return isinstance(flags["trained"], dr.Diffusion)


def _widened_as(method: str | None, flags: dict[str, Any]) -> str | None:
    return "the model" if _samples(flags) else method


def _solver(
    scan: dr.Scan, A: dr.LinearOperator, method: str | None, flags: dict[str, Any], guides: Sequence[Tensor] = ()
) -> dr.Solver:
    if method is None:
        solver = flags["trained"]
    else:
        settings = {name: flags[name] for name in SETTINGS}
        check_settings(method, settings, prefix="--")
        builder = Builder(scan, A, settings, flags["seed"], flags["tune"], bool(guides), say)
        solver = builder(method, progress=shows_progress() and not (flags["tune"] or flags["slab"]))
    check_guides([solver], guides)
    solver = solver.to(scan.data.device)
    if flags["tune"]:
        y, seed = data_for(solver, scan), flags["seed"] or 0
        solver = dr.learning.tune(solver, y, A, scan.background, seed=seed, progress=shows_progress(), guide=guides)
        say(f"tuned: {solver}")
    for note in (method_used(method or str(flags["model"]), solver), *physics_left_out(scan, solver)):
        scan.notes.append(note)
        say(note)
    return solver


def check_guides(solvers: Sequence[dr.Solver], guides: Sequence[Tensor]) -> None:
    if guides and not any(map(uses_guide, solvers)):
        raise ValueError(
            "--guide has no effect here; it is for --prior bowsher, --method kernel-em or a guided --model"
        )
    if not guides and any(map(needs_guide, solvers)):
        raise ValueError("this method needs a side image; pass --guide")
    if not guides and any(map(uses_guide, solvers)):
        say("the model runs without a guide, and would do better with --guide")


def solve(
    solver: dr.Solver, scan: dr.Scan, A: dr.LinearOperator, asked: dr.Grid, guides: Sequence[Tensor] = ()
) -> Tensor:
    """The image on the scan's grid, which may be wider than the one that was ``asked`` for."""
    start = starting_image(solver, scan, A, asked)
    x = solver(data_for(solver, scan), A, background=scan.background, guide=guides, **if_given(init=start))
    return (x if isinstance(solver, dr.FBP) else A.to_image(x)).cpu()


def _whole(
    path: Path, options: dict[str, Any], flags: dict[str, Any], device: torch.device, several: bool
) -> tuple[dr.Scan, dr.Solver, Tensor, Tensor | None, Tensor | None]:
    """The scan, its solver, the image, and if they are known its place in the patient and its uncertainty."""
    scan = dr.load_scan(path, **options)
    for note in scan.notes:
        say(note)
    scan = within_frames(scan)
    _scans.prepare(scan, flags, device)
    place, guides = _guides.load_guides(scan, flags)
    method = _method(scan, flags, several)
    wide, guides = on_grid(scan, guides, working_grid(scan, _widened_as(method, flags)))
    A = _scans.operator(wide, flags)
    A = _shard(wide, A) if several else A
    solver = _solver(wide, A, method, flags, guides)
    x, spread = cropped(solve(solver, wide, A, scan.grid, guides), wide.grid, scan.grid), None
    if flags["uncertainty"] and isinstance(solver, dr.Diffusion):
        count, seed = flags["samples"] or _SAMPLES, flags["seed"] or 0
        samples = A.to_image(solver.sample(data_for(solver, wide), A, count, background=wide.background, seed=seed))
        spread = cropped((samples.abs() if samples.is_complex() else samples).std(0).cpu(), wide.grid, scan.grid)
    if scan.frames is not None:
        x, spread = _per_second(x, scan), None if spread is None else _per_second(spread, scan)
        scan.notes.append(_ALL_FRAMES if A.lists_events else _EACH_FRAME)
        say(scan.notes[-1])
    return scan, solver, x, place, spread


def _per_second(x: Tensor, scan: dr.Scan) -> Tensor:
    assert scan.frames is not None
    weights = scan.frames.weights().to(x.real)
    return x / weights.sum() if hasattr(scan.geometry, "events") else x / per_sample(weights, x)


def _in_slabs(
    slabs: Iterator[dr.Scan], slices: int, folder: Path, flags: dict[str, Any], device: torch.device
) -> tuple[dr.Scan, dr.Solver, Tensor]:
    """The first scan stands for all. The volume goes to a file that is mapped into memory, and then vanishes."""
    telling = next(slabs)
    for note in telling.notes:
        say(note)
    _scans.prepare(telling, flags, device)
    method = _method(telling, flags, several=False)
    wide, _ = on_grid(telling, (), working_grid(telling, widened_as := _widened_as(method, flags)))
    operators = {wide.grid: _scans.operator(wide, flags)}
    solver = _solver(wide, operators[wide.grid], method, flags)
    bar = tqdm(total=slices, unit="slice", disable=not shows_progress())
    with bar, tempfile.TemporaryFile(dir=folder) as file:
        volume, done = np.memmap(file, np.float32, "w+", shape=(slices, *telling.grid.shape)), 0
        for scan in slabs:
            scan.data, scan.grid = scan.data.to(device), telling.grid
            own = _for_slab(solver, scan, method, telling.notes)
            scan.grid = working_grid(scan, widened_as, known=operators)
            if scan.grid not in operators:
                operators = {wide.grid: operators[wide.grid], scan.grid: _scans.operator(scan, flags)}
            x = solve(own, scan, operators[scan.grid], telling.grid)
            volume[done : done + len(x)] = cropped(x, scan.grid, telling.grid).numpy()
            done += len(x)
            bar.update(len(x))
    return telling, solver, torch.from_numpy(volume)


def _for_slab(solver: dr.Solver, slab: dr.Scan, method: str | None, notes: list[str]) -> dr.Solver:
    """The solver with the slab's blank, and extending its views if the object is wider here than elsewhere."""
    for part in solver.modules():
        if isinstance(part, dr.TransmissionML):
            part.blank.values = slab.blank
    if method not in ("fbp", "fourier") or "extend=True" in repr(solver) or not is_truncated(slab.data, slab.geometry):
        return solver
    if _SOME_TRUNCATED not in notes:
        notes.append(_SOME_TRUNCATED)
        say(_SOME_TRUNCATED)
    if isinstance(solver, dr.FBP):
        return dr.FBP(solver.filter, float(solver.cutoff()), extend=True)
    return dr.DirectFourier(extend=True)


def _usual_slab(stack: tuple[int, ...] | None, entry: dict[str, Any]) -> int | None:
    """Slices at a time, if this is a large parallel-beam stack."""
    parallel = str(entry.get("type", "ParallelBeam")).lower() == "parallelbeam" and "source_to_origin" not in entry
    if stack is None or not parallel:
        return None
    views, slices, bins = stack
    per_slice = bins * max(views, bins)
    return max(_SLAB // per_slice, 1) if per_slice * slices > _LARGE else None


@torch.no_grad()
def reconstruct(path: Path, output: Path, flags: dict[str, Any]) -> dict[str, Any]:
    ending, device, started = image_format(output), choose_device(flags["device"]), time.perf_counter()
    flags = flags | {"trained": dr.load_model(flags["model"]) if flags["model"] else None}
    if flags["uncertainty"]:
        image_format(flags["uncertainty"])
        if not _samples(flags):
            raise ValueError("--uncertainty needs a model that draws samples; pass --model general")
    flags = _scans.with_known_method(path, flags)
    path, options = _scans.located(path, flags)
    options["log"] = flags["method"] != "transmission-ml"
    stack, entry = stack_layout(path, options["geometry"], options["variable"])
    flags = flags | {"slab": flags["slab"] or _usual_slab(stack, entry)}
    place = spread = None
    with _processes(device) as several:
        if not flags["slab"]:
            scan, solver, x, place, spread = _whole(path, options, flags, device, several)
        elif flags["guides"] or flags["uncertainty"]:
            flag = "--guide" if flags["guides"] else "--uncertainty"
            raise ValueError(f"{flag} needs the whole scan at once, and this one is read in slabs; crop it first")
        elif several:
            raise ValueError("a stack is read in slabs by one process only; start it without torchrun")
        else:
            slabs = telling_and_all_slabs(path, flags["slab"], **options)
            scan, solver, x = _in_slabs(slabs, stack[1] if stack else 0, output.parent, flags, device)
    if x.is_complex() and ending not in (".npy", ".h5", ".hdf5"):
        x = x.abs()
        say("took the magnitude; .npy and .h5 keep the phase")
    image, described = scan.image(x), " ".join(repr(solver).split())
    image.affine = place
    image.notes.append(f"reconstructed from {path.name} by diffrecon {dr.__version__} with {described}")
    if leads():
        dr.save(output, image)
    if spread is not None:
        notes = [*image.notes, "each pixel's standard deviation over posterior samples"]
        dr.save(flags["uncertainty"], replace(image, data=spread, notes=notes))
        say(f"wrote {flags['uncertainty']}")
    details = {"shape": tuple(x.shape), "spacing": image.grid.spacing, "seconds": time.perf_counter() - started}
    return {"output": output, "solver": described, **details, "notes": scan.notes}
