"""The energy windows of a DICOM NM file: the photopeak, and the scatter under it."""

from typing import Any

import numpy as np

from diffrecon import _checks

Limits = tuple[float, float] | None  # in keV; a window of several ranges has none
_BESIDE = 0.25  # of the peak's width: how near to it a scatter window must end


def numbers(item: Any, name: str) -> Any:
    value = item.get(name)
    return np.array([] if value in (None, "") else value, float).ravel()


def _limits(window: Any) -> Limits:
    if len(ranges := window.get("EnergyWindowRangeSequence") or []) != 1:
        return None
    both = np.concatenate([numbers(ranges[0], f"EnergyWindow{end}Limit") for end in ("Lower", "Upper")])
    return (float(both[0]), float(both[1])) if len(both) == 2 and both[1] > both[0] else None


class Windows:
    """``counts`` holds each window's frames."""

    def __init__(self, data: Any, counts: list[Any], chosen: int | None) -> None:
        described: list[Any] = [*(data.get("EnergyWindowInformationSequence") or []), *[{}] * len(counts)][
            : len(counts)
        ]
        self.counts, self.limits = counts, [_limits(window) for window in described]
        if chosen is not None:
            self.peak = _checks.integer("energy_window", chosen, 1, len(counts)) - 1
            return
        widths = [own[1] - own[0] if own and all(self.limits) else 1 for own in self.limits]
        for_scatter = ["scat" in str(window.get("EnergyWindowName", "")).lower() for window in described]
        self.peak = max(range(len(counts)), key=lambda k: (not for_scatter[k], counts[k].sum() / widths[k]))

    @property
    def energy(self) -> float | None:
        own = self.limits[self.peak]
        return None if own is None else sum(own) / 2

    def __str__(self) -> str:
        own = self.limits[self.peak]
        return f"energy window {self.peak + 1} of {len(self.counts)}" + (
            f" ({own[0]:g} to {own[1]:g} keV)" if own else ""
        )

    def scatter(self, notes: list[str]) -> Any:
        """The trapezoid between the windows beside the peak (Ogawa et al., IEEE Trans. Med. Imaging 10, 408, 1991)."""
        if (peak := self.limits[self.peak]) is None:
            return None
        width, parts = peak[1] - peak[0], []
        for edge, end, side in ((peak[0], 1, "lower"), (peak[1], 0, "upper")):
            for k, own in enumerate(self.limits):
                if own and k != self.peak and abs(own[end] - edge) < _BESIDE * width:
                    parts.append(self.counts[k] * width / (own[1] - own[0]) / 2)
                    notes.append(f"estimated scatter from the {side} window, number {k + 1}")
                    break
        return sum(parts) if parts else None
