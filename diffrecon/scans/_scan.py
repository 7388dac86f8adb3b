"""Measured data, with all that is known of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Frames, Grid, ParallelBeam, object_grid, plane_of, sampling_of, traits_of, volume_of
from diffrecon.operators import MRI, LinearOperator, OwnShots, projector
from diffrecon.preprocessing import logged_counts
from diffrecon.scans._coils import coil_maps_of
from diffrecon.scans._exam import Exam
from diffrecon.scans._image import Image, centred_placement, checked_matrix, placement_of, summary
from diffrecon.scans._resample import average_onto

EMISSION = ("pet", "spect")  # the modalities whose data count decays
_MOST = 0.95  # of a field of view, whose rim is empty
#: The scanner's x points to the left of a patient who lies as usual. The matrix is its own inverse.
_TO_PATIENT = torch.diag(torch.tensor([-1.0, 1, 1, 1], dtype=torch.float64, device="cpu"))


@dataclass(eq=False)
class Scan:
    """Measured data with their geometry.

    Attributes:
        data: ``(..., *geometry.shape)``. CT data are line integrals, and slices are a batch.
        geometry: Where the rays are.
        grid: A grid that suits the scan.
        modality: ``"ct"``, ``"pet"``, ``"spect"`` or ``"mri"``. By default the geometry's, or with a ``blank`` CT.
        background: Mean randoms and scatter, to pass to a solver; or None.
        blank: The counts without the object, if the data are transmission counts.
        attenuation: A map per mm on ``grid``, which ``projector`` applies unless it is given another.
        normalization: Each bin's efficiency, likewise.
        energy: Of the photons in keV, if known.
        slice_spacing: In mm, if the data's batch is a stack of slices at a known distance.
        calibration: For MRI, the k-space of a separate reference scan, from which coil maps are then estimated.
        field_map: For MRI, the off-resonance in Hz on ``grid``.
        axes: For MRI, what each leading axis of the data counts, such as ``("contrast", "slice")``. All images of a
            slice then share their coil maps, which keeps the phase between them.
        shown: For MRI, the grid on which the image is wanted, if the data were encoded for another.
        frames: For a dynamic scan, the times of the data's first axis, or of a list's events.
        weights: Each datum's inverse variance, up to the detector's gain: for CT, the counts whose logarithm was taken.
            None if the noise is even, or unknown, or that of the data as counts. ``dr.reconstruct`` applies them.
        place: The 4 × 4 matrix from the scanner's ``(x, y, z, 1)`` to mm toward the patient's right, front and head.
            None if it is unknown.
        sized: False if no detector or pixel size was stated, so that lengths count in pixels.
        guesses: What the file left open and was guessed, under the option of ``dr.reconstruct`` that overrules it.
        exam: The times, the tracer and the patient, as far as the file gives them.
        randoms_only: True if the ``background`` is known to lack scatter, which ``dr.reconstruct`` then estimates.
        attenuated: True if the ``normalization`` holds the attenuation too.
        notes: What the reader did or decided, a sentence each.

    Example:
        >>> scan = dr.Scan(torch.zeros(90, 64), dr.ParallelBeam(90, 64), dr.Grid((64, 64)))
        >>> dr.FBP()(scan.data, scan.projector()).shape
        torch.Size([64, 64])
    """

    data: Tensor
    geometry: Any
    grid: Grid
    modality: Any = None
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
    weights: Tensor | None = field(default=None, kw_only=True)
    place: Tensor | None = field(default=None, kw_only=True)
    sized: bool = field(default=True, kw_only=True)
    guesses: dict[str, Any] = field(default_factory=dict, kw_only=True)
    exam: Exam | None = field(default=None, kw_only=True)
    randoms_only: bool = field(default=False, kw_only=True)
    attenuated: bool = field(default=False, kw_only=True)
    axes: Sequence[str] | None = field(default=None, kw_only=True)
    shown: Grid | None = field(default=None, kw_only=True)

    __repr__ = summary

    def __post_init__(self) -> None:
        self.data = as_tensor("data", self.data)
        if self.frames is not None:
            self._check_frames(self.frames)
        _checks.trailing_shape("data", self.data, self.geometry.shape)
        if self.modality is None:
            self.modality = getattr(self.geometry, "modality", "ct") if self.blank is None else "ct"
        _checks.choice("modality", self.modality, ("ct", "pet", "spect", "mri"))
        self.place = checked_matrix("place", self.place)
        if self.weights is not None:
            self.weights = as_tensor("weights", self.weights)
            _checks.broadcasts("weights", self.weights, self.data.shape)
        if self.axes is not None and len(self.axes) != self.data.ndim - len(self.geometry.shape):
            self.axes = None  # as when one image was taken out of the batch
        if self.field_map is not None and not traits_of(self.geometry).fourier:
            raise ValueError(f"field_map is for k-space, got a {type(self.geometry).__name__}")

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
        scan = self if grid is None or grid == self.grid else on_grid(self, grid)
        grid, corrections = scan.grid, dict[str, Any](attenuation=scan.attenuation, normalization=scan.normalization)
        if not traits_of(self.geometry).fourier:
            return projector(self.geometry, grid, **corrections | options)
        options = sampling_of(self.geometry) | {"field_map": scan.field_map} | options
        if self.geometry.shape[0] > 1 and "coil_maps" not in options:
            options["coil_maps"] = coil_maps_of(scan, options["trajectory"])
        return MRI(grid, **options) if self.geometry.shots is None else OwnShots(grid, self.geometry.shots, **options)

    def object_grid(self) -> Grid:
        """``grid``, with further pixels on both sides if the data show an object that is wider or longer.

        An iterative method must explain all that the rays met, and on too small a grid piles it into the edges. So
        ``dr.reconstruct`` solves on this grid and keeps the middle, as ``dr.Image(x, grid).resample(scan.grid)`` does.
        """
        y = self.data if self.blank is None else logged_counts(self.data, self.blank)
        if self.modality != "spect" or not traits_of(self.geometry).panel:
            return object_grid(y, self.geometry, self.grid)
        if hasattr(self.geometry, "holes"):  # whose orbit bounds the object
            return self.grid
        beam = ParallelBeam(self.geometry.angles, self.geometry.bins[1], self.geometry.spacing[1])
        net = y if self.background is None else y - self.background.to(y)
        plane = object_grid(net.mean(-2), beam, plane_of(self.grid))
        return Grid((self.grid.shape[0], *plane.shape), self.grid.spacing, self.grid.center)

    def image(self, data: Tensor, grid: Grid | None = None) -> Image:
        """The reconstruction ``data`` as an image on ``grid``, by default the scan's own, ready to save.

        A stack of slices at a known distance becomes a volume.
        """
        grid = grid or self.grid
        if self.slice_spacing is not None and grid.ndim == 2 and data.ndim > 2:
            grid = volume_of(Grid(data.shape[-2:], grid.spacing, grid.center), data.shape[-3], self.slice_spacing)
        place = None if has_several_beds(self) else self.place
        affine = None if place is None else place @ _TO_PATIENT @ centred_placement(grid)
        exam = replace(self.exam or Exam(), modality=self.modality, beds=None)
        return Image(data.detach(), grid, affine=affine, notes=list(self.notes), sized=self.sized, exam=exam)


def has_several_beds(scan: Scan) -> bool:
    """Whether the data's first axis counts bed positions. The scan's place is then that of the first."""
    return scan.exam is not None and len(scan.exam.beds or ()) > 1


def image_grid(scan: Scan) -> Grid:
    """The scan's grid, or that of the volume which its slices make."""
    batch = scan.data.shape[: -len(scan.geometry.shape)]
    return scan.image(torch.zeros(()).expand(*batch, *scan.grid.shape)).grid


