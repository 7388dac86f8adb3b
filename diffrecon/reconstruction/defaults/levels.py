"""What a scan says of its own image and noise."""

import math
from functools import cached_property

import torch
from torch import Tensor

from diffrecon._tensors import last, square
from diffrecon.operators import LinearOperator, Processes
from diffrecon.preprocessing import logged_counts
from diffrecon.scans import Scan
from diffrecon.solvers import BackProjection, Problem, mean_activity

_SECOND_DIFFERENCE = 1.65  # the median magnitude of white noise's second difference: 0.6745 √6 standard deviations
_RAYLEIGH = 0.83  # the median magnitude of complex noise: √(ln 2) standard deviations
_EMPTY = 0.1  # of the largest datum; a slice with less holds only air, which has less noise than the object
_LEAST_NOISE = 1e-3  # of the mean datum: about the projector's own error, which even exact data show


class Levels:
    """Each is the same in all processes of a sharded scan."""

    def __init__(self, scan: Scan, A: LinearOperator) -> None:
        self.scan, self.problem, self.processes = scan, Problem(scan.data, A), Processes(A)

    def mean(self, values: Tensor) -> float:
        total, count = self.processes.total(torch.stack([values.sum(), values.new_tensor(values.numel())]))
        return float(total / count)

    @cached_property
    def views(self) -> int:
        """In the process that has the fewest."""
        return int(self.mean(self.scan.data.real.new_tensor(self.problem.A.range_shape[0])))

    @cached_property
    def lines(self) -> Tensor:
        """The data, as line integrals if they are transmission counts."""
        return self.problem.y if self.scan.blank is None else logged_counts(self.problem.y, self.scan.blank)

    @cached_property
    def image(self) -> float:
        """A typical value of the image."""
        y, A = self.lines, self.problem.A
        flat = BackProjection()(y, A).abs() if y.is_complex() else mean_activity(Problem(y.clamp_min(0), A))
        return float(flat.mean()) or 1.0

    @cached_property
    def noise(self) -> float:
        """That of a datum of weight one: from second differences, or from k-space, most of which is noise."""
        y, weights = self.lines, self.scan.weights
        roots = (y.real.new_ones(()) if weights is None else weights.sqrt()).expand(y.shape)
        if y.is_complex():
            roots = roots if getattr(self.scan.geometry, "trajectory", None) is None else roots.sgn()  # a density
            sizes = (roots * y.abs())[(y != 0) & (roots > 0)] / _RAYLEIGH
        else:  # air that was masked or clipped says nothing of the noise
            steps = y.diff()
            is_noisy = ((steps[..., 1:] != 0) | (steps[..., :-1] != 0)) & (roots[..., 1:-1] > 0)
            largest = y.abs().amax(last(self.problem.data_ndim), keepdim=True)
            is_noisy &= largest >= _EMPTY * largest.max()
            sizes = (roots[..., 1:-1] * steps.diff().abs())[is_noisy] / _SECOND_DIFFERENCE
        measured = self.mean(sizes.median()) if len(sizes) else 0.0
        return max(measured, _LEAST_NOISE * self.mean(y.abs())) or 1.0

    @cached_property
    def sensitivity(self) -> float:
        return float(self.problem.sensitivity.mean())

    @cached_property
    def column(self) -> float:
        """The typical length of the matrix's columns: noise of one in the data pulls this hard on a pixel."""
        A = self.problem.A
        probe = torch.randn(A.domain_shape, generator=torch.Generator().manual_seed(0)).to(self.problem.y.real)
        return math.sqrt(float(self.problem.data_sum(square(A(probe))).mean()) / probe.numel())
