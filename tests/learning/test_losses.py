"""The losses that need no truth: against deepinv and closed forms, and in training."""

import math

import pytest
import torch

import diffrecon as dr
from diffrecon.learning import SURE, Equivariant, HeldOut, Noise2Inverse, Recorrupted, train
from diffrecon.learning.losses.noise import noise_of
from diffrecon.solvers import pose
from tests.helpers import dense, error
from tests.learning.test_training import QUIET

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|worker)")
GRID = dr.Grid((16, 16))
CT = dr.projector(dr.ParallelBeam(32, 23), GRID)
IMAGES = torch.stack(list(dr.learning.RandomPhantoms(GRID, 12)))
DRAWS = 4000


class Linear(dr.Solver):
    """``x = B y``, for which every loss has a closed form."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix = matrix

    def solve(self, problem):
        return problem.net @ self.matrix.T


def small_problem():
    torch.manual_seed(0)
    matrix = torch.rand(12, 8, dtype=torch.float64)
    return matrix, dr.MatrixOperator(matrix), Linear(0.7 * matrix.pinverse()), 20 * torch.rand(8, dtype=torch.float64)


def scans(kind, clean):
    """Many of one object, their variance, and what tells a loss of it."""
    clean = clean.expand(DRAWS, -1)
    if kind == "poisson":
        return torch.poisson(clean), clean[0], {}
    variance = torch.linspace(10, 90, 12, dtype=torch.float64)
    return clean + variance.sqrt() * torch.randn_like(clean), variance, {"weights": 1 / variance}


@pytest.mark.parametrize("kind", ["poisson", "gaussian"])
def test_sure_is_unbiased(kind):
    matrix, A, solver, x = small_problem()
    y, variance, given = scans(kind, A(x))
    hat = matrix @ solver.matrix
    expected = (hat @ A(x) - A(x)).square().sum() + (hat.square() @ variance).sum()
    assert (SURE()(solver, y, A, seed=0, **given) * y.square().sum(1)).mean() == pytest.approx(
        float(expected), rel=0.02
    )


@pytest.mark.parametrize("kind", ["poisson", "gaussian"])
def test_recorrupted_is_the_error_at_a_lower_dose_plus_the_targets_noise(kind):
    matrix, A, solver, x = small_problem()
    y, variance, given = scans(kind, A(x))
    hat = matrix @ solver.matrix * (0.7 if kind == "poisson" else 1)  # this solver ignores the thinner scan's operator
    expected = (hat @ A(x) - A(x)).square().sum() + (hat.square() @ variance).sum() / 0.7 + variance.sum() / 0.3
    found = Recorrupted(fraction=0.3)(solver, y, A, seed=0, **given) * y.square().sum(1)
    assert found.mean() == pytest.approx(float(expected), rel=0.02)


@pytest.mark.parametrize("name", ["gaussian SURE", "poisson SURE", "recorrupted", "equivariant"])
def test_deepinv_agrees_for_a_network(name):
    deepinv = pytest.importorskip("deepinv")
    torch.manual_seed(0)
    mask, sigma = (torch.rand(1, 6, 6) < 0.7).double(), 1.5
    mask = mask if name == "equivariant" else torch.ones_like(mask)
    layer = torch.nn.Conv2d(1, 1, 3, padding=1).double().requires_grad_(False)

    def network(y):
        return 0.5 * y + 3 * torch.tanh(layer(y / 4))

    class Ours(dr.Solver):
        def solve(self, problem):
            return network(problem.y.view(-1, 1, 6, 6)).view(-1, 6, 6)

    class Theirs(torch.nn.Module):
        def forward(self, y, physics, **_):
            return network(y)

    A, model = dr.MatrixOperator(mask.flatten().diag(), (6, 6), (36,)), Theirs()
    y = (mask * torch.poisson(torch.full((1, 1, 6, 6), 9.0)).double()).expand(DRAWS, -1, -1, -1).clone()
    noise = deepinv.physics.PoissonNoise(1.0) if "poisson" in name else deepinv.physics.GaussianNoise(sigma)
    physics = deepinv.physics.LinearPhysics(lambda x, **_: mask * x, lambda v, **_: mask * v, noise_model=noise)
    call = {"y": y, "x_net": network(y), "physics": physics, "model": model}
    if name == "gaussian SURE":
        ours, theirs = SURE(sigma), deepinv.loss.SureGaussianLoss(sigma)(**call)
    elif name == "poisson SURE":
        ours, theirs = SURE("poisson"), deepinv.loss.SurePoissonLoss(1.0)(**call)
    elif name == "recorrupted":
        ours, loss = Recorrupted(sigma, 0.2), deepinv.loss.R2RLoss(noise_model=noise, alpha=0.2)
        model = loss.adapt_model(model).train()
        theirs = loss(**call | {"model": model, "x_net": model(y, physics, update_parameters=True)})
    else:
        turned = deepinv.loss.EILoss(lambda x: x.flip(-1))(**call).mean()
        losses = [
            Equivariant(sigma, weight, lambda x: x.flip(-1))(Ours(), y.flatten(1), A, seed=0) for weight in (1, 2)
        ]
        assert (losses[1] - losses[0]).mean() * network(y[:1]).square().mean() == pytest.approx(float(turned), rel=0.02)
        return
    assert ours(Ours(), y.flatten(1), A, seed=0).mean() * y.square().mean() == pytest.approx(
        float(theirs.mean()), rel=0.02
    )


@pytest.mark.parametrize("sharpen", [0, 2])
def test_noise2inverse_compares_the_halves(sharpen):
    y = dr.simulation.gaussian_noise(CT(IMAGES[0].double()), 0.2, seed=0)
    halves = [dr.projector(dr.ParallelBeam(CT.geometry.angles[k::2], 23), GRID) for k in (0, 1)]
    blur = dr.FBP(extend=False)(dense(CT).T.view(-1, 32, 23), CT).flatten(1).T
    inverse = sum((torch.eye(256) - blur).matrix_power(k) for k in range(sharpen + 1))  # Neumann's series

    def loss(seen):
        target = inverse @ dr.FBP()(y[1 - seen :: 2], halves[1 - seen]).flatten()
        return float(
            (dr.CGLS(3)(y[seen::2], halves[seen]).flatten() - target).square().sum() / dr.FBP()(y, CT).square().sum()
        )

    found = {round(float(Noise2Inverse(2, sharpen)(dr.CGLS(3), y, CT, seed=seed)), 6) for seed in range(8)}
    assert sorted(found) == pytest.approx(sorted([loss(0), loss(1)]), abs=1e-6)


def test_held_out_views_give_the_relative_error_of_their_prediction():
    class Scaled(dr.Solver):
        def solve(self, problem):
            assert problem.A.range_shape == (24, 23)
            return 0.9 * IMAGES[0]

    assert HeldOut(0.25)(Scaled(), CT(IMAGES[0]), CT) == pytest.approx(0.01, rel=1e-3)


def test_a_turn_keeps_shapes_on_oblong_pixels():
    grid, seen = dr.Grid((48, 24), (1.0, 2.0)), []
    y, x = grid.coordinates()
    disc = torch.exp(-(y[:, None] ** 2 + x**2) / 72).float()

    class Watcher(dr.Solver):
        def solve(self, problem):
            seen.append(problem.guide)
            return disc

    A = dr.projector(dr.ParallelBeam(8, 71), grid)
    Equivariant(0.1)(Watcher(), A(disc), A, guide=disc, seed=1)
    assert 0 < error(seen[-1][0], disc) < 0.02


@pytest.mark.parametrize("told", ["nothing", "relative weights", "weights"])
def test_the_noise_of_photons_is_found(told):
    A = dr.projector(dr.ParallelBeam(120, 91, 4.0), dr.Grid((64, 64), 4.0))
    clean = A(0.02 * dr.phantoms.shepp_logan().rasterize(A.grid).clamp_max(1))
    y, deviation = dr.simulation.lambert_beer_noise(clean, 3e3, seed=0), (clean.exp() / 3e3).sqrt()
    weights = {"nothing": None, "relative weights": dr.preprocessing.noise_weights(y), "weights": deviation**-2}[told]
    assert error(noise_of(pose(y, A, None, weights=weights), None).deviation, deviation) < (
        1e-5 if told == "weights" else 0.12
    )


def test_the_noise_of_k_space_is_found_where_it_was_sampled():
    grid, mask = dr.Grid((64, 64)), dr.mri.random_mask((64, 64), 3, 8, seed=0)
    A = dr.MRI(grid, mask, dr.mri.simulate_coil_maps(grid, coils=4))
    y = mask * dr.simulation.gaussian_noise(A(dr.phantoms.shepp_logan().rasterize(grid)), 0.05, seed=0)
    assert error(noise_of(pose(y, A, None), None).deviation, 0.05 * mask.expand(4, -1, -1)) < 0.12


def test_a_mask_says_nothing_of_the_noise():
    counts, mask = torch.poisson(9 * CT(IMAGES[0])), (torch.arange(23) != 20).float()
    assert torch.equal(noise_of(pose(counts, CT, None, weights=mask), None).deviation, counts.sqrt() * mask)


def test_air_teaches_the_equivariant_loss_no_object():
    air = dr.simulation.gaussian_noise(torch.zeros(4, 32, 23), 0.1, seed=0)
    assert torch.equal(*(Equivariant(0.1, weight)(dr.FBP(), air, CT, seed=0) for weight in (1, 100)))


def noisy_scans(kind):
    if kind == "pet":
        A = 0.3 * dr.projector(dr.PETScanner(48, 14.0), GRID)
        return A, dr.simulation.poisson_noise(A(IMAGES), seed=0)
    return CT, dr.simulation.gaussian_noise(CT(IMAGES), 0.6 * CT(IMAGES).mean(), seed=0)


@pytest.mark.parametrize("kind", ["ct", "pet"])
@pytest.mark.parametrize("loss", ["held-out", "noise2inverse", "equivariant", "recorrupted", "sure"])
def test_each_loss_teaches_a_solver_that_begins_with_fbp(tmp_path, loss, kind):
    torch.manual_seed(0)
    (A, y), solver = noisy_scans(kind), dr.learning.FBPUNet(dr.learning.ConvNet(8, 3), "ramp")
    before = error(solver(y[8:], A), IMAGES[8:])
    train(solver, [{"y": y[:8]}] * 25, tmp_path, 1, A=A, loss=loss, learning_rate=0.01, logger=False, **QUIET)
    assert error(solver(y[8:], A), IMAGES[8:]) < 0.85 * before


@pytest.mark.parametrize("loss", [HeldOut(), Equivariant(0.01), Recorrupted(0.01), SURE(0.01)], ids=repr)
def test_gradients_reach_a_network_in_mri(loss):
    mask = dr.mri.random_mask(GRID.shape, 2, 4, seed=0)
    A = dr.MRI(GRID, mask, dr.mri.simulate_coil_maps(GRID, coils=2))
    solver = dr.learning.MoDL(dr.learning.ConvNet(4, 2, channels=2), iterations=2, steps=2)
    values = loss(solver, A(IMAGES[:2]), A, seed=0)
    values.sum().backward()
    assert values.shape == (2,) and 0 < sum(p.grad.norm() for p in solver.parameters()) < math.inf


@pytest.mark.parametrize("loss", ["held-out", Recorrupted(fraction=0.4), "sure"], ids=str)
def test_the_score_does_not_depend_on_the_batch_size_and_the_loss_is_stored(tmp_path, loss):
    y, mu = noisy_scans("ct")[1], 0.01 * IMAGES
    samples = [{"y": scan, "attenuation": own, "weights": torch.tensor(2.0)} for scan, own in zip(y, mu)]
    A = CT.replace(attenuation=mu[0])

    def score(size):
        loaders = [{"y": y[:2]}], torch.utils.data.DataLoader(samples, size)
        solver = dr.FBP("hann", dr.Learned(0.8))
        return train(solver, loaders, tmp_path / str(size), 1, A=A, loss=loss, **QUIET)["val_loss"]

    assert score(1) == pytest.approx(score(5), rel=1e-4)
    assert repr(dr.learning.TrainingModule.load_from_checkpoint(tmp_path / "5" / "best.ckpt").loss) == repr(loss)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SURE("poisson")(dr.FBP(), CT(IMAGES), CT), "whole counts"),
        (lambda: SURE()(dr.CGLS(1), torch.rand(8), dr.MatrixOperator(torch.eye(8))), "give weights"),
        (lambda: SURE()(dr.FBP(), CT(IMAGES), CT, weights=torch.arange(23.0)), "cannot leave data out"),
        (lambda: Recorrupted()(dr.TransmissionML(1e3, 2), CT(IMAGES).round(), CT), "held-out"),
        (lambda: Noise2Inverse()(dr.CGLS(1), torch.ones(1, 16, 16), dr.MRI(GRID)), "views"),
        (lambda: HeldOut()(dr.learning.FBPUNet(), torch.ones(1, 16, 16), dr.MRI(GRID)), "iterative solver"),
        (lambda: Noise2Inverse(20)(dr.FBP(), CT(IMAGES), CT), "40 views"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("options", [{}, {"rings": 3, "span": 3}, {"mashing": 2, "clockwise": True, "gaps": (5, 40)}])
def test_fbp_takes_a_part_of_a_rings_views(options):
    scanner = dr.PETScanner(128, 60.0, **options)
    grid = dr.Grid((5, 32, 32), 2.0) if scanner.rings > 1 else dr.Grid((32, 32), 2.0)
    y, x = grid.coordinates()[-2:]
    blob = torch.exp(-((y[:, None] - 9) ** 2 + (x + 5) ** 2) / 60).float().expand(grid.shape)
    A, views = dr.projector(scanner, grid), torch.arange(scanner.shape[0])
    for chosen in (views[1::2], views[views % 5 > 0]):
        part, whole = dr.FBP()(A(blob)[chosen], A.subset(chosen)), dr.FBP()(A(blob), A)
        assert error(part[blob > 0.05], whole[blob > 0.05]) < 0.05  # every other bin lies half a view aside
