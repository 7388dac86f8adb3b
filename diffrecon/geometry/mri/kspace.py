"""K-space, and the pulse sequences that fill it row by row. Times are in ms and gradients in mT/m."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, held
from diffrecon.geometry._geometry import Geometry, Traits
from diffrecon.geometry._grid import Grid, signed_steps
from diffrecon.geometry.mri.trajectory import checked_trajectory

PROTON = 2 * math.pi * 42.577478  # rad per ms and mT
_SAMPLING = ("trajectory", "times", "density")


def from_middle(count: int) -> Tensor:
    """Indices counted from ``count // 2``, where a centred FFT has its origin."""
    return torch.arange(count, dtype=torch.float64, device="cpu") - count // 2


def cartesian_positions(grid: Grid) -> tuple[Tensor, ...]:
    """The ``k`` of a grid's centred FFT along each axis, in rad/mm."""
    return tuple(2 * math.pi * from_middle(n) / (n * step) for n, step in zip(grid.shape, signed_steps(grid)))


class KSpace(Geometry):
    """The geometry of a measured MRI scan.

    Cartesian data are ``(..., coils, *grid)``, centred, and zero where unsampled.

    Args:
        shape: ``(coils, y, x)`` or ``(coils, z, y, x)``; along a trajectory, ``(coils, *trajectory.shape[:-1])``.
        mask: Where samples were taken. It broadcasts against the data.
        trajectory, times, density: As for ``dr.MRI``.
        shots: If each image of a batch has its own: ``(*batch, count)``, their indices along the trajectory's first
            axis. The data's axis after the coils then has that count.

    Example:
        >>> dr.KSpace((8, 64, 64)).shape
        (8, 64, 64)
    """

    shape: tuple[int, ...] = ()
    modality = "mri"
    _traits = Traits(views=False, fourier=True)

    trajectory: Tensor | None = None
    times: Tensor | None = None
    density: Tensor | None = None
    shots: Tensor | None = None

    def __init__(
        self,
        shape: Sequence[int],
        mask: Array | None = None,
        *,
        trajectory: Array | None = None,
        times: Array | None = None,
        density: Array | None = None,
        shots: Array | None = None,
    ) -> None:
        self.shape = tuple(_checks.integer("each size in shape", n) for n in shape)
        self.mask = None if mask is None else as_tensor("mask", mask) != 0
        if trajectory is not None:
            self.trajectory = checked_trajectory(trajectory).detach()
            self.shots = None if shots is None else _checked_shots(shots, len(self.trajectory))
            one = self.trajectory if self.shots is None else self.trajectory[self.shots.flatten(0, -2)[0]]
            if self.shape[1:] != one.shape[:-1]:
                raise ValueError(f"shape must be (coils, *{tuple(one.shape[:-1])}), got {self.shape}")
        elif shots is not None:
            raise ValueError("shots are those of a trajectory; give one, or leave them out")
        elif len(self.shape) not in (3, 4):
            raise ValueError(f"shape must be (coils, y, x) or (coils, z, y, x), got {self.shape}")
        for name, values in (("times", times), ("density", density)):
            if values is not None:
                setattr(self, name, held(name, values))
                _checks.broadcasts(
                    name, getattr(self, name), self.shape[1:] if self.trajectory is None else self.trajectory.shape[:-1]
                )
        if self.mask is not None:
            _checks.broadcasts("mask", self.mask, self.shape)

    def __repr__(self) -> str:
        if self.trajectory is not None:
            return f"KSpace({self.shape[0]} coils, {self.shape[1:]} along a {self.trajectory.shape[-1]}D trajectory)"
        sampled = 1.0 if self.mask is None else float(self.mask.float().mean())
        return f"KSpace({self.shape[0]} coils, {self.shape[1:]}, {sampled:.1%} sampled)"


def _checked_shots(given: Array, count: int) -> Tensor:
    shots = as_tensor("shots", given).long()
    if shots.ndim < 2 or not shots.numel() or shots.min() < 0 or shots.max() >= count:
        raise ValueError(f"shots must be (*batch, count), with indices below {count}, got shape {tuple(shots.shape)}")
    return shots


