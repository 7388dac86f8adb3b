"""Stripes in a sinogram, which become rings in the image."""

from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor


def remove_stripes(y: Array, size: int = 11) -> Tensor:
    """Sort each bin's values over the views, take the median of ``size`` neighbouring bins, and undo the sort.

    Vo, Atwood and Drakopoulos, Opt. Express 26, 28396 (2018). It removes stripes of up to half that width from
    ``(..., views, bins)``, and with them any thin ring of the object that is centred on the axis.

    Args:
        y: Line integrals.
        size: The median's width in bins, at least 3. An even one is rounded up.

    Example:
        >>> dr.preprocessing.remove_stripes(torch.tensor([[1.0, 1.0, 5.0, 1.0]]), size=3)
        tensor([[1., 1., 1., 1.]])
    """
    y, half = as_tensor("y", y), _checks.integer("size", size, 3) // 2
    if y.ndim < 2 or y.shape[-1] <= half:
        raise ValueError(f"y must be (..., views, bins) with more than {half} bins, got shape {tuple(y.shape)}")
    result = y.new_empty(y.shape)
    for k, sinogram in enumerate(y.reshape(-1, *y.shape[-2:])):
        ranked, order = sinogram.sort(0)
        smooth = pad(ranked, (half, half), "replicate").unfold(1, 2 * half + 1, 1)
        smooth = smooth.median(2).values if smooth.is_cpu else smooth.sort(2).values[..., half]  # which repeats exactly
        result.view(-1, *y.shape[-2:])[k] = smooth.scatter(0, order, smooth)
    return result
