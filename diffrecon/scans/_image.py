"""An image, and its place in the patient."""

import reprlib
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Frames, Grid
from diffrecon.preprocessing import hounsfield_to_attenuation
from diffrecon.scans._exam import Exam
from diffrecon.scans._resample import average_onto, overlap, sample_onto

_AIR = -1000  # in Hounsfield units
_ROUNDED = 0.01  # mm, in a header's affine


def summary(record: Any) -> str:
    """The fields that are set, with tensors by their shapes."""
    shown = (
        f"{name}=<{str(value.dtype).removeprefix('torch.')} {tuple(value.shape)}>"
        if isinstance(value, Tensor)
        else f"{name}={reprlib.repr(value) if isinstance(value, dict) else repr(value)}"
        for name, value in vars(record).items()
        if value is not None and value is not (name == "sized")
    )
    return f"{type(record).__name__}({', '.join(shown)})"


def checked_matrix(name: str, given: Any) -> Tensor | None:
    matrix = None if given is None else as_tensor(name, given).cpu().double()
    if matrix is not None and matrix.shape != (4, 4):
        raise ValueError(f"{name} must have shape (4, 4), got {tuple(matrix.shape)}")
    return matrix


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
        sized: False if no pixel size was stated, so that the grid's 1 mm only stands in for one.
        frames: The times of the first axis, if it holds frames.
        uncertainty: Each pixel's standard deviation, if ``dr.reconstruct`` was asked for it. ``resample`` drops it.
        solver: The solver that ``dr.reconstruct`` used, with its settings, as text.
        exam: What is known of the tracer, the patient and the frame of reference.

    Example:
        >>> dr.Image(torch.zeros(4, 6), dr.Grid((4, 6), spacing=0.5))
        Image(data=<float32 (4, 6)>, grid=Grid(shape=(4, 6), spacing=(0.5, 0.5)), notes=[])
    """

    data: Tensor
    grid: Grid
    affine: Tensor | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)
    sized: bool = field(default=True, kw_only=True)
    frames: Frames | None = field(default=None, kw_only=True)
    uncertainty: Tensor | None = field(default=None, kw_only=True)
    solver: str | None = field(default=None, kw_only=True)
    exam: Exam | None = field(default=None, kw_only=True)

    __repr__ = summary

    def __post_init__(self) -> None:
        self.data = as_tensor("data", self.data)
        _checks.trailing_shape("data", self.data, self.grid.shape)
        self.affine = checked_matrix("affine", self.affine)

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
            if not overlap(self.grid, self.affine, grid, target.affine):
                raise ValueError("the two images do not overlap, by their places in the patient; register them first")
            data = sample_onto(self.data, self.grid, self.affine, grid, target.affine)
            return replace(self, data=data, grid=grid, affine=target.affine, uncertainty=None)
        data = average_onto(self.data, self.grid, grid)
        moved = replace(self, data=data, grid=grid, notes=list(self.notes), uncertainty=None)
        if self.affine is not None:
            moved.affine = self.affine @ torch.linalg.solve(centred_placement(self.grid), centred_placement(grid))
        return moved

    def suv(
        self,
        *,
        dose: float | None = None,
        body_weight: float | None = None,
        half_life: float | None = None,
        delay: float | None = None,
    ) -> "Image":
        """An image in Bq/ml as standardised uptake values, by body weight.

        Args:
            dose, body_weight, half_life, delay: As for ``dr.Exam``, where the image's own lacks one or has it wrong.
        """
        if self.unit != "Bq/ml":
            raise ValueError(f"an SUV needs an image in Bq/ml, got {self.unit}; give a `calibration_factor`")
        given = {"dose": dose, "body_weight": body_weight, "half_life": half_life, "delay": delay}
        known: Any = {name: value for name, value in given.items() if value is not None}
        factor = (exam := replace(self.exam or Exam(), **known)).suv_factor()
        spread = None if self.uncertainty is None else factor * self.uncertainty
        return replace(self, data=factor * self.data, unit="SUV", uncertainty=spread, exam=exam, notes=list(self.notes))

    def to_attenuation(self, target: "Grid | Image", energy: float = 511.0) -> "Image":
        """A CT in Hounsfield units as a map per mm for photons of ``energy`` keV, resampled onto the emission grid."""
        return replace(self, data=hounsfield_to_attenuation(self.data, energy), unit="1/mm").resample(target)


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
    return centred_placement(image.grid) if image.affine is None else image.affine


def has_place(image: Image) -> bool:
    """NIfTI gives every image an affine, but one that only centres it says nothing of the patient."""
    return not torch.allclose(placement_of(image), centred_placement(image.grid), atol=_ROUNDED)


def in_hounsfield(image: Image) -> bool:
    """By its unit, or for want of one by the air in it: some values near -1000, and a twentieth below fat's."""
    if image.unit is not None or image.data.is_complex():
        return image.unit == "HU"
    return bool(image.data.min() <= -900 and (image.data < -500).float().mean() > 0.05)
