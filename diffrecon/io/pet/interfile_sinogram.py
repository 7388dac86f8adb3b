"""PET sinograms in Interfile, as STIR and Siemens write them."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import safe_divide
from diffrecon.emission import estimate_randoms
from diffrecon.geometry import TOF, Grid, ParallelBeam, PETScanner, ring_pairs_in_planes
from diffrecon.io._files import check_size
from diffrecon.io._interfile import Header
from diffrecon.io._interfile_exam import exam_of
from diffrecon.io._interfile_place import stir_place
from diffrecon.io.pet.blocks import has_blocks, in_blocks
from diffrecon.io.pet.segments import Segment, axial_arguments, listed_segments, planes_of
from diffrecon.preprocessing import single_slice_rebin
from diffrecon.scans import Exam, Scan

#: The Siemens mMR: 56 blocks of 8 crystals and a gap; photons interact 7 mm inside crystals that begin at 328 mm.
MMR: dict[str, Any] = {"detectors": 504, "radius": 335.0, "rings": 64, "ring_spacing": 4.0625, "gaps": range(0, 504, 9)}
_MMR_WINDOW, _MMR_RESOLUTION = (430.0, 610.0), 0.145
_MMR_BIN = 0.208626  # cm, once arc-corrected
_MM_PER_PS = 0.149896229  # half the speed of light
_WINDOW = 5  # planes, whose fourth difference is blind to a smooth object
_ARC = ("arccorrection", "arccorrected", "radialarccorrection")


def is_mmr(header: Header) -> bool:
    return header.word("originating system") in ("2008", "siemensmmr", "mmr")


def pet_exam(header: Header) -> Exam:
    exam = exam_of(header)
    if not is_mmr(header):
        return exam
    return replace(exam, window=exam.window or _MMR_WINDOW, energy_resolution=exam.energy_resolution or _MMR_RESOLUTION)


def _hardware(header: Header) -> dict[str, Any]:
    if is_mmr(header):
        return dict(MMR)
    keys = (
        "number of detectors per ring",
        "inner ring diameter (cm)",
        "number of rings",
        "distance between rings (cm)",
    )
    if missing := [key for key in keys if key not in header]:
        raise ValueError(
            f"unknown scanner {header.text('originating system', '')!r}: only the Siemens mMR is built in, so the "
            f"header must give {', '.join(map(repr, missing))}"
        )
    radius = 5 * header.number(keys[1]) + 10 * header.number("average depth of interaction (cm)", 0.0)
    detectors, rings = header.count(keys[0]), header.count(keys[2])
    check_size("the scanner's table of detector pairs", (max(detectors, rings),) * 2, 512)
    return {"detectors": detectors, "radius": radius, "rings": rings, "ring_spacing": 10 * header.number(keys[3])}


def _values(header: Header, notes: list[str]) -> tuple[Tensor, list[Segment], Tensor | None]:
    """The data as ``(frames, TOF bins, views, planes, bins)``, the segments of those planes, and any randoms."""
    siemens = "segment table" in header
    labels = [header.word(f"matrix axis label [{k}]") for k in (2, 3)]
    views_first = not siemens and labels != ["view", "axialcoordinate"]
    views, bins = header.count(f"matrix size [{2 + views_first}]"), header.count("matrix size [1]")
    segments = listed_segments(header, 3 - views_first)
    timings = header.count("number of TOF time bins" if siemens else "matrix size [5]", 1)
    if siemens and timings > 1:
        raise ValueError("Siemens' sinograms with time of flight are not read; convert it with STIR")
    kinds = header.count("number of scan data types", 1)
    shape = (timings, views * sum(segment.planes for segment in segments), bins)
    data = header.read(shape, notes, kinds if kinds > 1 else header.frame_count(notes))
    parts = [
        part.unflatten(2, (views, -1)) if views_first else part.unflatten(2, (-1, views)).transpose(2, 3)
        for part in data.split([segment.planes * views for segment in segments], 2)
    ]
    data = torch.cat(parts, 3)
    if kinds == 1:
        return data, segments, None
    names = [header.word(f"scan data type description [{k + 1}]") for k in range(kinds)]
    if names[0] != "prompts" or names[1:] not in (["randoms"], ["delayeds"], ["delays"]):
        raise ValueError(f"its kinds of data must be prompts and randoms, got {', '.join(names)}")
    notes.append("took the randoms from each crystal's delayed coincidences")
    return data[:1], segments, data[1:]


def _is_arc_corrected(header: Header, notes: list[str]) -> bool:
    """STIR takes a header without the key as arc-corrected, and Siemens leaves it empty for raw data."""
    applied = [word for word in header.word("applied corrections").strip("{}").split(",") if word not in ("", "none")]
    methods = ("method of random correction", "method of attenuation correction", "method of scatter correction")
    applied += [key.removeprefix("method of ") for key in methods if header.word(key) not in ("", "none")]
    if others := [word for word in applied if word not in _ARC]:
        notes.append(f"the data are corrected already ({', '.join(others)}), and so are no longer Poisson counts")
    if "applied corrections" in header or "segment table" in header:
        return any(word in _ARC for word in applied)
    if assumed := _bin_size(header) is not None:
        notes.append("found no 'applied corrections', which for STIR means that the bins are evenly spaced")
    return assumed


def _bin_size(header: Header) -> float | None:
    keys = ("effective central bin size (cm)", "default bin size (cm)", "bin size (cm)")
    size = next((header.number(key) for key in keys if key in header), _MMR_BIN if is_mmr(header) else 0)
    return 10 * size if size > 0 else None


def _timing(header: Header, data: Tensor) -> tuple[TOF | None, Tensor]:
    """STIR counts its bins toward a line's first detector, and we toward the second."""
    if (count := data.shape[1]) == 1:
        return None, data

    def number(*keys: str) -> float:
        return header.number(next((key for key in keys if key in header), keys[0]))

    width = number("size of unmashed TOF time bins (ps)", "size of timing bin (ps)")
    width *= header.number("TOF mashing factor", 1.0)
    resolution = number("TOF timing resolution (ps)", "timing resolution (ps)")
    order = header.counts("TOF bin order", -count) if "TOF bin order" in header else list(range(count))
    if sorted(order) != list(range(min(order), min(order) + count)):
        raise ValueError(f"'TOF bin order' must list each of the {count} bins once, got {header.text('TOF bin order')}")
    tof = TOF(count, width * _MM_PER_PS, resolution * _MM_PER_PS)
    return tof, data[:, torch.tensor(order).argsort(descending=True)]


