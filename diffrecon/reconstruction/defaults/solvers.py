"""From a method's name and a scan to a solver."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from diffrecon import _checks, priors, solvers
from diffrecon._settings import Learned
from diffrecon.geometry import is_truncated, sampling_of, traits_of
from diffrecon.operators import LinearOperator, Processes, Series
from diffrecon.priors import POTENTIALS
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction.defaults import momentum, weights
from diffrecon.reconstruction.defaults.levels import Levels
from diffrecon.reconstruction.defaults.methods import ALL_METHODS, SETTINGS
from diffrecon.scans import EMISSION, Scan
from diffrecon.solvers import Solver, bearable_subsets, has_formula

_PRIORS = (*POTENTIALS, "relative-difference", "total-variation", "bowsher")
_SPLITTING = ("fista", "admm", "pdhg")
_WITH_KINKS: dict[str, Any] = {"wavelet": priors.Wavelet, "haar": priors.ShiftedHaar, "tgv": priors.TGV}
_WITH_KINKS["low-rank"] = functools.partial(priors.LowRank, block=weights.BLOCK)
#: Without a prior, about where a noisy scan is sharp and not yet swamped. With one, about where the image settles.
_ITERATIONS = {"art": 5, "sart": 5, "mart": 5, "sirt": 150, "cgls": 15, "mlem": 100, "ems": 60, "minimum-variance": 30}
_ITERATIONS |= {"tv": 200, "bsrem": 20, "svrg": 10, "fista": 150, "admm": 40, "pdhg": 200}
_OSEM_FOR_COUNTS, _OSEM_FOR_CT = 3, 8  # clinics stop early, since counts are few; CT bears more
_UPDATES = 100  # over all subsets, for the other EM methods: as many as MLEM takes
#: Row-action steps are kept short, so that they average the noise. SIRT averages anyway, and gains from long ones.
_RELAXATIONS = {"art": 0.25, "sart": 0.25, "mart": 0.05, "sirt": 1.5}
_VIEWS_IN_A_SUBSET = 8  # fewer no longer see the image evenly
_MOST_SUBSETS, _MOST_EVENT_SUBSETS = 12, 4  # a subset of events can miss a pixel altogether
_WEIGHTED_CGLS = 10  # iterations; it starts from an image that has had the others
_FEWEST_PASSES = 30  # of PDHG, in which each subset's dual takes one step
_SINGULAR = 0.01  # of the largest singular value; smaller ones would amplify the noise over a hundredfold
_SETTLED = 0.0015  # an MRI image's change in a step of FISTA, after which its error falls by under 1% more
_ORDER = 3  # of an extrapolation, which so jumps after every fourth step


def default_solver(
    scan: Scan, method: str | None = None, A: LinearOperator | None = None, *, guided: bool = False, **settings: Any
) -> Solver:
    """The solver that ``dr.reconstruct`` starts from, with its noise level and weights worked out from the scan.

    It is the solver alone, without the wider grid or the corrections. For a scan's image, use ``dr.reconstruct``.

    Args:
        scan: The data.
        method: As for ``--method``, such as ``"tv"`` or ``"bsrem"``. By default one that suits the scan.
        A: The operator that it will be called with. By default ``scan.projector()``.
        guided: Whether it will be called with a guide. The default prior is then Bowsher's.
        settings: The command's flags by name, such as ``iterations=``, ``subsets=``, ``prior=`` and ``weight=``.

    Example:
        >>> scan = dr.Scan(torch.ones(24, 16), dr.ParallelBeam(24, 16), dr.Grid((16, 16)), "pet")
        >>> solver = dr.default_solver(scan)
        >>> type(solver).__name__, solver.subsets
        ('OSEM', 3)
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"scan must be a dr.Scan, got {type(scan).__name__}; pass dr.Scan(y, geometry, grid)")
    A = scan.projector() if A is None else A
    _checks.trailing_shape("the scan's data", scan.data, A.range_shape)
    method = default_method(scan, A, guided) if method is None else _checks.choice("method", method, ALL_METHODS)
    check_settings(method, settings)
    if scan.blank is not None and method != "transmission-ml":
        raise ValueError(
            f"the scan holds counts, and {method} takes line integrals; load it with log=True, or use dr.reconstruct"
        )
    return Builder(replace(scan, notes=[], weights=None), A, settings, guided=guided)(method)