def sampling_of(space: KSpace) -> dict[str, Any]:
    """The arguments of ``dr.MRI`` that say where and when the samples were taken."""
    return {"mask": space.mask} | {name: getattr(space, name) for name in _SAMPLING}


class SpinWarp:
    """One line of k-space for each excitation (Edelstein, Hutchison, Johnson and Redpath, 1980).

    A step of ``γ G τ`` in k-space gives a field of view of ``2π / (γ G τ)``.

    Args:
        shape: Samples along ``(y, x)`` or ``(z, y, x)``. The readout runs along x.
        readout_gradient: In mT/m.
        dwell: Between samples, in ms.
        phase_gradient: Its step from line to line in mT/m: one number, or ``(z, y)``.
        phase_duration: How long that gradient is on, in ms.
        echo_time: From the excitation to the middle of k-space, in ms. By default the shortest possible.
        gamma: The gyromagnetic ratio in rad per ms and mT. By default the proton's.

    Attributes:
        field_of_view: In mm, along each axis.
        grid: The image grid that the samples resolve.

    Example:
        >>> round(dr.SpinWarp((64, 64), 10.0, dwell=0.01, phase_gradient=0.1, phase_duration=1.0).field_of_view[0], 1)
        234.9
    """

    def __init__(
        self,
        shape: Sequence[int],
        readout_gradient: float,
        dwell: float,
        phase_gradient: float | Sequence[float],
        phase_duration: float,
        echo_time: float | None = None,
        gamma: float = PROTON,
    ) -> None:
        self.shape, self.gamma = Grid(shape).shape, _checks.positive("gamma", gamma)
        self.readout_gradient, self.dwell = (
            _checks.positive("readout_gradient", readout_gradient),
            _checks.positive("dwell", dwell),
        )
        self.phase_gradient = _checks.per_axis("phase_gradient", phase_gradient, len(self.shape) - 1)
        self.phase_duration = _checks.positive("phase_duration", phase_duration)
        shortest = self.phase_duration - float(self._delays().min())
        self.echo_time = (
            shortest if echo_time is None else _checks.number("echo_time", echo_time, shortest, closed=True)
        )
        areas = (*(g * self.phase_duration for g in self.phase_gradient), self.readout_gradient * self.dwell)
        self.field_of_view = tuple(2000 * math.pi / (self.gamma * area) for area in areas)
        self.grid = Grid(self.shape, [length / n for length, n in zip(self.field_of_view, self.shape)])

    def positions(self) -> tuple[Tensor, ...]:
        """The samples' ``k`` along each axis in rad/mm, in array order. Like y itself, ``k_y`` falls with the row."""
        return cartesian_positions(self.grid)

    def times(self) -> Tensor:
        """When each sample is taken after its excitation, in ms."""
        return (self.echo_time + self._delays()).expand(self.shape)

    def _delays(self) -> Tensor:
        return from_middle(self.shape[-1]) * self.dwell

    def __repr__(self) -> str:
        view = " × ".join(f"{length:.4g}" for length in self.field_of_view)
        return f"{type(self).__name__}({self.shape}, field of view {view} mm, echo time {self.echo_time:.4g} ms)"


class EchoPlanar(SpinWarp):
    """A whole plane of k-space from one excitation (Mansfield, 1977). Arguments as for ``SpinWarp``.

    The phase gradient is a blip between lines, and odd lines are read backward. ``dr.mri.sort_lines`` turns such raw
    data into k-space. In 3D, each plane along z has its own excitation.

    Example:
        >>> dr.EchoPlanar((2, 3), 20.0, dwell=1.0, phase_gradient=1.0, phase_duration=1.0).times()
        tensor([[1., 2., 3.],
                [7., 6., 5.]], dtype=torch.float64)
    """

    def _delays(self) -> Tensor:
        lines, samples = self.shape[-2:]
        line, sample = (torch.arange(n, dtype=torch.float64, device="cpu") for n in (lines, samples))
        order = torch.where(line[:, None] % 2 == 1, samples - 1 - sample, sample)
        clock = line[:, None] * (samples * self.dwell + self.phase_duration) + order * self.dwell
        return clock - clock[lines // 2, samples // 2]
