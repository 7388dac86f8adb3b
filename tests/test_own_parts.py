"""Users' operators, priors and geometries that are written as the manual says, or wrongly."""

import pytest
import torch

import diffrecon as dr
from tests.helpers import dense, error

GRID, BEAM = dr.Grid((12, 12)), dr.ParallelBeam(20, 17)
A, X = dr.projector(BEAM, GRID), dr.phantoms.dutta_2().rasterize(GRID)
LINES = dense(A).float()


class Events(dr.LinearOperator):
    lists_events = True

    def __init__(self, bins):
        super().__init__(GRID.shape, (len(bins),))
        self.bins = bins

    def forward(self, x):
        return x.flatten(-2) @ LINES[self.bins].T.to(x)

    def sensitivity(self, dtype=None, device=None):
        return LINES.sum(0).view(GRID.shape)

    def subset(self, views):
        return Events(self.bins[views])


class Doubled(dr.LinearOperator):
    def __init__(self, inner):
        super().__init__(inner.domain_shape, inner.range_shape)
        self.inner, self.geometry, self.grid = inner, BEAM, GRID

    def forward(self, x):
        return 2 * self.inner(x)


class Shifted(dr.Geometry):
    modality, shape = "pet", BEAM.shape

    def __init__(self, **options):
        self.shift = options.get("shift", 0.0)

    def rays(self):
        points, directions = BEAM.rays()
        return points + self.shift, directions


@pytest.mark.parametrize("subsets", [1, 4])
def test_subsets_of_events_explain_all_counts(subsets):
    events = Events(torch.multinomial(A(X).flatten(), 2000, True))
    assert float(A(dr.OSEM(2, subsets)(torch.ones(2000), events)).sum()) == pytest.approx(2000, rel=1e-3)


def test_a_wrapper_of_events_must_give_its_sensitivity():
    with pytest.raises(NotImplementedError, match="Doubled lists events"):
        dr.MLEM(1)(torch.ones(5), Doubled(Events(torch.arange(5))))


def test_holding_a_geometry_does_not_bring_its_formula():
    with pytest.raises(ValueError, match="no formula for Doubled"):
        dr.FBP()(A(X), Doubled(A))


def test_a_geometry_inverts_its_own_operator():
    class Bright(Shifted):
        def own_operator(self, grid):
            return Doubled(A)

        def analytic_inverse(self, y, grid, invert):
            return invert(y / 2, BEAM, grid)

    assert error(dr.FBP()(2 * A(X), dr.projector(Bright(), GRID)), dr.FBP()(A(X), A)) < 1e-5


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("solver", [dr.OSEM(2, 4), dr.ART(1)])
def test_a_matrix_subclass_keeps_its_forward_in_subsets_and_rows(layout, solver):
    class Twice(dr.MatrixOperator):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    assert error(solver(2 * A(X), Twice(layout(LINES), GRID.shape, BEAM.shape)), solver(A(X), A)) < 1e-3


def test_wrong_hooks_are_named():
    class Wrong(Doubled):
        def divide_views(self, count):
            return [slice(k, k + 2) for k in range(count)]

        def analytic_inverse(self, y, invert):
            return y

    class Astray(Shifted):
        def subset(self, views):
            return dr.Geometry.subset(Shifted(shift=1.0), views)

    with pytest.raises(ValueError, match="together hold all 20 views"):
        dr.OSEM(1, 4)(A(X), Wrong(A))
    with pytest.raises(ValueError, match="result of analytic_inverse must have shape"):
        dr.FBP()(A(X), Wrong(A))
    with pytest.raises(ValueError, match=r"Astray\.subset"):
        dr.projector(Astray(), GRID).check()


def test_something_is_always_held_out():
    class Columns(Doubled):
        def held_out_shape(self):
            return 1, 17

    losses = [dr.learning.held_out_loss(dr.CGLS(2), A(X) + 1, Columns(A), fraction=0.01, seed=k) for k in range(5)]
    assert min(losses) > 0


def test_a_geometry_is_saved_whole_or_not_at_all(tmp_path):
    dr.save(tmp_path / "plain.h5", dr.Scan(A(X), Shifted(), GRID))
    assert dr.load_scan(tmp_path / "plain.h5").modality == "pet"
    with pytest.raises(ValueError, match="do not give its rays again"):
        dr.save(tmp_path / "shifted.h5", dr.Scan(A(X), Shifted(shift=2.0), GRID))


def test_a_prior_with_only_a_gradient_gets_the_guide_and_a_curvature():
    class Toward(dr.priors.Prior):
        has_energy = False

        def takes_guide(self):
            return True

        def gradient(self, x, iteration=-1, ndim=None, guide=None):
            return self.weight(iteration) * (x - guide)

    guide = X.flip(0) + 1
    assert error(dr.MAPEM(Toward(1e5), 20)(A(X), A, guide=guide), guide) < 0.01