def default_method(scan: Scan, A: LinearOperator, guided: bool = False) -> str:
    if guided and scan.blank is None and scan.modality != "mri":
        return "bsrem"
    if scan.modality in EMISSION:
        return "osem"
    if scan.blank is not None:
        return "transmission-ml"
    if traits_of(scan.geometry).fourier:
        if sampling_of(scan.geometry)["trajectory"] is not None or has_holes(scan.geometry.mask, scan.grid.ndim):
            return "fista"
        return "fbp" if not Processes(A).several else "cgls"
    return "fbp" if not Processes(A).several and has_formula(A, scan.data) else "cgls"


def has_holes(mask: Tensor | None, ndim: int) -> bool:
    """Whether k-space is undersampled. Zeros all round its middle only lower the resolution, as padding does."""
    if mask is None:
        return False
    sampled = mask != 0
    for axis in range(-min(ndim, mask.ndim), 0):
        ahead, behind = sampled.cummax(axis).values, sampled.flip(axis).cummax(axis).values.flip(axis)
        if (ahead & behind & ~sampled).any():
            return True
    return False


def check_settings(method: str, settings: dict[str, Any]) -> None:
    """Refuse a setting that the method has no use for."""
    for name, value in settings.items():
        _checks.choice("each setting", name, SETTINGS)
        if value is not None and name not in ALL_METHODS[method]:
            suited = ", ".join(other for other, names in ALL_METHODS.items() if name in names)
            raise ValueError(f"`{name}` is not for `method={method}`, but for {suited}")


def _shown(setting: Any) -> str:
    return f"{_checks.number('each weight and scale', setting):.3g}"


