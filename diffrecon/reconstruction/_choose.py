"""Step 3: the solver, the grid that it works on, and the operator."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon import _checks, learning
from diffrecon._modules import shallow_copy
from diffrecon.geometry import Grid, is_truncated, joins_halves, learned_tensors, traits_of
from diffrecon.operators import LinearOperator, Sharded
from diffrecon.priors import NetworkUser, needs_guide, uses_guide
from diffrecon.reconstruction._account import log, method_used, note, physics_left_out, shows_progress
from diffrecon.reconstruction._data import background_for, data_for, fits_counts
from diffrecon.reconstruction._memory import NOTABLE, check_need, need_of
from diffrecon.reconstruction._mri import posed
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._side_images import guides_for
from diffrecon.reconstruction._weights import in_photons, weighted
from diffrecon.reconstruction._widening import padded, working_grid
from diffrecon.reconstruction.defaults.methods import ALL_METHODS, WEIGHING
from diffrecon.reconstruction.defaults.solvers import Builder, check_settings, default_method
from diffrecon.scans import EMISSION, Scan
from diffrecon.solvers import Diffusion, IterativeSolver, MinimumVariance, Solver

#: These need no room for what lies outside the image, or could not afford it.
_DIRECT = ("fbp", "fourier", "backprojection", "least-squares")
_WIDE = 1024  # pixels across
_NETWORKS = (NetworkUser, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Linear)


@dataclass
class Plan:
    """``scan`` lies on the grid that the solver works on, and has the weights that it gets, if any.

    ``grid`` is the middle of that grid, which was asked for.
    """

    solver: Solver
    A: LinearOperator
    scan: Scan
    grid: Grid
    guides: list[Tensor]
    options: Options
    surroundings: "Plan | None" = None  # gives the rest of the object, for a solver that must keep its grid


def choose(scan: Scan, options: Options, operators: dict[Grid, LinearOperator] | None = None) -> Plan:
    """``operators`` holds those of earlier slabs of the same stack, and takes up new ones."""
    operators, guides = {} if operators is None else operators, guides_for(scan, options.guide, options.grid)

    def operator(grid: Grid) -> LinearOperator:
        if grid not in operators:
            model: Any = {} if options.image_model is None else {"model": options.image_model}
            attenuation = padded(scan.attenuation, scan.grid, grid)
            operators[grid] = replace(scan, grid=grid, attenuation=attenuation).projector(**model).to(scan.data.device)
        return operators[grid]

    name, solver = options.method or default_method(scan, operator(scan.grid), bool(guides)), options.solver
    name = "cgls" if options.sharded and options.method is None and name == "fbp" else name
    if options.method is None and name == "fbp" and not options.settings and _is_large_and_parallel(scan):
        name = "fourier"
    scan = in_photons(scan) if name == "transmission-ml" and solver is None else scan
    weighs = name in WEIGHING if solver is None else _gains_from_weights(solver, scan)
    scan = weighted(scan) if weighs else replace(scan, weights=None)
    iterates = name not in _DIRECT if solver is None else isinstance(solver, (IterativeSolver, MinimumVariance))
    grid, surroundings = working_grid(scan, name) if iterates else scan.grid, None
    if grid != scan.grid and solver is not None and scan.blank is None and _keeps_its_grid(solver, scan.grid):
        plain = Options(
            {}, "cgls" if scan.modality == "ct" else "osem", grid=scan.grid, image_model=options.image_model
        )
        grid, surroundings = (
            scan.grid,
            choose(replace(scan, notes=[]), replace(plain, sharded=options.sharded), operators),
        )

    if iterates and scan.modality == "ct":
        _say_need(name, scan, grid)
    wide, A = replace(scan, grid=grid), operator(grid)
    if solver is None and traits_of(scan.geometry).fourier:
        wide, A = posed(wide, A, name, options)
    guides = [padded(guide, scan.grid, grid) for guide in guides]
    if options.sharded:
        A = Sharded(A)
        for key in ("data", "background", "blank", "weights"):  # which no longer fit the whole geometry
            setattr(wide, key, None if getattr(wide, key) is None else A.local(getattr(wide, key)))
    solver = _named(name, wide, A, options, bool(guides)) if solver is None else _adapted(solver, scan)
    _check_guides(solver, guides, scan)
    solver = _tuned(solver, wide, A, guides, options) if options.tune else solver
    for text in (method_used(name, solver, scan.weights is not None), *physics_left_out(scan, solver)):
        note(scan, text)
    return Plan(solver, A, wide, options.grid, guides, replace(options, method=name), surroundings)


def _is_large_and_parallel(scan: Scan) -> bool:
    """Then ``DirectFourier`` gives FBP's image several times as fast. With few views the two would differ."""
    traits = traits_of(scan.geometry)
    if not (traits.axis and traits.parallel) or joins_halves(scan.geometry) or learned_tensors(scan.geometry):
        return False
    return scan.data.is_cpu and min(scan.grid.shape) >= _WIDE and scan.geometry.shape[0] >= 0.7 * max(scan.grid.shape)


