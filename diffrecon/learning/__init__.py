"""Networks, learned solvers, training, and fitting without ground truth. Names load on first use."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
# The rest of the stub is for the other packages.
__all__ = [name for name in __all__ if name[0].isupper() or name in ("benchmark", "held_out_loss", "train", "tune")]
