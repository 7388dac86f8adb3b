"""The Helsinki Tomography Challenge 2022: measured fan-beam CT of acrylic discs, over short arcs.

Meaney, Silva de Moura and Siltanen, doi:10.5281/zenodo.6984868.
"""

import functools
import math
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.nn import functional

from diffrecon import datasets
from diffrecon._tensors import safe_divide
from diffrecon.geometry import FanBeam, Grid
from diffrecon.io import PathLike, existing, load_scan, reading
from diffrecon.learning.benchmarks import discs, rivals
from diffrecon.learning.benchmarks.base import Benchmark, Method, Rival, Scores
from diffrecon.learning.data.simulation import Example, resized
from diffrecon.learning.methods.standard_frame import StandardFrame
from diffrecon.learning.training.batches import Batch
from diffrecon.operators import LinearOperator, projector
from diffrecon.solvers import FBP, LeastSquaresTV

_DETECTOR, _TO_AXIS, _TO_DETECTOR, _FIELD = 560 * 0.2, 410.66, 553.74, 512 * 0.148322  # mm
_ACRYLIC = 0.034  # per mm: the mean in the FBP of a full scan
_ARCS, _STARTS = (90, 60, 30), range(0, 360, 45)  # degrees, for validation
_TRAINING_ARCS = (30, 30, 30, 40, 40, 40, 50, 50, 60, 70, 80, 90)  # the short ones have the most to learn
_TRAINING_BATCHES, _TRAINING_PIXELS, _TRAINING_BINS = 1000, 128, 140

# The scanner's faults, fitted to the five measured discs.
_HARDENING = (0.04474, -2.20e-4, 4.4e-7)  # the line integral, as a polynomial in the mm of acrylic
_GAIN = 0.04  # the discs differ by up to 2.6% from their mean
_GLARE, _GLARE_WIDTH = 0.039, 3.7  # this share of the light spreads over so many mm
_AIR, _NOISE = 0.013, 0.0019  # the level and the noise in air, with 4 bins and 2 views averaged
_LINEARIZATION = (-0.0099, 0.7636, 0.0534, 0.04)  # the polynomial that undoes the level in air and the hardening


@functools.lru_cache(64)
def _operator(angles: tuple[float, ...], bins: int, pixels: int) -> LinearOperator:
    beam = FanBeam(angles, bins, _DETECTOR / bins, _TO_AXIS, _TO_DETECTOR)
    return projector(beam, Grid((pixels, pixels), _FIELD / pixels))


def operator_of(batch: Batch) -> LinearOperator:
    return _operator(tuple(batch["angles"].tolist()), batch["y"].shape[-1], batch["x"].shape[-1])


def _measured(lengths: np.ndarray, random: np.random.Generator) -> Tensor:
    """The data that the scanner would give for these mm of acrylic, ``(views, bins)``."""
    pitch = _DETECTOR / lengths.shape[1]
    linear, quadratic, cubic = _HARDENING
    bend = random.normal(1, 0.05) * (quadratic + cubic * lengths) * lengths
    drift = np.linspace(-1, 1, len(lengths))[:, None] * random.normal(0, 0.002)
    gain = 1 + random.uniform(-_GAIN, _GAIN) + drift
    light = np.exp(-gain * (linear + bend) * lengths)
    light = gaussian_filter1d(light, random.uniform(0.1, 0.25) / pitch, mode="nearest")
    light += (
        _GLARE * random.uniform(0.7, 1.3) * (gaussian_filter1d(light, _GLARE_WIDTH / pitch, mode="nearest") - light)
    )
    light += random.normal(0, 0.04) / pitch * np.gradient(light, axis=1)  # the axis is not quite centred

    y = resized(-torch.from_numpy(light).float().clamp_min(1e-3).log(), (_TRAINING_BINS,))
    unexplained = resized(torch.from_numpy(random.normal(0, 0.003, (3, 7))).float(), y.shape) * y
    noise = torch.from_numpy(random.normal(0, _NOISE * random.uniform(0.8, 1.6), y.shape)).float() * (y / 2).exp()
    return y + random.normal(_AIR, 0.003) + unexplained + noise


