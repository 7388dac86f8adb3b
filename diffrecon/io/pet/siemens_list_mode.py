"""The Siemens mMR's list mode: 32-bit PETLINK words behind an Interfile header."""

import numpy as np
import torch

from diffrecon import _checks
from diffrecon.geometry import PETScanner, events_in, live_tubes
from diffrecon.io._files import check_size
from diffrecon.io._interfile import Header
from diffrecon.io.pet.interfile_sinogram import MMR, is_mmr
from diffrecon.scans import Scan

_TAG, _PROMPT = 1 << 31, 1 << 30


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
    check_size(f"the event list in {file.name}", (present, 8))
    if present < (declared := header.count("total listmode word counts", present, 0)) or ragged:
        _checks.warn(f"{file.name} ends early, after {present:,} of {declared:,} words; read as far as it goes")
    words = np.fromfile(file, "<u4", present, offset=header.offset())
    words = words[words < _TAG]
    address = torch.from_numpy((words[words >= _PROMPT] - _PROMPT).view(np.int32))
    if not len(address):
        raise ValueError(f"{file.name} holds no prompts")
    views, planes, _ = scanner.shape
    plane, tube = address // (views * bins), address % (views * bins)
    if (beyond := plane >= planes).any():
        raise ValueError(
            f"prompt {int(beyond.nonzero()[0])} is outside the scanner's {planes} planes; is the file damaged?"
        )
    listmode = events_in(scanner, tube, plane)

    delayeds = len(words) - len(address)
    randoms = torch.tensor(delayeds / (int(live_tubes(scanner).sum()) * planes))
    notes = [f"read {len(address):,} prompts, and spread {delayeds:,} delayeds evenly as the randoms"]
    return Scan(torch.ones(len(listmode)), listmode, scanner.default_grid(), "pet", background=randoms, notes=notes)
