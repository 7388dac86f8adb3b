"""Reading scans and writing images."""

from diffrecon.io._files import PathLike, atomic, check_size, existing, is_dicom, natural_order, reading
from diffrecon.io._geometry import build_geometry, build_grid, read_angles, read_sections
from diffrecon.io._inputs import check_not_read, remember_input
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io._load_image import NIFTI, holds_image, load_image, read_images, read_with_patients
from diffrecon.io._load_scan import load_scan, load_slabs, stack_layout, telling_and_all_slabs, with_collimator
from diffrecon.io._save import image_format, save
from diffrecon.io._yaml import read_yaml
from diffrecon.io.guesses.ct import treated
from diffrecon.io.images.pictures import PICTURES, TIFF
from diffrecon.io.own_formats.phantom_table import load_phantom
from diffrecon.scans import Image, Scan

__all__ = ["Image", "Scan", "load_image", "load_phantom", "load_scan", "load_slabs", "save"]
