"""From CT numbers to attenuation."""

import numpy as np
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor

#: NIST's mass attenuation coefficients in cm²/g (Hubbell and Seltzer): keV, water, cortical bone.
_TABLE = np.log([
    (60, 0.2059, 0.3148), (80, 0.1837, 0.2229), (100, 0.1707, 0.1855), (150, 0.1505, 0.1480), (200, 0.1370, 0.1309),
    (300, 0.1186, 0.1113), (400, 0.1061, 0.09908), (500, 0.09687, 0.09022), (600, 0.08956, 0.08332),
])  # fmt: skip
_BONE_DENSITY = 1.92  # g/cm³, cortical
CT_ENERGY = 70.0  # keV: the effective energy of a CT at 120 kV


def _per_mm(energy: float) -> tuple[float, float]:
    water, bone = (float(np.exp(np.interp(np.log(energy), _TABLE[:, 0], _TABLE[:, k]))) for k in (1, 2))
    return water / 10, bone * _BONE_DENSITY / 10


def hounsfield_to_attenuation(hounsfield: Array, energy: float = 511.0) -> Tensor:
    """Attenuation per mm for photons of ``energy`` keV, from a CT at about 120 kV.

    Tissue counts as water and air below 0 HU, and as water and bone above (Burger et al., Eur. J. Nucl. Med. 29, 922,
    2002).

    Args:
        hounsfield: CT numbers, of any shape.
        energy: From 60 to 600 keV. The default is PET's.

    Example:
        >>> dr.preprocessing.hounsfield_to_attenuation(torch.tensor([-1000.0, 0.0, 1000.0]))
        tensor([0.0000, 0.0096, 0.0143])
    """
    values = as_tensor("hounsfield", hounsfield) / 1000
    water, bone = _per_mm(_checks.number("energy in keV", energy, 60, 600, closed=True))
    ct_water, ct_bone = _per_mm(CT_ENERGY)
    above_water = (bone - water) * ct_water / (ct_bone - ct_water)
    return water * (1 + values.clamp(-1, 0)) + above_water * values.clamp_min(0)
