"""What the readers return."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Frames, Grid, ParallelBeam
from diffrecon.geometry._geometry import OWN_KINDS, traits_of
from diffrecon.geometry._grid import plane_of, volume_of
from diffrecon.geometry.ct.truncation import object_grid
from diffrecon.geometry.mri.kspace import sampling_of
from diffrecon.mri import estimate_coil_maps
from diffrecon.operators import MRI, LinearOperator, projector
from diffrecon.preprocessing import hounsfield_to_attenuation
from diffrecon.preprocessing._flat_field import logged_counts
from diffrecon.scans._resample import average_onto, sample_onto

_AIR = -1000  # in Hounsfield units
_MOST = 0.95  # of a field of view, whose rim is empty


def _summary(record: Any) -> str:
    """The fields that are set, with tensors by their shapes."""
    shown = (
        f"{name}=<{str(value.dtype).removeprefix('torch.')} {tuple(value.shape)}>"
        if isinstance(value, Tensor)
        else f"{name}={value!r}"
        for name, value in vars(record).items()
        if value is not None
    )
    return f"{type(record).__name__}({', '.join(shown)})"


class _Unstated(str):
    """A default that can be told from the same word when it is given."""


@dataclass(eq=False)
class Scan:
    """Measured data with their geometry.

    Attributes:
        data: ``(..., *geometry.shape)``. CT data are line integrals, and slices are a batch.
        geometry: Where the rays are.
        grid: A grid that suits the scan.
        modality: ``"ct"``, ``"pet"``, ``"spect"`` or ``"mri"``. A geometry of your own brings its own default.
        background: Mean randoms and scatter, to pass to a solver; or None.
        blank: The counts without the object, if the data are transmission counts.
        attenuation: A map per mm on ``grid``, which ``projector`` applies unless it is given another.
        normalization: Each bin's efficiency, likewise.
        energy: Of the photons in keV, if known.
        slice_spacing: In mm, if the data's batch is a stack of slices at a known distance.
        calibration: For MRI, the k-space of a separate reference scan, from which coil maps are then estimated.
        field_map: For MRI, the off-resonance in Hz on ``grid``.
        frames: For a dynamic scan, the times of the data's first axis, or of a list's events.
        notes: What the reader did or decided, a sentence each.

    Example:
        >>> scan = dr.Scan(torch.zeros(90, 64), dr.ParallelBeam(90, 64), dr.Grid((64, 64)))
        >>> dr.FBP()(scan.data, scan.projector()).shape
        torch.Size([64, 64])
    """

    data: Tensor
    geometry: Any
    grid: Grid
    modality: str = _Unstated("ct")
    background: Tensor | None = field(default=None, kw_only=True)
    blank: Tensor | None = field(default=None, kw_only=True)
    attenuation: Tensor | None = field(default=None, kw_only=True)
    normalization: Tensor | None = field(default=None, kw_only=True)
    energy: float | None = field(default=None, kw_only=True)
    slice_spacing: float | None = field(default=None, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)
    calibration: Tensor | None = field(default=None, kw_only=True)
    field_map: Tensor | None = field(default=None, kw_only=True)
    frames: Frames | None = field(default=None, kw_only=True)

    __repr__ = _summary

    def __post_init__(self) -> None:
        self.data = as_tensor("data", self.data)
        if self.frames is not None:
            self._check_frames(self.frames)
        _checks.trailing_shape("data", self.data, self.geometry.shape)
        if isinstance(self.modality, _Unstated):
            self.modality = self._usual_modality()
        _checks.choice("modality", self.modality, ("ct", "pet", "spect", "mri"))
        if self.field_map is not None and not traits_of(self.geometry).fourier:
            raise ValueError(f"field_map is for k-space, got a {type(self.geometry).__name__}")

    def _usual_modality(self) -> str:
        """CT, even in a ring or a camera of ours, which may have scanned a source from outside."""
        name, own = type(self.geometry).__name__, getattr(self.geometry, "modality", "ct")
        if name in OWN_KINDS:
            return own
        if own != "ct" and self.blank is None:
            _checks.warn(f'a Scan is CT unless it is told otherwise; for a {name}, give modality="{own}", or "ct"')
        return "ct"

    def _check_frames(self, frames: Frames) -> None:
        if not isinstance(frames, Frames):
            raise TypeError(f"frames must be dr.Frames(durations), got {type(frames).__name__}")
        if not hasattr(self.geometry, "events") and self.data.shape[: -len(self.geometry.shape)][:1] != (len(frames),):
            raise ValueError(
                f"data must begin with an axis for the {len(frames)} frame durations, got {tuple(self.data.shape)}; "
                "of dr.Dynamic's data, pass y.movedim(1, 0)"
            )

    def projector(self, grid: Grid | None = None, **options: Any) -> LinearOperator:
        """The scan's operator, on its own grid unless given another. ``options`` go to ``dr.projector``.

        For MRI they go to ``dr.MRI``, and coil maps are estimated from the data unless they are given. It is the
        operator of one frame: for activities per second, pass it to ``dr.Dynamic`` with the scan's ``frames``.
        """
        grid = grid or self.grid
        corrections: dict[str, Any] = {"attenuation": self.attenuation, "normalization": self.normalization}
        is_map = isinstance(self.attenuation, Tensor) and self.attenuation.shape[-grid.ndim :] == self.grid.shape
        if is_map and (grid.shape, grid.center) != (self.grid.shape, self.grid.center):
            corrections["attenuation"] = average_onto(corrections["attenuation"], self.grid, grid)
        if not traits_of(self.geometry).fourier:
            return projector(self.geometry, grid, **corrections | options)
        options = sampling_of(self.geometry) | {"field_map": field_map_on(self, grid)} | options
        if self.geometry.shape[0] > 1 and "coil_maps" not in options:
            reference = self.data if self.calibration is None else self.calibration
            is_cartesian = options["trajectory"] is None or self.calibration is not None
            along = {} if is_cartesian else {"trajectory": options["trajectory"], "grid": grid}
            options["coil_maps"] = estimate_coil_maps(reference, grid.ndim, **along)
        return MRI(grid, **options)

    def object_grid(self) -> Grid:
        """``grid``, with further pixels on both sides if the data show an object that is wider or longer.

        An iterative method must explain all that the rays met, and on too small a grid piles it into the edges. Solve
        with ``scan.projector(grid)``, and keep the middle: ``dr.Image(x, grid).resample(scan.grid)``.
        """
        y = self.data if self.blank is None else logged_counts(self.data, self.blank)
        if self.modality != "spect" or not traits_of(self.geometry).panel:
            return object_grid(y, self.geometry, self.grid)
        beam = ParallelBeam(self.geometry.angles, self.geometry.bins[1], self.geometry.spacing[1])
        net = y if self.background is None else y - self.background.to(y)
        plane = object_grid(net.mean(-2), beam, plane_of(self.grid))
        return Grid((self.grid.shape[0], *plane.shape), self.grid.spacing, self.grid.center)

    def image(self, data: Tensor, grid: Grid | None = None) -> "Image":
        """The reconstruction ``data`` as an image on ``grid``, by default the scan's own, ready to save.

        A stack of slices at a known distance becomes a volume.
        """
        grid = grid or self.grid
        if self.slice_spacing is not None and grid.ndim == 2 and data.ndim > 2:
            grid = volume_of(Grid(data.shape[-2:], grid.spacing, grid.center), data.shape[-3], self.slice_spacing)
        return Image(data.detach(), grid, notes=list(self.notes))


def field_map_on(scan: Scan, grid: Grid) -> Tensor | None:
    """The scan's map on another grid. It warns if that leaves out some of an MRI scan's field of view."""
    if grid == scan.grid or not traits_of(scan.geometry).fourier:
        return scan.field_map
    if any(new < _MOST * own for new, own in zip(grid.extent[::-1], scan.grid.extent[::-1])):
        _checks.warn(f"what lies outside {grid} folds into it; solve on the scan's {scan.grid}, and crop the image")
    is_map = isinstance(scan.field_map, Tensor) and scan.field_map.shape[-grid.ndim :] == scan.grid.shape
    return average_onto(scan.field_map, scan.grid, grid) if is_map else scan.field_map  # type: ignore[arg-type]


@dataclass(eq=False)
class Image:
    """An image with its grid.

    Attributes:
        data: ``(..., *grid.shape)``.
        grid: Its shape and pixel size in mm.
        affine: Where it lies in the patient, as in NIfTI: the 4 × 4 matrix from ``(column, row, slice, 1)`` to mm
            toward the right, the front and the head. None if it lies where its grid does.
        unit: Of the values, if known, such as ``"HU"``.
        notes: How it was made or read, a sentence each.

    Example:
        >>> dr.Image(torch.zeros(4, 6), dr.Grid((4, 6), spacing=0.5))
        Image(data=<float32 (4, 6)>, grid=Grid(shape=(4, 6), spacing=(0.5, 0.5)), notes=[])
    """

    data: Tensor
    grid: Grid
    affine: Tensor | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)

    __repr__ = _summary

    def __post_init__(self) -> None:
        self.data = as_tensor("data", self.data)
        _checks.trailing_shape("data", self.data, self.grid.shape)
        if self.affine is not None:
            self.affine = as_tensor("affine", self.affine).cpu().double()
            if self.affine.shape != (4, 4):
                raise ValueError(f"affine must have shape (4, 4), got {tuple(self.affine.shape)}")

    def resample(self, target: "Grid | Image") -> "Image":
        """The image averaged onto a grid about the same origin, or onto another volume's voxels in the patient.

        Beyond its own edges it is zero, or in Hounsfield units air.
        """
        if not in_hounsfield(self):
            return self._resampled(target)
        moved = replace(self, data=self.data - _AIR)._resampled(target)
        return replace(moved, data=moved.data + _AIR)

    def _resampled(self, target: "Grid | Image") -> "Image":
        grid = target.grid if isinstance(target, Image) else target
        if grid.ndim != self.grid.ndim:
            raise ValueError(f"target must be {self.grid.ndim}D like the image, got shape {grid.shape}")
        if is_sheared(self) and getattr(target, "affine", None) is None:
            target = Image(torch.zeros(()).expand(grid.shape), grid, affine=_upright_placement(self, grid))
        if isinstance(target, Image) and target.affine is not None and self.affine is not None and grid.ndim == 3:
            data = sample_onto(self.data, self.grid, self.affine, grid, target.affine)
            return replace(self, data=data, grid=grid, affine=target.affine)
        moved = Image(average_onto(self.data, self.grid, grid), grid, unit=self.unit, notes=list(self.notes))
        if self.affine is not None:
            moved.affine = self.affine @ torch.linalg.solve(centred_placement(self.grid), centred_placement(grid))
        return moved

    def to_attenuation(self, target: "Grid | Image", energy: float = 511.0) -> "Image":
        """A CT in Hounsfield units as a map per mm for photons of ``energy`` keV, resampled onto the emission grid."""
        return replace(self, data=hounsfield_to_attenuation(self.data, energy), unit="1/mm").resample(target)

    def _placement(self) -> Tensor:
        return centred_placement(self.grid) if self.affine is None else self.affine


def centred_placement(grid: Grid) -> Tensor:
    """The affine of a grid whose origin is the patient's. A 2D grid's slice is as thick as its pixels are wide."""
    shape, spacing = (1, *grid.shape)[-3:], (grid.spacing[-1], *grid.spacing)[-3:]
    affine = torch.diag(torch.tensor([-spacing[2], -spacing[1], spacing[0], 1], dtype=torch.float64, device="cpu"))
    affine[:3, 3] = -affine.diagonal()[:3] * (affine.new_tensor(shape[::-1]) - 1) / 2
    affine[: grid.ndim, 3] += affine.new_tensor([-grid.center[0], *grid.center[1:]])  # x points to the left
    return affine


def is_sheared(image: Image) -> bool:
    """Whether a volume's axes are not at right angles, beyond the rounding of a header."""
    if image.affine is None or image.grid.ndim < 3:
        return False
    axes = torch.nn.functional.normalize(image.affine[:3, :3], dim=0)
    return bool((axes.T @ axes).triu(1).abs().max() > 1e-3)


def _upright_placement(image: Image, grid: Grid) -> Tensor:
    """Of a grid along the patient's axes, with its origin at the image's."""
    placement = centred_placement(grid)
    origin = torch.linalg.inv(centred_placement(image.grid))[:, 3]  # as an index into the image
    placement[:3, 3] += (placement_of(image) @ origin)[:3]
    return placement


def placement_of(image: Image) -> Tensor:
    """Its affine, or for want of one that of its centred grid."""
    return image._placement()


def in_hounsfield(image: Image) -> bool:
    """By its unit, or for want of one by the air in it: some values near -1000, and a twentieth below fat's."""
    if image.unit is not None or image.data.is_complex():
        return image.unit == "HU"
    return bool(image.data.min() <= -900 and (image.data < -500).float().mean() > 0.05)
