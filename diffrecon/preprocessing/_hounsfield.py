"""From CT numbers to attenuation."""

from torch import Tensor

from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import attenuation_of

CT_ENERGY = 70.0  # keV: the effective energy of a CT at 120 kV


def _per_mm(energy: float) -> tuple[float, float]:
    return attenuation_of("water", energy), attenuation_of("bone", energy)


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
    water, bone = _per_mm(energy)
    ct_water, ct_bone = _per_mm(CT_ENERGY)
    above_water = (bone - water) * ct_water / (ct_bone - ct_water)
    return water * (1 + values.clamp(-1, 0)) + above_water * values.clamp_min(0)
