"""Losses that need no true image."""

from diffrecon.learning.losses.base import SelfSupervised
from diffrecon.learning.losses.equivariant import Equivariant
from diffrecon.learning.losses.held_out import HeldOut
from diffrecon.learning.losses.noise2inverse import Noise2Inverse
from diffrecon.learning.losses.recorrupted import Recorrupted
from diffrecon.learning.losses.sure import SURE

NAMED: dict[str, type[SelfSupervised]] = {
    "held-out": HeldOut,
    "noise2inverse": Noise2Inverse,
    "equivariant": Equivariant,
    "recorrupted": Recorrupted,
    "sure": SURE,
}
