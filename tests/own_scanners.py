"""Scanners as a user would write them, with public names only."""

import math

import torch

import diffrecon as dr


class Wobbling(dr.Geometry):
    """A parallel beam whose detector stands a whole number of bins to one side, another in each view."""

    def __init__(self, angles, bins, shifts):
        self.angles, self.bins, self.shifts = angles, bins, shifts
        self.shape = (len(angles), bins)

    def rays(self):
        t = torch.arange(self.bins) - (self.bins - 1) / 2 + self.shifts[:, None]
        cos, sin = self.angles.cos()[:, None], self.angles.sin()[:, None]
        return torch.stack([t * cos, t * sin], -1), 3 * torch.stack([-sin, cos], -1)

    def default_grid(self):
        return dr.Grid((self.bins // 2,) * 2)

    def analytic_inverse(self, y, grid, invert):
        return invert(roll(y, self.shifts), dr.ParallelBeam(self.angles, self.bins), grid)


def roll(data, shifts):
    """Each view moved by its own number of bins."""
    index = (torch.arange(data.shape[-1]) - shifts[:, None]) % data.shape[-1]
    return data.gather(-1, index.expand(data.shape))


def wobbling(views=30, bins=32):
    return Wobbling(torch.arange(views).double() * math.pi / views, bins, torch.arange(views) % 5 - 2)


class Moving(dr.LinearOperator):
    """A motion model of one's own around a projector. ``work`` counts the views that are projected."""

    def __init__(self, still, shifts, work):
        super().__init__(still.domain_shape, still.range_shape)
        self.still, self.shifts, self.work = still, shifts, work

    def forward(self, x):
        self.work.append(self.range_shape[0])
        return roll(self.still(x), -self.shifts)

    def adjoint(self, y):
        self.work.append(self.range_shape[0])
        return self.still.H(roll(y, self.shifts))

    def subset(self, views):
        return Moving(self.still.subset(views), self.shifts[views], self.work)

    def own_batch(self, like):
        return ()

    def matrix_rows(self, rows):
        bins = self.range_shape[1]
        view = rows // bins
        return self.still.matrix_rows(view * bins + (rows + self.shifts[view]) % bins)

    def analytic_inverse(self, y, invert):
        return self.still.analytic_inverse(roll(y, self.shifts), invert)
