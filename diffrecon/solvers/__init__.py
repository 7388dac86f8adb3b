"""Reconstruction methods, and the parts from which to build another."""

from diffrecon._settings import Setting
from diffrecon._tensors import safe_divide
from diffrecon.solvers.algebraic.art import ART
from diffrecon.solvers.algebraic.mart import MART
from diffrecon.solvers.algebraic.sirt import SART, SIRT
from diffrecon.solvers.analytic.base import AnalyticSolver
from diffrecon.solvers.analytic.fbp import FBP
from diffrecon.solvers.analytic.fbp_formulas import has_formula
from diffrecon.solvers.analytic.filters import fast_length, ramp_filter
from diffrecon.solvers.analytic.fourier import DirectFourier
from diffrecon.solvers.analytic.slabs import ConeSlabs, comes_in_slabs
from diffrecon.solvers.core.base import Solver, check_weights, multiplies, weighing
from diffrecon.solvers.core.extrapolated import Extrapolated
from diffrecon.solvers.core.lines import HALF_A_COUNT, logged_counts, without_left_out
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions, check_wrapped, greedy, run_wrapped
from diffrecon.solvers.core.problem import Problem, check_binned, check_broadcast, check_whole, part_of, pose
from diffrecon.solvers.core.stopping import StoppingRule, Tolerance, VeklerovLlacer
from diffrecon.solvers.denoising.diffusion import Diffusion
from diffrecon.solvers.denoising.gaussian import Gaussian
from diffrecon.solvers.denoising.likelihoods import Likelihood
from diffrecon.solvers.denoising.plug_and_play import PlugAndPlay
from diffrecon.solvers.denoising.poisson import Poisson
from diffrecon.solvers.em.base import JUMP_FLOOR, PoissonSolver, mean_activity
from diffrecon.solvers.em.counts import count_sizes
from diffrecon.solvers.em.ems import EMS
from diffrecon.solvers.em.few_counts import bearable_subsets
from diffrecon.solvers.em.kernel_em import KernelEM
from diffrecon.solvers.em.mapem import MAPEM
from diffrecon.solvers.em.mbir import MBIR
from diffrecon.solvers.em.mlaa import MLAA
from diffrecon.solvers.em.mlem import MLEM, OSEM
from diffrecon.solvers.em.nested import NestedEM
from diffrecon.solvers.em.osl import MAPOSL
from diffrecon.solvers.em.stochastic import BSREM, SVRG
from diffrecon.solvers.em.transmission import TransmissionML, transmission_likelihood, transmitted
from diffrecon.solvers.least_squares.cgls import CGLS, damped_least_squares, squared_gain
from diffrecon.solvers.least_squares.direct import BackProjection, LeastSquares, MinimumVariance
from diffrecon.solvers.least_squares.landweber import Landweber
from diffrecon.solvers.least_squares.weights import (
    calm_size,
    can_show_noise,
    likely_weights,
    local_mean,
    roughness,
    typical_noise,
    usual_size,
)
from diffrecon.solvers.splitting.admm import ADMM
from diffrecon.solvers.splitting.fista import FISTA
from diffrecon.solvers.splitting.pdhg import PDHG
from diffrecon.solvers.splitting.variation import LeastSquaresTV

__all__ = [
    "ADMM",
    "ART",
    "BSREM",
    "CGLS",
    "EMS",
    "FBP",
    "FISTA",
    "MAPEM",
    "MAPOSL",
    "MART",
    "MBIR",
    "MLAA",
    "MLEM",
    "OSEM",
    "PDHG",
    "SART",
    "SIRT",
    "SVRG",
    "BackProjection",
    "Diffusion",
    "DirectFourier",
    "Extrapolated",
    "IterativeSolver",
    "KernelEM",
    "Landweber",
    "LeastSquares",
    "LeastSquaresTV",
    "MinimumVariance",
    "NestedEM",
    "PlugAndPlay",
    "PoissonSolver",
    "Problem",
    "Setting",
    "Solver",
    "StoppingRule",
    "Tolerance",
    "TransmissionML",
    "VeklerovLlacer",
    "safe_divide",
]
