"""The segments of a PET sinogram, as a header lists them and as ``PETScanner`` holds them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffrecon.geometry import PETScanner, segment_of
from diffrecon.io._interfile import Header


class Segment(NamedTuple):
    low: int  # the least and the largest ring difference
    high: int
    planes: int


def listed_segments(header: Header, planes_axis: int) -> list[Segment]:
    """In the file's order. STIR lists each one's ring differences, and Siemens gives the span."""
    if "segment table" in header:
        span, widest = header.count("axial compression"), header.count("maximum ring difference", minimum=0)
        found = []
        for k, planes in enumerate(header.counts("segment table")):
            middle = span * ((k + 1) // 2) * (-1) ** k  # of the segments 0, -1, +1, ...
            found.append(Segment(max(middle - span // 2, -widest), min(middle + span // 2, widest), planes))
        return found
    sizes = header.counts(f"matrix size [{planes_axis}]")
    lows, highs = (header.counts(f"{end} ring difference per segment", -(2**20)) for end in ("minimum", "maximum"))
    if not len(sizes) == len(lows) == len(highs):
        raise ValueError(
            f"the header must list sizes and ring differences for the same segments, got {sizes} and {lows}"
        )
    return [Segment(*row) for row in zip(lows, highs, sizes)]


def axial_arguments(segments: list[Segment], rings: int) -> dict[str, Any]:
    """Those of a ``PETScanner`` that has all these segments."""
    if len(segments) == 1 and segments[0].low == segments[0].high == 0:
        return {"rings": segments[0].planes, "max_ring_difference": 0}  # direct planes, about the scanner's middle
    outer = {min(max(-low, high), rings - 1) for low, high, _ in segments}
    inner = {min(abs(low), abs(high)) - 1 for low, high, _ in segments if low * high > 0}
    limits = sorted(outer | inner)
    span = 2 * limits[0] + 1
    if limits == [*range(limits[0], limits[-1], span), limits[-1]]:
        return {"rings": rings, "span": span, "max_ring_difference": limits[-1]}
    return {"rings": rings, "segments": limits}


def planes_of(segments: list[Segment], scanner: PETScanner) -> Tensor:
    """The scanner's plane for each of the file's. A segment that has fewer than it could keeps its middle ones."""
    ring, table = torch.arange(scanner.rings), scanner.michelogram()
    difference, found = ring - ring[:, None], []
    for low, high, count in segments:
        own = (difference >= low) & (difference <= high)
        whole = (segment_of(scanner, difference) == segment_of(scanner, torch.tensor(low))) & (table >= 0)
        planes = table[own].unique()
        if not torch.equal(own, whole):
            raise ValueError(f"the segment of ring differences {low} to {high} overlaps another, or its mirror image")
        if (spare := len(planes) - count) < 0 or spare % 2:
            raise ValueError(
                f"ring differences {low} to {high} on {scanner.rings} rings give {len(planes)} planes, got {count}"
            )
        found.append(planes[spare // 2 :][:count])
    if len((every := torch.cat(found)).unique()) < len(every):
        raise ValueError("it lists a segment twice")
    return every
