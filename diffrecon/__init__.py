"""Differentiable tomographic reconstruction on PyTorch.

The public names are listed in ``__init__.pyi`` and load on first use, so importing the package costs nothing.
"""

import lazy_loader as _lazy

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
