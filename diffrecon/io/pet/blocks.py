"""STIR's scanners of flat blocks. Their sinograms count detectors as on a cylinder, but the lines lie elsewhere."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from diffrecon.geometry import DetectorArray, PETScanner, live_tubes, traits_of
from diffrecon.io._files import check_size
from diffrecon.io._interfile import Header
from diffrecon.scans import Scan

_KEY = "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
_AS_CYLINDER = f"to take the detectors as evenly spaced on a cylinder, set '{_KEY}' to Cylindrical"


def has_blocks(header: Header) -> bool:
    if header.word(_KEY) not in ("", "cylindrical", "blocksoncylindrical"):
        raise ValueError(f"a map of its crystals is not read, so build a dr.DetectorArray; or {_AS_CYLINDER}")
    return header.word(_KEY) == "blocksoncylindrical"


def _row(header: Header, direction: str, count: int) -> tuple[Tensor, float, float]:
    """Where so many crystals lie about their middle, how far apart they are, and how far apart their blocks."""
    size = header.count(f"number of crystals per block in {direction} direction")
    keys = (f"distance between {parts} in {direction} direction (cm)" for parts in ("crystals", "blocks"))
    (pitch, stride), index = (10 * header.number(key) for key in keys), torch.arange(count, dtype=torch.float64)
    places = index // size * stride + index % size * pitch
    return places - places[-1] / 2, pitch, stride


def _detectors(header: Header, scanner: PETScanner) -> DetectorArray:
    """Ring after ring, as STIR's GeometryBlocksOnCylindrical places them. A bucket is one flat side."""
    crystals = header.count("number of crystals per block in transaxial direction")
    size = crystals * header.count("number of blocks per bucket in transaxial direction")
    if scanner.detectors % size:
        raise ValueError(f"buckets of {size} crystals do not make a ring of {scanner.detectors}; {_AS_CYLINDER}")
    along, pitch, stride = _row(header, "transaxial", size)
    buckets, heights = scanner.detectors // size, _row(header, "axial", scanner.rings)[0]
    first = 0.5 - (pitch / 2 + stride - crystals * pitch) / stride  # STIR turns the ring by this share of a bucket
    turns = scanner.view_offset + (torch.arange(buckets, dtype=torch.float64)[:, None] + first) * 2 * math.pi / buckets
    x = along * turns.cos() + scanner.radius * turns.sin()
    y = scanner.radius * turns.cos() - along * turns.sin()
    positions = torch.stack(torch.broadcast_tensors(x.flatten(), y.flatten(), heights[:, None]), -1).flatten(0, 1)
    return DetectorArray(positions if scanner.rings > 1 else positions[:, :2])


def in_blocks(header: Header, scan: Scan) -> Scan:
    """A sinogram's scan with each bin as its pair of detectors. The pairs that it lacks get no weight."""
    scanner = scan.geometry
    is_plain = not traits_of(scanner).parallel and scanner.mashing == 1 and not scanner.tof and scan.background is None
    if not is_plain or scanner.span > 1 or scanner.segments or scanner.rings != header.count("number of rings"):
        raise ValueError(
            f"flat blocks are read only with all rings, a span of 1, and no mashing, arc correction or time of flight; "
            f"{_AS_CYLINDER}"
        )
    array, table = _detectors(header, scanner), scanner.michelogram()
    batch = scan.data.shape[: -len(scanner.shape)]
    check_size("its pairs of detectors", (math.prod(batch) + 1, *array.shape))
    rings = (table >= 0).nonzero()[table[table >= 0].argsort()]  # the first and the second of each plane
    ends = [rings[:, k, None] * scanner.detectors + end[:, None] for k, end in enumerate(scanner.detector_pairs())]
    later = torch.maximum(*ends)
    pairs = (later * (later - 1) // 2 + torch.minimum(*ends)).flatten()
    weights = live_tubes(scanner)[:, None] * (1.0 if scan.normalization is None else scan.normalization)

    def for_each_pair(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], *array.shape).index_add_(-1, pairs, values)

    data, weights = for_each_pair(scan.data.reshape(*batch, -1)), for_each_pair(weights.expand(later.shape).flatten())
    return replace(scan, data=data, geometry=array, normalization=weights)
