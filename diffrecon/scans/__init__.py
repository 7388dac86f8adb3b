"""What a scan and an image hold."""

from diffrecon.scans._coils import reference_of
from diffrecon.scans._exam import Exam, known_of
from diffrecon.scans._image import Image, has_place, in_hounsfield, is_sheared, placement_of
from diffrecon.scans._resample import average_onto, sample_onto
from diffrecon.scans._scan import EMISSION, Scan, has_several_beds, image_grid, on_grid, place_at, place_of_middle
