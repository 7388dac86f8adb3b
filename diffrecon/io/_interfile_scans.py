"""SPECT projections and PET sinograms in Interfile, with the PET keys that STIR writes."""

from typing import Any

import torch
from torch import Tensor

from diffrecon.geometry import TOF, Grid, ParallelBeam, PETScanner, SPECTCamera
from diffrecon.io._files import check_size
from diffrecon.io._interfile import Header
from diffrecon.io._types import Scan
from diffrecon.preprocessing import single_slice_rebin

#: The Siemens mMR: 56 blocks of 8 crystals and a gap; photons interact 7 mm inside crystals that begin at 328 mm.
MMR: dict[str, Any] = {"detectors": 504, "radius": 335.0, "rings": 64, "ring_spacing": 4.0625, "gaps": range(0, 504, 9)}
_MM_PER_PS = 0.149896229  # half the speed of light


def is_mmr(header: Header) -> bool:
    return header.word("originating system") in ("2008", "siemensmmr", "mmr")


def spect_scan(data: Tensor, camera: SPECTCamera, notes: list[str], background: Tensor | None = None) -> Scan:
    return Scan(data, camera, camera.default_grid(), "spect", background=background, notes=notes)


def read_spect(header: Header) -> Scan:
    views, rows, bins = (header.count(key) for key in ("number of projections", "matrix size [2]", "matrix size [1]"))
    heads, windows = header.count("number of detector heads", 1), header.count("number of energy windows", 1)
    data, notes = header.read((heads * views, rows, bins)), []
    if windows > 1:
        notes.append(f"read the first of {windows} energy windows")
    if (direction := header.word("direction of rotation") or "cw") not in ("cw", "ccw"):
        raise ValueError(f"'direction of rotation' must be CW or CCW, got {header.text('direction of rotation')!r}")
    turned = torch.arange(views, dtype=torch.float64) * header.number("extent of rotation", 360.0) / views
    starts = header.every("start angle") or [0.0]
    if len(starts) < heads:
        raise ValueError(f"the header must give a 'start angle' for each of its {heads} heads, got {len(starts)}")
    # The start is counted clockwise from the top, and our angles counter-clockwise.
    degrees = torch.cat([(turned if direction == "ccw" else -turned) - start for start in starts[:heads]])
    radius: Any = header.numbers("radii") if "radii" in header else header.every("radius")[:heads]
    if len(radius) == heads:
        radius = torch.tensor(radius).repeat_interleave(views)
    width = header.number("scaling factor (mm/pixel) [1]")
    if not len(radius):
        radius = bins * width / 2
        notes.append(f"found no radius, so took {radius:g} mm; it matters only with a collimator")
    spacing = header.number("scaling factor (mm/pixel) [2]", width), width
    return spect_scan(data, SPECTCamera(degrees.deg2rad(), (rows, bins), spacing, radius), notes)


def _hardware(header: Header) -> dict[str, Any]:
    if is_mmr(header):
        return MMR
    keys = (
        "number of detectors per ring",
        "inner ring diameter (cm)",
        "number of rings",
        "distance between rings (cm)",
    )
    if missing := [key for key in keys if key not in header]:
        raise ValueError(
            f"unknown scanner {header.text('originating system', '')!r}: only the Siemens mMR is built in, so the "
            f"header "
            f"must give {', '.join(map(repr, missing))}"
        )
    radius = 5 * header.number(keys[1]) + 10 * header.number("average depth of interaction (cm)", 0.0)
    detectors, rings = header.count(keys[0]), header.count(keys[2])
    check_size("the scanner's table of detector pairs", (max(detectors, rings),) * 2, 512)
    return {"detectors": detectors, "radius": radius, "rings": rings, "ring_spacing": 10 * header.number(keys[3])}


