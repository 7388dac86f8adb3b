"""What a scan and an image hold."""

from diffrecon.scans._image import Image, has_place, in_hounsfield, is_sheared, placement_of
from diffrecon.scans._scan import EMISSION, Scan, image_grid, on_grid, place_at, place_of_middle
