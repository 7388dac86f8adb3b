"""Reading scans and writing images."""

from diffrecon.io._files import PathLike, atomic, check_size, existing, is_dicom, natural_order, reading
from diffrecon.io._geometry import build_geometry, build_grid, read_angles, read_sections
from diffrecon.io._in_parts import ConeViews, is_cone, load_slabs, opened_cone, telling_and_all_slabs, thinning
from diffrecon.io._inputs import check_not_read, remember_input
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io._load_image import NIFTI, holds_image, load_image, read_images, read_with_patients
from diffrecon.io._load_scan import load_scan, stack_layout, with_collimator
from diffrecon.io._mapped import on_disk
from diffrecon.io._save import image_format, save
from diffrecon.io._yaml import read_yaml
from diffrecon.io.guesses.ct import Treatment, treated
from diffrecon.io.images.itk import ITK
from diffrecon.io.images.mrc import MRC
from diffrecon.io.images.pictures import PICTURES, TIFF
from diffrecon.io.own_formats.phantom_table import load_phantom
from diffrecon.scans import Image, Scan

__all__ = ["Image", "Scan", "load_image", "load_phantom", "load_scan", "load_slabs", "save"]
