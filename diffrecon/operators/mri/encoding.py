"""Fourier encoding."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._modules import hold
from diffrecon._settings import Field, Real
from diffrecon._tensors import Array, exact, last, match, safe_divide, square
from diffrecon.geometry import (
    Grid,
    Invert,
    SpinWarp,
    cartesian_positions,
    check_reach,
    checked_trajectory,
    from_middle,
    kept,
    signed_steps,
)
from diffrecon.operators.core.arguments import broadcastable
from diffrecon.operators.core.hooks import from_outside
from diffrecon.operators.core.linear import LinearOperator, Map
from diffrecon.operators.core.memory import learns, remembered
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.mri.arguments import (
    check_shared_mask,
    check_times_in_ms,
    checked_coil_maps,
    checked_field_map,
    map_of,
)
from diffrecon.operators.mri.normal import cartesian_spectrum, convolved, toeplitz_spectrum
from diffrecon.operators.mri.nufft import Nufft, phases, sample_areas
from diffrecon.operators.mri.relaxation import (
    RADIANS_PER_MS,
    interpolation,
    middle_of,
    nodes_for_decay,
    nodes_for_turning,
    reach,
)

_VISIBLE = 0.2  # an error at the map's extremes that shows in the image
_DENSE = 8  # pixels for each sample; with fewer samples, the pair is quicker than a convolution over twice the grid
_NEGLIGIBLE = {torch.float32: 1e-5, torch.float64: 1e-11}  # by default, of the error from time segments


def centred_fft(x: Tensor, axes: tuple[int, ...], inverse: bool = False) -> Tensor:
    """The orthonormal transform, with both origins at index ``n // 2``."""
    transform = torch.fft.ifftn if inverse else torch.fft.fftn
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


