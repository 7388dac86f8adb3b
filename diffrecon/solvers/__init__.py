"""Reconstruction methods, and the parts from which to build another."""

from diffrecon._settings import Setting
from diffrecon._tensors import safe_divide
from diffrecon.solvers._art import ART
from diffrecon.solvers._em import MLEM, OSEM
from diffrecon.solvers._ems import EMS
from diffrecon.solvers._fbp import FBP
from diffrecon.solvers._loop import IterativeSolver, Solver
from diffrecon.solvers._osl import MAPOSL
from diffrecon.solvers._poisson import PoissonSolver
from diffrecon.solvers._problem import Problem

__all__ = [
    "ART",
    "EMS",
    "FBP",
    "MAPOSL",
    "MLEM",
    "OSEM",
    "IterativeSolver",
    "PoissonSolver",
    "Problem",
    "Setting",
    "Solver",
    "safe_divide",
]
