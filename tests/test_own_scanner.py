"""A scanner, an operator or a prior from outside the package gets all that ours get."""

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import diffrecon as dr
from diffrecon.cli import main
from tests.helpers import dense, error
from tests.learning.test_training import QUIET
from tests.own_scanners import Moving, Wobbling, roll, wobbling

GRID = dr.Grid((16, 16))
SCANNER = wobbling()
STILL = dr.projector(dr.ParallelBeam(30, 32), GRID)
TRUTH = dr.phantoms.dutta_2().rasterize(GRID)
DATA = roll(STILL(TRUTH), -SCANNER.shifts)


@pytest.fixture(params=["geometry", "operator"])
def A(request):
    return dr.projector(SCANNER, GRID) if request.param == "geometry" else Moving(STILL, SCANNER.shifts, [])


@pytest.mark.parametrize("solver", [dr.OSEM(2, 6), dr.SART(1), dr.ART(2), dr.FBP("hann"), dr.DirectFourier()])
def test_it_gives_the_images_of_the_standard_scanner_that_it_amounts_to(A, solver):
    A.check()
    assert error(A(TRUTH), DATA) < 1e-5
    assert error(solver(2 * DATA, 2 * A), solver(STILL(TRUTH), STILL)) < 1e-3


def test_subsets_and_rows_cost_only_their_own_views():
    work = []
    A = torch.ones(30, 1) * Moving(STILL, SCANNER.shifts, work) @ dr.GaussianBlur(GRID, 1.0)
    dr.OSEM(1, 10)(DATA, A)
    assert max(work) == 3 and sum(work) == 3 * 30  # the sensitivities, and one pair
    work.clear()
    dr.ART(1)(DATA, 2 * Moving(STILL, SCANNER.shifts, work))
    dr.LeastSquares()(DATA, Moving(STILL, SCANNER.shifts, work))
    assert not work

    part = dr.projector(SCANNER, GRID).subset(slice(1, None, 10))
    assert part.geometry.shape == (3, 32) and error(part(TRUTH), DATA[1::10]) < 1e-5


def test_tuning_holds_out_whole_views(A):
    y = dr.simulation.gaussian_noise(DATA, 0.1 * DATA.mean(), seed=0)
    assert A.held_out_shape() == (30, 1)
    own, standard = dr.learning.tune(dr.CGLS(40), y, A), dr.learning.tune(dr.CGLS(40), roll(y, SCANNER.shifts), STILL)
    assert abs(own.iterations - standard.iterations) <= 1 and own.iterations < 20


def test_an_operator_chooses_what_is_held_out_together():
    seen = []

    class Columns(Moving):
        def held_out_shape(self):
            return (1, 32)

    class Spy(dr.Solver):
        def solve(self, problem):
            seen.append(problem.y)
            return TRUTH

    dr.learning.held_out_loss(Spy(), DATA + 1, 2 * Columns(STILL, SCANNER.shifts, []), seed=0)
    lost = seen[0] == 0
    assert lost.any() and torch.equal(lost.any(0), lost.all(0))


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_training(A, tmp_path):
    data = dr.learning.DataModule(dr.learning.RandomPhantoms(GRID, 16), A, noise=0.01)
    solver = dr.SIRT(2, relaxation=dr.Learned(0.3))
    dr.learning.train(solver, data, tmp_path, 2, learning_rate=0.02, **QUIET)
    assert float(solver.relaxation.value.detach()) > 0.6


def test_files_defaults_pictures_and_the_command_line(tmp_path):
    dr.save(tmp_path / "scan.h5", dr.Scan(DATA, SCANNER, GRID))
    scan = dr.load_scan(tmp_path / "scan.h5")
    assert isinstance(scan.geometry, Wobbling) and error(scan.projector()(TRUTH), DATA) < 1e-5
    assert isinstance(dr.default_solver(scan), dr.FBP)
    assert dr.plot.scanner(SCANNER, GRID).axes and dr.plot.sinogram(DATA, SCANNER).axes
    assert error(dr.phantoms.dutta_2().project(SCANNER, GRID), DATA) < 0.1

    np.save(tmp_path / "data.npy", DATA)
    assert dr.load_scan(tmp_path / "data.npy", SCANNER).grid == GRID
    result = CliRunner().invoke(main, ["reconstruct", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "x.npy")])
    assert error(torch.from_numpy(np.load(tmp_path / "x.npy")), dr.FBP()(STILL(TRUTH), STILL)) < 1e-4, result.output


