"""The first two steps alone, for code that solves or trains by itself."""

from typing import Any

from diffrecon import _checks
from diffrecon.io import PathLike
from diffrecon.reconstruction._artefacts import remedies_for
from diffrecon.reconstruction._correct import corrected
from diffrecon.reconstruction._options import checked_options
from diffrecon.reconstruction._read import read
from diffrecon.reconstruction.defaults.methods import SETTINGS
from diffrecon.scans import Scan, has_several_beds

_OF_LATER_STEPS = {"model", "tune", "guide", "uncertainty", "samples", "beds", "image_model", "metal", "suv", *SETTINGS}
_OF_LATER_STEPS |= {"sensitivity", "slab", "scratch", "sharded", "seed", "progress"}


def prepare(scan: Scan | PathLike, **options: Any) -> Scan:
    """The scan as ``dr.reconstruct`` would solve it: read, with its map on its grid, and with PET's scatter estimated.

    Give a list of such scans to ``dr.learning.train``, or solve one yourself with its ``data``, ``projector()`` and
    ``background``.

    Args:
        scan: As for ``dr.reconstruct``, but a single bed position.
        options: Those of ``dr.reconstruct`` that read and correct, such as ``arc``, ``size`` and ``attenuation``.

    Example:
        >>> scanner, grid = dr.PETScanner(64, radius=95), dr.Grid((32, 32), 4.0)
        >>> water = dr.Image(torch.full((8, 8), 0.0096), dr.Grid((8, 8), 10.0))
        >>> dr.prepare(dr.Scan(torch.ones(scanner.shape), scanner, grid), attenuation=water).attenuation.shape
        torch.Size([32, 32])
    """
    for name in sorted(options.keys() & _OF_LATER_STEPS):
        raise TypeError(f"prepare solves nothing, so `{name}` would have no effect; give it to dr.reconstruct")
    asked = checked_options(None, options)
    with _checks.allowing(asked.memory):
        source = read(scan, asked, slabs=False)
        if has_several_beds(source.scan):
            raise ValueError("the scan holds several bed positions, which only dr.reconstruct takes")
        remedied, _ = remedies_for(source.scan, source.options)(source.scan, source.options.grid)
        return corrected(remedied, source.options)
