"""The Siemens mMR's list mode: 32-bit PETLINK words behind an Interfile header."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from diffrecon import _checks
from diffrecon.emission import estimate_randoms
from diffrecon.geometry import ListMode, PETScanner, could_record
from diffrecon.io._files import check_size
from diffrecon.io._interfile import Header
from diffrecon.io._interfile_place import stir_place
from diffrecon.io.pet.interfile_sinogram import MMR, is_mmr, pet_exam
from diffrecon.scans import Scan

_TAG, _PROMPT = 1 << 31, 1 << 30
_AT_ONCE = 1 << 18  # words; the steps to an event take some fifty bytes for each


def _coincidences(header: Header, count: int, flag: int) -> Iterator[Any]:
    """For each piece of so many words, the bin of each prompt; or with a ``flag`` of zero, of each delayed."""
    with header.data_file().open("rb") as file:
        file.seek(header.offset())
        for start in range(0, count, _AT_ONCE):
            words = np.fromfile(file, "<u4", min(_AT_ONCE, count - start))
            yield words[words & (_TAG | _PROMPT) == flag] - flag


def _events(header: Header, count: int, scanner: PETScanner, flag: int) -> Any:
    """As ring, detector, ring, detector."""
    total = sum(map(len, _coincidences(header, count, flag)))
    check_size("its events", (total, 4), 6)  # our own list, and the copy that ListMode makes
    table, tubes = scanner.michelogram().numpy(), torch.stack(scanner.detector_pairs(), -1).flatten(0, 1).numpy()
    rings = np.argwhere(table >= 0)[table[table >= 0].argsort()]  # the first and the second of each plane
    events, start = np.empty((total, 4), np.int16), 0
    for bins in _coincidences(header, count, flag):
        plane, tube = np.divmod(bins, len(tubes))
        if (beyond := plane >= len(rings)).any():
            raise ValueError(
                f"{'prompt' if flag else 'delayed'} {start + beyond.argmax()} is outside the scanner's {len(rings)} "
                "planes; is the file damaged?"
            )
        part, start = events[start : start + len(bins)], start + len(bins)
        part[:, ::2], part[:, 1::2] = rings[plane], tubes[tube]
    return events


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
    place, prompts = stir_place(header), ListMode(scanner, _events(header, present, scanner, _PROMPT))
    if not len(prompts):
        raise ValueError("it holds no prompts")
    delayeds = _events(header, present, scanner, 0)
    delayeds = ListMode(scanner, delayeds[could_record(scanner, torch.from_numpy(delayeds)).numpy()])
    notes = [
        f"read {len(prompts):,} prompts, and took the randoms from each crystal's share of {len(delayeds):,} delayeds"
    ]
    exam = pet_exam(header) if present >= declared else replace(pet_exam(header), duration=None)
    known: Any = {"background": estimate_randoms(delayeds, prompts), "randoms_only": True, "place": place, "exam": exam}
    return Scan(torch.ones(len(prompts)), prompts, scanner.default_grid(), "pet", notes=notes, **known)
