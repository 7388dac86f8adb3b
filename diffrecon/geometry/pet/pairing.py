"""Pairs of detectors: how they are numbered, which of them count and how much, and how well they are timed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry.pet.rings import FAR, TOF

Timings = TOF | Sequence[Sequence[TOF | None]] | None


def pair_number(first: Tensor, second: Tensor) -> Tensor:
    """For ``first < second``."""
    return second.long() * (second.long() - 1) // 2 + first


def pair_at(numbers: Tensor) -> tuple[Tensor, Tensor]:
    second = ((1 + (1 + 8 * numbers.double()).sqrt()) / 2).long()
    return numbers - second * (second - 1) // 2, second


def _whole_numbers(name: str, given: Any, shape: tuple[int, ...], least: int = 0) -> Tensor:
    values = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    if values.dtype.kind not in "iu" or values.shape != shape or values.min() < least:
        raise ValueError(
            f"{name} must be integers from {least} up, of shape {shape}, got {values.dtype} of shape {values.shape}"
        )
    return torch.from_numpy(values.astype(np.int64))


def _factors(name: str, given: Any) -> Tensor:
    values = as_tensor(name, given)
    if values.requires_grad:
        raise ValueError(f"no gradient reaches {name}; to learn them, multiply them into the normalization")
    _checks.finite(name, values)
    _checks.non_negative(name, values, "they are factors on the counts")
    return values.cpu().float()


class Pairing:
    """Arguments as for ``DetectorArray``."""

    def __init__(self, count: int, efficiencies: Any, modules: Any, pairing: Any, tables: Any) -> None:
        self.efficiencies = None if efficiencies is None else _factors("efficiencies", efficiencies)
        if self.efficiencies is not None and self.efficiencies.shape != (count,):
            raise ValueError(f"efficiencies must hold one for each of {count} detectors, got {self.efficiencies.shape}")
        if (modules is None and pairing is not None) or (pairing is None and tables is not None):
            raise ValueError("pair_efficiencies need pairing, and pairing needs modules; give those too")
        self.modules = None if modules is None else _whole_numbers("modules", modules, (count,))
        self.tables = None if tables is None else _factors("pair_efficiencies", tables)
        self.pairing = None if pairing is None else self._checked(torch.as_tensor(pairing).cpu())

    def _checked(self, pairing: Tensor) -> Tensor:
        assert self.modules is not None
        sizes = self.modules.bincount()
        if self.tables is None and pairing.dtype != torch.bool:
            raise ValueError(f"without pair_efficiencies, pairing must be True or False, got {pairing.dtype}")
        numbers = _whole_numbers("pairing", pairing.long(), (len(sizes), len(sizes)), -1)
        if not torch.equal(numbers, numbers.T):
            raise ValueError("pairing must be symmetric")
        if self.tables is None:
            return pairing
        needed = (int(numbers.max()) + 1, int(sizes.max()), int(sizes.max()))
        if self.tables.ndim != 3 or any(size < least for size, least in zip(self.tables.shape, needed)):
            raise ValueError(f"pair_efficiencies must have shape {needed}, got {tuple(self.tables.shape)}")
        order = self.modules.argsort(stable=True)
        self.places = order.argsort() - (sizes.cumsum(0) - sizes)[self.modules]  # of each detector in its module
        return numbers

    def are_paired(self, first: Tensor, second: Tensor) -> Tensor:
        if self.modules is None:
            return first != second
        if self.pairing is None:
            return self.modules[first] != self.modules[second]
        entries = self.pairing[self.modules[first], self.modules[second]]
        return entries if self.tables is None else entries >= 0

    def factors(self, first: Tensor, second: Tensor) -> Tensor:
        """For ``first < second``."""
        factors = torch.ones(len(first), device="cpu")
        if self.efficiencies is not None:
            factors = self.efficiencies[first] * self.efficiencies[second]
        if self.tables is None or self.pairing is None or self.modules is None:
            return factors
        table = self.pairing[self.modules[first], self.modules[second]]
        return factors * self.tables[table, self.places[second], self.places[first]]

    def largest_factor(self) -> float:
        """A bound on them all."""
        single = 1.0 if self.efficiencies is None else float(self.efficiencies.max())
        return single**2 * (1.0 if self.tables is None else float(self.tables.max()))


class Timing:
    """Arguments as for ``DetectorArray``. A pair with fewer bins than the most leaves its last ones empty."""

    def __init__(self, count: int, tof: Timings, kinds: Any) -> None:
        self.kinds = None if kinds is None else _whole_numbers("kinds", kinds, (count,))
        sorts = 1 if self.kinds is None else int(self.kinds.max()) + 1
        rows: Any = [[tof]] if self.kinds is None else tof
        is_table = isinstance(rows, (list, tuple)) and [np.size(row) for row in rows] == list(range(1, sorts + 1))
        if not is_table or not all(entry is None or isinstance(entry, TOF) for row in rows for entry in row):
            wanted = "dr.TOF(bins, spacing, fwhm) or None" if kinds is None else f"rows of 1 to {sorts} dr.TOF"
            raise TypeError(f"tof must be {wanted}, got {tof!r}")
        self.bins = max((entry.bins for row in rows for entry in row if entry is not None), default=0)
        self.counts = torch.ones(sorts, sorts, dtype=torch.int64, device="cpu")
        self.table = torch.tensor([FAR, FAR, 1.0], dtype=torch.float64, device="cpu").repeat(sorts, sorts, self.bins, 1)
        self.table[:, :, :1, 0] = -FAR
        for a, b, entry in ((a, b, entry) for a, row in enumerate(rows) for b, entry in enumerate(row) if entry):
            self.counts[a, b] = self.counts[b, a] = entry.bins
            self.table[a, b, : entry.bins] = self.table[b, a, : entry.bins] = entry._windows()

    def _kinds_of(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        if self.kinds is None:
            return torch.zeros_like(first), torch.zeros_like(second)
        return self.kinds[first], self.kinds[second]

    def bins_of(self, first: Tensor, second: Tensor) -> Tensor:
        return self.counts[self._kinds_of(first, second)]

    def windows(self, first: Tensor, second: Tensor, bins: Tensor | None = None) -> Tensor:
        """``(pairs, bins, 3)``, or ``(pairs, 3)`` for one bin of each."""
        return self.table[*self._kinds_of(first, second), slice(None) if bins is None else bins]
