"""Step 4: running the plan, on the whole scan or slab by slab."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffrecon._modules import shallow_copy, with_tensors
from diffrecon.geometry import events_by_frame
from diffrecon.io import on_disk
from diffrecon.operators import learns
from diffrecon.reconstruction._account import progress_bar, shows_progress
from diffrecon.reconstruction._artefacts import Remedies
from diffrecon.reconstruction._choose import Plan, choose
from diffrecon.reconstruction._correct import corrected, some_events
from diffrecon.reconstruction._data import background_for, data_for
from diffrecon.reconstruction._memory import stays_in_memory
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._read import Source
from diffrecon.reconstruction._scatter import with_scatter
from diffrecon.reconstruction._weights import in_photons
from diffrecon.reconstruction._widening import cropped, padded, starting_image
from diffrecon.solvers import FBP, Diffusion, IterativeSolver, Solver, TransmissionML, weighing

_SAMPLES = 16  # give each deviation to within a fifth
_KEPT = 2  # operators from slab to slab: one for the image's grid, and one for the object's


class Solution(NamedTuple):
    x: Tensor
    deviation: Tensor | None = None
    unknowns: Any = None  # on the plan's wider grid, as its operator takes them

    def plus(self, image: Tensor | None) -> "Solution":
        return self if image is None else self._replace(x=self.x + image.to(self.x.device))


def solve(plan: Plan) -> Solution:
    if plan.scan.frames is None or not plan.A.lists_events:
        return _solved(plan)
    frames = [_solved(own) for own in _frame_plans(plan)]
    return Solution(*(None if parts[0] is None else torch.stack(parts) for parts in zip(*frames)))  # type: ignore[arg-type]


def _frame_plans(plan: Plan) -> Iterator[Plan]:
    """Each frame's events get the weights that suit their number, and the whole list's sensitivity."""
    scan, options = plan.scan, replace(plan.options, guide=plan.guides, grid=plan.scan.grid)
    assert scan.frames is not None
    options = replace(options, solver=plan.solver, tune=False) if options.tune else options
    for chosen, share in zip(
        events_by_frame(scan.geometry, scan.frames), scan.frames.durations / scan.frames.durations.sum()
    ):
        frame = replace(some_events(scan, chosen), frames=None)
        frame.background = None if frame.background is None else frame.background * float(share)
        frame = with_scatter(frame, options.scatter)
        operators = {} if options.sharded else {scan.grid: plan.A.replace(events=frame.geometry)}
        yield replace(choose(frame, options, operators), grid=plan.grid)


def _solved(plan: Plan) -> Solution:
    solver, scan, A = plan.solver, plan.scan, plan.A
    inputs = (scan.data, scan.blank, scan.background, *plan.guides)
    follows = learns(solver) or learns(A) or any(getattr(given, "requires_grad", False) for given in inputs)
    with torch.set_grad_enabled(torch.is_grad_enabled() and follows):
        y, background = data_for(solver, scan), _background(plan)
        unknowns = _run(plan, y, starting_image(solver, scan, A, plan.grid), background)
        x = cropped(unknowns if isinstance(solver, FBP) else A.to_image(unknowns), scan.grid, plan.grid)
    if not (plan.options.uncertainty and isinstance(solver, Diffusion)):
        return Solution(x, None, unknowns)
    sampler = shallow_copy(solver)
    sampler.progress = shows_progress(plan.options.progress)
    count, seed = plan.options.samples or _SAMPLES, plan.options.seed or 0
    drawn = A.to_image(sampler.sample(y, A, count, background=background, weights=scan.weights, seed=seed))
    return Solution(x, cropped((drawn.abs() if drawn.is_complex() else drawn).std(0), scan.grid, plan.grid), unknowns)


def _background(plan: Plan) -> Tensor | None:
    """The scan's own, and the data of what lies around a grid that could not be widened."""
    if (outer := plan.surroundings) is None:
        return background_for(plan.solver, plan.scan)
    with torch.no_grad():
        whole, grids = solve(outer).unknowns, (plan.scan.grid, outer.scan.grid)
        around = outer.A(whole - padded(cropped(whole, *grids[::-1]), *grids)).clamp_min(0)
    return around if plan.scan.background is None else around + plan.scan.background.to(around)


def _run(plan: Plan, y: Tensor, start: Tensor | None, background: Tensor | None) -> Tensor:
    solver, arguments = plan.solver, (y, plan.A, start, background, plan.guides)
    has_steps = isinstance(solver, IterativeSolver) and type(solver).forward is Solver.forward and not solver.progress
    if not (has_steps and shows_progress(plan.options.progress)):
        return solver(*arguments, **weighing(plan.scan.weights))
    with progress_bar(plan.options.progress, total=solver.iterations, desc=type(solver).__name__) as bar:
        for x in solver.iterate(*arguments, **weighing(plan.scan.weights)):  # noqa: B007
            bar.update()
    return x


def solve_slabs(plan: Plan, source: Source, remedies: Remedies) -> Solution:
    images = _slab_images(plan, source, remedies)
    return Solution(collected(images, (source.slices, *plan.grid.shape), plan.options))


def collected(slabs: Iterator[Tensor], shape: tuple[int, ...], options: Options) -> Tensor:
    """A volume that is too large for memory is written to a file, which vanishes with the tensor that maps it."""
    if not stays_in_memory(math.prod(shape)):
        with torch.no_grad():
            return torch.from_numpy(on_disk(slabs, shape, options.scratch))
    x, done = None, 0
    for slab in slabs:
        if x is None:
            x = slab if len(slab) == shape[0] else slab.new_empty(shape)
        if x is not slab:
            x[done : done + len(slab)] = slab
        done += len(slab)
        del slab  # before the next one is made
    assert x is not None
    return x


def _slab_images(plan: Plan, source: Source, remedies: Remedies) -> Iterator[Tensor]:
    """All get the plan's solver, with its weights. Each gets the room that its own part of the object needs."""
    options, operators = replace(plan.options, settings={}, tune=False, progress=False), {plan.scan.grid: plan.A}
    fitting = [part for part in plan.solver.modules() if isinstance(part, TransmissionML)]
    blanks = [part.blank.values for part in fitting if part.blank.values is not None]
    with progress_bar(plan.options.progress, total=source.slices, unit="slice") as bar:
        for slab in source.slabs or ():
            if slab.attenuation is not None or slab.normalization is not None or len(operators) > _KEPT:
                operators.clear()
            slab, metal = remedies(slab, options.grid)
            slab = corrected(slab, options)
            slab = in_photons(slab) if options.method == "transmission-ml" else slab
            solver = (
                plan.solver
                if slab.blank is None
                else with_tensors(plan.solver, dict.fromkeys(map(id, blanks), slab.blank))
            )
            yield solve(choose(slab, replace(options, solver=solver), operators)).plus(metal).x
            bar.update(len(slab.data))
