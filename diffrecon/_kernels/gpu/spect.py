"""The SPECT projector, a few views at a time: turn and attenuate, blur along z, then blur along the bins and sum."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels.fused import is_eager
from diffrecon._kernels.gpu.launch import launch
from diffrecon._kernels.gpu.layout import BORDER
from diffrecon._kernels.gpu.march import SLACK
from diffrecon._kernels.gpu.spect_blur import spect_blur, spect_tap_gradients
from diffrecon._kernels.gpu.spect_planes import spect_changes, spect_turn, spect_turn_back
from diffrecon._kernels.reference import spect as reference
from diffrecon._kernels.tables.camera_planes import NUDGE, CameraPlanes

_AT_ONCE = 1 << 25  # samples in the planes of a few views; gradients hold four such arrays


class _Views:
    """The steps for some views of a batch. ``mu`` is laid out already."""

    def __init__(self, spect: "Spect", views: slice, batch: int, mu: Tensor, *others: Tensor) -> None:
        across, along, scatter = (t.contiguous() for t in others)
        self.spect, self.views, self.batch, self.frames = spect, views, batch, spect.frames[views]
        self.across, self.along = across[views], along[views]
        self.sizes = len(self.frames), spect.planes.depths, spect.planes.bins, spect.planes.shape[0]
        self.lines = math.prod(self.sizes) // spect.planes.depths
        # A kernel takes no empty tensor, so the frames stand in for what it does not read.
        physics = mu if mu.numel() else self.frames, max(len(mu), 1), scatter if scatter.numel() else self.frames
        self.arguments = *physics, self.frames, self.sizes, spect.planes.shape
        self.attenuates = mu.numel() > 0
        self.constants: Any = {"SCATTER": scatter.numel() > 0, "NUDGE": NUDGE * torch.finfo(across.dtype).eps}

    def turned(self, volume: Tensor) -> Tensor:
        return self._weighted(volume.new_empty(self.batch, *self.sizes), volume, in_place=False)

    def weighted(self, planes: Tensor) -> Tensor:
        return self._weighted(planes, planes, in_place=True) if self.attenuates else planes

    def _weighted(self, planes: Tensor, volume: Tensor, in_place: bool) -> Tensor:
        constants = self.constants | {"IN_PLACE": in_place, "ATTENUATES": self.attenuates}
        launch(spect_turn, self.lines, self.batch, planes, volume, *self.arguments, **constants)
        return planes

    def turn_back(self, planes: Tensor, volume: Tensor) -> None:
        arguments = self.frames, self.sizes, volume.shape[2], self.spect.taps
        launch(spect_turn_back, volume[0].numel(), self.batch, planes, volume, *arguments)

    def blurred(self, source: Tensor, along_z: bool, summed: bool = False) -> Tensor:
        taps, (views, _, bins, slices) = self.along if along_z else self.across, self.sizes
        if taps.shape[-1] == 1 and along_z:  # a single tap is one
            return source
        target = source.new_empty(self.batch, *((views, bins, slices) if summed else self.sizes))
        constants: Any = {"ALONG_Z": along_z, "SHARED": source.ndim == 4, "SUMMED": summed}
        launch(spect_blur, target[0].numel(), self.batch, source, target, taps, taps.shape[-1], self.sizes, **constants)
        return target

    def tap_gradients(self, source: Tensor, pull: Tensor, along_z: bool) -> Tensor:
        taps = self.along if along_z else self.across
        sums = pull.new_empty(self.batch, *taps.shape, self.sizes[3])
        constants: Any = {"ALONG_Z": along_z, "SHARED": source.ndim == 4}
        launch(
            spect_tap_gradients,
            sums[0].numel(),
            self.batch,
            source,
            pull,
            sums,
            taps.shape[-1],
            self.sizes,
            **constants,
        )
        return sums.sum((0, -1))

    def to_changes(self, pull: Tensor, volume: Tensor) -> Tensor:
        """Overwrite ``pull`` with the gradient of the map's planes, and return each line's for the scatter."""
        sums = pull.new_empty(self.batch, 6, self.lines)
        launch(spect_changes, self.lines, self.batch, pull, volume, *self.arguments, sums, **self.constants)
        return sums


class Spect:
    def __init__(self, planes: CameraPlanes, dtype: torch.dtype, device: torch.device) -> None:
        self.planes, self.reference = planes, reference.Spect(planes, dtype, device)
        rates = torch.linalg.inv(planes.frames[..., 1:])
        inverse = torch.cat([-rates @ planes.frames[..., :1], rates], -1)
        self.frames = torch.cat([planes.frames, inverse], 1).to(device, dtype).contiguous()
        self.taps = tuple(int(2 * (reach + SLACK.value)) + 1 for reach in rates.abs().sum(-1).amax(0).tolist())

    def _bordered(self, x: Tensor) -> Tensor:
        return pad(x.reshape(-1, *self.planes.shape).movedim(1, -1), (0, 0, *(BORDER.value,) * 4)).contiguous()

    def _empty_volume(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(like), *self.planes.shape[1:], self.planes.shape[0])

    def _as_images(self, volume: Tensor) -> Tensor:
        return (volume * self.planes.step).movedim(-1, 1).flatten(1)

    def _chunks(self, batch: int, mu: Tensor, *others: Tensor) -> Iterator[_Views]:
        maps = self._bordered(mu * self.planes.step) if mu.numel() else mu
        size = max(1, _AT_ONCE // (batch * self.planes.depths * self.planes.bins * self.planes.shape[0]))
        return (_Views(self, slice(k, k + size), batch, maps, *others) for k in range(0, len(self.frames), size))

    def _data(self, y: Tensor, views: slice) -> Tensor:
        return y.reshape(len(y), len(self.frames), -1, self.planes.bins)[:, views].mT.contiguous()

    def forward(self, x: Tensor, *parameters: Tensor) -> Tensor:
        volume, parts = self._bordered(x), []
        for views in self._chunks(len(x), *parameters):
            narrow = views.blurred(views.turned(volume), along_z=True)
            parts.append(views.blurred(narrow, along_z=False, summed=True).mT)
        return torch.cat(parts, 1).flatten(1) * self.planes.step

    def adjoint(self, y: Tensor, *parameters: Tensor) -> Tensor:
        volume = self._empty_volume(y)
        for views in self._chunks(len(y), *parameters):
            wide = views.blurred(self._data(y, views.views), along_z=False)
            views.turn_back(views.weighted(views.blurred(wide, along_z=True)), volume)
        return self._as_images(volume)

    def products(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], deeper: bool) -> Iterator[Tensor]:
        if deeper or not is_eager(x, y):
            yield from self.reference.products(x, y, parameters, deeper)
            return
        wanted = [p.requires_grad and p.numel() > 0 for p in parameters]
        gradients = self._gradients(x, y * self.planes.step, [p.detach() for p in parameters], wanted)
        yield torch.stack([(p * g).sum() for p, g, want in zip(parameters, gradients, wanted) if want]).sum()

    def _gradients(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor]:
        volume, to_mu = self._bordered(x), self._empty_volume(x)
        to_across, to_along, to_scatter = map(torch.zeros_like, parameters[1:])
        for views in self._chunks(len(x), *parameters):
            wide = views.blurred(data := self._data(y, views.views), along_z=False)
            if wanted[1] or wanted[2]:
                planes = views.turned(volume)
                to_along[views.views] = views.tap_gradients(wide, planes, along_z=True)
                to_across[views.views] = views.tap_gradients(data, views.blurred(planes, along_z=True), along_z=False)
            if wanted[0] or wanted[3]:
                sums = views.to_changes(pull := views.blurred(wide, along_z=True), volume)
                if wanted[0]:
                    views.turn_back(pull, to_mu)
                if wanted[3]:
                    to_scatter += sums.sum((0, 2))
        maps = self._as_images(to_mu).unflatten(0, (-1, max(len(parameters[0]), 1))).sum(0)
        return [maps, to_across, to_along, to_scatter]