def _in_planes(data: Tensor, planes: Tensor, count: int) -> Tensor:
    if torch.equal(planes, torch.arange(count)):
        return data
    return data.new_zeros(*data.shape[:-2], count, data.shape[-1]).index_copy_(-2, planes, data)


def _holds_sums(data: Tensor, scanner: PETScanner, usually: bool, notes: list[str]) -> bool:
    """A scanner sums a plane's pairs of rings, but STIR's projectors and rebinning may give their mean.

    The number of pairs alternates along the first segment, so sums zigzag with it, as no object does.
    """
    pairs = ring_pairs_in_planes(scanner)
    if len(pairs.unique()) == 1:
        return usually
    count = min(2 * scanner.rings - 1, len(pairs))
    totals, sums = data[..., :count, :].sum((0, 1, 2, 4)).double().clamp_min(0), usually
    if count >= _WINDOW:
        weights = totals.unfold(0, _WINDOW, 1).amin(1)
        zigzags = [values.clamp_min(1e-300).log().diff(n=_WINDOW - 1) for values in (totals, pairs[:count].double())]
        if (expected := (weights * zigzags[1] ** 2).sum()) > 0:
            sums = bool((weights * zigzags[0] * zigzags[1]).sum() > expected / 2)
    notes.append(f"took each plane as the {'sum' if sums else 'mean'} of its pairs of rings")
    return sums


def read_sinogram(header: Header) -> Scan:
    if header.word("PET data type") not in ("", "emission"):
        raise ValueError(
            f"it holds {header.text('PET data type')} data, and only emission is read; to take its values as they are, "
            "write 'PET data type := Emission'"
        )
    scan = replace(_on_a_cylinder(header), place=stir_place(header), exam=pet_exam(header))
    return in_blocks(header, scan) if has_blocks(header) else scan


