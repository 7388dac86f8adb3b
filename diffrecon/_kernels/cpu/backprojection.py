"""Pixel-driven back-projection on the CPU."""

import math

import torch
from torch import Tensor

from diffrecon._kernels.cpu import stack
from diffrecon._kernels.cpu.runtime import parallel
from diffrecon._kernels.pencils import Pencils


class Backprojection:
    def __init__(self, pencils: Pencils, device: torch.device) -> None:
        self.shape, self.pixels = (len(pencils.forms), pencils.bins), math.prod(pencils.shape)
        forms = torch.nn.functional.pad(pencils.forms.flatten(1).T, (0, -self.shape[0] % stack.BAND), value=1)
        self.table = (forms.contiguous().numpy(), pencils.shape[1], pencils.curvature, pencils.centre)
        self.cost = 2 * self.pixels * self.shape[0]

    def forward(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), self.pixels)
        for part, lanes in stack.parts(y):
            (array, inside), image = stack.padded(y, *self.shape, lanes), y.new_zeros(self.pixels, lanes)
            inside[: len(y[part])] = y[part].view(-1, *self.shape)
            parallel(stack.gather_pixels, self.pixels, self.cost, array, self.table, image, (0,) * lanes)
            x[part] = image.T[: len(y[part])]
        return x

    def adjoint(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), *self.shape)
        for part, lanes in stack.parts(x):
            (array, inside), image = stack.padded(x, *self.shape, lanes), x.new_zeros(self.pixels, lanes)
            image.T[: len(x[part])] = x[part]
            parallel(stack.scatter_pixels, len(array) // stack.BAND, self.cost, array, self.table, image, (0,) * lanes)
            y[part] = inside[: len(x[part])]
        return y.flatten(1)
