"""Decay and off-resonance during the readout, as sums of products of a factor on the image and one on the data."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import exact, last, safe_divide

_MOST_NODES = 96  # each costs a transform; these serve a readout several hundred times as long as the shortest T2
_MOST_SEGMENTS = 256  # with off-resonance, which needs three for each turn of the phase: enough for 1 kHz over 70 ms
RADIANS_PER_MS = 2 * math.pi / 1000  # for one Hz


def interpolation(times: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Chebyshev nodes over the times, and each one's Lagrange polynomial at every time."""
    middle, half = (times.max() + times.min()) / 2, (times.max() - times.min()) / 2
    degree = torch.arange(count, dtype=times.dtype, device=times.device)
    turns, place = (degree + 0.5) * math.pi / count, safe_divide(times - middle, half).clamp(-1, 1).acos()
    transform = (turns[:, None] * degree).cos() * (2 - (degree == 0).to(times)) / count
    polynomials = (place[..., None] * degree).cos().movedim(-1, 0)
    with exact(times):
        return middle + half * turns.cos(), torch.tensordot(transform, polynomials, 1)


def reach(rates: Tensor | None, times: Tensor | None, otherwise: float) -> float:
    """Half the readout's length times the largest rate, which sets how many nodes the interpolation needs."""
    if rates is None or times is None or not _checks.readable(rates) or _checks.is_captured(rates):
        return otherwise
    return float((times.max() - times.min()).detach()) / 2 * float(rates.detach().abs().max())


def middle_of(values: Tensor, ndim: int) -> Tensor:
    """Halfway between each image's lowest and highest value. Around it, a field needs the fewest nodes."""
    axes = last(min(ndim, values.ndim))
    return (values.amin(axes, keepdim=True) + values.amax(axes, keepdim=True)) / 2


def nodes_for_decay(stiffness: float, dtype: torch.dtype) -> int:
    digits = -math.log(torch.finfo(dtype).eps)
    return min(math.ceil(math.sqrt(2 * digits * stiffness) + digits / 5), _MOST_NODES)  # Chebyshev's bound for exp


def nodes_for_turning(radians: float, tolerance: float) -> int:
    """The error is about twice Bessel's ``J_n(radians)``, which falls steeply once ``n`` has passed its argument."""
    from scipy.special import jv

    counts = range(max(math.ceil(radians), 2), _MOST_SEGMENTS + 1)
    if (count := next((n for n in counts if 2 * jv(n, radians) < tolerance), None)) is None:
        raise ValueError(
            f"field_map turns the phase {radians / math.pi:.0f} times during the readout, which is too often; it must "
            "be in Hz, and times in ms"
        )
    return count