class Builder:
    """Makes solvers for one scan. Each method takes those of the settings that apply to it.

    With ``learn``, the settings that can be tuned are marked as ``Learned``. The weights go into the scan's notes.
    """

    def __init__(
        self,
        scan: Scan,
        A: LinearOperator,
        settings: dict[str, Any],
        seed: int | None = None,
        learn: bool = False,
        guided: bool = False,
    ) -> None:
        self.scan, self.A, self.levels = scan, A, Levels(scan, A)
        self.seed, self.learn, self.guided = seed or 0, learn, guided
        self.given = {name: value for name, value in settings.items() if value is not None}

    def __call__(self, method: str) -> Solver:
        if method in ("fista", "admm") and self.A.lists_events:
            raise ValueError(f"{method} needs binned data, got list-mode events; use `method=pdhg`")
        if method == "transmission-ml" and self.scan.blank is None:
            raise ValueError(
                "transmission-ml needs counts and their flats, got neither; pass `flats`, or use another method"
            )
        given = {name: value for name, value in self.given.items() if name in ALL_METHODS[method]}
        options: dict[str, Any] = {"stop": given.get("tolerance")}
        if (
            method == "fista"
            and self.scan.modality == "mri"
            and not given.keys() & {"iterations", "tolerance", "prior"}
        ):
            is_quick = self.scan.geometry.trajectory is None or self.scan.weights is not None
            options["stop"] = _SETTLED if is_quick else None
        solver = self._solver(method, given, options)
        if "extrapolate" not in given:
            return solver
        cycles = math.ceil(solver.iterations / (_ORDER + 1))
        return solvers.Extrapolated(
            solver, _checks.choice("`extrapolate`", given["extrapolate"], ("mpe", "rre")), _ORDER, cycles, **options
        )

    def _solver(self, method: str, given: dict[str, Any], options: dict[str, Any]) -> Any:
        subsets = _checks.integer("subsets", given["subsets"]) if "subsets" in given else self._subsets(method)
        steps = given.get("iterations", self._iterations(method, subsets, chosen="subsets" in given))
        relaxation = given.get("relaxation", _RELAXATIONS.get(method, 1.0))
        blank: Any = self.scan.blank
        prior, is_positive = functools.partial(self._prior, method, given), self.scan.modality != "mri"
        likelihood = "poisson" if self._fits_emission(method) else "gaussian"
        makers: dict[str, Callable[[], Solver]] = {
            "fbp": lambda: solvers.FBP(given.get("filter", "ramp"), given.get("cutoff", 1.0), extend=self._extends()),
            "fourier": lambda: solvers.DirectFourier(extend=self._extends()),
            "backprojection": solvers.BackProjection,
            "art": lambda: solvers.ART(steps, relaxation, "spread", **options),
            "sart": lambda: solvers.SART(steps, relaxation, "spread", **options),
            "mart": lambda: solvers.MART(steps, relaxation, "spread", **options),
            "sirt": lambda: solvers.SIRT(steps, relaxation, **options),
            "cgls": lambda: solvers.CGLS(steps, given.get("weight", 0.0), **options),
            "tv": lambda: solvers.LeastSquaresTV(self._variation(given), steps, is_positive, **options),
            "fista": lambda: solvers.FISTA(prior(), steps, is_positive, **options),
            "admm": lambda: solvers.ADMM(prior(), steps, is_positive, **options),
            "pdhg": lambda: solvers.PDHG(prior(), steps, subsets, likelihood, is_positive, seed=self.seed, **options),
            "least-squares": lambda: solvers.LeastSquares(given.get("cutoff", _SINGULAR)),
            "minimum-variance": lambda: self._minimum_variance(given, steps),
            "mlem": lambda: solvers.MLEM(steps, relaxation, **options),
            "osem": lambda: solvers.OSEM(steps, subsets, relaxation, **options),
            "kernel-em": lambda: solvers.KernelEM(steps, subsets, self._setting(given.get("scale", 0.25)), **options),
            "ems": lambda: solvers.EMS(steps, **options),
            "map-osl": lambda: solvers.MAPOSL(prior(), steps, subsets, **options),
            "map-em": lambda: solvers.MAPEM(prior(), steps, subsets, **options),
            "bsrem": lambda: solvers.BSREM(prior(), steps, subsets, relaxation, **options),
            "svrg": lambda: solvers.SVRG(prior(), steps, subsets, relaxation, seed=self.seed, **options),
            "transmission-ml": lambda: solvers.MBIR(blank, steps, subsets, prior(), **options),
        }
        return makers[method]()

    def _subsets(self, method: str) -> int:
        """As many as the views allow, and as leave each subset enough counts."""
        most = self._subsets_for_views(method)
        if most == 1 or self.scan.modality not in EMISSION:
            return most
        return bearable_subsets(self.levels.problem, most)

    def _subsets_for_views(self, method: str) -> int:
        if method in ("map-osl", "map-em") or "subsets" not in ALL_METHODS[method]:
            return 1  # with more, these two would not converge
        if method == "pdhg" and self.scan.modality == "mri":
            return 1
        if method == "transmission-ml":
            return momentum.even_subsets(self.levels)
        most = _MOST_EVENT_SUBSETS if self.A.lists_events else _MOST_SUBSETS
        return min(max(self.levels.views // _VIEWS_IN_A_SUBSET, 1), most)

    def _iterations(self, method: str, subsets: int, chosen: bool) -> int:
        if method == "transmission-ml":
            return math.ceil(momentum.updates(self.levels) / subsets)
        if method == "cgls" and self.scan.weights is not None and self.scan.modality == "ct":
            return _WEIGHTED_CGLS
        if method == "pdhg":
            return max(_ITERATIONS[method] // subsets, _FEWEST_PASSES)
        if method not in (*_ITERATIONS, "osem"):
            return max(_UPDATES // subsets, 1)
        usual = _ITERATIONS.get(method, _OSEM_FOR_CT if self.scan.modality == "ct" else _OSEM_FOR_COUNTS)
        # Where few counts took subsets away, iterations make up for them.
        return usual if chosen else math.ceil(usual * self._subsets_for_views(method) / subsets)

    def _fits_emission(self, method: str) -> bool:
        return method == "pdhg" and self.scan.modality in EMISSION and self.scan.weights is None

    def _extends(self) -> bool | None:
        """In PET, counts at the detector's end are randoms and scatter."""
        return False if self.scan.modality == "pet" else is_truncated(self.levels.lines, self.scan.geometry) or None

    def _setting(self, value: Any) -> Any:
        return Learned(value) if self.learn else value

    def _minimum_variance(self, given: dict[str, Any], steps: int) -> Solver:
        return solvers.MinimumVariance(given.get("scale", self.levels.image), self.levels.noise, iterations=steps)

    def _variation(self, given: dict[str, Any]) -> Any:
        if (weight := given.get("weight")) is None:
            weight = weights.variation_weight(self.levels)
            note(self.scan, f"total variation: `weight={_shown(weight)}`")
        return self._setting(weight)

    def _prior(self, method: str, given: dict[str, Any]) -> priors.Prior:
        splits, levels = method in _SPLITTING, self.levels
        usual = (
            "bowsher"
            if self.guided
            else {"transmission-ml": "huber"}.get(method, "total-variation" if splits else "log-cosh")
        )
        usual = "haar" if method == "fista" and self.scan.modality == "mri" and not self.guided else usual
        name = _checks.choice("`prior`", given.get("prior", usual), (*_PRIORS, *_WITH_KINKS))
        if name in _WITH_KINKS and not splits:
            raise ValueError(f"`prior={name}` is not for `method={method}`, but for {', '.join(_SPLITTING)}")
        if name == "low-rank" and not isinstance(self.A, Series):
            raise ValueError("`prior=low-rank` is for MRI's frames in dr.reconstruct; else use dr.priors.LowRank")
        if name in ("haar", "low-rank") and self.scan.modality == "mri" and "scale" not in given:
            weight = given.get("weight") if "weight" in given else weights.for_kspace(name, levels)
            note(self.scan, f"prior: {name}, `weight={_shown(weight)}`")
            return _WITH_KINKS[name](self._setting(weight))
        is_gaussian = splits and not self._fits_emission(method)
        pull = weights.gaussian_pull(levels) if is_gaussian else weights.poisson_pull(levels)
        pull *= weights.WAVELETS_FOR_COUNTS if name in ("wavelet", "haar") and not is_gaussian else 1
        edge = weights.TRANSMISSION_EDGE if method == "transmission-ml" else weights.EDGE
        scale = _checks.positive("scale", given.get("scale", edge * levels.image))
        weight = given.get("weight", weights.prior_weight(name, scale, pull, levels.problem.ndim))
        unscaled: dict[str, Any] = {"relative-difference": priors.RelativeDifference, **_WITH_KINKS}
        if splits and "scale" not in given:
            unscaled["total-variation"] = functools.partial(priors.TotalVariation, scale=0)
        if name in unscaled:
            if "scale" in given:
                raise ValueError(f"`scale` has no effect on the {name.replace('-', ' ')} prior; leave it out")
            note(self.scan, f"prior: {name}, `weight={_shown(weight)}`")
            return unscaled[name](self._setting(weight))
        note(self.scan, f"prior: {name}, `weight={_shown(weight)}` `scale={_shown(scale)}`")
        if name == "bowsher":  # its potential is quadratic, so the weight alone can be tuned
            return priors.Bowsher(self._setting(weight), scale=scale)
        if name == "total-variation":
            return priors.TotalVariation(self._setting(weight), self._setting(scale))
        return priors.Gibbs(name, self._setting(weight), self._setting(scale))
