"""From a geometry and a grid to an operator."""

from collections.abc import Callable
from typing import Any

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import Array
from diffrecon.geometry import (
    DetectorArray,
    Geometry,
    Grid,
    KSpace,
    ListMode,
    PETScanner,
    PinholeCamera,
    Radon3D,
    SPECTCamera,
    check_rays,
)
from diffrecon.operators.compiling.outside import eagerly
from diffrecon.operators.core.hooks import from_outside
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.emission.coincidence import CoincidenceProjector
from diffrecon.operators.emission.list_mode import ListModeProjector
from diffrecon.operators.emission.pet import PETProjector, angle_of_view_matrix
from diffrecon.operators.emission.pinhole import PinholeProjector
from diffrecon.operators.emission.spect import SPECTProjector
from diffrecon.operators.rays.image_models import IMAGE_MODELS, ModelProjector
from diffrecon.operators.rays.learned_geometry import ray_projector
from diffrecon.operators.rays.planes import PlaneProjector

MODELS = ("joseph", *IMAGE_MODELS, "angle-of-view")
Physics = dict[str, Any]  # those of attenuation, normalization and resolution that were given


@eagerly
def projector(
    geometry: Geometry,
    grid: Grid,
    model: str | None = None,
    attenuation: Any = None,
    backend: str = "auto",
    *,
    normalization: Array | None = None,
    resolution: Real | None = None,
) -> LinearOperator:
    """The operator from an image ``(..., *grid.shape)`` to data ``(..., *geometry.shape)``.

    It returns line integrals, in image units times mm. Gradients reach the attenuation, the normalisation, the
    resolution, a camera's constants, a beam's angles, offset, distances and tilt, and an array's detector positions.

    Args:
        geometry: A scanner: one of diffrecon's, or your own ``dr.Geometry``.
        grid: The image's grid.
        model: ``"joseph"`` (the default) marches along each ray and stores no matrix. ``"angle-of-view"``, for one
            PET ring, gives detection probabilities, so the image is in emissions per pixel. In 2D, ``"pixel"``,
            ``"strip"``, ``"bilinear"``, ``"biquadratic"`` and ``"blob"`` store the exact integrals of a basis in a
            sparse matrix, and ``A.to_image`` turns their coefficients into an image.
        attenuation: A map per mm on ``grid``, with a batch if each sample has its own, or a number for a uniform
            medium. In SPECT it acts from each voxel to the camera, and elsewhere along the whole line, as in PET.
        backend: ``"numba"`` for the CPU, ``"triton"`` for CUDA, or ``"torch"`` for the plain reference. ``"auto"``
            follows the input's device.
        normalization: For PET, each bin's efficiency. It broadcasts against the scanner's sinogram, in list mode too.
        resolution: For PET, the FWHM in mm of a Gaussian blur of the image: one value, or one for each sample.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(angles=2, bins=2), dr.Grid((2, 2)))
        >>> A(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        tensor([[4., 6.],
                [7., 3.]])
    """
    if not isinstance(geometry, Geometry) or isinstance(geometry, KSpace) or not isinstance(grid, Grid):
        raise TypeError(
            f"projector takes a geometry and a dr.Grid, got {type(geometry).__name__} and {type(grid).__name__}; for "
            "MRI use dr.MRI"
        )
    model = _checks.choice("model", model or "joseph", MODELS)
    geometry.check_grid(grid)
    given = {"attenuation": attenuation, "normalization": normalization, "resolution": resolution}
    physics = {name: value for name, value in given.items() if value is not None}
    if (own := geometry.own_operator(grid)) is not None:
        return _checked_own(own, geometry, grid, model, backend, physics)
    build = next(build for kind, build in _BUILDERS.items() if isinstance(geometry, kind))
    return build(geometry, grid, model, backend, physics)


def _along_rays(geometry: Geometry, grid: Grid, model: str, backend: str, physics: Physics) -> LinearOperator:
    check_rays(geometry, grid)
    marching = ray_projector(geometry, grid, backend)
    stored = _stored_matrix(geometry, grid, model, backend)
    rays = marching if stored is None else stored
    return CoincidenceProjector(geometry, grid, backend, rays, marching).replace(**physics) if physics else rays


def _pet(scanner: PETScanner, grid: Grid, model: str, backend: str, physics: Physics) -> LinearOperator:
    stored = _stored_matrix(scanner, grid, model, backend)
    return PETProjector(scanner, scanner, grid, backend, stored).replace(**physics)


def _list_mode(events: ListMode, grid: Grid, model: str, backend: str, physics: Physics) -> LinearOperator:
    _stored_matrix(events, grid, model, backend)  # which refuses every model but Joseph's
    return ListModeProjector(events, grid, backend).replace(**physics)


def _spect(camera: Any, grid: Grid, model: str, backend: str, physics: Physics) -> LinearOperator:
    _stored_matrix(camera, grid, model, backend)  # likewise
    if physics.keys() - {"attenuation"}:
        raise ValueError("normalization and resolution are for PET; for SPECT use weights * A and a dr.Collimator")
    kind = PinholeProjector if isinstance(camera, PinholeCamera) else SPECTProjector
    return kind(camera, grid, backend, physics.get("attenuation"))


def _planes(planes: Radon3D, grid: Grid, model: str, backend: str, physics: Physics) -> LinearOperator:
    if model != "joseph" or physics:
        raise ValueError("Radon3D has one model, without attenuation, normalization or resolution; leave those out")
    return PlaneProjector(planes, grid, backend)


#: The first entry that fits makes the operator. A new scanner whose data are plain line integrals needs none.
_BUILDERS: dict[type[Geometry], Callable[..., LinearOperator]] = {
    PETScanner: _pet,
    DetectorArray: _pet,
    ListMode: _list_mode,
    SPECTCamera: _spect,
    PinholeCamera: _spect,
    Radon3D: _planes,
    Geometry: _along_rays,
}


def _stored_matrix(geometry: Geometry, grid: Grid, model: str, backend: str) -> LinearOperator | None:
    """The projector of a model that stores its matrix."""
    if model != "angle-of-view":
        return ModelProjector(geometry, grid, model, backend) if model in IMAGE_MODELS else None
    if not isinstance(geometry, PETScanner) or geometry.rings > 1 or geometry.tof:
        raise ValueError(
            f"model='angle-of-view' needs one PET ring without time of flight, got {geometry}; use 'joseph'"
        )
    return angle_of_view_matrix(geometry, grid, backend)


def _checked_own(A: Any, geometry: Geometry, grid: Grid, model: str, backend: str, physics: Physics) -> LinearOperator:
    name = f"{type(geometry).__name__}.own_operator"
    if not isinstance(A, LinearOperator):
        raise TypeError(f"{name} must return an operator or None, got {type(A).__name__}")
    if (A.domain_shape, A.range_shape) != (grid.shape, tuple(geometry.shape)):
        raise ValueError(f"{name} must map {grid.shape} to {geometry.shape}, got {A.domain_shape} to {A.range_shape}")
    if model != "joseph" or backend != "auto":
        raise ValueError(f"{name} chooses the model and the back end itself; leave those out")
    if from_outside(geometry, "analytic_inverse"):  # which its own operator then uses
        A._inverted_by = geometry, grid
    return A.replace(**physics) if physics else A
