"""What a reconstruction needs of memory, which is known before any work is done."""

from diffrecon import _checks

# Float32 copies of the data and of the image at the peak, with reading and weighting; measured on cone beams.
_WITH_PRIOR = (14, 34)
_COPIES = {
    **dict.fromkeys(("fbp", "fourier", "backprojection"), (6, 4)),
    **dict.fromkeys(("sirt", "sart", "art", "mart", "mlem", "osem"), (11, 7)),
    "cgls": (16, 16),
}
NOTABLE = _checks.GIB / 4  # a smaller need is not worth a word
LARGE = 1 << 28  # values in a stack or a volume that is not held whole: a GiB


def need_of(method: str | None, data: int, voxels: int) -> int:
    """In bytes, for so many values. A network's own need is not known, and counts as a prior's."""
    for_data, for_image = _COPIES.get(method or "fbp", _WITH_PRIOR)
    return 4 * (for_data * data + for_image * voxels)


def check_need(method: str | None, data: int, voxels: int) -> None:
    advice = "lower `size`" if method in (None, "fbp") else "lower `size`, or use `method=fbp`, which works in slabs"
    _checks.fits_memory(f"{method or 'fbp'} on the whole scan", need_of(method, data, voxels), advice)


def stays_in_memory(voxels: int) -> bool:
    """Whether a volume that is made in slabs may be collected in memory, or must go to a file."""
    return voxels <= LARGE and 4 * voxels <= _checks.memory_limit() / 4
