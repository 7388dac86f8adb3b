"""From a scan to an image, in named steps. Names load on first use, so that the command's help stays quick."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