def _on_a_cylinder(header: Header) -> Scan:
    notes: list[str] = []
    hardware, (data, segments, delayeds) = _hardware(header), _values(header, notes)
    offset = math.radians(header.number("view offset (degrees)", 0.0))
    hardware |= axial_arguments(segments, hardware["rings"])
    scanner = PETScanner(**hardware, clockwise=True, view_offset=offset)
    planes, pairs = planes_of(segments, scanner), ring_pairs_in_planes(scanner)
    weights = torch.zeros(len(pairs)).index_fill_(0, planes, 1)  # of each plane: what the file holds of its sum
    data = _in_planes(data, planes, len(pairs))
    if _is_arc_corrected(header, notes):
        if delayeds is not None:
            raise ValueError("its randoms are arc-corrected, which is not read; save the prompts alone")
        if _holds_sums(data, scanner, False, notes):
            data = data / pairs[:, None]
        return _as_parallel_beam(header, data, scanner, weights, notes)

    views, bins = data.shape[2], data.shape[-1]
    if len(scanner.angles) % views:
        raise ValueError(f"{scanner.detectors} detectors give {len(scanner.angles)} views or a part, got {views}")
    tof, data = _timing(header, data)
    scanner = scanner.replace(bins=bins, tof=tof, mashing=len(scanner.angles) // views)
    if not _holds_sums(data, scanner, True, notes):
        weights = weights / pairs
    background = None
    if delayeds is not None:
        background = _randoms(_in_planes(delayeds, planes, len(pairs))[0, 0], scanner, weights)
    return Scan(
        data.movedim(1, -1).reshape(-1, *scanner.shape).squeeze(0),
        scanner,
        scanner.default_grid(),
        "pet",
        background=background,
        randoms_only=background is not None,
        normalization=None if (weights == 1).all() else weights.view(-1, 1, *(1,) * bool(tof)),
        frames=header.frames() if len(data) > 1 else None,
        notes=notes,
    )


def _randoms(delayeds: Tensor, scanner: PETScanner, weights: Tensor) -> Tensor:
    """``weights`` are zero for the planes that the file lacks."""
    randoms = estimate_randoms(delayeds.reshape(scanner.shape), scanner).view_as(delayeds) * (weights > 0)[:, None]
    return (randoms * safe_divide(delayeds.sum(), randoms.sum())).view(scanner.shape)


def _as_parallel_beam(header: Header, data: Tensor, scanner: PETScanner, weights: Tensor, notes: list[str]) -> Scan:
    """Evenly spaced bins are a parallel beam, with the planes as a batch."""
    _, timings, views, planes, bins = data.shape
    notes.append("took the arc-corrected planes as slices of a parallel beam")
    if timings > 1:
        notes.append(f"summed the {timings} time-of-flight bins, for which a parallel beam has no place")
    line = scanner.replace(bins=1, gaps=()).subset(slice(0, 1))
    shares, flat = single_slice_rebin(torch.diag(weights).view(planes, *line.shape), line)
    shares, data = shares.flatten(1), data.sum(1)
    shares = shares[:, shares.any(0)]
    if shares.shape[1] != weights.sum():
        notes.append("averaged the oblique sinograms into single slices")
    if shares.shape[1] != planes:
        data = (shares / shares.sum(0)).T @ data
    if (width := _bin_size(header)) is None:
        raise ValueError("the header must give 'effective central bin size (cm)' for arc-corrected data")
    # In the file y points down, bin number bins // 2 lies on the axis, and a mashed view amid those that it sums.
    mashing = len(scanner.angles) / views
    first = scanner.view_offset + (math.pi * (mashing - 1) / scanner.detectors if mashing.is_integer() else 0)
    angles = -torch.arange(views, dtype=torch.float64) * math.pi / views - first
    beam = ParallelBeam(angles, bins, width, (bins // 2 - (bins - 1) / 2) * width)
    pitch = flat.ring_spacing / (2 if flat.max_ring_difference else 1)
    data, frames = data.transpose(1, 2).squeeze(0).contiguous(), header.frames() if len(data) > 1 else None
    return Scan(data, beam, Grid((bins, bins), width), "pet", slice_spacing=pitch, frames=frames, notes=notes)
