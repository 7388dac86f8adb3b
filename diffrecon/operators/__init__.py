"""Linear maps with exact transposes."""

from diffrecon.operators._blur import GaussianBlur
from diffrecon.operators._projector import projector
from diffrecon.operators._recipes import BUILDERS, recipe
from diffrecon.operators._warp import Warp
from diffrecon.operators.combined import algebra  # it gives LinearOperator its arithmetic
from diffrecon.operators.combined.dynamic import Dynamic, temporal_bases, temporal_basis
from diffrecon.operators.combined.series import Series
from diffrecon.operators.combined.sharded import Sharded
from diffrecon.operators.combined.stack import stack
from diffrecon.operators.compiling.outside import (
    can_leave_graph,
    checkpoint_contexts,
    constant,
    eagerly,
    outside,
    run_task,
    task,
)
from diffrecon.operators.core.hooks import any_from_outside, from_outside
from diffrecon.operators.core.kernel_autograd import is_transformed
from diffrecon.operators.core.linear import (
    LinearOperator,
    Map,
    check_data,
    has_normal_map,
    image_model,
    is_complex,
    is_unsigned,
    squared_norm_bound,
)
from diffrecon.operators.core.memory import largest_eigenvalue, learns, norm_of, remembered, sensitivity_of, tensors_of
from diffrecon.operators.core.processes import Processes
from diffrecon.operators.core.rows import dense_rows, lists_rows, sparse_rows
from diffrecon.operators.emission.attenuation import HIGHEST, attenuation_map, on_grid, tissue_of
from diffrecon.operators.emission.coincidence import line_integrals, timed_projector
from diffrecon.operators.matrices.matrix import MatrixOperator
from diffrecon.operators.mri.encoding import MRI, centred_fft, density_of
from diffrecon.operators.mri.folding import Folded
from diffrecon.operators.mri.frames import OwnShots
from diffrecon.operators.mri.nufft import Nufft, phases, sample_areas
from diffrecon.operators.rays.backprojection import backprojector, helix_backprojector
