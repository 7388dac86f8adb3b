"""From an image, with its own physics, to a noisy scan."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from diffrecon import _checks, simulation
from diffrecon._modules import frozen_on_cpu
from diffrecon._tensors import as_tensor
from diffrecon.geometry import overlaps
from diffrecon.learning.training.batches import DATA_KEYS, physics_of
from diffrecon.operators import LinearOperator, image_model, is_complex

Level = float | Sequence[float] | None
Example = dict[str, Any]

_STARVED = 0.5  # the share of rays that expect less than one photon: more than metal or a low dose explains
_NEGATIVE = 0.05  # of the projections' magnitude; less than this is an image's own noise
_DISAGREEMENT = 0.2  # between two operators' data; a finer grid alone changes them far less


def resized(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The same field of view with other pixels: averaged where they are larger, else interpolated linearly."""
    if image.is_complex():
        return torch.complex(resized(image.real, shape), resized(image.imag, shape))
    for axis, size in zip(range(-len(shape), 0), shape):
        lines, before = image.movedim(axis, -1), image.shape[axis]
        if size < before:
            lines = lines @ overlaps(size, 1 / size, before, 1 / before).T.to(image)
        elif size > before:
            lines = interpolate(lines.reshape(-1, 1, before), size, mode="linear").view(*lines.shape[:-1], size)
        image = lines.movedim(-1, axis)
    return image