class MRI(LinearOperator):
    """``y(k) = mask(k) Σ_p x(p) · coil(p) · exp(-t(k) / T2(p) - 2πi f(p) t(k)) · exp(-2πi k·p) / √n``.

    Images are complex, ``(..., *grid.shape)``, and ``p`` counts from index ``n // 2``. Cartesian data are
    ``(..., coils, *grid.shape)``, zero where unsampled, from the centred orthonormal FFT. Along a trajectory they are
    ``(..., coils, *trajectory.shape[:-1])``. Gradients reach the mask, the maps, T2 and the trajectory.

    Args:
        grid: 2D or 3D.
        mask: Where samples are taken. It broadcasts against the data, so a batch is ``(samples, 1, *grid.shape)``.
        coil_maps: ``(..., coils, *grid.shape)``. Without them there is one uniform coil.
        t2: In ms: a number, or a map in which zero means no signal. A map costs about ten transforms, which interpolate
            the decay in time to rounding error.
        times: When each sample is taken after its excitation, in ms.
        acquisition: A ``SpinWarp`` or ``EchoPlanar``, which gives the times and the data's shape. If the grid is wider
            than its field of view, the image folds over, with a warning.
        trajectory: ``(..., ndim)``: each sample's ``k`` in cycles per mm, as ``(x, y[, z])`` with y upward.
        field_map: The off-resonance ``f`` in Hz: a number, or a map. A map costs a transform for each time segment.
        segments: How many time segments approximate the maps. By default as many as the tolerance needs.
        density: For ``FBP`` along a trajectory, each sample's weight. By default ``dr.mri.density_weights``.
        tolerance: The relative error of a trajectory's transform and of the segments. By default 1e-5 in single
            precision.
        backend: For a trajectory, ``"auto"`` takes FINUFFT on the CPU, and plain torch on other devices and on
            macOS. ``"torch"`` takes plain torch everywhere.

    Example:
        >>> dr.MRI(dr.Grid((4, 4)))(torch.ones(4, 4))[0, 2, 2]
        tensor(4.+0.j)
    """

    mask: Tensor | None
    coil_maps: Tensor | None
    times: Tensor | None
    t2: Field | None
    trajectory: Tensor | None
    density: Tensor | None
    field_map: Field | None
    _nufft: Nufft | None = None
    _swing = 1.0  # radians by which the field map turns the phase in half the readout

    def __init__(
        self,
        grid: Grid,
        mask: Array | None = None,
        coil_maps: Array | None = None,
        t2: Real | Array | None = None,
        times: Array | None = None,
        *,
        acquisition: SpinWarp | None = None,
        trajectory: Array | None = None,
        field_map: Real | Array | None = None,
        segments: int | None = None,
        density: Array | None = None,
        tolerance: float | None = None,
        backend: str = "auto",
    ) -> None:
        if acquisition is not None and not isinstance(acquisition, SpinWarp):
            raise ValueError(
                f"acquisition must be a dr.SpinWarp or dr.EchoPlanar, got {acquisition!r}, which is not supported"
            )
        if trajectory is not None and acquisition is not None:
            raise ValueError("an acquisition is Cartesian, so give it or a trajectory, not both")
        k = None if trajectory is None else checked_trajectory(trajectory, grid.ndim)
        super().__init__(grid.shape, (1, *((acquisition or grid).shape if k is None else k.shape[:-1])))
        self.grid, self.acquisition = grid, acquisition
        self.segments = None if segments is None else _checks.integer("segments", segments)
        self.tolerance = None if tolerance is None else _checks.number("tolerance", tolerance, 0, 1)
        self.backend = _checks.choice("backend", backend, ("auto", "torch"))
        times = acquisition.times() if times is None and acquisition is not None else times
        if segments is not None and times is None:
            raise ValueError("segments divide the samples' times; pass times and a field_map or t2, or leave them out")
        hold(self, "times", broadcastable("times", times, self.range_shape[1:]))
        hold(self, "trajectory", None)
        hold(self, "density", None)
        along = {} if k is None else {"trajectory": k}
        self._change(along | {"mask": mask, "coil_maps": coil_maps, "t2": t2, "field_map": field_map})
        self._change({"density": density})
        self._matrices = None if k is not None else self._dft(acquisition)

    def replaceable(self) -> Shapes:
        """The mask and the maps; along a trajectory, also ``trajectory`` and ``density``."""
        maps = {"coil_maps": (self.range_shape[0], *self.grid.shape), "t2": self.grid.shape}
        along = {} if self.trajectory is None else {"trajectory": None, "density": None}
        return {"mask": self.range_shape, **maps, "field_map": self.grid.shape, **along}

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "trajectory" in changes:
            self._follow(checked_trajectory(changes["trajectory"], self.grid.ndim))
        if "density" in changes:
            if changes["density"] is not None and self.trajectory is None:
                raise ValueError("density is for samples along a trajectory; give one, or leave it out")
            hold(self, "density", broadcastable("density", changes["density"], self.range_shape[1:]))
            if self.density is not None:
                _checks.non_negative("density", self.density, "it holds each sample's share of k-space")
        if "coil_maps" in changes:
            hold(self, "coil_maps", checked_coil_maps(changes["coil_maps"], self.grid))
            coils = 1 if self.coil_maps is None else self.coil_maps.shape[-self.grid.ndim - 1]
            self.range_shape = (coils, *self.range_shape[1:])
        if "mask" in changes:
            hold(self, "mask", broadcastable("mask", changes["mask"], self.range_shape))
            check_shared_mask(self.mask, self.range_shape)
        elif self.mask is not None:
            _checks.broadcasts("mask", self.mask, self.range_shape)
        for name in ("t2", "field_map"):
            if changes.get(name) is not None and self.times is None:
                raise ValueError(f"{name} needs the samples' times; pass times or an acquisition")
        if "t2" in changes:
            t2 = changes["t2"]
            self.t2 = None if t2 is None else Field("t2", t2, closed=bool(getattr(t2, "ndim", 0)))
            self._stiffness = 1.0
        if "field_map" in changes:
            self.field_map = checked_field_map(changes["field_map"], self.grid)
            if self.field_map is not None:
                check_times_in_ms(self.times)
        if changes.keys() & {"t2", "field_map"}:
            self._measure()
            self._review_segments()
        _checks.batches(self._batches())

    def _follow(self, k: Tensor) -> None:
        """Take another trajectory. The weights of the last one do not suit it."""
        check_reach(k, self.grid)
        shape = tuple(k.shape[:-1])
        if self._nufft is None or shape != self.range_shape[1:]:
            self._nufft = Nufft(self.grid, shape, self.backend, self.tolerance)
        self.range_shape = (self.range_shape[0], *shape)
        hold(self, "trajectory", k)
        hold(self, "density", None)
        if self.times is not None:
            _checks.broadcasts("times", self.times, shape)

    def _batches(self) -> dict[str, tuple[int, ...]]:
        axes, data_axes = self.grid.ndim, len(self.range_shape)
        arrays = {
            "mask": (self.mask, data_axes),
            "coil_maps": (self.coil_maps, axes + 1),
            "times": (self.times, data_axes),
            "t2": (map_of(self.t2), axes),
            "field_map": (map_of(self.field_map), axes),
        }
        return {name: tuple(array.shape[:-own]) for name, (array, own) in arrays.items() if array is not None}

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return tuple(torch.broadcast_shapes((), *self._batches().values()))

    def _dft(self, acquisition: SpinWarp | None) -> list[Tensor] | None:
        """The transform along each axis, if the FFT will not do."""
        grid, own = self.grid, self.grid if acquisition is None else acquisition.grid
        if grid.ndim != own.ndim:
            raise ValueError(f"grid must be {own.ndim}D like the acquisition, got shape {grid.shape}")
        if any(length > 1.001 * view for length, view in zip(grid.extent, own.extent)):
            spanned, view = (" × ".join(f"{length:.4g}" for length in g.extent) for g in (grid, own))
            message = (
                f"the grid spans {spanned} mm and the field of view {view} mm, so an object that fills it will alias"
            )
            _checks.warn(f"{message}; shorten the dwell or the phase step")
        if grid.shape == own.shape and all(map(math.isclose, grid.spacing, own.spacing)) and not any(grid.center):
            return None
        frequencies = cartesian_positions(grid) if acquisition is None else acquisition.positions()
        axes = zip(frequencies, grid.shape, signed_steps(grid), grid.center[::-1])
        return [torch.exp(-1j * k[:, None] * (from_middle(n) * step + middle)) / n**0.5 for k, n, step, middle in axes]

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        if self._nufft is not None:
            return self._along_trajectory(x, inverse)
        if self._matrices is None:
            return centred_fft(x, last(self.grid.ndim), inverse)
        key = self.grid.shape, self.grid.spacing, self.grid.center
        matrices = kept(
            self.acquisition or self.grid, key, x, lambda: [match(matrix, x) for matrix in self._matrices or ()]
        )
        with exact(x):
            for axis, matrix in zip(last(self.grid.ndim), matrices):
                x = (x.movedim(axis, -1) @ (matrix.conj() if inverse else matrix.T)).movedim(-1, axis)
        return x

    def _along_trajectory(self, x: Tensor, inverse: bool) -> Tensor:
        """Without the factor ``1 / √n``, which costs least on the image before the coils multiply it."""
        assert self._nufft is not None and self.trajectory is not None
        k = self.trajectory
        shift = phases(match(k, x), self.grid.center) if any(self.grid.center) else None
        return self._nufft(_times(x, shift, True), k, True) if inverse else _times(self._nufft(x, k), shift)

    def _normalized(self, image: Tensor) -> Tensor:
        return image if self._nufft is None else image * math.prod(self.grid.shape) ** -0.5

    def _measure(self) -> None:
        """How fast the maps change the signal. Where their values cannot be read, the last answer stands."""
        t2, hertz = map_of(self.t2), map_of(self.field_map)
        rates = None if t2 is None else safe_divide(t2.new_ones(()), t2.detach())
        turning = None if hertz is None else RADIANS_PER_MS * (hertz - middle_of(hertz, self.grid.ndim))
        self._stiffness = reach(rates, self.times, self._stiffness)
        self._swing = reach(turning, self.times, self._swing)

    def _review_segments(self) -> None:
        self._nodes(torch.float32)  # which refuses a map in the wrong unit
        if self.segments is None or map_of(self.field_map) is None:
            return
        if self.segments < (needed := nodes_for_turning(self._swing, _VISIBLE)):
            _checks.warn(f"{self.segments} segments are too few for this field_map and readout; use {needed} or more")

    def _nodes(self, dtype: torch.dtype) -> int:
        if self.segments is not None:
            return self.segments
        count = 1 if map_of(self.t2) is None else nodes_for_decay(self._stiffness, dtype)
        if map_of(self.field_map) is not None:
            count += nodes_for_turning(self._swing, self.tolerance or _NEGLIGIBLE[dtype]) - 1
        return count

    def _rates(self, like: Tensor, decays: bool) -> tuple[list[Tensor], list[Tensor], Tensor | None]:
        """Per ms: the rates that all pixels share, and those that are maps. Then the pixels that give a signal."""
        shared: list[Tensor] = []
        maps: list[Tensor] = []
        alive = None
        if self.t2 is not None and decays:
            t2 = self.t2(like, self.domain_shape)
            (maps if t2.ndim else shared).append(safe_divide(t2.new_ones(()), t2))
            alive = t2 > 0
        if self.field_map is not None:
            middle = hertz = self.field_map(like, self.domain_shape)
            if hertz.ndim:
                middle = middle_of(hertz, self.grid.ndim)
                maps.append(1j * RADIANS_PER_MS * (hertz - middle))
                middle = middle.reshape(*hertz.shape[: -self.grid.ndim], *(1,) * len(self.range_shape))
            shared.append(1j * RADIANS_PER_MS * middle)
        return shared, maps, alive

    def _terms(self, like: Tensor, decays: bool = True) -> Iterator[tuple[Any, Any]]:
        """Pairs of factors, on the image and on the data, whose products sum to the decay and the off-resonance."""
        shared, maps, alive = self._rates(like, decays)
        if not (shared or maps) or self.times is None:
            yield None, None
            return
        times = match(self.times, like)
        common = torch.exp(-times * sum(shared[1:], shared[0])) if shared else 1
        if not maps:
            yield None, common
            return

        def plan() -> tuple[Tensor, Tensor]:
            self._measure()
            return interpolation(times, self._nodes(times.dtype))

        for node, weight in zip(*remembered(self, "nodes", like.real, plan)):
            yield _times(torch.exp(-node * sum(maps[1:], maps[0])), alive), weight * common

    def forward(self, x: Tensor) -> Tensor:
        x, y = self._normalized(x).to(torch.promote_types(x.dtype, torch.complex64)), None
        for decay, weight in self._terms(x):
            coils = _times(_times(x, decay).unsqueeze(-self.grid.ndim - 1), self.coil_maps)
            part = _times(self._transform(coils, False), weight)
            y = part if y is None else y + part
        return _times(y, self.mask)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._back(_times(y.to(torch.promote_types(y.dtype, torch.complex64)), self.mask, True), decays=True)

    def _back(self, y: Tensor, decays: bool) -> Tensor:
        x: Any = None
        for decay, weight in self._terms(y, decays):
            coils = _times(self._transform(_times(y, weight, True), True), self.coil_maps, True)
            part = _times(coils.sum(-self.grid.ndim - 1), decay, True)
            x = part if x is None else x + part
        return self._normalized(x)

    def _has_normal_map(self) -> bool:
        if self.t2 is not None or self.field_map is not None or self._matrices is not None:
            return False
        if from_outside(self, "forward") or from_outside(self, "adjoint"):
            return from_outside(self, "normal_map")
        if (k := self.trajectory) is None:
            return True
        return (
            not k.requires_grad
            and _checks.is_concrete(k)
            and _DENSE * k.shape[:-1].numel() >= math.prod(self.grid.shape)
        )

    def normal_map(self, weights: Tensor | None = None) -> Map:
        """A convolution between the coil maps, unless there is a decay, a field map or a trajectory to learn."""
        if not self._has_normal_map():
            return super().normal_map(weights)
        found: dict[torch.dtype, Tensor] = {}

        def apply(x: Tensor) -> Tensor:
            x = x.to(torch.promote_types(x.dtype, torch.complex64))
            if weights is None:
                spectrum = remembered(self, "spectrum", x, lambda: self._spectrum(None, x))
            elif (spectrum := found.get(x.dtype)) is None:
                spectrum = self._spectrum(weights, x)
                found.update({} if weights.requires_grad or learns(self) else {x.dtype: spectrum})
            return convolved(x, None if self.coil_maps is None else match(self.coil_maps, x), spectrum, self.grid.ndim)

        return apply

    def _on_samples(self, weights: Tensor | None, like: Tensor) -> Tensor:
        """The weights times the mask's square."""
        return _times(like.real.new_ones(()) if self.mask is None else square(match(self.mask, like)), weights)

    def _spectrum(self, weights: Tensor | None, like: Tensor) -> Tensor:
        weights = self._on_samples(weights, like)
        if self._nufft is None or self.trajectory is None:
            return cartesian_spectrum(weights, self.grid.ndim).to(like.dtype)
        return toeplitz_spectrum(weights, self.trajectory, self.grid, self._nufft).to(like.dtype)

    def _squared_norm_bound(self, weights: Tensor | None, like: Tensor) -> Tensor | None:
        if self.trajectory is not None or not self._has_normal_map():
            return None
        axes, weights = self.grid.ndim, self._on_samples(weights, like)
        largest = weights.reshape(*weights.shape[: -axes - 1], -1).amax(-1)
        if self.coil_maps is None:
            return largest
        return largest * square(match(self.coil_maps, like)).sum(-axes - 1).amax(last(axes))

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        """The inverse transform, with the coils combined by least squares. It ignores the decay and the mask.

        Samples along a trajectory are weighted by their density, and a field map's phase is turned back.
        """
        x = self._back(_times(y, self._sample_weights(y)), decays=False)
        if self.coil_maps is None:
            return x
        return safe_divide(x, square(match(self.coil_maps, y)).sum(-self.grid.ndim - 1), self.grid.ndim)

    def _sample_weights(self, like: Tensor) -> Tensor | None:
        if (k := self.trajectory) is None or self.density is not None:
            return self.density

        def compute() -> Tensor:
            shape = () if self.mask is None else torch.broadcast_shapes(self.mask.shape, k.shape[:-1])
            taken = None if self.mask is None else (self.mask != 0).expand(shape)
            return sample_areas(match(k, like), self.grid, taken)

        return remembered(self, "density", like.real, compute)

    def held_out_shape(self) -> tuple[int, ...]:
        """Size one along the coils, so that a sample of k-space is held out from all coils together."""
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


def density_of(A: Any, like: Tensor) -> Tensor:
    """Each sample's share of k-space, for an operator along a trajectory."""
    return A._sample_weights(like)


def _times(x: Any, factor: Tensor | None, conjugate: bool = False) -> Tensor:
    return x if factor is None else x * match(factor.conj() if conjugate else factor, x)
