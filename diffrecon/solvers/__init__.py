"""Reconstruction methods, and the parts from which to build another."""

from diffrecon._settings import Setting
from diffrecon._tensors import safe_divide
from diffrecon.solvers._art import ART
from diffrecon.solvers._base import Solver
from diffrecon.solvers._cgls import CGLS
from diffrecon.solvers._diffusion import Diffusion
from diffrecon.solvers._direct import BackProjection, LeastSquares, MinimumVariance
from diffrecon.solvers._em import MLEM, OSEM
from diffrecon.solvers._ems import EMS
from diffrecon.solvers._extrapolated import Extrapolated
from diffrecon.solvers._fbp import FBP
from diffrecon.solvers._fourier import DirectFourier
from diffrecon.solvers._kernel_em import KernelEM
from diffrecon.solvers._landweber import Landweber
from diffrecon.solvers._loop import IterativeSolver
from diffrecon.solvers._mapem import MAPEM
from diffrecon.solvers._mart import MART
from diffrecon.solvers._mlaa import MLAA
from diffrecon.solvers._nested import NestedEM
from diffrecon.solvers._osl import MAPOSL
from diffrecon.solvers._plug_and_play import PlugAndPlay
from diffrecon.solvers._poisson import PoissonSolver
from diffrecon.solvers._primal_dual import LeastSquaresTV
from diffrecon.solvers._problem import Problem
from diffrecon.solvers._sirt import SART, SIRT
from diffrecon.solvers._stochastic import BSREM, SVRG
from diffrecon.solvers._stopping import StoppingRule, Tolerance, VeklerovLlacer
from diffrecon.solvers._transmission import TransmissionML

__all__ = [
    "ART",
    "BSREM",
    "CGLS",
    "EMS",
    "FBP",
    "MAPEM",
    "MAPOSL",
    "MART",
    "MLAA",
    "MLEM",
    "OSEM",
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
