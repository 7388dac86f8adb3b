"""Pictures. Each function returns a matplotlib figure: show it in a notebook, or call ``savefig``."""

from diffrecon.plot._scanners import michelogram, scanner

__all__ = ["michelogram", "scanner"]
