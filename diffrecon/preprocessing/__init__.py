"""From raw measurements to data that a solver can use."""

from diffrecon.preprocessing._center import find_center
from diffrecon.preprocessing._flat_field import flat_field

__all__ = ["find_center", "flat_field"]
