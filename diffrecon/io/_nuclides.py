"""Half-lives, for headers that only name their nuclide."""

import re

_MINUTE, _HOUR = 60, 3600
#: By the mass number and the start of the element's name and symbol.
_OF_SPECT = {(99, "t"): 6.007, (123, "i"): 13.22, (131, "i"): 192.6, (111, "i"): 67.31, (177, "l"): 159.5}
_OF_SPECT |= {(201, "t"): 73.01, (67, "g"): 78.28}  # hours
_OF_PET = {(18, "f"): 109.77, (11, "c"): 20.36, (13, "n"): 9.965, (15, "o"): 2.037, (68, "ga"): 67.71}
_OF_PET |= {(82, "r"): 1.258, (64, "c"): 762.1, (89, "z"): 4705}  # minutes
_SECONDS = {key: _HOUR * t for key, t in _OF_SPECT.items()} | {key: _MINUTE * t for key, t in _OF_PET.items()}


def half_life_of(name: str) -> float | None:
    """In seconds, for a name such as ``^18^Fluorine``, ``F-18`` or ``Tc99m``."""
    number, element = re.search(r"\d+", name), re.search(r"[a-z]+", re.sub(r"\d+m?", " ", name.lower()))
    if not number or not element:
        return None
    fitting = (t for (mass, start), t in _SECONDS.items() if str(mass) == number[0] and element[0].startswith(start))
    return next(fitting, None)
