"""The public images on which the model ``general`` trains, split by patient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from diffrecon import _checks, datasets
from diffrecon.geometry import Grid
from diffrecon.learning.benchmarks.brain import HEADS, T1, UPTAKE, heads
from diffrecon.learning.data.patches import Patches
from diffrecon.learning.data.sources import RandomPhantoms
from diffrecon.preprocessing import CT_ENERGY, hounsfield_to_attenuation

_CHEST_ROLES = (0, 0, 0, 0, 1, 0, 0, 0, 2)  # for each nine patients in the order of their names: 42, 6 and 6 in all
_WITH_BRAIN = ((30, 150), (35, 185), (30, 150))  # BrainWeb's slices along each axis
_TISSUE_SPREAD = 0.2  # the deviation of the logarithm of a tissue's value from head to head
_MARGIN = 20  # pixels of air around a head


def chest_slices(role: int) -> list[Tensor]:
    """In attenuation per mm. The roles are training, validation and test."""
    with np.load(datasets.fetch("image-ct-chest")) as file:
        images = hounsfield_to_attenuation(torch.from_numpy(file["hu"]).float(), CT_ENERGY).clamp_min(0)
        patients = np.unique(file["patient"], return_inverse=True)[1]
    return [image for image, patient in zip(images, patients) if _CHEST_ROLES[patient % len(_CHEST_ROLES)] == role]


class _Heads:
    """Slices along every axis. Each reading draws new values for the tissues: like FDG's, like T1's, or any."""

    def __init__(self, volumes: list[np.ndarray]) -> None:
        planes = [(np.moveaxis(head, axis, 0), span) for head in volumes for axis, span in enumerate(_WITH_BRAIN)]
        self.labels = [labels for stack, span in planes for labels in stack[slice(*span)]]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Tensor:
        choices = torch.tensor([UPTAKE, UPTAKE, T1, [0, *torch.rand(len(T1) - 1).tolist()]])
        values = choices[torch.randint(len(choices), ())] * (_TISSUE_SPREAD * torch.randn(len(T1))).exp()
        return functional.pad(values[torch.from_numpy(self.labels[index].astype(np.int64))], (_MARGIN,) * 4)


def general_patches(
    count: int = 8000, batch_size: int = 8, workers: int = 0, seed: int = 0, scans: bool = False
) -> Patches:
    """The liver, six chest patients and two heads are left for tests. The other sources are one patient each."""
    abdomen, volumes = datasets.fetch("image-abdomen"), heads()
    phantoms = RandomPhantoms(Grid((192, 192)), 600, "mixed", seed)
    drawn_once = [phantoms[k] for k in range(len(phantoms))]  # as that takes longer than a training step
    table: list[tuple[Any, float, float]] = [  # each source's share, and its share in emission scans
        (chest_slices(0), 0.36, 0.04),
        (abdomen, 0.16, 0.07),
        (abdomen.with_name("example_mr_sm.nii.gz"), 0.04, 0.02),
        (datasets.fetch("image-mr-brain"), 0.1, 0.04),
        (datasets.fetch("image-pet-body"), 0.1, 0.28),
        (_Heads(volumes[HEADS[0]]), 0.16, 0.48),
        (drawn_once, 0.08, 0.07),
    ]
    sources, shares, in_emission = zip(*table)
    validation = [chest_slices(1), _Heads(volumes[HEADS[1]])]
    options: dict[str, Any] = {"batch_size": batch_size, "workers": workers, "seed": seed}
    options["scans"] = in_emission if _checks.choice("scans", scans, (True, False)) else False
    return Patches(sources, count=count, shares=shares, validation=validation, **options)
