"""Units in which values are about one, so that their squares stay within the range of single precision."""

import torch
from torch import Tensor


def unit_near(size: Tensor) -> Tensor:
    """A power of two, since dividing by that rounds nothing. It is one for a size of zero, and has no gradient."""
    size = size.detach()
    return torch.exp2(torch.where(size > torch.finfo(size.dtype).tiny, size, 1).log2().floor())