class Simulation:
    """Makes examples for ``A``, with data from ``finer`` if that is given.

    It keeps its own copies of the operators on the CPU, so that training may move or change the user's.
    """

    def __init__(
        self, A: LinearOperator, finer: LinearOperator | None, levels: dict[str, Level], background: float, scale: float
    ) -> None:
        given = {name: level for name, level in levels.items() if level is not None}
        if len(given) > 1:
            raise ValueError(f"give one of counts, noise and photons, got {' and '.join(given)}")
        self.kind = next(iter(given), "")
        self.range = _checks.per_axis(f"{self.kind} (a number or a range)", given.get(self.kind, 1.0), 2)
        self.background = _checks.number("background", background, 0, closed=True)
        if background and self.kind != "counts":
            raise ValueError("background is a multiple of counts, so give counts too")
        self.scale = _checks.positive("scale", scale)
        if scale != 1 and self.kind == "counts":
            raise ValueError("counts sets the image's scale, so leave out scale")
        if finer is not None:
            _check_finer(finer, A)
        self.A = frozen_on_cpu(A)
        self.finer = self.A if finer is None else frozen_on_cpu(finer)
        self.gain = 1.0  # on the finer operator's data

    def image_keys(self, example: Example) -> list[str]:
        """The keys of the arrays that lie on the image's grid, the truth's first."""
        shapes = self.A.domain_shape, self.finer.domain_shape

        def is_image(value: Any) -> bool:
            if isinstance(value, (list, tuple)):
                return bool(value) and all(map(is_image, value))
            return any(tuple(getattr(value, "shape", ())[-len(shape) :]) == shape for shape in shapes)

        return ["x", *(key for key, value in example.items() if key not in ("x", *DATA_KEYS) and is_image(value))]

    def __call__(self, example: Example) -> Example:
        low, high = map(math.log, self.range)
        level = math.exp(low + (high - low) * float(torch.rand((), device="cpu")))
        y = self.gain * self._project(self.finer, example)
        result = self._on_grid(example, self.A)
        factor = level / y.sum().clamp_min(1e-30) if self.kind == "counts" else self.scale
        for key in ("x", "init"):
            if key in result:
                result[key] = as_tensor(key, result[key]) * factor

        background = None if result.get("background") is None else as_tensor("background", result["background"])
        if self.background:
            even = y.new_full((1,) * y.ndim, self.background * level / y.numel())
            result["background"] = background = even if background is None else background + even
        return {"y": self._noisy(y * factor, background, level), **result}

    def _noisy(self, y: Tensor, background: Tensor | None, level: float) -> Tensor:
        extra = 0 if background is None else background.to(y)
        if self.kind == "counts":
            return simulation.poisson_noise(y.clamp_min(0) + extra)
        if self.kind == "photons":
            return simulation.lambert_beer_noise(y + extra, level)
        if self.kind == "noise":
            noisy = simulation.gaussian_noise(y, level * y.abs().mean())
            return (noisy * (y != 0) if y.is_complex() else noisy) + extra  # unsampled k-space stays empty
        return y + extra

    def _on_grid(self, example: Example, A: LinearOperator) -> Example:
        """The example with its images on one operator's grid."""

        def fit(key: str, image: Any) -> Any:
            if isinstance(image, (list, tuple)):
                return [fit(key, each) for each in image]
            fits = tuple(image.shape[-len(A.domain_shape) :]) == A.domain_shape
            return image if fits else resized(as_tensor(key, image), A.domain_shape)

        return example | {key: fit(key, example[key]) for key in self.image_keys(example)}

    def _project(self, A: LinearOperator, example: Example) -> Tensor:
        names = physics_of(A)
        used = self._on_grid({key: value for key, value in example.items() if key == "x" or key in names}, A)
        x = used.pop("x")
        return (A.replace(**used) if used else A)(x)

    def check(self, examples: list[Example]) -> None:
        """Refuse, or warn of, what would give scans that are not of these images."""
        x = examples[0]["x"]
        if tuple(x.shape[-len(self.finer.domain_shape) :]) != self.finer.domain_shape:
            _checks.trailing_shape("each image", x, self.A.domain_shape)
        if self.A.lists_events:
            raise ValueError(
                "a DataModule cannot simulate list mode, whose events differ from scan to scan; let a Dataset call "
                "dr.simulation.monte_carlo, and give its DataLoader to train"
            )
        if missing := [key for key in physics_of(self.A) if key in examples[0] and key not in physics_of(self.finer)]:
            raise ValueError(f"the examples' {missing[0]} goes to A, but the operator in simulate cannot take it")
        y = torch.stack([self._project(self.finer, example) for example in examples])
        if y.shape[1 : -len(self.A.range_shape)] != x.shape[: -len(self.A.domain_shape)]:
            raise ValueError(
                f"each image must give one scan, got data of shape {tuple(y.shape[1:])}, as the operator or a map has "
                'a batch of its own; let the source give each image its map, as {"x": image, "attenuation": map}'
            )
        if self.finer is not self.A:
            coarse = torch.stack([self._project(self.A, example) for example in examples])
            self.gain = 1 / self._growth()
            _check_agreement(self.gain * y, coarse)
        self._check_noise(y * self.gain * self.scale)

    def _growth(self) -> float:
        """How much larger data get from the number of pixels alone. Line integrals do not."""
        pixels = math.prod(self.finer.domain_shape) / math.prod(self.A.domain_shape)
        if is_complex(self.A):
            return math.sqrt(pixels)  # the orthonormal Fourier transform
        return pixels if image_model(self.A) == "angle-of-view" else 1.0

    def _check_noise(self, y: Tensor) -> None:
        if self.kind not in ("counts", "photons"):
            return
        if y.is_complex():
            raise ValueError(f"{self.kind} needs real data, got complex ones; for MRI give noise instead")
        if -y.clamp_max(0).sum() > _NEGATIVE * y.abs().sum():
            raise ValueError(
                f"the images project to negative values, which {self.kind} cannot stand for; clip them at zero, or "
                "convert Hounsfield units with dr.preprocessing.hounsfield_to_attenuation"
            )
        if self.kind == "photons" and (through := y[y > 0]).numel():
            starved = float((through > math.log(min(self.range))).float().mean())
            if starved > _STARVED:
                usual = 4.0  # the line integral through a head
                raise ValueError(
                    f"{starved:.0%} of the rays through the object expect less than one photon. With photons, images "
                    f"are attenuation per mm, where water is 0.02; pass scale={self.scale * usual / y.max():.2g}"
                )


def _check_finer(finer: Any, A: LinearOperator) -> None:
    if not isinstance(finer, LinearOperator):
        raise TypeError(f"simulate must be an operator, got {type(finer).__name__}")
    if finer.range_shape != A.range_shape or len(finer.domain_shape) != len(A.domain_shape):
        raise ValueError(
            f"simulate must be the same scanner on another grid, with data of shape {A.range_shape}, got "
            f"{finer.domain_shape} -> {finer.range_shape}"
        )
    grids = [getattr(operator, "grid", None) for operator in (A, finer)]
    if grids[0] is None or grids[1] is None:
        return
    if not all(math.isclose(*two, rel_tol=0.01) for two in zip(grids[0].extent, grids[1].extent)):
        raise ValueError(f"simulate's grid must span the same {grids[0].extent} mm as A's, got {grids[1].extent}")
    if grids[0].center != grids[1].center:
        raise ValueError(f"simulate's grid must have A's center, {grids[0].center}, got {grids[1].center}")


def _check_agreement(fine: Tensor, coarse: Tensor) -> None:
    ratio = float(fine.norm() / coarse.norm())
    if abs(ratio - 1) > _DISAGREEMENT:
        _checks.warn(
            f"simulate gives data {ratio:.3g} times as large as A does, so the solver will have to learn that factor; "
            "give both the same model and physics"
        )
