"""A scan in time frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._modules import hold, walk
from diffrecon._tensors import Array, as_tensor, exact, held, match
from diffrecon.geometry import Frames
from diffrecon.operators.combined.stack import Scans, check_alike, check_same_pixels
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import sensitivity_of
from diffrecon.operators.core.replacing import Shapes


class Dynamic(Scans):
    """Frame ``f`` is ``frames.weights()[f] * A(Σ_k basis[f, k] x[k])``. Data are ``(..., views, frames, ...)``.

    The image is ``(..., frames, *A.domain_shape)``, or with a basis has one image for each of its columns. It is a rate
    per second, corrected for decay. With a basis, ``dr.NestedEM`` converges fastest. ``dr.priors.SpaceTime`` is a
    prior for such images.

    Args:
        A: The scanner's operator, or a list with one for each frame, as for motion and for list mode.
        frames: A ``dr.Frames``.
        basis: ``(frames, coefficients)``, such as ``frames.patlak(times, plasma)``. Gradients reach it.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.Dynamic(A, dr.Frames([10, 10, 40]))(torch.ones(3, 16, 16)).shape
        torch.Size([30, 3, 23])
    """

    basis: Tensor | None
    _weights: Tensor
    _each = "frame duration"

    def __init__(
        self, A: LinearOperator | Sequence[LinearOperator], frames: Frames, basis: Array | None = None
    ) -> None:
        if not isinstance(frames, Frames):
            raise TypeError(f"frames must be dr.Frames(durations), got {type(frames).__name__}")
        self._is_shared = isinstance(A, LinearOperator)
        operators = check_alike([A] if self._is_shared else A)
        if len(operators) != len(frames) and not self._is_shared:
            raise ValueError(f"A must list an operator for each of the {len(frames)} durations, got {len(operators)}")
        if len(operators) != len(frames) and operators[0].lists_events:
            raise ValueError("each frame has its own events, so A must be a list; see ListMode.split(frames)")
        check_same_pixels(operators)
        basis = _checked_basis(basis, frames)
        count = len(frames) if basis is None else basis.shape[1]
        super().__init__(operators, (count, *operators[0].domain_shape), len(frames))
        self.frames = frames
        hold(self, "basis", basis)
        hold(self, "_weights", frames.weights())

    @property
    def A(self) -> LinearOperator | list[LinearOperator]:
        """The scanner's operator, or the list with one for each frame, as it was given."""
        return self.operators[0] if self._is_shared else self.operators

    def to_frames(self, x: Array) -> Tensor:
        """``(..., frames, *image)``: the activity in each frame that these coefficients stand for."""
        x = as_tensor("x", x)
        self._check_input("x", x)
        return x if self.basis is None else self._mixed(self.basis, x)

    def forward(self, x: Tensor) -> Tensor:
        images = self._frames_first(self._weighted(self.to_frames(x)), -len(self.domain_shape))
        if self._is_shared:
            return self.operators[0](images).movedim(0, 1 - len(self.range_shape))
        return self._joined([A(image) for A, image in zip(self.operators, images)])

    def adjoint(self, y: Tensor) -> Tensor:
        if self._is_shared:
            images = self.operators[0].H(self._frames_first(y, 1 - len(self.range_shape), skipped=1))
            return self._to_coefficients(images.movedim(0, -len(self.domain_shape)))
        return self._from_frames([A.H(scan) for A, scan in zip(self.operators, self._apart(y))])

    def _sensitivity(self, like: Tensor) -> Tensor:
        each = [sensitivity_of(A, like) for A in self.operators]
        return self._from_frames(each * len(self.frames) if self._is_shared else each)

    def _frames_first(self, values: Tensor, axis: int, skipped: int = 0) -> Tensor:
        """With the frames before the whole batch, so that the operator's own batch meets the samples."""
        own_axes = skipped - axis
        batch = torch.broadcast_shapes(values.shape[:-own_axes], self.own_batch(values))
        return values.expand(*batch, *values.shape[-own_axes:]).movedim(axis, 0)

    def _from_frames(self, images: Sequence[Tensor]) -> Tensor:
        return self._to_coefficients(torch.stack(torch.broadcast_tensors(*images), -len(self.domain_shape)))

    def _to_coefficients(self, images: Tensor) -> Tensor:
        return self._weighted(images) if self.basis is None else self._mixed(self.basis.mH, self._weighted(images))

    def _weighted(self, images: Tensor) -> Tensor:
        return images * match(self._weights, images).view(-1, *(1,) * (len(self.domain_shape) - 1))

    def _mixed(self, matrix: Tensor, images: Tensor) -> Tensor:
        matrix, image = match(matrix, images), self.domain_shape[1:]
        dtype = torch.promote_types(matrix.dtype, images.dtype)
        with exact(images):
            return (matrix.to(dtype) @ images.to(dtype).flatten(-len(image))).unflatten(-1, image)

    def replaceable(self) -> Shapes:
        """``basis``, and all that the scanner's operators take."""
        return {**super().replaceable(), "basis": None}

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "basis" in changes:
            hold(self, "basis", _checked_basis(changes["basis"], self.frames))
        super()._change(changes)

    def _rebuild(self, parts: Mapping[str, Any]) -> None:
        weights, operators = self._weights, list(parts.values())
        super()._rebuild(
            {"A": operators[0] if self._is_shared else operators, "frames": self.frames, "basis": self.basis}
        )
        self._weights = weights  # which is on the device already

    def _with(self, operators: Sequence[LinearOperator]) -> LinearOperator:
        part = self._shallow_copy()
        part._modules.update({str(k): A for k, A in enumerate(operators)})
        part.range_shape = (max(A.range_shape[0] for A in operators), *self.range_shape[1:])
        return part

    def _check_input(self, name: str, x: Tensor) -> None:
        if tuple(x.shape[-len(self.domain_shape) :]) != self.domain_shape:
            counted = "frame durations" if self.basis is None else "columns of the basis"
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, self.domain_shape))}), with an image for each of "
                f"the {self.domain_shape[0]} {counted}, got {tuple(x.shape)}"
            )


def _checked_basis(given: Any, frames: Frames) -> Tensor | None:
    if given is None:
        return None
    basis = held("basis", given)
    if basis.ndim != 2 or len(basis) != len(frames) or not basis.numel():
        raise ValueError(
            f"basis must be (frames, coefficients), with a row for each of the {len(frames)} durations, got shape "
            f"{tuple(basis.shape)}"
        )
    _checks.finite("basis", basis)
    return basis


def temporal_bases(A: LinearOperator) -> list[Tensor | None]:
    """That of the operator, or of each one inside it that has the same unknowns."""
    return [part.basis for part in walk(A) if isinstance(part, Dynamic) and part.domain_shape == A.domain_shape]


def temporal_basis(A: LinearOperator) -> Tensor | None:
    return next(iter(temporal_bases(A)), None)
