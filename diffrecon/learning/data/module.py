"""Batches of simulated or stored scans."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.learning.data.augment import Augmentation
from diffrecon.learning.data.examples import Examples
from diffrecon.learning.data.random import mix
from diffrecon.learning.data.seeded_data import SeededData, length_of
from diffrecon.learning.data.simulation import Level, Simulation
from diffrecon.learning.data.sources import RandomPhantoms, fingerprints, volumes_of
from diffrecon.learning.data.splits import check_apart, divide, is_share, patients
from diffrecon.operators import LinearOperator

_CHECKED = 4  # examples that are simulated beforehand, to see whether the settings suit the images


class _Default:
    """A default value that can be told from the same value passed on purpose."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return repr(self.value)


_USUAL_TEST: Any = _Default(0.15)
_USUAL_AUGMENT: Any = _Default(True)


class DataModule(SeededData):
    """Batches ``{"y": data, "x": truth, ...}``, simulated from images on the fly or read from stored pairs.

    Training draws new noise in each epoch; validation and test never change. A sample depends only on the seed, its
    index and the epoch, so workers, several processes and resumed runs all see the same data.

    Args:
        source: ``RandomPhantoms``, ``ImageFolder``, ``StoredPairs``, or any sequence or Dataset. An item is an image,
            or a dict with the image as ``"x"`` beside its ``"attenuation"``, ``"guide"`` and so on, which the batches
            keep. A dict with ``"y"`` is measured, and passes unchanged. Runs of neighbouring items are held out, unless
            ``source.volumes`` gives each a patient's label. 2D items next to such a run are left out, as near copies.
        A: The operator.
        counts: Poisson noise, with the image scaled to give this many counts in all.
        noise: Gaussian noise, as a fraction of the data's mean magnitude.
        photons: CT noise, with this many photons in a bin in air. Each of these three may be a range ``(low, high)``.
        background: With ``counts``, add this many times as many randoms and scatter, evenly over the bins. Batches
            then hold their mean as ``"background"``.
        batch_size: Samples in a batch, for each process.
        validation, test: A source of its own, or the fraction to hold out: as whole patients, or from a lone one as
            blocks of slices with gaps between them. Copies of an image stay together. With a source for validation, or
            with only two patients, ``test`` defaults to none.
        augment: Flip, turn, shift and zoom each training image together with its maps and guides. Or your own
            transform of ``(slices, y, x)``, which is then applied to each of them alike.
        workers: ``DataLoader`` processes. They last for the whole run.
        seed: For the split, the order and the noise.
        simulate: The same scanner on a finer grid, to make data that ``A`` does not explain exactly. The source's
            images may lie on either grid, and the batches' lie on ``A``'s.
        scale: A factor on each image, such as 0.05 to turn ``RandomPhantoms`` into attenuation per mm for ``photons``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> data = dr.learning.DataModule(dr.learning.RandomPhantoms(A.grid), A, counts=1e5, batch_size=4)
        >>> next(iter(data.train_dataloader()))["y"].shape
        torch.Size([4, 30, 23])
    """

    def __init__(
        self,
        source: Any,
        A: LinearOperator,
        *,
        counts: Level = None,
        noise: Level = None,
        photons: Level = None,
        background: float = 0.0,
        batch_size: int = 4,
        validation: Any = 0.15,
        test: Any = _USUAL_TEST,
        augment: bool | Callable[[Tensor], Tensor] = _USUAL_AUGMENT,
        workers: int = 0,
        seed: int = 0,
        simulate: LinearOperator | None = None,
        scale: float = 1.0,
    ) -> None:
        super().__init__(batch_size, workers, seed)
        if not isinstance(A, LinearOperator):
            raise TypeError(f"A must be an operator, got {type(A).__name__}; a function of the batch goes to train(A=)")
        self.A = A
        levels = {"counts": counts, "noise": noise, "photons": photons}
        simulation = Simulation(A, simulate, levels, background, scale)
        length_of("source", source)
        if test is _USUAL_TEST:
            test = test.value if is_share(validation) and not (validation and len(patients(source)) == 2) else 0.0
        self._parts = _split(source, validation, test, simulation, self.seed, len(A.domain_shape))

        simulated = [part for part in self._parts if len(part) and "y" not in part.clean(0)]
        for part in {id(part.source): part for part in reversed(simulated)}.values():
            with torch.no_grad():
                simulation.check([part.clean(k) for k in range(0, len(part), -(-len(part) // _CHECKED))])
        options = levels | {
            "background": background or None,
            "simulate": simulate,
            "scale": scale if scale != 1 else None,
        }
        if not simulated and (unused := [name for name, value in options.items() if value is not None]):
            raise ValueError(f"the examples bring their own data y, so leave out {' and '.join(unused)}")
        self._parts[0].augment = _augmentation(augment, self._parts[0])
        self._settings |= options | {"augment": augment if callable(augment) else self._parts[0].augment is not None}


def _split(source: Any, validation: Any, test: Any, simulation: Simulation, seed: int, ndim: int) -> list[Examples]:
    """The examples for training, validation and test."""
    held_out = {"validation": validation, "test": test}
    shares = [_checks.number(name, v, 0, 1, closed=True) if is_share(v) else 0.0 for name, v in held_out.items()]
    splits = divide(source, shares[0], shares[1], seed)
    if ndim > 2 and not hasattr(source, "volumes") and len(set(volumes_of(source))) == 1:
        # These are patients, not slices, so those beside a border resemble nothing that is held out.
        marks = fingerprints(source)
        held = {marks[k] or k for k in (*splits[1], *splits[2])}
        splits[0] = [k for k, mark in enumerate(marks) if (mark or k) not in held] or splits[0]
    parts = [Examples(source, indices, simulation, seed) for indices in splits]
    for role, (name, own) in enumerate(held_out.items(), 1):
        if not is_share(own):
            parts[role] = Examples(own, list(range(length_of(name, own))), simulation, mix(seed, role))
            check_apart(name, own, source)
    if not is_share(validation) and not is_share(test):
        check_apart("test", test, validation, "validation")
    return parts


def _augmentation(augment: Any, training: Examples) -> Augmentation | None:
    if not (callable(augment) or augment is _USUAL_AUGMENT or augment in (True, False, None)):
        raise TypeError(f"augment must be True, False or a transform, got {augment!r}")
    if not augment:
        return None
    example, reason = training.clean(0), None
    if "y" in example:
        reason = "the examples bring their own data y, which cannot move with the image"
    elif not callable(augment) and isinstance(training.source, RandomPhantoms):
        reason = "RandomPhantoms are new in each epoch"
    elif example["x"].ndim < 2:
        reason = "the images have only one axis"
    if reason is None:
        augmentation = Augmentation(augment if callable(augment) else None, training.images(example))
        if callable(augment) and "attenuation" in example and augmentation.changes_values(example["x"]):
            raise ValueError(
                "augment changes values, and would change the attenuation map's alike; let it only move pixels, and "
                "vary the image's values in the source"
            )
        return augmentation
    if augment is not _USUAL_AUGMENT:
        raise ValueError(f"augment would have no effect, since {reason}; leave it out")
    return None
