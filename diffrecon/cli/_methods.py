"""Solvers from command-line settings, with defaults that adapt to the scan."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon import _checks
from diffrecon._tensors import square
from diffrecon.cli._options import ALL_METHODS
from diffrecon.cli._shell import say
from diffrecon.priors._gibbs import POTENTIALS
from diffrecon.solvers import Problem, Solver
from diffrecon.solvers._poisson import mean_activity


def default_method(scan: dr.Scan, sharded: bool = False, guided: bool = False) -> str:
    if guided and scan.blank is None and scan.modality != "mri":
        return "bsrem"
    if scan.modality in ("pet", "spect"):
        return "osem"
    if scan.blank is not None:
        return "transmission-ml"
    if isinstance(scan.geometry, dr.KSpace) and scan.geometry.mask is not None:
        return "tv"
    return (
        "cgls"
        if sharded or isinstance(scan.geometry, dr.FreeConeBeam) or getattr(scan.geometry, "pitch", None)
        else "fbp"
    )


class Builder:
    """Makes a solver for a scan. With ``learn``, the settings that can be tuned are marked as ``Learned``."""

    def __init__(
        self,
        scan: dr.Scan,
        A: dr.LinearOperator,
        settings: dict[str, Any],
        seed: int | None,
        learn: bool = False,
        guided: bool = False,
    ) -> None:
        self.scan, self.problem, self.seed, self.learn = scan, Problem(scan.data, A), seed or 0, learn
        self.usual_prior = "bowsher" if guided else "log-cosh"
        self.given = {name: value for name, value in settings.items() if value is not None}

    def __call__(self, method: str, progress: bool = True) -> Solver:
        given = {name: value for name, value in self.given.items() if name in ALL_METHODS[method]}
        options: dict[str, Any] = {"stop": given.get("tolerance"), "progress": progress}
        solver = self._solver(method, given, options)
        if "extrapolate" in given:
            return dr.Extrapolated(solver, given["extrapolate"], 3, math.ceil(solver.iterations / 4), **options)
        return solver

    def _solver(self, method: str, given: dict[str, Any], options: dict[str, Any]) -> Any:
        def iterations(usual: int) -> int:
            return given.get("iterations", usual)

        views = self.problem.A.range_shape[0] if self.problem._shard is None else self.problem._shard._fewest
        subsets = given.get(
            "subsets",
            1
            if method in ("map-osl", "map-em")
            else min(max(views // 8, 1), 4 if self.problem.A._lists_events else 12),
        )
        relaxation = given.get("relaxation", {"art": 0.25, "sart": 0.25, "mart": 0.05, "sirt": 1.5}.get(method, 1.0))
        passes = iterations(max(100 // subsets, 1))
        if method == "transmission-ml" and self.scan.blank is None:
            raise ValueError(
                "transmission-ml needs counts and their flats, got neither; pass --flats, or use another method"
            )
        blank: Any = self.scan.blank
        makers: dict[str, Any] = {
            "fbp": lambda: dr.FBP(given.get("filter", "ramp"), given.get("cutoff", 1.0)),
            "fourier": dr.DirectFourier,
            "backprojection": dr.BackProjection,
            "art": lambda: dr.ART(iterations(5), relaxation, "spread", **options),
            "sart": lambda: dr.SART(iterations(5), relaxation, "spread", **options),
            "mart": lambda: dr.MART(iterations(5), relaxation, "spread", **options),
            "sirt": lambda: dr.SIRT(iterations(150), relaxation, **options),
            "cgls": lambda: dr.CGLS(iterations(15), given.get("weight", 0.0), **options),
            "tv": lambda: dr.LeastSquaresTV(
                self._variation(given), iterations(200), self.scan.modality != "mri", **options
            ),
            "least-squares": lambda: dr.LeastSquares(given.get("cutoff", 0.01)),
            "minimum-variance": lambda: dr.MinimumVariance(
                given.get("scale", self._level), self._noise, iterations=iterations(30)
            ),
            "mlem": lambda: dr.MLEM(iterations(100), relaxation, **options),
            "osem": lambda: dr.OSEM(iterations(3 if self.scan.modality != "ct" else 8), subsets, relaxation, **options),
            "kernel-em": lambda: dr.KernelEM(passes, subsets, self._setting(given.get("scale", 0.25)), **options),
            "ems": lambda: dr.EMS(iterations(60), **options),
            "map-osl": lambda: dr.MAPOSL(self._prior(given), passes, subsets, **options),
            "map-em": lambda: dr.MAPEM(self._prior(given), passes, subsets, **options),
            "bsrem": lambda: dr.BSREM(self._prior(given), iterations(20), subsets, relaxation, **options),
            "svrg": lambda: dr.SVRG(self._prior(given), iterations(10), subsets, relaxation, seed=self.seed, **options),
            "transmission-ml": lambda: dr.TransmissionML(blank, iterations(30), subsets, self._prior(given), **options),
        }
        return makers[method]()

    def _setting(self, value: float) -> Any:
        return dr.Learned(value) if self.learn else value

    def _mean(self, values: Tensor) -> float:
        """Over all processes, so that they agree."""
        total, count = self.problem._total(torch.stack([values.sum(), values.new_tensor(values.numel())]))
        return float(total / count)

    @cached_property
    def _level(self) -> float:
        """A typical value of the image."""
        y, A = self.problem.y, self.problem.A
        if self.scan.blank is not None:
            y = (self.scan.blank.to(y).clamp_min(0.5) / y.clamp_min(0.5)).log()
        flat = dr.BackProjection()(y, A).abs() if y.is_complex() else mean_activity(Problem(y.clamp_min(0), A))
        return float(flat.mean()) or 1.0

    @cached_property
    def _noise(self) -> float:
        """The noise's standard deviation: from second differences, or from k-space, most of which is noise."""
        y = self.problem.y
        sizes = y.abs()[y != 0] / 0.83 if y.is_complex() else y.diff(n=2).abs().flatten() / 1.65
        return max(self._mean(sizes.median()) if len(sizes) else 0.0, 1e-3 * self._mean(y.abs())) or 1.0

    def _variation(self, given: dict[str, Any]) -> Any:
        if (weight := given.get("weight")) is None:
            A = self.problem.A
            probe = torch.randn(A.domain_shape, generator=torch.Generator().manual_seed(0)).to(self.problem.y.real)
            column = math.sqrt(float(self.problem.data_sum(square(A(probe))).mean()) / probe.numel())
            weight = (0.25 if self.problem.y.is_complex() else 1.5) * self._noise * column
            say(f"total variation: --weight {weight:.3g}")
        return self._setting(weight)

    def _prior(self, given: dict[str, Any]) -> dr.priors.Prior:
        """Edges begin at a fraction of the image's level. The prior pulls about as hard as the noise does."""
        name = _checks.choice(
            "--prior",
            given.get("prior", self.usual_prior),
            [*POTENTIALS, "relative-difference", "total-variation", "bowsher"],
        )
        scale, sensitivity = given.get("scale", 0.3 * self._level), float(self.problem.sensitivity.mean())
        pull = 0.001 * sensitivity
        if self.scan.blank is not None:
            pull = 0.15 * math.sqrt(self._mean(self.problem.y) * sensitivity * self.scan.grid.spacing[-1])
        elif self.scan.modality != "ct":
            pull = sensitivity * min(0.03 / math.sqrt(sensitivity * self._level), 0.03)
        pull /= 1 if self.problem.ndim == 2 else 3
        weight = given.get(
            "weight", {"relative-difference": 6, "total-variation": 2.4, "bowsher": 0.1 * scale}.get(name, scale) * pull
        )
        say(f"prior: {name}, --weight {weight:.3g}{f' --scale {scale:.3g}' * (name != 'relative-difference')}")
        if name == "relative-difference":
            return dr.priors.RelativeDifference(self._setting(weight))
        settings = self._setting(weight), self._setting(scale)
        if name == "bowsher":  # its potential is quadratic, so the weight alone can be tuned
            return dr.priors.Bowsher(settings[0], scale=scale)
        return dr.priors.TotalVariation(*settings) if name == "total-variation" else dr.priors.Gibbs(name, *settings)


def data_for(solver: Solver, scan: dr.Scan) -> Tensor:
    """Counts are logged for a method that takes line integrals.

    Small negatives are clipped for one that takes counts.
    """
    y, parts = scan.data, list(solver.modules())
    if scan.blank is not None and not any(isinstance(part, dr.TransmissionML) for part in parts):
        y = (scan.blank.to(y).clamp_min(0.5) / y.clamp_min(0.5)).log()
    if (
        y.is_complex()
        or not any(part._positive for part in parts if isinstance(part, Solver))
        or not (negative := int((y < 0).sum()))
    ):
        return y
    name = type(solver).__name__
    if -y.min() > 0.5 * y.max() and -y.clamp_max(0).sum() > 0.1 * y.clamp_min(0).sum():
        raise ValueError(
            f"the data must be about non-negative for {name}, got values from {y.min():.3g} to {y.max():.3g}; use "
            "--method fbp or cgls"
        )
    say(f"clipped {negative:,} negative values (lowest {y.min():.3g}) to zero for {name}")
    return y.clamp_min(0)
