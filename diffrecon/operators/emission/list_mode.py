"""The projector of PET events."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.chunks import split_views
from diffrecon._modules import with_tensors
from diffrecon._tensors import match, smoothed, take_views
from diffrecon.geometry import Grid, Invert, ListMode, Scanner, sampled_planes, without_timing
from diffrecon.operators.compiling.outside import eagerly
from diffrecon.operators.core.memory import learns, sensitivity_of
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.core.views import Views
from diffrecon.operators.emission.coincidence import CoincidenceProjector
from diffrecon.operators.emission.pet import PETProjector, axial_sensitivity, rays_and_lines

_BINS_AT_ONCE = 1 << 22  # of the scanner's sinogram, which is too large to hold
_MOST_RAYS = 7e8  # for a sensitivity; they take some minutes on two cores
_ALIGNED = 1.01  # slices to a ring


class _Sinogram:
    """Projectors for all of a scanner's bins, a few views each. Those of a small scanner are kept for the next map."""

    def __init__(self, grid: Grid, backend: str) -> None:
        self.grid, self.backend = grid, backend
        self.kept: dict[tuple[int, ...], list[tuple[slice, CoincidenceProjector]]] = {}

    def parts(self, scanner: Scanner) -> Iterable[tuple[slice, CoincidenceProjector]]:
        if scanner.shape in self.kept:
            return self.kept[scanner.shape]
        parts = ((views, self._projector(scanner.subset(views))) for views in split_views(scanner.shape, _BINS_AT_ONCE))
        if math.prod(scanner.shape) > _BINS_AT_ONCE:
            return parts
        return self.kept.setdefault(scanner.shape, list(parts))

    def _projector(self, scanner: Scanner) -> CoincidenceProjector:
        return PETProjector(scanner, scanner, self.grid, self.backend)


class ListModeProjector(PETProjector):
    """The scanner's row for each event. Its sensitivity is the whole scanner's; a subset's is its share of that."""

    lists_events = True
    _share = 1.0
    _whole: "ListModeProjector | None" = None  # whose sensitivity this one shares

    def __init__(self, geometry: ListMode, grid: Grid, backend: str) -> None:
        super().__init__(geometry, geometry.scanner, grid, backend)
        self._sinogram = _Sinogram(grid, backend)

    def replaceable(self) -> Shapes:
        return {**super().replaceable(), "events": None}

    @eagerly
    def replace(self, **changes: Any) -> "ListModeProjector":
        other: Any = super().replace(**changes)
        physics = {name: value for name, value in changes.items() if name != "events"}
        if "events" in changes:
            # The sensitivity does not depend on the events. One that is learned must stay in its own graph.
            other._share_sensitivity(None if physics or learns(self) else self._whole or self, share=1.0)
        elif self._whole is not None:
            other._share_sensitivity(self._whole.replace(**physics), self._share)
        return other

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "events" in changes:
            geometry = _events_of(self.scanner, changes["events"])
            self._take_rays(geometry, *rays_and_lines(geometry, self.grid, self.backend))
        super()._change(changes)

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        return self.geometry.analytic_inverse(y, self.grid, invert)

    def _share_sensitivity(self, whole: "ListModeProjector | None", share: float) -> None:
        vars(self).update(_whole=whole, _share=share)  # so that it does not become a submodule

    def _per_datum(self, sinogram: Tensor) -> Tensor:
        return self.geometry.sample(sinogram)

    def _subset(self, views: Views) -> CoincidenceProjector:
        part: Any = super()._subset(views)
        if len(self.geometry):
            share = len(part.geometry) / len(self.geometry)
        else:  # a frame without counts still says that its activity is low
            share = 1 / views.step if isinstance(views, slice) else 0.0
        part._share_sensitivity(self._whole or self, self._share * share)
        return part

    def _sensitivity(self, like: Tensor) -> Tensor:
        if self._whole is not None:
            return self._share * sensitivity_of(self._whole, like)
        scanner, normalization = self.scanner, self.normalization
        if without_timing(scanner).shape != scanner.shape and (
            normalization is None or normalization.shape[-1:].numel() == 1
        ):
            # The bins of a line sum to the line.
            scanner = without_timing(scanner)
            normalization = normalization if normalization is None or not normalization.ndim else normalization[..., 0]
        if getattr(scanner, "rings", 1) > 1 and not scanner.tof and math.prod(scanner.shape) > 2 * _MOST_RAYS:
            return self._to_image(self._sampled(scanner, normalization, like))
        if self.attenuation is None and normalization is None and getattr(scanner, "rings", 1) > 1:
            return self._to_image(axial_sensitivity(scanner, self.grid, self.backend, like))
        total = like.new_zeros(())
        for views, part in self._sinogram.parts(scanner):
            weights = like.new_ones(part.range_shape)
            if normalization is not None:
                weights = weights * match(take_views(normalization, views, len(scanner.shape)), like)
            total = total + self._with_own_places(part.to(like.device)).replace(attenuation=self.attenuation).H(weights)
        return self._to_image(total)

    def _sampled(self, scanner: Any, normalization: Tensor | None, like: Tensor) -> Tensor:
        """For a scanner with too many lines to project."""
        total = like.new_zeros(())
        for part, views, planes, weights in sampled_planes(scanner, _MOST_RAYS):
            factors = weights.to(like)[:, None]
            if normalization is not None:
                own = match(take_views(normalization, views, 3), like)
                factors = factors * (own[..., planes, :] if own.ndim > 1 and own.shape[-2] > 1 else own)
            A = PETProjector(part, part, self.grid, self.backend).to(like.device).replace(attenuation=self.attenuation)
            total = total + A.H(factors.expand(torch.broadcast_shapes(factors.shape, A.range_shape)))
        # One segment's planes lie a ring apart, and leave a ripple in thinner slices that all segments would even out.
        slices = scanner.ring_spacing / self.grid.spacing[0]
        return total if slices < _ALIGNED else smoothed(total.movedim(-3, -1), 1, slices / 2).movedim(-1, -3)

    def _with_own_places(self, part: CoincidenceProjector) -> CoincidenceProjector:
        """Learned positions may have been swapped for other tensors, as ``torch.func.functional_call`` does."""
        places = getattr(self.rays, "positions", None)
        return part if places is None else with_tensors(part, {id(part.rays.positions): places})


def _events_of(scanner: Scanner, events: Any) -> ListMode:
    if not hasattr(events, "scanner"):
        return ListMode(scanner, _one_list(events))
    places = [getattr(one, "positions", torch.zeros(())) for one in (events.scanner, scanner)]
    if repr(events.scanner) != repr(scanner) or not torch.equal(*places):
        raise ValueError(f"events must come from this operator's {scanner}, got {events.scanner}")
    return ListMode(scanner, events.events)


def _one_list(events: Any) -> Any:
    """Events ``(n, columns)``, also from a loader's batch of one sample."""
    if getattr(events, "ndim", 2) != 3:
        return events
    if len(events) > 1:
        raise ValueError(
            f"an operator holds one list of events, got {len(events)}; give the DataLoader collate_fn=list, so that "
            "each sample gets its own"
        )
    return events[0]
