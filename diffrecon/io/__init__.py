"""Reading scans and writing images."""

from diffrecon.io._load_image import load_image
from diffrecon.io._load_scan import load_scan, load_slabs
from diffrecon.io._save import save
from diffrecon.io.own_formats.phantom_table import load_phantom
from diffrecon.scans._scan import Image, Scan

__all__ = ["Image", "Scan", "load_image", "load_phantom", "load_scan", "load_slabs", "save"]