class _Simulated:
    """Whole batches, since one operator serves a batch. They are coarse, and their arcs are centred on zero."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size = batch_size

    def __len__(self) -> int:
        return _TRAINING_BATCHES

    def __getitem__(self, index: int) -> Example:
        random = np.random.default_rng(np.random.randint(1 << 31))  # the loader has seeded this for the epoch
        arc = random.choice(_TRAINING_ARCS)
        angles = torch.from_numpy(np.radians(np.arange(arc + 1) - arc / 2))
        shares = torch.from_numpy(np.stack([discs.random_disc(random) for _ in range(self.batch_size)]))
        lengths = _operator(tuple(angles.tolist()), 2 * _TRAINING_BINS, discs.PIXELS)(shares)
        y = torch.stack([_measured(each.numpy(), random) for each in lengths])
        return {
            "y": y,
            "x": _ACRYLIC * functional.avg_pool2d(shares, discs.PIXELS // _TRAINING_PIXELS),
            "angles": angles,
        }


def _read(scan: Path, segmentation: Path) -> Example:
    measured = load_scan(scan)
    lengths = [getattr(measured.geometry, name, 0) for name in ("source_to_origin", "source_to_detector")]
    if not np.allclose(
        [*lengths, measured.geometry.bins * measured.geometry.spacing], [_TO_AXIS, _TO_DETECTOR, _DETECTOR]
    ):
        raise ValueError(f"{scan}: it is not from the challenge's scanner, got {measured.geometry}; move it elsewhere")
    with reading(existing(segmentation), "a segmentation"):
        (mask,) = (value for name, value in loadmat(segmentation).items() if not name.startswith("__"))
    truth = _ACRYLIC * torch.from_numpy(mask != 0)
    return {"y": measured.data[None], "x": truth[None], "angles": measured.geometry.angles}


def _cut(full: Example, start: int, arc: int) -> Example:
    views = torch.arange(2 * start, 2 * (start + arc) + 1, device="cpu")  # half a degree apart
    return {"y": full["y"][:, views % 720], "x": full["x"], "angles": views.double() * math.pi / 360}


def _validation() -> list[Example]:
    folder = datasets.fetch("ct-fan-htc-discs").parent
    names = [f"htc2022_t{letter}_full" for letter in "abcd"]
    scans = [_read(folder / f"{name}.mat", folder / f"{name}_recon_fbp_seg.mat") for name in names]
    return [_cut(scan, start, arc) for start in _STARTS for scan in scans for arc in _ARCS]


def _test(folder: Path) -> list[Example]:
    """The challenge's own scans, which are already cut to their arcs."""
    truths = {path.name: path for path in folder.rglob("htc2022_*_recon_fbp_seg.mat")}
    # In the order of their letters, so that the first few span the arcs.
    scans = sorted(folder.rglob("htc2022_[0-9][0-9][a-z]_limited.mat"), key=lambda path: path.name[10:7:-1])
    if not scans:
        raise FileNotFoundError(f"{folder}: it holds no test scans, which are named htc2022_01a_limited.mat and so on")
    names = [scan.name.replace("limited", "recon_fbp_seg") for scan in scans]
    return [_read(scan, truths.get(name, scan.with_name(name))) for scan, name in zip(scans, names)]


def otsu_threshold(x: Tensor) -> Tensor:
    """The value that parts an image's pixels into the two classes of least variance (Otsu 1979), of 256 candidates."""
    counts, edges = torch.histogram(x.double(), 256)
    values = (edges[:-1] + edges[1:]) / 2
    below = counts.cumsum(0) / counts.sum()
    moment = (counts * values).cumsum(0) / counts.sum()
    between = safe_divide((moment[-1] * below - moment) ** 2, below * (1 - below))
    return values[between[:-1].argmax()]


def matthews(found: Tensor, truth: Tensor) -> Tensor:
    """The correlation of two masks, or zero if one is uniform."""
    first, second = (mask.double() - mask.double().mean() for mask in (found, truth))
    return safe_divide((first * second).sum(), first.norm() * second.norm())


def _quiet_fbp(filter: str) -> Method:
    def solve(y: Tensor, A: LinearOperator) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "FBP needs every line")
            return FBP(filter, extend=False)(y, A)

    return solve


def _total_variation(weight: float, iterations: int) -> Method:
    solver = LeastSquaresTV(weight, iterations, nonnegative=True)
    return StandardFrame(solver, _TRAINING_PIXELS, _FIELD / _TRAINING_PIXELS, correction=_LINEARIZATION)


class Helsinki(Benchmark):
    _published: ClassVar = {"CIL, on the validation discs": {"90°": 0.961, "60°": 0.933, "30°": 0.868}}
    _scored_together, _tuned_on = 1, 12

    def __init__(self, folder: PathLike | None, batch_size: int, **options: Any) -> None:
        validation = _validation()
        no_test = "score the measured discs with split='validation', or give the folder of the challenge's test data"
        splits = [_Simulated(batch_size), validation, no_test if folder is None else _test(existing(folder))]
        super().__init__(splits, operator_of(validation[0]), batch_size=1, **options)
        self.A = operator_of  # type: ignore[assignment]

    @staticmethod
    def _collate(examples: list[Example]) -> Any:
        return examples[0]

    _joined = _collate

    def _sample(self, total: int, count: int) -> list[int]:
        return list(range(count))  # the arcs and the discs take turns

    def _measure(self, x: Tensor, batch: Batch) -> dict[str, Tensor]:
        clipped = x.clamp_min(0)
        score = matthews(clipped > otsu_threshold(clipped), batch["x"] > 0)[None]
        arc = math.degrees(batch["angles"].diff().remainder(2 * math.pi).sum())
        return {"mean": score, f"{arc:.0f}°": score}

    def _merit(self, scores: Scores) -> float:
        return scores["mean"]

    def _rivals(self) -> dict[str, Rival]:
        return {
            "FBP": Rival(_quiet_fbp, {"filter": ["ramp", "hann"]}),
            "Total variation": Rival(_total_variation, {"weight": rivals.around(0.0033, 3), "iterations": [2000]}),
        }
