"""The table that every 3D ray geometry reduces to."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

#: For rays that march along each axis of the volume: that axis, then the two in which they interpolate.
AXES = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
#: Rounding must not choose the axis of a diagonal ray. So y is preferred to x by this factor.
TIE = 1 - 1e-9
#: The time-of-flight Gaussian ends this many standard deviations from its middle.
REACH = 4.0
#: Abramowitz and Stegun 7.1.28, highest power first: erf(x) = 1 - 1 / polynomial(x)^16, to 3e-7.
ERF = (4.30638e-5, 2.765672e-4, 1.520143e-4, 9.2705272e-3, 4.22820123e-2, 7.05230784e-2, 1.0)


def _erf(x: Any) -> Any:
    total = 0.0
    for coefficient in ERF:
        total = total * x + coefficient
    return 1 - total**-16


TOTAL = 2 * _erf(REACH / 2**0.5)


def centred_cdf(t: Tensor) -> Tensor:
    """The truncated normal distribution function, less one half."""
    return t.sign() * _erf(t.abs().clamp_max(REACH) / 2**0.5) / TOTAL


@dataclass(frozen=True)
class Rays3D:
    """Rays in voxel coordinates, for Joseph's method.

    A ray takes one bilinear sample in each slice across its ``axis``. Its row of ``table`` is ``a, da, b, db, length``:
    sample ``k`` lies at ``(a + k da, b + k db)`` and counts for ``length`` millimetres. With time of flight there
    follow ``low, high, rate``, and the sample's weight is ``Φ(high - k rate) - Φ(low - k rate)``.
    """

    shape: tuple[int, ...]
    axis: Tensor
    table: Tensor

    @staticmethod
    def through(points: Tensor, directions: Tensor, shape: tuple[int, ...], windows: Tensor | None = None) -> "Rays3D":
        """From a point on each ray and its change per millimetre, both ``(..., 3)`` in array order.

        ``windows`` gives the ends of a time-of-flight bin in mm from that point, and the standard deviation.
        """
        (z, y, x), (dz, dy, dx) = points.unbind(-1), directions.unbind(-1)
        steep = dy.abs() >= dx.abs() * TIE
        axial = dz.abs() > torch.maximum(dy.abs(), dx.abs())

        def arrange(z: Tensor, y: Tensor, x: Tensor) -> tuple[Tensor, ...]:
            return (
                torch.where(axial, z, torch.where(steep, y, x)),
                torch.where(axial, y, z),
                torch.where(axial | steep, x, y),
            )

        (k, a, b), (dk, da, db) = arrange(z, y, x), arrange(dz, dy, dx)
        columns = [a - da / dk * k, da / dk, b - db / dk * k, db / dk, 1 / dk.abs()]
        if windows is not None:
            low, high, sigma = windows.unbind(-1)
            columns += [(low + k / dk) / sigma, (high + k / dk) / sigma, 1 / (dk * sigma)]
        axis, *columns = torch.broadcast_tensors((2 - steep.byte()) * ~axial, *columns)
        return Rays3D(shape, axis.flatten(), torch.stack(columns, -1).view(-1, len(columns)))

    def to(self, dtype: torch.dtype, device: torch.device | str = "cpu") -> "Rays3D":
        return Rays3D(self.shape, self.axis.to(device), self.table.to(device, dtype))

    def __len__(self) -> int:
        return len(self.axis)
