from . import phantoms as phantoms
from . import preprocessing as preprocessing
from . import priors as priors
from . import simulation as simulation
from . import solvers as solvers
from ._settings import Learned as Learned
from .geometry import FanBeam as FanBeam
from .geometry import Grid as Grid
from .geometry import ParallelBeam as ParallelBeam
from .io import Image as Image
from .io import Scan as Scan
from .io import load_scan as load_scan
from .io import save as save
from .operators import LinearOperator as LinearOperator
from .operators import MatrixOperator as MatrixOperator
from .operators import projector as projector
from .preprocessing import find_center as find_center
from .solvers import ART as ART
from .solvers import EMS as EMS
from .solvers import FBP as FBP
from .solvers import MAPOSL as MAPOSL
from .solvers import MLEM as MLEM
from .solvers import OSEM as OSEM
from .solvers import IterativeSolver as IterativeSolver
from .solvers import Solver as Solver

__version__: str
