"""Benchmarks that others set, by name."""

from typing import Any

from diffrecon import _checks
from diffrecon.io import PathLike
from diffrecon.learning.benchmarks.base import Benchmark
from diffrecon.learning.benchmarks.brain import Brain, Brain3D
from diffrecon.learning.benchmarks.ellipses import Ellipses
from diffrecon.learning.benchmarks.helsinki import Helsinki
from diffrecon.learning.benchmarks.lodopab import LoDoPaB

_KINDS: dict[str, type[Benchmark]] = {
    "ellipses": Ellipses,
    "brain": Brain,
    "brain-3d": Brain3D,
    "helsinki": Helsinki,
    "lodopab": LoDoPaB,
}


def benchmark(
    name: str, folder: PathLike | None = None, *, batch_size: int | None = None, workers: int = 0, seed: int = 0
) -> Benchmark:
    """A ``DataModule`` with a protocol's splits, for ``train``. Its ``score(solver, split, count)`` gives the scores.

    Args:
        name: ``"ellipses"`` is DIVal's sparse-view CT. ``"brain"`` is MR-guided PET at low counts, and
            ``"brain-3d"`` the same in volumes. ``"helsinki"`` is measured CT over short arcs; its ``A`` is a function
            of the batch, and its models belong in a ``StandardFrame``. ``"lodopab"`` is low-dose chest CT. The brains
            and ``helsinki`` download their data.
        folder: Your own download: of LoDoPaB's HDF5 files, or of the test scans of the Helsinki challenge.
        batch_size: By default eight slices, or one volume.
        workers: As for ``DataModule``.
        seed: For the training data. The scans for validation and test never change.

    Example:
        >>> data = dr.learning.benchmark("ellipses")
        >>> sorted(data.score(dr.FBP("hann", 0.7), "validation", count=4))
        ['psnr', 'ssim']
    """
    kind = _KINDS[_checks.choice("name", str(name).lower(), _KINDS)]
    options: dict[str, Any] = {
        "batch_size": (1 if kind is Brain3D else 8)
        if batch_size is None
        else _checks.integer("batch_size", batch_size),
        "workers": workers,
        "seed": seed,
    }
    if kind in (Helsinki, LoDoPaB):
        options["folder"] = folder
    elif folder is not None:
        raise ValueError(f"the benchmark {name!r} simulates all its scans, so leave out folder")
    return kind(**options)
