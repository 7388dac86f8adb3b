"""The SPECT projector on the CPU."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.runtime import aligned_zeros, parallel
from diffrecon._kernels.cpu.spect_gradients import differentiate
from diffrecon._kernels.cpu.spect_planes import LANES, backproject, project
from diffrecon._kernels.cpu.z_innermost import turn
from diffrecon._kernels.fused import is_eager
from diffrecon._kernels.reference import spect as reference
from diffrecon._kernels.tables.camera_planes import CameraPlanes


class Spect:
    def __init__(self, planes: CameraPlanes, dtype: torch.dtype, device: torch.device) -> None:
        self.planes, self.frames = planes, planes.frames.double().contiguous().numpy()
        self.slices, rows, columns = planes.shape
        self.padded = (rows + 3, columns + 3, round_up(self.slices, LANES))
        self.data_shape = (len(self.frames), planes.bins, self.padded[2])
        self.reference = reference.Spect(planes, dtype, device)

    def _unpad(self, volume: Tensor) -> Tensor:
        image = volume.new_empty(self.planes.shape)
        turn(image, volume, border=1, back=True)
        return image

    def _pad(self, x: Tensor) -> Tensor:
        volume = x.new_zeros(self.padded)
        turn(x.contiguous().view(self.planes.shape), volume, border=1)
        return volume

    def _maps(self, mu: Tensor, batch: int) -> Any:
        """Each sample's attenuation per step."""
        for k in range(batch):
            if k == 0 or len(mu) > 1:
                current = self._pad(mu[k % len(mu)]).mul_(self.planes.step) if mu.numel() else mu.new_empty(0, 0, 0)
            yield current

    def _workspace(self, across: Any, along: Any) -> tuple[Any, ...]:
        """Three planes: a plain one, one padded for the blur along z, and one for that along the bins."""
        _, bins, slices = self.data_shape
        inset, side = round_up(along.shape[2] - 1, LANES), 2 * across.shape[2]
        shapes = (bins, slices), (bins, slices + 2 * inset), (bins + 2 * side, slices)
        return tuple(aligned_zeros(shape, across.dtype) for shape in shapes)

    def _lay_out(self, y: Tensor) -> Tensor:
        """One sample's data as the transposed kernels read them."""
        data = y.new_zeros(self.data_shape)
        data[..., : self.slices] = y.reshape(len(data), self.slices, -1).mT * self.planes.step
        return data

    def _run(self, function: Any, volumes: Tensor, mu: Tensor, data: Tensor, pieces: int, *others: Tensor) -> None:
        """Share the views among ``pieces`` tasks, each with its own volume if there are several."""
        views = len(self.frames)

        def tasks(
            first: int, last: int, volumes: Any, mu: Any, data: Any, across: Any, along: Any, scatter: Any
        ) -> None:
            work = self._workspace(across, along)
            for view in range(views * first // pieces, views * last // pieces):
                blurs = across[view], along[view]
                function(volumes[first % len(volumes)], mu, self.frames[view], *blurs, scatter, work, data[view])

        parallel(tasks, pieces, views * volumes[0].numel(), volumes, mu, data, *(t.contiguous() for t in others))

    def forward(self, x: Tensor, mu: Tensor, *others: Tensor) -> Tensor:
        y = x.new_zeros(len(x), *self.data_shape)
        for image, data, attenuation in zip(x, y, self._maps(mu, len(x))):
            self._run(project, self._pad(image)[None], attenuation, data, torch.get_num_threads(), *others)
        return (y[..., : self.slices].mT * self.planes.step).reshape(len(x), -1)

    def adjoint(self, y: Tensor, mu: Tensor, *others: Tensor) -> Tensor:
        x, pieces = y.new_empty(len(y), *self.planes.shape), min(torch.get_num_threads(), len(self.frames))
        for image, data, attenuation in zip(x, y, self._maps(mu, len(y))):
            volumes = y.new_zeros(pieces, *self.padded)
            self._run(backproject, volumes, attenuation, self._lay_out(data), pieces, *others)
            image.copy_(self._unpad(volumes.sum(0)))
        return x.flatten(1)

    def products(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], deeper: bool) -> Iterator[Tensor]:
        if deeper or not is_eager(x, y):
            yield from self.reference.products(x, y, parameters, deeper)
            return
        mu, *others = parameters
        wanted = [p.requires_grad and p.numel() > 0 for p in parameters]
        for k, attenuation in enumerate(self._maps(mu.detach(), len(x))):
            gradients = self._gradients(
                self._pad(x[k].contiguous()), self._lay_out(y[k]), [attenuation, *others], wanted
            )
            own = (mu[k % len(mu)] if wanted[0] else mu, *others)
            yield torch.stack([(p.flatten() * g.flatten()).sum() for p, g in zip(own, gradients) if g.numel()]).sum()

    def _gradients(self, volume: Tensor, data: Tensor, parameters: Sequence[Tensor], wanted: Sequence[bool]) -> Any:
        """One sample's. Those that are not wanted are empty."""
        views, pieces = len(data), min(torch.get_num_threads(), len(data))
        across, along = (taps.shape[1:] for taps in parameters[1:3])
        shapes = (pieces, *self.padded), (views, *across), (views, *along), (views, 6, LANES)
        gradients = [data.new_zeros(count, rows * want, *rest) for (count, rows, *rest), want in zip(shapes, wanted)]

        def tasks(first: int, last: int, volume: Any, data: Any, *arrays: Any) -> None:
            mu, across, along, scatter, to_mu, *others = arrays
            plain, narrow, _ = planes = self._workspace(across, along)
            shapes = narrow.shape, plain.shape, (self.planes.depths * wanted[0], *plain.shape)
            work = (*planes, *(aligned_zeros(shape, data.dtype) for shape in shapes))
            for view in range(views * first // pieces, views * last // pieces):
                given, found = (mu, across[view], along[view], scatter), (to_mu[first], *(g[view] for g in others))
                differentiate(volume, self.frames[view], given, work, data[view], found)

        parallel(tasks, pieces, views * volume.numel(), volume, data, *(p.contiguous() for p in parameters), *gradients)
        to_mu, to_across, to_along, to_scatter = gradients
        to_mu = self._unpad(to_mu.sum(0)) * self.planes.step if wanted[0] else to_mu
        return to_mu, to_across, to_along, to_scatter.sum((0, 2))
