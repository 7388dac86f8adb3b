"""From a geometry and a grid to an operator."""

from typing import Any

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import Array
from diffrecon.geometry import Grid, ListMode, PETScanner, Radon3D, SPECTCamera
from diffrecon.geometry._base import Orbit
from diffrecon.operators._linear import LinearOperator
from diffrecon.operators._listmode import ListModeProjector
from diffrecon.operators._models import IMAGE_MODELS, ModelProjector
from diffrecon.operators._moving import MovingProjector
from diffrecon.operators._pet import CoincidenceProjector
from diffrecon.operators._planes import PlaneProjector
from diffrecon.operators._rays import fixed_projector, rays_and_lines
from diffrecon.operators._scanner import angle_of_view_matrix
from diffrecon.operators._spect import SPECTProjector

MODELS = ("joseph", *IMAGE_MODELS, "angle-of-view")


def projector(
    geometry: Orbit | ListMode,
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
    resolution, a camera's constants, and a beam's angles, offset and distances.

    Args:
        geometry: A scanner.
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
    if not isinstance(geometry, (Orbit, ListMode)) or not isinstance(grid, Grid):
        raise TypeError(
            f"projector takes a geometry and a dr.Grid, got {type(geometry).__name__} and {type(grid).__name__}; for "
            "MRI use dr.MRI"
        )
    model = _checks.choice("model", model or "joseph", MODELS)
    geometry._check(grid)
    if isinstance(geometry, Radon3D):
        if model != "joseph" or any(part is not None for part in (attenuation, normalization, resolution)):
            raise ValueError("Radon3D has one model, without attenuation, normalization or resolution; leave those out")
        return PlaneProjector(geometry, grid, backend)
    stored = _stored_matrix(geometry, grid, model, backend)
    if isinstance(geometry, SPECTCamera):
        if normalization is not None or resolution is not None:
            raise ValueError("normalization and resolution are for PET; for SPECT use weights * A and a dr.Collimator")
        return SPECTProjector(geometry, grid, backend, attenuation)
    physics = {"attenuation": attenuation, "normalization": normalization, "resolution": resolution}
    if isinstance(geometry, ListMode):
        return ListModeProjector(geometry, grid, backend).replace(**physics)
    marching = (MovingProjector if geometry._followed else fixed_projector)(geometry, grid, backend)
    if not isinstance(geometry, PETScanner) and all(part is None for part in physics.values()):
        return marching if stored is None else stored
    rays, lines = rays_and_lines(marching)
    return CoincidenceProjector(geometry, grid, backend, rays if stored is None else stored, lines).replace(**physics)


def _stored_matrix(geometry: Any, grid: Grid, model: str, backend: str) -> LinearOperator | None:
    """The projector of a model that stores its matrix."""
    if model == "angle-of-view":
        return angle_of_view_matrix(geometry, grid, backend)
    return ModelProjector(geometry, grid, model, backend) if model in IMAGE_MODELS else None
