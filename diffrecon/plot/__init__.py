"""Pictures. Each function returns a matplotlib figure: show it in a notebook, or call ``savefig``."""

from diffrecon.plot._curves import convergence, profiles
from diffrecon.plot._images import images, overlay, sinogram, slices
from diffrecon.plot._scanners import michelogram, scanner
from diffrecon.plot._text import set_title
from diffrecon.plot._tubes import tubes

__all__ = ["convergence", "images", "michelogram", "overlay", "profiles", "scanner", "sinogram", "slices", "tubes"]
