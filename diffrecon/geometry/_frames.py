"""The time frames of a dynamic scan."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, held

Times = Sequence[float] | Array

_STEPS = 64  # of the midpoint rule in each piece of a frame between two samples of a curve
_SLACK = 1e-6  # of the scan's length, by which rounded times may overlap
_MINUTES = 30  # times as long as the frames last: a curve in seconds beside frames in minutes is sixty times
_HALF_LIVES_IN_MINUTES = (109.8, 67.7, 20.4, 9.97, 2.04)  # of F-18, Ga-68, C-11, N-13 and O-15
_MOST_HALF_LIVES = 20  # leave a millionth of the tracer; a scan that long has its units mixed


def _times(name: str, given: Any) -> Tensor:
    values = held(name, given)
    if values.ndim != 1 or not len(values) or values.is_complex():
        raise ValueError(f"{name} must be a list of one or more times in seconds, got shape {tuple(values.shape)}")
    _checks.finite(name, values)
    return values.cpu().double()


class Frames:
    """When each frame of a dynamic scan was taken, in seconds from the injection.

    Args:
        durations: Of each frame.
        starts: Of each frame. By default the first starts at zero, and each other one where the last ended.
        half_life: Of the tracer, such as 6586 for fluorine-18. Images are then corrected for decay to time zero.

    Example:
        >>> dr.Frames([10, 10, 40]).starts
        tensor([ 0., 10., 20.], dtype=torch.float64)
    """

    def __init__(self, durations: Times, starts: Times | None = None, half_life: float | None = None) -> None:
        if any(getattr(value, "requires_grad", False) for value in (durations, starts, half_life)):
            raise ValueError("Frames have no gradients, got a tensor that requires one; learn Dynamic's basis instead")
        self.durations = _times("durations", durations)
        _checks.positive("each of durations", self.durations.min())
        self.starts = self.durations.cumsum(0) - self.durations if starts is None else _times("starts", starts)
        if len(self.starts) != len(self):
            raise ValueError(f"starts must match the {len(self)} durations, one for each frame, got {len(self.starts)}")
        end = float(self.ends.max())
        if (early := self.starts[1:] < self.ends[:-1] - _SLACK * abs(end)).any():
            k = int(early.nonzero()[0])
            raise ValueError(
                f"starts and durations do not match: frame {k} lasts until {self.ends[k]:g} s, but frame {k + 1} "
                f"starts at {self.starts[k + 1]:g} s; give both in seconds, in order"
            )
        self.half_life = None if half_life is None else _checks.positive("half_life", half_life)
        if self.half_life is not None and end > _MOST_HALF_LIVES * self.half_life:
            _checks.implausible(f"the scan lasts {end / self.half_life:.3g} half-lives; give half_life in seconds")
        elif any(math.isclose(self.half_life or 0, minutes, rel_tol=0.02) for minutes in _HALF_LIVES_IN_MINUTES):
            _checks.implausible(
                f"half_life={self.half_life:g} looks like a usual tracer's in minutes; give it in seconds"
            )

    def __len__(self) -> int:
        return len(self.durations)

    def __repr__(self) -> str:
        decay = "" if self.half_life is None else f", half_life={self.half_life:g}"
        return f"Frames(<{len(self)} from {self.starts[0]:g} to {self.ends[-1]:g} s>{decay})"

    @property
    def ends(self) -> Tensor:
        """When each frame ends, in seconds."""
        return self.starts + self.durations

    @property
    def _rate(self) -> float:
        return 0.0 if self.half_life is None else math.log(2) / self.half_life

    def weights(self) -> Tensor:
        """Each frame's duration, less what decay takes: the factor from a corrected activity to its counts."""
        if not self._rate:
            return self.durations.clone()
        return torch.exp(-self._rate * self.starts) * -torch.expm1(-self._rate * self.durations) / self._rate

    def average(self, times: Times, curves: Array) -> Tensor:
        """``(frames, ...)``: the mean of each curve in each frame, as the scanner weighs it. These make a basis.

        Args:
            times: At which the curves were sampled. They run straight in between, and are zero before the first.
            curves: ``(len(times), ...)``, corrected for decay.
        """
        times, curves = self._checked_curves("curves", times, curves)
        places, shares = self._quadrature(times)
        return torch.tensordot(shares, _Curve(times, curves).values(places), 1)

    def patlak(self, times: Times, plasma: Array) -> Tensor:
        """``(frames, 2)``: the basis whose coefficients are the net influx rate, per second, and the intercept.

        Patlak, Blasberg and Fenstermacher, J. Cereb. Blood Flow Metab. 3, 1 (1983). It holds for an irreversible tracer
        in frames after the tissue has come into balance, but ``plasma`` must be given from the injection on.

        Args:
            times, plasma: The tracer's concentration in the plasma, as for ``average``.
        """
        times, plasma = self._checked_curves("plasma", times, plasma)
        if plasma.ndim != 1:
            raise ValueError(f"plasma must be one curve, got shape {tuple(plasma.shape)}")
        if times[0] > 0 and plasma[0] >= plasma.max():
            _checks.implausible(f"plasma starts at its peak, at {times[0]:g} s, so its integral lacks all before that")
        (places, shares), curve = self._quadrature(times), _Curve(times, plasma)
        return shares @ torch.stack([curve.integrals(places), curve.values(places)], 1)

    def _checked_curves(self, name: str, given_times: Times, given: Array) -> tuple[Tensor, Tensor]:
        times, curves = _times("times", given_times), as_tensor(name, given).cpu().double()
        if len(times) < 2 or (times.diff() <= 0).any():
            raise ValueError("times must hold two or more values that rise")
        if curves.shape[:1] != times.shape:
            raise ValueError(f"{name} must have a value for each of the {len(times)} times, got {tuple(curves.shape)}")
        if times[-1] < (self.starts + self.durations / 2)[-1]:
            raise ValueError(f"times end at {times[-1]:g}, and the frames at {self.ends[-1]:g} s; give them in seconds")
        if times[-1] > _MINUTES * self.ends[-1] > 0:
            _checks.implausible(
                f"times end at {times[-1]:g}, and the frames at {self.ends[-1]:g}; give both in seconds"
            )
        _checks.finite(name, curves)
        return times, curves

    def _quadrature(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Times, and each one's share in each frame's mean."""
        edges = torch.cat([times, self.starts, self.ends]).unique()
        fractions = (torch.arange(_STEPS, device="cpu") + 0.5) / _STEPS
        places = (edges[:-1, None] + edges.diff()[:, None] * fractions).flatten()
        since = places - self.starts[:, None]
        inside = (since > 0) & (since < self.durations[:, None])
        shares = inside * edges.diff().repeat_interleave(_STEPS) * torch.exp(-self._rate * since * inside)
        return places, shares / shares.sum(1, keepdim=True)


class _Curve:
    """Straight between its samples, zero before them and level after them."""

    def __init__(self, times: Tensor, samples: Tensor) -> None:
        self.times, self.samples = times, samples

    def _piece(self, places: Tensor) -> Tensor:
        return (torch.searchsorted(self.times, places) - 1).clamp_min(0)

    def values(self, places: Tensor) -> Tensor:
        k = self._piece(places).clamp_max(len(self.times) - 2)
        way = ((places - self.times[k]) / self.times.diff()[k]).clamp_max(1)
        way, begun = (column.view(-1, *(1,) * (self.samples.ndim - 1)) for column in (way, way >= 0))
        return torch.lerp(self.samples[k], self.samples[k + 1], way) * begun

    def integrals(self, places: Tensor) -> Tensor:
        k = self._piece(places)
        before = pad(torch.cumulative_trapezoid(self.samples, self.times), (1, 0))
        return before[k] + (places - self.times[k]).clamp_min(0) * (self.samples[k] + self.values(places)) / 2