def test_a_geometry_may_bring_its_own_operator():
    class Bare(dr.Geometry):
        shape, modality = (30, 32), "pet"

        def own_operator(self, grid):
            return Moving(dr.projector(dr.ParallelBeam(30, 32), grid), SCANNER.shifts, [])

    scan = dr.Scan(DATA, Bare(), GRID, "pet")
    assert error(scan.projector()(TRUTH), DATA) < 1e-5
    with pytest.raises(ValueError, match="has no attenuation to replace"):
        scan.projector(attenuation=0.01)


def test_a_list_of_events():
    matrix, events = torch.rand(12, 5) + 0.1, torch.randint(12, (40,))

    class Events(dr.MatrixOperator):
        lists_events = True

    class Known(dr.LinearOperator):
        lists_events = True

        def forward(self, x):
            return x @ matrix[events].T

        def sensitivity(self, dtype=None, device=None):
            return matrix.sum(0)

    binned = dr.MLEM(5)(events.bincount(minlength=12), dr.MatrixOperator(matrix))
    assert error(dr.MLEM(5)(torch.ones(40), Known((5,), (40,))), binned) < 1e-5
    assert float(dr.OSEM(1, 4)(torch.ones(40), Known((5,), (40,))) @ matrix.sum(0)) == pytest.approx(40)
    with pytest.raises(ValueError, match="needs binned data"):
        dr.CGLS(1)(torch.ones(40), Known((5,), (40,)))
    for solver in (dr.MLEM(1), dr.OSEM(1, 2)):
        with pytest.raises(NotImplementedError, match="sensitivity"):
            solver(torch.ones(40), Events(matrix[events]))


def test_sums_over_processes_pass_through_the_operator():
    """Two processes with the same data are one process with those data twice."""
    matrix, y = torch.rand(8, 5).double(), torch.rand(8).double()

    class Twin(dr.MatrixOperator):
        def adjoint(self, y):
            return 2 * super().adjoint(y)

        def sum_over_processes(self, values):
            return 2 * values

    for solver in (dr.CGLS(3), dr.EMS(3)):
        assert error(solver(y, 1.0 * Twin(matrix)), solver(y.repeat(2), dr.MatrixOperator(matrix.repeat(2, 1)))) < 1e-9


def test_a_prior_may_give_gradient_and_curvature_at_once():
    class Pull(dr.priors.Prior):
        has_energy = False

        def gradient_and_curvature(self, x, iteration, ndim):
            return 0.3 * x, torch.full_like(x, 0.3)

    y = STILL(TRUTH)
    assert error(dr.MAPEM(Pull(), 5)(y, STILL), dr.MAPEM(dr.priors.Gaussian(0.0, 0.3), 5)(y, STILL)) < 1e-5


def test_default_rows_are_the_matrix():
    rows = torch.tensor([500, 17, 330])
    for A in (STILL, STILL @ dr.GaussianBlur(GRID, 2.0)):
        assert error(A.matrix_rows(rows).to_dense().double(), dense(A)[rows].double()) < 1e-5


def test_wrong_answers_are_named():
    class Stuck(Moving):
        def subset(self, views):
            return Moving(self.still.subset(views), self.shifts[views] * 0, [])

    class Unshifted(Moving):
        def matrix_rows(self, rows):
            return self.still.matrix_rows(rows)

    class Short(Wobbling):
        def rays(self):
            return tuple(part[:7] for part in super().rays())

    for kind, message in ((Stuck, "subset"), (Unshifted, "matrix_rows")):
        with pytest.raises(ValueError, match=message):
            kind(STILL, SCANNER.shifts, []).check()
    with pytest.raises(ValueError, match=r"broadcast to \(30, 32\)"):
        dr.projector(Short(SCANNER.angles, 32, SCANNER.shifts), GRID)
    with pytest.raises(ValueError, match="grid must be 2D"):
        dr.projector(SCANNER, dr.Grid((2, 16, 16)))
