"""The one path from a scan to its image."""

from collections.abc import Sequence
from typing import Any

from diffrecon import _checks
from diffrecon.geometry import traits_of
from diffrecon.io import PathLike
from diffrecon.reconstruction._artefacts import remedies_for
from diffrecon.reconstruction._beds import as_beds
from diffrecon.reconstruction._choose import choose
from diffrecon.reconstruction._correct import corrected
from diffrecon.reconstruction._mri import completed
from diffrecon.reconstruction._options import checked_options
from diffrecon.reconstruction._place import placed
from diffrecon.reconstruction._read import Source, read
from diffrecon.reconstruction._solve import solve, solve_slabs
from diffrecon.reconstruction._stream import streamed
from diffrecon.scans import Image, Scan
from diffrecon.solvers import Solver


def reconstruct(
    scan: Scan | PathLike | Sequence[Scan | PathLike], method: str | PathLike | Solver | None = None, **options: Any
) -> Image:
    """A scan's image, with its unit, its place in the patient, and notes on all that was done or guessed.

    The options are the flags of ``diffrecon reconstruct``, with underscores. Those that name an image's file also take
    a ``dr.Image`` or an array. Gradients reach a solver that you pass, and any tensor that requires them, unless the
    volume is so large that it goes to disk.

    Args:
        scan: A ``dr.Scan``, which is not changed; a file or a folder; or the name of a sample. A list of them
            is the bed positions of one PET or SPECT scan, which are joined.
        method: A name such as ``"osem"``, a shipped model such as ``"general"``, a model's file, or any solver. By
            default one that suits the scan.
        options: Beside the flags, ``uncertainty=True`` fills the image's field of that name, ``progress`` turns the
            bar on or off, ``scratch`` is a folder for a volume that is too large for memory, and ``sharded=True``
            spreads the views over the processes of ``torch.distributed``.

    Example:
        >>> grid, beam = dr.Grid((32, 32)), dr.ParallelBeam(48, 45)
        >>> scan = dr.Scan(dr.phantoms.shepp_logan().project(beam, grid), beam, grid)
        >>> image = dr.reconstruct(scan, "cgls", iterations=10)
        >>> image.data.shape, image.unit
        (torch.Size([32, 32]), '1/mm')
    """
    asked, scans = checked_options(method, options), scan if isinstance(scan, (list, tuple)) and scan else [scan]
    with _checks.allowing(asked.memory):
        image = streamed(scans[0], asked) if len(scans) == 1 else None
        return image or _from_sources(*(read(one, asked) for one in scans))  # type: ignore[arg-type]


def _from_sources(source: Source, *others: Source) -> Image:
    if (image := as_beds(source, others)) is not None:
        return image
    options, remedies = source.options, remedies_for(source.scan, source.options)
    scan, metal = remedies(source.scan, options.grid)
    scan = corrected(scan, options)
    plan = choose(scan, options)
    solution = solve(plan).plus(metal) if source.slabs is None else solve_slabs(plan, source, remedies)
    if traits_of(scan.geometry).fourier:
        solution = solution._replace(x=completed(solution.x, scan, options))
    return placed(solution, scan, plan.grid, plan.solver, options, source.name)
