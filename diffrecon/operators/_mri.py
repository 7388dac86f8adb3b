"""Fourier encoding."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._modules import hold
from diffrecon._settings import Field, Real
from diffrecon._tensors import Array, as_tensor, exact, last, match, safe_divide, square
from diffrecon.geometry import Grid, SpinWarp
from diffrecon.geometry._geometry import Invert
from diffrecon.geometry._grid import signed_steps
from diffrecon.geometry._kept import kept
from diffrecon.geometry._kspace import from_middle
from diffrecon.operators._linear import LinearOperator, Shapes
from diffrecon.operators._memory import remembered

_MOST_NODES = 96  # each costs a transform; these serve a readout several hundred times as long as the shortest T2


def centred_fft(x: Tensor, axes: tuple[int, ...], inverse: bool = False) -> Tensor:
    """The orthonormal transform, with both origins at index ``n // 2``."""
    transform = torch.fft.ifftn if inverse else torch.fft.fftn
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


def _interpolation(times: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Chebyshev nodes over the times, and each one's Lagrange polynomial at every time."""
    middle, half = (times.max() + times.min()) / 2, (times.max() - times.min()) / 2
    degree = torch.arange(count, dtype=times.dtype, device=times.device)
    turns, place = (degree + 0.5) * math.pi / count, safe_divide(times - middle, half).clamp(-1, 1).acos()
    transform = (turns[:, None] * degree).cos() * (2 - (degree == 0).to(times)) / count
    polynomials = (place[..., None] * degree).cos().movedim(-1, 0)
    with exact(times):
        return middle + half * turns.cos(), torch.tensordot(transform, polynomials, 1)


class MRI(LinearOperator):
    """``y(k) = mask(k) Σ_r x(r) · coil(r) · exp(-t(k) / T2(r)) · exp(-i k·r) / √n``, for complex images.

    Images are ``(..., *grid.shape)`` and data ``(..., coils, *grid.shape)``, zero where unsampled. The transform is the
    centred orthonormal FFT, whose origin is index ``n // 2``. Gradients reach the mask, the maps and T2.

    Args:
        grid: 2D or 3D.
        mask: Where samples are taken. It broadcasts against the data, so a batch is ``(samples, 1, *grid.shape)``.
        coil_maps: ``(..., coils, *grid.shape)``. Without them there is one uniform coil.
        t2: In ms: a number, or a map in which zero means no signal. A map costs about ten transforms, which interpolate
            the decay in time to rounding error.
        times: When each sample is taken after its excitation, in ms.
        acquisition: A ``SpinWarp`` or ``EchoPlanar``, which gives the times and the data's shape. If the grid is wider
            than its field of view, the image folds over, with a warning.

    Example:
        >>> dr.MRI(dr.Grid((4, 4)))(torch.ones(4, 4))[0, 2, 2]
        tensor(4.+0.j)
    """

    mask: Tensor | None
    coil_maps: Tensor | None
    times: Tensor | None
    t2: Field | None

    def __init__(
        self,
        grid: Grid,
        mask: Array | None = None,
        coil_maps: Array | None = None,
        t2: Real | Array | None = None,
        times: Array | None = None,
        *,
        acquisition: SpinWarp | None = None,
    ) -> None:
        if acquisition is not None and not isinstance(acquisition, SpinWarp):
            raise ValueError(
                f"acquisition must be a dr.SpinWarp or dr.EchoPlanar, got {acquisition!r}, which is not supported"
            )
        super().__init__(grid.shape, (1, *(acquisition or grid).shape))
        self.grid, self.acquisition = grid, acquisition
        times = acquisition.times() if times is None and acquisition is not None else times
        hold(self, "times", _checked("times", times, self.range_shape[1:]))
        self._change({"mask": mask, "coil_maps": coil_maps, "t2": t2})
        self._matrices = None if acquisition is None else self._dft(acquisition)

    def replaceable(self) -> Shapes:
        return {"mask": self.range_shape, "coil_maps": (self.range_shape[0], *self.grid.shape), "t2": self.grid.shape}

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "coil_maps" in changes:
            hold(self, "coil_maps", _coil_maps(changes["coil_maps"], self.grid))
            coils = 1 if self.coil_maps is None else self.coil_maps.shape[-self.grid.ndim - 1]
            self.range_shape = (coils, *self.range_shape[1:])
        if "mask" in changes:
            hold(self, "mask", _checked("mask", changes["mask"], self.range_shape))
            _warn_of_a_mask_for_each_coil(self.mask, self.range_shape)
        elif self.mask is not None:
            _checks.broadcasts("mask", self.mask, self.range_shape)
        if "t2" in changes:
            t2 = changes["t2"]
            if t2 is not None and self.times is None:
                raise ValueError("t2 needs the samples' times; pass times or an acquisition")
            self.t2 = None if t2 is None else Field("t2", t2, closed=bool(getattr(t2, "ndim", 0)))
            self._stiffness = self._measure_stiffness(1.0)
        _checks.batches(self._batches())

    def _batches(self) -> dict[str, tuple[int, ...]]:
        axes = self.grid.ndim
        arrays = {
            "mask": (self.mask, axes + 1),
            "coil_maps": (self.coil_maps, axes + 1),
            "times": (self.times, axes + 1),
            "t2": (None if self.t2 is None else self.t2.values, axes),
        }
        return {name: tuple(array.shape[:-own]) for name, (array, own) in arrays.items() if array is not None}

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return tuple(torch.broadcast_shapes((), *self._batches().values()))

    def _dft(self, acquisition: SpinWarp) -> list[Tensor] | None:
        """The transform along each axis, if the FFT will not do."""
        grid, own = self.grid, acquisition.grid
        if grid.ndim != own.ndim:
            raise ValueError(f"grid must be {own.ndim}D like the acquisition, got shape {grid.shape}")
        if any(length > 1.001 * view for length, view in zip(grid.extent, own.extent)):
            spanned, view = (" × ".join(f"{length:.4g}" for length in g.extent) for g in (grid, own))
            message = (
                f"the grid spans {spanned} mm and the field of view {view} mm, so an object that fills it will alias"
            )
            warnings.warn(f"{message}; shorten the dwell or the phase step", stacklevel=3)
        if grid.shape == own.shape and all(map(math.isclose, grid.spacing, own.spacing)):
            return None
        axes = zip(acquisition.positions(), grid.shape, signed_steps(grid))
        return [torch.exp(-1j * k[:, None] * from_middle(n) * step) / n**0.5 for k, n, step in axes]

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        if self._matrices is None:
            return centred_fft(x, last(self.grid.ndim), inverse)
        matrices = kept(self.acquisition, self.grid, x, lambda: [match(matrix, x) for matrix in self._matrices or ()])
        with exact(x):
            for axis, matrix in zip(last(self.grid.ndim), matrices):
                x = (x.movedim(axis, -1) @ (matrix.conj() if inverse else matrix.T)).movedim(-1, axis)
        return x

    def _measure_stiffness(self, otherwise: float) -> float:
        """Half the readout's length over the shortest T2, which sets how many nodes the interpolation needs."""
        values = None if self.t2 is None else self.t2.values
        if values is None or self.times is None or not _checks.readable(values) or _checks.is_captured(values):
            return otherwise
        duration = float((self.times.max() - self.times.min()).detach())
        fastest = float(safe_divide(values.new_ones(()), values.detach()).max())
        return duration / 2 * fastest

    def _terms(self, like: Tensor) -> Iterator[tuple[Any, Any]]:
        """Pairs of factors, on the image and on the data, whose products sum to the decay."""
        if self.t2 is None or self.times is None:
            yield None, None
            return
        t2, times = self.t2(like, self.domain_shape), match(self.times, like)
        if not t2.ndim:
            yield None, torch.exp(-times / t2)
            return

        def plan() -> tuple[Tensor, Tensor]:
            self._stiffness = self._measure_stiffness(self._stiffness)
            digits = -math.log(torch.finfo(t2.dtype).eps)
            nodes = math.ceil(math.sqrt(2 * digits * self._stiffness) + digits / 5)  # Chebyshev's bound for exp
            return _interpolation(times, min(nodes, _MOST_NODES))

        rate = safe_divide(t2.new_ones(()), t2)
        for node, weight in zip(*remembered(self, "nodes", like.real, plan)):
            yield torch.exp(-node * rate) * (t2 > 0), weight

    def forward(self, x: Tensor) -> Tensor:
        x, y = x.to(torch.promote_types(x.dtype, torch.complex64)), None
        for decay, weight in self._terms(x):
            coils = _times(_times(x, decay).unsqueeze(-self.grid.ndim - 1), self.coil_maps)
            part = _times(self._transform(coils, False), weight)
            y = part if y is None else y + part
        return _times(y, self.mask)

    def adjoint(self, y: Tensor) -> Tensor:
        y, x = _times(y.to(torch.promote_types(y.dtype, torch.complex64)), self.mask, True), None
        for decay, weight in self._terms(y):
            coils = _times(self._transform(_times(y, weight), True), self.coil_maps, True)
            part = _times(coils.sum(-self.grid.ndim - 1), decay)
            x = part if x is None else x + part
        return x  # type: ignore[return-value]

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        """The inverse transform, with the coils combined by least squares. It ignores the decay and the mask."""
        coils, axis = _times(self._transform(y, True), self.coil_maps, True), -self.grid.ndim - 1
        if self.coil_maps is None:
            return coils.sum(axis)
        return safe_divide(coils.sum(axis), square(match(self.coil_maps, y)).sum(axis), self.grid.ndim)

    def held_out_shape(self) -> tuple[int, ...]:
        """A sample of k-space goes with all its coils."""
        return (1, *self.range_shape[1:])

    def _has_complex_entries(self) -> bool:
        return True

    def _apply(self, function: Any, recurse: bool = True) -> "MRI":
        """``.to(torch.float32)`` would drop the maps' imaginary parts."""

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex() or function(tensor.real.new_empty(0)).is_complex():
                return function(tensor)
            return torch.view_as_complex(function(torch.view_as_real(tensor.resolve_conj())))

        return super()._apply(convert, recurse)


def _checked(name: str, value: Array | None, shape: tuple[int, ...]) -> Tensor | None:
    if value is None:
        return None
    tensor = as_tensor(name, value)
    _checks.broadcasts(name, tensor, shape)
    _checks.finite(name, tensor)
    return tensor


def _coil_maps(value: Array | None, grid: Grid) -> Tensor | None:
    maps = _checked("coil_maps", value, ())
    if maps is not None and (maps.ndim <= grid.ndim or maps.shape[-grid.ndim :] != grid.shape):
        raise ValueError(
            f"coil_maps must have shape (..., coils, {', '.join(map(str, grid.shape))}), got {tuple(maps.shape)}"
        )
    return maps


def _warn_of_a_mask_for_each_coil(mask: Tensor | None, shape: tuple[int, ...]) -> None:
    """All coils sample at once. Masks that differ along that axis are a batch of as many samples as there are coils."""
    if mask is None or mask.ndim != len(shape) or len(mask) == 1 or not _checks.checkable(mask):
        return
    if ((mask != 0) != (mask[0] != 0)).any():
        _checks.warn(
            f"mask has shape {tuple(mask.shape)}, so each of the {len(mask)} coils gets its own. You probably meant "
            "one for each sample: pass mask[:, None]"
        )


def _times(x: Any, factor: Tensor | None, conjugate: bool = False) -> Tensor:
    return x if factor is None else x * match(factor.conj() if conjugate else factor, x)