def _segments(header: Header) -> tuple[Tensor, int, int]:
    """The data as ``(TOF bins, views, planes, bins)`` in our order of segments, the span and the widest difference."""
    labels = [header.word(f"matrix axis label [{k}]") for k in (2, 3)]
    views_first = labels != ["view", "axialcoordinate"]
    views, bins = header.count(f"matrix size [{2 + views_first}]"), header.count("matrix size [1]")
    sizes = header.counts(f"matrix size [{3 - views_first}]")
    lows, highs = (header.counts(f"{end} ring difference per segment", -(2**20)) for end in ("minimum", "maximum"))
    if not len(sizes) == len(lows) == len(highs):
        raise ValueError(
            f"the header must list sizes and ring differences for the same segments, got {sizes} and {lows}"
        )
    data = header.read((header.count("matrix size [5]", 1), sum(sizes) * views, bins))
    parts = [
        part.unflatten(1, (views, -1)) if views_first else part.unflatten(1, (-1, views)).transpose(1, 2)
        for part in data.split([size * views for size in sizes], 1)
    ]
    order = sorted(range(len(parts)), key=lambda k: (abs(lows[k] + highs[k]), lows[k]))
    return torch.cat([parts[k] for k in order], 2), highs[order[0]] - lows[order[0]] + 1, max(highs)


def read_sinogram(header: Header) -> Scan:
    hardware, (data, span, widest) = _hardware(header), _segments(header)
    timings, views, planes, bins = data.shape
    scanner = PETScanner(**hardware, span=span, max_ring_difference=widest, clockwise=True)
    if planes != (expected := int(scanner.michelogram().max()) + 1):
        raise ValueError(f"span {span} on {scanner.rings} rings gives {expected} planes, got {planes}")
    if "arccorrection" in header.word("applied corrections"):
        return _arc_corrected(header, data.sum(0), scanner)
    if views != len(scanner.angles):
        raise ValueError(
            f"{scanner.detectors} detectors give {len(scanner.angles)} views, got {views}; mashed views must be "
            f"arc-corrected"
        )
    tof = None
    if timings > 1:
        width = header.number("size of unmashed TOF time bins (ps)") * header.number("TOF mashing factor", 1.0)
        tof = TOF(timings, width * _MM_PER_PS, header.number("TOF timing resolution (ps)") * _MM_PER_PS)
    scanner = scanner.replace(bins=bins, tof=tof)
    notes = (
        [f"left out the view offset of {turn:g}°, by which the image is turned"]
        if (turn := header.number("view offset (degrees)", 0.0))
        else []
    )
    return Scan(data.movedim(0, -1).reshape(scanner.shape), scanner, scanner.default_grid(), "pet", notes=notes)


def _arc_corrected(header: Header, data: Tensor, scanner: PETScanner) -> Scan:
    """Evenly spaced bins are a parallel beam, with the planes as a batch."""
    views, planes, bins = data.shape
    notes = ["took the arc-corrected planes as slices of a parallel beam"]
    line = scanner.replace(bins=1, gaps=()).subset(slice(0, 1))
    shares, flat = single_slice_rebin(torch.eye(planes).view(planes, *line.shape), line)
    if (shares := shares.flatten(1)).shape[1] != planes:
        data = (shares / shares.sum(0)).T @ data
        notes.append("averaged the oblique sinograms into single slices")
    key = "effective central bin size (cm)"
    width = 10 * header.number(key if key in header else "default bin size (cm)")
    # In the file y points down, and bin number bins // 2 lies on the axis.
    angles = -torch.arange(views, dtype=torch.float64) * 180 / views - header.number("view offset (degrees)", 0.0)
    beam = ParallelBeam(angles.deg2rad(), bins, width, (bins // 2 - (bins - 1) / 2) * width)
    pitch = flat.ring_spacing / (2 if flat.max_ring_difference else 1)
    data = data.transpose(0, 1).contiguous()
    return Scan(data, beam, Grid((bins, bins), width), "pet", slice_spacing=pitch, notes=notes)
