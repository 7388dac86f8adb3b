"""The energy windows of a DICOM NM file: the photopeak, and the scatter under it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.emission import smoothed_window
from diffrecon.geometry import Photopeak, mean_energy

Range = tuple[float, float]  # in keV
_BESIDE = 0.25  # of the peak's width: how near to it a scatter window must end
#: Nuclides with several peaks: each line's keV, and its photons for each decay.
_LINES = (
    ((171, 0.907), (245, 0.941)),  # indium-111
    ((113, 0.062), (208, 0.104)),  # lutetium-177
    ((93, 0.388), (185, 0.214), (300, 0.166)),  # gallium-67
    ((71, 0.737), (135, 0.026), (167, 0.100)),  # thallium-201
)
#: By keV, about the share of photons that a usual crystal of 9.5 mm counts in its photopeak.
_STOPPED = (100, 140, 170, 210, 245, 300, 364, 511), (1.0, 0.9, 0.76, 0.59, 0.47, 0.33, 0.24, 0.13)


def numbers(item: Any, name: str) -> Any:
    value = item.get(name)
    return np.array([] if value in (None, "") else value, float).ravel()


def _ranges(window: Any) -> list[Range]:
    """None at all, unless each is whole."""
    items = window.get("EnergyWindowRangeSequence") or []
    both = [np.concatenate([numbers(item, f"EnergyWindow{end}Limit") for end in ("Lower", "Upper")]) for item in items]
    return [(float(low), float(high)) for low, high in both] if all(len(b) == 2 and b[1] > b[0] for b in both) else []


def _width(ranges: list[Range]) -> float:
    return sum(high - low for low, high in ranges)


def _peaks(ranges: list[Range]) -> list[Photopeak]:
    """The shares are those of the nuclide that has a line in each range; of any other, as if its lines were equal."""
    found = [((low + high) / 2, 1.0) for low, high in ranges]
    for lines in _LINES:
        inside = [[line for line in lines if low <= line[0] <= high] for low, high in ranges]
        if all(inside):
            found = [line for own in inside for line in own]
    return [Photopeak(energy, photons * float(np.interp(energy, *_STOPPED))) for energy, photons in found]


class Windows:
    """``counts`` holds each window's frames. The ``chosen`` ones are added."""

    def __init__(self, data: Any, counts: list[Any], chosen: int | Sequence[int] | None) -> None:
        described: list[Any] = [*(data.get("EnergyWindowInformationSequence") or []), *[{}] * len(counts)]
        self.counts, self.ranges = counts, [_ranges(window) for window in described[: len(counts)]]
        if chosen is None:
            widths = [_width(own) if all(self.ranges) else 1 for own in self.ranges]
            for_scatter = ["scat" in str(window.get("EnergyWindowName", "")).lower() for window in described]
            chosen = 1 + max(range(len(counts)), key=lambda k: (not for_scatter[k], counts[k].sum() / widths[k]))
        listed = chosen if isinstance(chosen, (list, tuple)) else [chosen]
        self.chosen = sorted({_checks.integer("energy_window", k, 1, len(counts)) - 1 for k in listed or [0]})

    @property
    def total(self) -> Any:
        return sum(self.counts[k] for k in self.chosen)

    @property
    def _taken(self) -> list[Range]:
        return [own for k in self.chosen for own in self.ranges[k]]

    @property
    def peaks(self) -> list[Photopeak] | None:
        return _peaks(self._taken) if len(self._taken) > 1 else None

    @property
    def energy(self) -> float | None:
        if (peaks := self.peaks) is not None:
            return mean_energy(peaks)
        return sum(self._taken[0]) / 2 if self._taken else None

    def __str__(self) -> str:
        limits = " and ".join(f"{low:g} to {high:g}" for low, high in self._taken)
        names = " and ".join(str(k + 1) for k in self.chosen)
        return f"energy window {names} of {len(self.counts)}" + (f" ({limits} keV)" if limits else "")

    def scatter(self, spacing: Sequence[float], notes: list[str]) -> Tensor | None:
        """The trapezoid between the windows beside each peak (Ogawa et al., IEEE Trans. Med. Imaging 10, 408, 1991)."""
        others, parts = [k for k, own in enumerate(self.ranges) if k not in self.chosen and len(own) == 1], []
        for peak in self._taken:
            for edge, end, side in ((peak[0], 1, "lower"), (peak[1], 0, "upper")):
                for k in [k for k in others if abs(self.ranges[k][0][end] - edge) < _BESIDE * _width([peak])][:1]:
                    smooth = smoothed_window(as_tensor("scatter", self.counts[k]).float().clamp_min(0), spacing)
                    parts.append(smooth * _width([peak]) / _width(self.ranges[k]) / 2)
                    notes.append(f"estimated scatter from the {side} window, number {k + 1}")
        return torch.stack(parts).sum(0) if parts else None
