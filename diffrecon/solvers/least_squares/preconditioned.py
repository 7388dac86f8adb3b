"""Conjugate gradients for a scanner's data, whose normal map is about a blur between two gains.

Fessler and Booth, IEEE Trans. Image Process. 8, 688 (1999). Dividing by both spares most of the steps.
"""

import torch
from torch import Tensor

from diffrecon._tensors import last, root, safe_divide, smoothed
from diffrecon.solvers.core.problem import Problem

_REACH = 4.0  # pixels over which the gain is smoothed
_FAINTEST = 1e-3  # of the mean squared gain, for pixels that hardly any data see


class Preconditioned:
    """For real data and a matrix without negative entries. ``usual`` is the mean of the diagonal of ``AᴴWA``."""

    def __init__(self, problem: Problem) -> None:
        self.even, self.axes, ndim = problem.whitened, last(problem.ndim), problem.ndim
        squared = problem.y.new_ones((1,) * ndim)
        if problem.weights is not None:  # the mean weight of each pixel's rays
            total = problem.A.H(problem.weighted(problem.y.new_ones(problem.A.range_shape)))
            squared = smoothed(safe_divide(total, problem.sensitivity, ndim), ndim, _REACH)
        mean = squared.mean(self.axes, keepdim=True)
        self.gain = root(safe_divide(squared, mean).clamp_min(_FAINTEST))
        self.spectrum = mean * _blur_spectrum(problem)
        self.usual = self.spectrum.mean(self.axes, keepdim=True)

    def nearest(self, anchor: Tensor, damping: Tensor, start: Tensor, steps: int, floor: Tensor | float = 0) -> Tensor:
        """Steps from ``start`` toward the minimum of ``Σ weights · |Ax - y|² + damping · ‖x - anchor‖²``.

        A ``floor``, as a multiple of ``usual``, holds fine detail back without moving the minimum.
        """
        problem, scale = self.even, safe_divide(torch.ones_like(self.usual), self.usual)
        descent = scale * (problem.A.H(problem.y - problem.expected(start)) + damping * (anchor - start))
        unit = problem.per_image(problem._image_unit(descent))
        descent, damping = descent / unit, damping * scale
        inside = (start.detach() / problem.per_image(problem._image_unit(start))) ** 2 + _FAINTEST
        gain = (inside * self.gain.log()).sum(self.axes, keepdim=True) / inside.sum(self.axes, keepdim=True)
        spectrum = self.spectrum * scale + damping / gain.exp() ** 2 + floor

        change = direction = torch.zeros_like(descent)
        before = torch.zeros_like(self._dot(descent, descent))
        for _ in range(steps):
            divided = self._divided(descent, spectrum)
            size = self._dot(descent, divided)
            direction, before = divided + safe_divide(size, before) * direction, size
            mapped = scale * problem.A.H(problem.A(direction)) + damping * direction
            moving = size > torch.finfo(size.dtype).eps ** 2  # or further steps would amplify the rounding
            length = safe_divide(size, self._dot(direction, mapped) * moving)
            change, descent = change + length * direction, descent - length * mapped
        return start + unit * change

    def _divided(self, x: Tensor, spectrum: Tensor) -> Tensor:
        frequencies = torch.fft.rfftn(x / self.gain, dim=self.axes) * safe_divide(torch.ones_like(spectrum), spectrum)
        return torch.fft.irfftn(frequencies, self.even.A.domain_shape, self.axes) / self.gain

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(self.axes, keepdim=True)


def _blur_spectrum(problem: Problem) -> Tensor:
    """That of ``AᴴA`` at the image's middle. A taper keeps it smooth and positive."""
    taper, axes = problem.y.new_ones(()), last(problem.ndim)
    for size in problem.A.domain_shape:
        offsets = torch.arange(size, device=taper.device) - size // 2
        taper = taper[..., None] * (1 - offsets.abs() / (size // 2 + 1))
    response = taper * problem.A.H(problem.A((taper == 1).to(taper)))
    return torch.fft.rfftn(torch.fft.ifftshift(response, axes), dim=axes).abs()
