"""Guides: side images of the same patient, such as MR for PET.

A solver hands its guide to a copy of each part that takes one, for that call alone. So the hooks of solvers and priors
need no further argument, and a guide reaches a prior however deep it sits.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._modules import Module, hold, rebuilt
from diffrecon._tensors import Array, as_tensor, match

Guide = Tensor | tuple[Tensor, ...]
GivenGuide = Array | Sequence[Array] | None


def check_guide(guide: GivenGuide, shape: Sequence[int], like: Tensor) -> Guide | None:
    """One image or a tuple of them, each ``(..., *shape)``, on the device and in the precision of ``like``."""
    if guide is None:
        return None
    if isinstance(guide, (list, tuple)):
        return tuple(_check_image(image, shape, like) for image in guide) or None
    return _check_image(guide, shape, like)


def _check_image(image: Any, shape: Sequence[int], like: Tensor) -> Tensor:
    image = as_tensor("guide", image)
    if image.is_complex():
        raise ValueError("guide must be real, got complex values; pass guide.abs()")
    _checks.trailing_shape("guide (an image on the operator's grid)", image, shape)
    _checks.finite("guide", image)
    return match(image, like)


def images_of(guide: Guide | None) -> tuple[Tensor, ...]:
    if guide is None:
        return ()
    return guide if isinstance(guide, tuple) else (guide,)


def stacked(guide: Guide) -> Tensor:
    """``(guides, ..., *image)``."""
    return torch.stack(torch.broadcast_tensors(*images_of(guide)))


class Guided(nn.Module):
    """A part of a solver that may take the guide."""

    def takes_guide(self) -> bool:
        """Whether the solver's guide has an effect here."""
        raise NotImplementedError


def guides_of(part: Guided) -> Tensor | None:
    """What ``with_guide`` gave to a part: ``(guides, ..., *image)``."""
    return part._buffers.get("_guide_images")


def memory_of(part: Guided) -> dict[Any, Any]:
    """Where a part keeps what it works out from its guide, for as long as it has that guide."""
    return vars(part)["_guide_memory"]


def _takes_one(part: nn.Module) -> bool:
    return isinstance(part, Guided) and part.takes_guide()


def uses_guide(module: nn.Module) -> bool:
    return any(map(_takes_one, module.modules()))


def with_guide(module: Module, guide: Guide | None) -> Module:
    """The module, with the guide in each part that takes one. Parameters are shared."""
    if guide is None or not uses_guide(module):
        return module
    images = stacked(guide)
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False):  # a prior's gradient comes from autograd, which cannot use such tensors
            images = images.clone()

    def give(part: nn.Module) -> None:
        hold(part, "_guide_images", images)
        vars(part)["_guide_memory"] = {}

    return rebuilt(module, _takes_one, give)


def needs_guide(module: nn.Module) -> bool:
    return any(_takes_one(part) and not getattr(part, "optional_guide", False) for part in module.modules())
