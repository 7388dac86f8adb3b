"""The table behind the SPECT projector."""

from dataclasses import dataclass

from torch import Tensor

#: The scatter's weight has a corner at τ = 0. Its derivatives are taken this many epsilons to the side where maps lie.
NUDGE = 8


@dataclass(frozen=True)
class CameraPlanes:
    """For each view, planes parallel to the camera, the nearest first.

    Bin ``u`` of plane ``d`` samples every slice bilinearly at ``frames[view] @ (1, d, u)``, a row and a column. The
    projection sums ``step * blur(weight(τ) * sample)`` over the planes, where τ is the attenuation integral from the
    sample to the camera. Data are ``(views, slices, bins)``.

    The kernels take four parameters:

    - ``mu``: ``(1 or batch, voxels)``, or empty for no attenuation.
    - ``across``, ``along``: ``(views, depths, radius + 1)``, half of each plane's blur along the bins and along z.
    - ``scatter``: empty for primary photons, whose weight is ``exp(-τ)``. Otherwise ``c, γ, p, q, r, s``, for the
      weight ``max(c exp(-γτ) - exp(-τ), 0) * clamp(min(p + qτ, r + sτ), 0, 1)``.
    """

    shape: tuple[int, ...]
    depths: int
    bins: int
    step: float
    frames: Tensor
