"""The Siemens mMR's list mode: 32-bit PETLINK words behind an Interfile header."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from diffrecon import _checks
from diffrecon.geometry import ListMode, PETScanner, live_tubes
from diffrecon.io._files import check_size
from diffrecon.io._interfile import Header
from diffrecon.io._interfile_place import stir_place
from diffrecon.io.pet.interfile_sinogram import MMR, is_mmr
from diffrecon.scans import Scan

_TAG, _PROMPT = 1 << 31, 1 << 30
_AT_ONCE = 1 << 18  # words; the steps to an event take some fifty bytes for each


def _coincidences(header: Header, count: int) -> Iterator[tuple[Any, int]]:
    """For each piece of so many words: the bin of each prompt, and the number of delayeds."""
    with header.data_file().open("rb") as file:
        file.seek(header.offset())
        for start in range(0, count, _AT_ONCE):
            words = np.fromfile(file, "<u4", min(_AT_ONCE, count - start))
            yield words[(words >= _PROMPT) & (words < _TAG)] - _PROMPT, int((words < _PROMPT).sum())


def _events(header: Header, count: int, scanner: PETScanner) -> tuple[Any, int]:
    """The prompts as ring, detector, ring, detector; and the number of delayeds."""
    prompts, delayeds = np.reshape([(len(bins), n) for bins, n in _coincidences(header, count)], (-1, 2)).sum(0)
    if not prompts:
        raise ValueError("it holds no prompts")
    check_size("its events", (prompts, 4), 6)  # our own list, and the copy that ListMode makes
    table, tubes = scanner.michelogram().numpy(), torch.stack(scanner.detector_pairs(), -1).flatten(0, 1).numpy()
    rings = np.argwhere(table >= 0)[table[table >= 0].argsort()]  # the first and the second of each plane
    events, start = np.empty((prompts, 4), np.int16), 0
    for bins, _ in _coincidences(header, count):
        plane, tube = np.divmod(bins, len(tubes))
        if (beyond := plane >= len(rings)).any():
            raise ValueError(
                f"prompt {start + beyond.argmax()} is outside the scanner's {len(rings)} planes; is the file damaged?"
            )
        part, start = events[start : start + len(bins)], start + len(bins)
        part[:, ::2], part[:, 1::2] = rings[plane], tubes[tube]
    return events, int(delayeds)


def read_petlink(header: Header) -> Scan:
    if not is_mmr(header):
        raise ValueError(
            f"unknown scanner {header.text('originating system', '')!r}: list mode is read for the Siemens mMR (2008); "
            "for another, build dr.ListMode(scanner, events)"
        )
    for key, expected in (
        ("axial compression", 1),
        ("LM event and tag words format (bits)", 32),
        ("number of views", 252),
    ):
        if header.count(key, expected) != expected:
            raise ValueError(f"'{key}' must be {expected}, got {header.text(key)}")
    widest, bins = header.count("maximum ring difference", 60, 0), header.count("number of projections", 344)
    scanner = PETScanner(**MMR, max_ring_difference=widest, bins=bins, clockwise=True)

    file = header.data_file()
    present, ragged = divmod(max(file.stat().st_size - header.offset(), 0), 4)
    if present < (declared := header.count("total listmode word counts", present, 0)) or ragged:
        _checks.warn(f"{file.name} ends early, after {present:,} of {declared:,} words; read as far as it goes")
    place, (events, delayeds) = stir_place(header), _events(header, present, scanner)
    listmode = ListMode(scanner, events)
    randoms = torch.tensor(delayeds / (int(live_tubes(scanner).sum()) * scanner.shape[1]))
    notes = [f"read {len(events):,} prompts, and spread {delayeds:,} delayeds evenly as the randoms"]
    known: Any = {"background": randoms, "place": place, "notes": notes}
    return Scan(torch.ones(len(listmode)), listmode, scanner.default_grid(), "pet", **known)
