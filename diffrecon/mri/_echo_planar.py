"""Echo-planar data as the receiver records them: odd lines backward, and out of step with the even ones."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, square
from diffrecon.geometry import from_middle
from diffrecon.operators import centred_fft

_PHASES = 128  # tried in a turn. Half a step leaves a ghost of about 1%
_MOST_DELAY, _DELAYS = 3.0, 241  # in samples, either way, and how many are tried
_CLEAR_GAIN = 0.01  # of the image's sum; a smaller gain can come from an object without any ghost


def _lines(name: str, y: Array) -> tuple[Tensor, Tensor]:
    """The data, and which of their lines are odd."""
    y = as_tensor(name, y)
    if y.ndim < 3 or y.shape[-2] < 2 or not y.is_complex():
        raise ValueError(
            f"{name} must be complex, (..., coils, lines, samples) with two lines or more, got {y.dtype} of shape "
            f"{tuple(y.shape)}"
        )
    return y, torch.arange(y.shape[-2], device=y.device)[:, None] % 2 == 1


def raw_lines(y: Array, phase: float = 0.0, delay: float = 0.0) -> Tensor:
    """Simulate echo-planar raw data, whose odd lines are read backward and out of step. ``sort_lines`` undoes it.

    Args:
        y: K-space, ``(..., coils, lines, samples)``.
        phase: By which the odd lines are turned, in radians.
        delay: By which they are shifted along the readout, in samples.

    Example:
        >>> dr.mri.raw_lines(torch.tensor([[[1, 2], [3, 4]]], dtype=torch.complex64)).real.round()
        tensor([[[1., 2.],
                 [4., 3.]]])
    """
    y, odd = _lines("y", y)
    error = (
        _checks.number("phase", phase)
        + 2 * math.pi * _checks.number("delay", delay) * from_middle(y.shape[-1]) / y.shape[-1]
    )
    return torch.where(odd, centred_fft(centred_fft(y, (-1,), True) * torch.exp(1j * error).to(y), (-1,)).flip(-1), y)


def sort_lines(raw: Array, navigators: Array | None = None, correct: bool = True) -> Tensor:
    """K-space from raw lines ``(..., coils, lines, samples)``, with the ghost at half the field of view removed.

    A constant and a linear phase between odd and even lines are fitted for each image (Ahn and Cho, 1987).

    Args:
        raw: The lines as they were read.
        navigators: Raw lines without phase encoding, usually three. Without them the phase comes from the data, which
            works when the object is brighter in the middle half of the rows than outside it.
        correct: False only reverses the odd lines.

    Example:
        >>> y = dr.MRI(dr.Grid((32, 32)))(dr.phantoms.dutta_2().rasterize(dr.Grid((32, 32))))
        >>> bool((dr.mri.sort_lines(dr.mri.raw_lines(y, 0.5, 0.3)) - y).norm() < 0.05 * y.norm())
        True
    """
    raw, odd = _lines("raw", raw)
    y = torch.where(odd, raw.flip(-1), raw)
    if not correct:
        return y
    if navigators is None:
        first, second = (centred_fft(y * part, (-2, -1), True) for part in (~odd, odd))
        middle = (from_middle(y.shape[-2]).abs() < y.shape[-2] / 4).to(y.device)[:, None]
        product = (second * first.conj() * middle).sum((-3, -2), keepdim=True)
    else:
        lines, back = _lines("navigators", navigators)
        _checks.trailing_shape("navigators", lines, y.shape[-1:])
        lines = torch.where(back, lines.flip(-1), lines)
        product = mismatch_of(lines[..., ::2, :], lines[..., 1::2, :])
    return torch.where(odd, in_step(y, product), y)


def mismatch_of(forward: Tensor, backward: Tensor) -> Tensor:
    """From navigators ``(..., coils, lines, samples)`` that run forward by now: a profile with their phase apart."""
    ahead, back = (centred_fft(lines, (-1,), True).mean(-2, keepdim=True) for lines in (forward, backward))
    return (back * ahead.conj()).sum(-3, keepdim=True)


def mismatch_in(forward: Tensor, backward: Tensor) -> Tensor | None:
    """As ``mismatch_of``, from the two halves of k-space ``(..., coils, lines, samples)``; None if they are in step.

    A ghost spreads the image's energy, so the right phase is the one that makes the sum of its magnitudes least.
    """
    ahead, back = (centred_fft(part, (-2, -1), True) for part in (forward, backward))
    power, product = (square(ahead) + square(back)).sum(-3).flatten(0, -2), (back * ahead.conj()).sum(-3).flatten(0, -2)
    step, place = 2 * math.pi / _PHASES, from_middle(ahead.shape[-1]).to(power)
    turns = torch.exp(-1j * step * torch.arange(_PHASES))
    costs = torch.stack([(power + 2 * (product * turn).real).relu().sqrt().sum(0) for turn in turns])  # of each column
    slopes = torch.linspace(-_MOST_DELAY, _MOST_DELAY, _DELAYS)[:, None, None] * 2 * math.pi / len(place)
    constants = step * torch.arange(-_PHASES // 4, _PHASES // 4)[:, None]  # half a turn more only shifts the image
    phases = (slopes * place + constants).flatten(0, 1)
    totals = costs.gather(0, (phases / step).round().long() % _PHASES).sum(1)
    return torch.exp(1j * phases[totals.argmin()]) if totals.min() < (1 - _CLEAR_GAIN) * costs[0].sum() else None


def in_step(lines: Tensor, mismatch: Tensor) -> Tensor:
    """Lines that were read backward, without the constant and the linear part of that phase."""
    place = from_middle(lines.shape[-1]).to(lines.real)
    slope = (mismatch[..., 1:] * mismatch[..., :-1].conj()).sum(-1, keepdim=True).angle()
    error = slope * place + (mismatch * torch.exp(-1j * slope * place)).sum(-1, keepdim=True).angle()
    return centred_fft(centred_fft(lines, (-1,), True) * torch.exp(-1j * error), (-1,))