def place_of_middle(image: Image) -> Tensor:
    """The ``place`` of a scanner on which this image is centred."""
    return placement_of(image) @ torch.linalg.inv(_TO_PATIENT @ centred_placement(image.grid))


def place_at(centre: Any, axes: Any = ((1, 0, 0), (0, -1, 0), (0, 0, 1))) -> Tensor:
    """A ``place`` from the scanner's centre and its x, y and z, each as in DICOM: toward the left, back and head."""
    place = torch.eye(4, dtype=torch.float64, device="cpu")
    place[:3] = torch.as_tensor(np.array([*axes, centre], float) * [-1, -1, 1]).T
    return place


def on_grid(scan: Scan, grid: Grid) -> Scan:
    """The scan for another grid. Its maps stay where they are in the scanner."""
    if traits_of(scan.geometry).fourier and any(
        a < _MOST * b for a, b in zip(grid.extent[::-1], scan.grid.extent[::-1])
    ):
        _checks.implausible(
            f"what lies outside {grid} folds into it; solve on the scan's {scan.grid}, and crop the image"
        )

    def moved(values: Any) -> Any:
        is_map = isinstance(values, Tensor) and values.shape[-grid.ndim :] == scan.grid.shape
        return average_onto(values, scan.grid, grid) if is_map else values

    return replace(scan, grid=grid, attenuation=moved(scan.attenuation), field_map=moved(scan.field_map), shown=None)
