"""Frames in TIFF files, of which only the rows that are asked for are read."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon.io._files import reading
from diffrecon.io.ct.projections import Stack
from diffrecon.io.images.pictures import check_whole, read_tiff


def _stored_rows(file: Any, offset: int, page: Any, rows: range) -> Any:
    """Of a frame that lies in the file as it does in memory."""
    dtype, bins = page.dtype.newbyteorder(file.byteorder), page.shape[1]
    runs = [(rows.start, len(rows))] if rows.step == 1 else [(row, 1) for row in rows]
    parts = []
    for first, count in runs:
        file.filehandle.seek(offset + first * bins * dtype.itemsize)
        parts.append(file.filehandle.read_array(dtype, count * bins).reshape(count, bins))
    return np.concatenate(parts)


def _rows(file: Any, page: Any, shape: tuple[int, ...], rows: slice) -> Any:
    if page.shape != shape:
        raise ValueError(f"it must be one grey frame of shape {shape}, like the first, got {page.shape}")
    wanted = range(shape[0])[rows]
    if wanted and page.is_final:
        return _stored_rows(file, page.dataoffsets[0], page, wanted)
    if not wanted or page.is_tiled or page.rowsperstrip >= shape[0]:
        return page.asarray()[rows].copy()
    strips = {}
    for strip in {row // page.rowsperstrip for row in wanted}:
        file.filehandle.seek(page.dataoffsets[strip])
        packed = file.filehandle.read(page.databytecounts[strip])
        strips[strip] = page.decode(packed, strip, jpegtables=page.jpegtables)[0].reshape(-1, shape[1])
    return np.stack([strips[row // page.rowsperstrip][row % page.rowsperstrip] for row in wanted])


def series(paths: list[Path]) -> Stack | None:
    """A frame in each file."""
    import tifffile

    def frame(path: Path, rows: slice) -> Any:
        with reading(path, "a projection"), tifffile.TiffFile(path) as file:
            return _rows(file, file.pages.first, shape, rows)

    if not paths:
        return None
    with reading(paths[0], "a projection"), tifffile.TiffFile(paths[0]) as file:
        if len(shape := file.series[0].shape) != 2:
            raise ValueError(f"it must be one grey frame, got {shape}")
    return Stack((len(paths), *shape), lambda frames, rows: np.stack([frame(path, rows) for path in paths[frames]]))


def pages(path: Path) -> Stack:
    """A frame on each page."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        check_whole(file)
        first: Any = file.pages.first
        whole: Any = file.series[0]
        places = [page.offset for page in file.pages]
        # ImageJ describes only the first page of a large stack, and the others follow it.
        is_one_run = len(places) == 1 and len(whole.shape) == 3 and whole.dataoffset is not None
    if len(first.shape) != 2 or (len(places) == 1 and not is_one_run):
        return Stack.of(read_tiff(path).data.numpy())
    count, size = whole.shape[0] if is_one_run else len(places), math.prod(first.shape) * first.dtype.itemsize

    def frame(file: Any, index: int, rows: slice) -> Any:
        if is_one_run:
            return _stored_rows(file, whole.dataoffset + index * size, first, range(first.shape[0])[rows])
        file.filehandle.seek(places[index])
        return _rows(file, tifffile.TiffPage(file, index), first.shape, rows)

    def read(frames: slice, rows: slice) -> Any:
        with tifffile.TiffFile(path) as file:
            return np.stack([frame(file, index, rows) for index in range(count)[frames]])

    return Stack((count, *first.shape), read)