def _say_need(method: str, scan: Scan, grid: Grid) -> None:
    sizes = scan.data.numel(), scan.data.numel() // math.prod(scan.geometry.shape) * math.prod(grid.shape)
    check_need(method, *sizes)
    if (need := need_of(method, *sizes)) > NOTABLE:
        log.info(f"{method} needs about {need / _checks.GIB:.2g} GiB of memory")


def _has_network(solver: Solver) -> bool:
    """One that knows only scans like those of its training. That of ``Diffusion`` serves any."""
    return not isinstance(solver, Diffusion) and any(isinstance(part, _NETWORKS) for part in solver.modules())


def _keeps_its_grid(solver: Solver, grid: Grid) -> bool:
    """A network may know only one size, and so does a prior that holds an image."""
    tensors = (*solver.parameters(), *solver.buffers())
    return _has_network(solver) or any(t.shape[-grid.ndim :] == grid.shape for t in tensors)


def _gains_from_weights(solver: Solver, scan: Scan) -> bool:
    """``Diffusion`` measures the noise of line integrals by itself, and tells them from counts."""
    if isinstance(solver, Diffusion) and scan.weights is None and scan.blank is None:
        return False
    return solver.takes_weights() and not _has_network(solver)


def _named(name: str, scan: Scan, A: LinearOperator, options: Options, guided: bool) -> Solver:
    check_settings(name, options.settings)
    with torch.no_grad():
        return Builder(scan, A, options.settings, options.seed, options.tune, guided)(name).to(scan.data.device)


def _adapted(solver: Solver, scan: Scan) -> Solver:
    """A model or the caller's solver, which is not changed beyond its device."""
    if scan.blank is None and fits_counts(solver):
        raise ValueError(f"{type(solver).__name__} needs counts; pass the file's path, or a scan with a blank")
    if isinstance(solver, Diffusion) and solver.noise is None and _holds_emission_counts(scan):
        solver = shallow_copy(solver)
        solver.noise = "poisson"  # also if they were corrected, and so are no longer whole
    # A stack is judged as a whole, or its slices would differ where the object just reaches the detector's end.
    if getattr(solver, "extend", False) is None and is_truncated(data_for(solver, scan), scan.geometry):
        solver = shallow_copy(solver)
        solver.extend = True  # type: ignore[assignment]
    return solver.to(scan.data.device)


def _holds_emission_counts(scan: Scan) -> bool:
    return scan.modality in EMISSION and scan.weights is None and bool(scan.data.min() >= 0)


def takes_guide(options: Options) -> bool:
    """Whether the method that they name would use one."""
    if options.solver is not None:
        return uses_guide(options.solver)
    has_prior = "prior" in ALL_METHODS[options.method or "bsrem"]
    return options.method == "kernel-em" or (has_prior and options.settings.get("prior", "bowsher") == "bowsher")


def _check_guides(solver: Solver, guides: list[Tensor], scan: Scan) -> None:
    if guides and not uses_guide(solver):
        raise ValueError("`guide` has no effect here; it is for `prior=bowsher`, `method=kernel-em` or a guided model")
    if not guides and needs_guide(solver):
        raise ValueError("this method needs a side image; pass `guide`")
    if not guides and uses_guide(solver):
        note(scan, "the model runs without a guide, and would do better with `guide`")


def _tuned(solver: Solver, scan: Scan, A: LinearOperator, guides: list[Tensor], options: Options) -> Solver:
    y, seed, progress = data_for(solver, scan), options.seed or 0, shows_progress(options.progress)
    background = background_for(solver, scan)
    solver = learning.tune(solver, y, A, background, seed=seed, progress=progress, guide=guides, weights=scan.weights)
    note(scan, " ".join(f"tuned: {solver}".split()))
    return solver.requires_grad_(False)
