"""ISMRMRD (Inati et al., Magn. Reson. Med. 77, 411, 2017)."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import check_size
from diffrecon.io.mri.ismrmrd_records import (
    batch_counters,
    coil_whitening,
    counter_of,
    only_calibrates,
    place_of,
    samples_of,
    sort_records,
    span_of,
    without_ghost,
)
from diffrecon.io.mri.ismrmrd_trajectories import Shots, leaves_its_row, read_along_trajectories
from diffrecon.io.mri.kspace import Encoding, crop_readout, encodings_in, kspace_scan
from diffrecon.scans import Scan

_FILLS_GAPS = 1e-6  # the weight of a calibration line, where an imaging line lies at the same place


def _kspace(lines: Any, counters: dict[str, Any], encoding: Encoding, centres: list[int]) -> Any:
    """``(*counters, coils, z, y, x)``: the mean of the lines at each place. ``centres`` are the middle steps."""
    heads, index = lines["head"], lines["head"]["idx"]
    shape = (*map(len, counters.values()), int(heads["active_channels"][0]), *encoding.shape)
    check_size("its k-space", shape, 16)
    ranks = {name: {value: rank for rank, value in enumerate(values)} for name, values in counters.items()}
    own = {name: counter_of(heads, name) for name in counters}
    total, weight = np.zeros(shape, np.complex64), np.zeros((*shape[:-4], 1, *shape[-3:]), np.float32)
    shares = np.where(only_calibrates(lines), _FILLS_GAPS, 1).tolist()
    for k, (line, head) in enumerate(zip(lines, heads)):
        steps = (int(index[f"kspace_encode_step_{step}"][k]) for step in (2, 1))
        z, y = (step - centre + size // 2 for step, centre, size in zip(steps, centres, encoding.shape))
        values, (first, end, echo) = samples_of(line), span_of(head)
        start = 0 if echo is None and values.shape[1] == shape[-1] else shape[-1] // 2 - (echo or 0)
        low, high = max(first, -start), min(end, shape[-1] - start)
        z, y = (0 if at == size and not size % 2 else at for at, size in zip((z, y), encoding.shape))  # k-space repeats
        if not (0 <= z < shape[-3] and 0 <= y < shape[-2] and low < high and len(values) == shape[-4]):
            raise ValueError(f"acquisition {int(head['scan_counter'])} lies outside the encoded space of {shape[-4:]}")
        sample = (ranks[name][own[name][k]] for name in counters)
        place: Any = (*sample, slice(None), z, y, slice(start + low, start + high))
        total[place] += shares[k] * values[:, low:high]
        weight[place] += shares[k]
    return total / np.where(weight > 0, weight, 1)


def _reference(lines: Any, slices: Any, encoding: Encoding, centres: list[int]) -> Any:
    """The k-space of a separate reference scan, which may count its lines from its own first one."""
    lines = lines[np.isin(lines["head"]["idx"]["slice"], slices)]
    steps = [lines["head"]["idx"][f"kspace_encode_step_{step}"].astype(int) for step in (2, 1)]
    middles = [(own.min() + own.max() + 1) // 2 for own in steps]
    centres = [centre if abs(centre - middle) <= 2 else int(middle) for centre, middle in zip(centres, middles)]
    return _kspace(lines, {"slice": slices}, encoding, centres)


def read_ismrmrd(group: Any, notes: list[str]) -> Scan | Shots:
    return read_records(group["data"][()], encodings_in(group["xml"][()]), notes)


def read_records(records: Any, encodings: list[Encoding], notes: list[str]) -> Scan | Shots:
    encoding, (lines, reference) = encodings[0], sort_records(records, encodings, notes)
    if not len(lines):
        raise ValueError("it holds no imaging data")
    if encoding.multiband > 1:
        raise ValueError(
            f"each of its slices is the sum of {encoding.multiband:g}, as it is a multiband scan, and those are not "
            "separated; once another program has done so, set the header's multiband_factor to 1"
        )
    matrix = coil_whitening(records, lines["head"]["active_channels"][0], notes)
    if is_mislabelled := encoding.trajectory == "cartesian" and leaves_its_row(lines):
        notes.append("followed the acquisitions' own trajectories, though the header says 'cartesian'")
    is_even = encoding.trajectory == "cartesian" or (
        encoding.trajectory == "epi" and lines["head"]["trajectory_dimensions"].max() < 2
    )
    if not is_even or is_mislabelled:
        if len(reference):
            notes.append("did not use that reference scan, but takes the coil maps from the data")
        return read_along_trajectories(lines, encoding, matrix, notes)
    if encoding.samples_ramps:
        raise ValueError("it samples on the gradient's ramps; store each line's trajectory, or regrid the lines first")
    lines, reference = without_ghost(lines, records, notes), without_ghost(reference, records, [])
    return _cartesian(lines, reference, _holding(encoding, lines), matrix, notes)


def _holding(encoding: Encoding, lines: Any) -> Encoding:
    """The matrix of a partial Fourier scan may count only the lines that were taken, and so lack room around them."""
    shape = list(encoding.shape)
    for axis, centre in enumerate(encoding.centres):
        steps = lines["head"]["idx"][f"kspace_encode_step_{2 - axis}"].astype(int)
        if max(steps.max(), centre) < shape[axis] and shape[axis] > 1:
            before, after = centre - int(steps.min()), int(steps.max()) - centre
            shape[axis] = shape[axis] if 2 * max(before, after) <= shape[axis] else 2 * max(before, after + 1)
    return replace(encoding, shape=shape)


def _cartesian(lines: Any, reference: Any, encoding: Encoding, matrix: Any, notes: list[str]) -> Scan:
    counters, gap = batch_counters(lines["head"], encoding, notes)
    slices, named = counters["slice"], [name for name, values in counters.items() if len(values) > 1]
    centres, ndim = encoding.centres, 3 if encoding.shape[0] > 1 else 2

    def finished(kspace: Any, notes: list[str]) -> Tensor:
        if matrix is not None:
            kspace = np.moveaxis(np.tensordot(matrix, kspace, (1, -4)), 0, -4)
        data = crop_readout(as_tensor("data", kspace), encoding, notes)
        return data.reshape(*(n for n in data.shape[:-4] if n > 1), data.shape[-4], *data.shape[-ndim:])

    data = finished(_kspace(lines, counters, encoding, centres), notes)
    spacing = [view / n for view, n in zip(encoding.view, encoding.shape)]
    scan = kspace_scan(data, Grid(data.shape[-ndim:], spacing[-ndim:]), notes, gap if ndim == 2 else None)
    scan.place = place_of(lines["head"], slices, scan.grid)
    if len(reference):
        scan.calibration = finished(_reference(reference, slices, encoding, centres), [])
    return replace(scan, axes=named, shown=encoding.shown(scan.grid))
