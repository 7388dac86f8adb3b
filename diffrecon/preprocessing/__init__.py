"""From raw measurements to data that a solver can use."""

from diffrecon.operators._rebin import arc_correct, fan_to_parallel, single_slice_rebin
from diffrecon.preprocessing._center import find_center
from diffrecon.preprocessing._completion import complete
from diffrecon.preprocessing._flat_field import flat_field

__all__ = ["arc_correct", "complete", "fan_to_parallel", "find_center", "flat_field", "single_slice_rebin"]
