"""Reading scans and writing images."""

from diffrecon.io._load import load_scan
from diffrecon.io._load_image import load_image
from diffrecon.io._save import save
from diffrecon.io._types import Image, Scan

__all__ = ["Image", "Scan", "load_image", "load_scan", "save"]
