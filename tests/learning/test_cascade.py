"""The architectures of the benchmarks, and what trains them."""

import copy
import math

import pytest
import torch
from torch.nn import functional
from torch.utils.data import DataLoader

import diffrecon as dr
from diffrecon.learning.networks.folding import folded, unfolded
from diffrecon.learning.networks.guide_net import fitted, in_own_units
from diffrecon.learning.storage.model_file import model_metadata
from diffrecon.learning.training.muon import Muon
from tests.catalog import GRID, OPERATORS, parallel
from tests.helpers import dense, error

Cascade, StandardFrame = dr.learning.Cascade, dr.learning.StandardFrame
QUIET = {"progress": False, "accelerator": "cpu"}


def stirred(solver):
    for parameter in solver.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return solver


def test_landweber_is_its_formula_with_a_dense_ramp():
    A = parallel()
    matrix, y = dense(A), torch.rand(12, 17, dtype=torch.float64)
    lags = (torch.arange(17)[:, None] - torch.arange(17)).double()
    ramp = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags) ** 2)
    for name, weights in ((None, torch.eye(17).double()), ("ramp", ramp)):
        back = matrix.T @ torch.block_diag(*[weights] * 12)
        x = torch.zeros(154, dtype=torch.float64)
        for _ in range(3):
            x = x + 1.5 * back @ (y.flatten() - matrix @ x) / torch.linalg.matrix_norm(back @ matrix, 2)
        assert error(dr.Landweber(3, 1.5, name)(y, A).flatten(), x) < (1e-6 if name is None else 0.03)


@pytest.mark.parametrize("views", [3, 20, 200])
def test_filtered_landweber_descends_for_any_views(views):
    A = dr.projector(dr.ParallelBeam(views, 45), dr.Grid((32, 32)))
    y, solver = A(dr.phantoms.shepp_logan().rasterize(A.grid)), dr.Landweber(15, 1.8, "hamming")
    values = torch.stack([solver.objective(x, dr.solvers.Problem(y, A)) for x in solver.iterate(y, A)])
    assert (values.diff() < 0).all()
    assert error(A(solver(y, A)), y) < 0.6 * error(A(dr.Landweber(15, 1.8)(y, A)), y)


def test_a_filter_is_refused_without_a_detector():
    A = OPERATORS["mri"]()
    with pytest.raises(ValueError, match="filter=None"):
        dr.Landweber(1, filter="hann")(A(torch.ones(GRID.shape)), A)


def test_folding_is_torchs_pixel_unshuffle():
    images = torch.rand(3, 2, 4, 6)
    assert torch.equal(folded(images, 1), functional.pixel_unshuffle(images.movedim(0, 1), 2))
    volume = torch.rand(1, 2, 4, 6, 8)
    assert torch.equal(unfolded(folded(volume, 1)), volume[0])


@pytest.mark.parametrize("name", ["parallel", "ring", "mri", "cone", "spect", "dense"])
def test_a_cascade_starts_as_its_solver_and_treats_samples_and_units_alike(name):
    A = OPERATORS[name]()
    y = A(torch.rand(2, *A.domain_shape))
    cascade = Cascade(dr.Landweber(2), 3, [4, 4], shared=2, mirror=True).eval()
    assert error(cascade(y, A), dr.Landweber(8)(y, A)) < 1e-5
    x = stirred(cascade)(y, A)
    assert error(x, dr.Landweber(8)(y, A)) > 0.01
    assert error(cascade(1e4 * y[1], A), 1e4 * x[1]) < 1e-4
    assert not cascade(0 * y, A).any()


def test_a_cascade_of_em_stays_positive_in_list_mode_and_in_3d():
    A = OPERATORS["list mode"]()
    x = stirred(Cascade(dr.MLEM(1), 2, [4], ndim=3))(torch.ones(A.range_shape), A)
    assert x.shape == A.domain_shape and x.min() >= 0 and x.max() > 0


def test_a_ceiling_bounds_the_image():
    x = stirred(Cascade(dr.SIRT(1), 2, [4], ceiling=0.3))(50 * torch.randn(12, 17), parallel())
    assert 0 <= x.min() < 0.01 and 0.29 < x.max() <= 0.3


def test_mirror_makes_it_commute_with_flips():
    A = dr.MatrixOperator(torch.eye(35), (5, 7), (5, 7))
    y, guide = torch.rand(2, 5, 7)
    cascade = stirred(Cascade(dr.Landweber(1, 0.5), 2, [4, 4], guides=1, mirror=True))

    def mismatch(axis):
        return error(cascade(y.flip(axis), A, guide=guide.flip(axis)).flip(axis), cascade(y, A, guide=guide))

    assert mismatch(0) > 1e-3
    cascade.eval()
    assert mismatch(0) < 1e-5 and mismatch(1) < 1e-5


def test_checkpoints_give_a_cascades_gradient():
    A, gradients = parallel(), []
    y, guide = A(torch.rand(2, *GRID.shape)), torch.rand(GRID.shape)
    cascade = stirred(Cascade(dr.MLEM(1, exponent=dr.Learned(1.5)), 3, [4, 4], guides=1))
    for cascade.gradient in ("unrolled", "checkpoint"):
        parts = torch.autograd.grad(cascade(y, A, guide=guide).square().sum(), list(cascade.parameters()))
        gradients.append(torch.cat([part.flatten() for part in parts]))
    assert error(*gradients) < 1e-4


@pytest.mark.parametrize("white", [0.1, 0.3, 0.5])
def test_a_guides_unit_is_its_bright_tissue_whatever_its_share(white):
    counts = (4000 * torch.tensor([1.0, 0.98 - white, white, 0.02])).long()
    guide = 70 * torch.tensor([0.0, 0.55, 0.8, 1.0]).repeat_interleave(counts)
    seen = in_own_units(guide + 1.4 * torch.randn_like(guide), 1)
    assert abs(seen[guide == 70 * 0.8].mean()) < 0.05  # 2% of the tissue's value


def test_a_map_is_fitted_by_a_gain_that_may_vary_slowly():
    features = torch.randn(60, 50)
    x = (functional.softplus(features + 1) + 0.01) * torch.linspace(4, 6, 50) * (1 + 2j)
    assert error(fitted(features, x, 2), x) < 0.02


def test_a_guide_is_needed_unless_it_is_optional():
    y, A = torch.rand(12, 17), parallel()
    with pytest.raises(ValueError, match="pass guide="):
        Cascade(dr.MLEM(1), 1, guides=1)(y, A)
    cascade, guide = stirred(Cascade(dr.MLEM(1), 1, guides=1, optional_guide=True)), torch.rand(GRID.shape)
    assert torch.equal(cascade(y, A), cascade(y, A, guide=0 * guide))
    assert error(cascade(y, A, guide=900 * guide), cascade(y, A, guide=guide)) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"widths": 32}, "widths must list"),
        ({"stop": 1e-3}, "leave out stop"),
        ({"gradient": "implicit"}, "checkpoint"),
    ],
)
def test_a_cascade_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        Cascade(dr.MLEM(1), 2, **options)


@pytest.mark.parametrize("start", [0.0, 1.0, 2.6, 5.9, -2.0])
@pytest.mark.parametrize("kind", ["fan", "parallel"])
def test_the_standard_frame_puts_the_image_back_where_it_was(start, kind):
    grid, angles = dr.Grid((70, 90), (0.9, 0.7)), (start + torch.linspace(0, 3.9, 160)) % (2 * math.pi)
    beam = dr.FanBeam(angles, 151, 1.0, 200, 300, 3.0) if kind == "fan" else dr.ParallelBeam(angles, 131, 0.7, -2.0)
    y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
    truth = torch.exp(-((x - 11) ** 2) / 40 - (y + 6) ** 2 / 90).float()
    A = dr.projector(beam, grid)
    solver = StandardFrame(dr.CGLS(12), 40, 2.0, view_step=0.05, correction=[-1.0, 0.5])
    assert error(solver(2 * A(truth) + 2, A), truth) < 0.03


def test_the_standard_frame_refuses_what_it_cannot_turn():
    for name in ("mri", "cone"):
        A = OPERATORS[name]()
        with pytest.raises(ValueError, match="parallel or fan beam"):
            StandardFrame(dr.CGLS(1), 8, 1.0)(A(torch.ones(A.domain_shape)), A)
    with pytest.raises(ValueError, match="cannot turn a guide"):
        StandardFrame(dr.KernelEM(1), 8, 1.0)


def test_the_original_primal_dual_is_algorithm_3_of_its_paper(tmp_path):
    assert sum(p.numel() for p in dr.learning.LearnedPrimalDual(original=True).parameters()) == 253_220
    A, solver = parallel(), stirred(dr.learning.LearnedPrimalDual(3, 4, original=True)).double()
    norm = torch.linalg.matrix_norm(dense(A), 2)
    matrix, y = dense(A) / norm, torch.rand(12, 17, dtype=torch.float64)

    def block(layers, *inputs):
        first, slope, second, other_slope, third = layers
        z = functional.prelu(functional.conv2d(torch.cat(inputs)[None], first.weight, first.bias, 1, 1), slope.weight)
        z = functional.prelu(functional.conv2d(z, second.weight, second.bias, 1, 1), other_slope.weight)
        return functional.conv2d(z, third.weight, third.bias, 1, 1)[0]

    f, h = y.new_zeros(5, 11, 14), y.new_zeros(5, 12, 17)
    for dual, primal in zip(solver.dual, solver.primal):
        h = h + block(dual, h, (matrix @ f[1].flatten()).view(1, 12, 17), y[None] / norm)
        f = f + block(primal, f, (matrix.T @ h[0].flatten()).view(1, 11, 14))
    dr.save_model(tmp_path / "model.safetensors", solver)
    assert error(dr.load_model(tmp_path / "model.safetensors")(y, A), f[0]) < 1e-8


def test_muon_takes_the_steps_of_torchs_own_optimizers():
    module = torch.nn.ModuleList([torch.nn.Conv2d(4, 6, 3, bias=False) for _ in range(2)] + [torch.nn.Linear(2, 9)])
    module.append(torch.nn.ParameterList([torch.ones(5, 5)]))
    ours = list(module.parameters())
    theirs = [torch.nn.Parameter(p.detach().clone().reshape(len(p), -1)) for p in ours]
    starts = copy.deepcopy(theirs)
    optimizers = [
        Muon(module, 0.01),
        torch.optim.Muon(theirs[:3], 0.01, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(theirs[3:], 0.01, (0.9, 0.99)),
    ]
    for _ in range(4):
        for own, other in zip(ours, theirs):
            own.grad = torch.randn_like(own)
            other.grad = own.grad.reshape(other.shape).clone()
        for optimizer in optimizers:
            optimizer.step()
    for own, other, start in zip(ours, theirs, starts):
        assert error(own.reshape(other.shape) - start, other - start) < 0.05  # torch's works in bfloat16


def test_a_run_with_muon_learns_and_resumes_exactly(tmp_path):
    import lightning

    class Stop(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    A = dr.projector(dr.ParallelBeam(8, 23), dr.Grid((16, 16)))
    data = dr.learning.DataModule(dr.learning.RandomPhantoms(A.grid, 48), A, noise=0.02, batch_size=2)
    solvers = [Cascade(dr.Landweber(1, dr.Learned(1.0), "hann"), 2, [8])]
    solvers.append(copy.deepcopy(solvers[0]))
    batch = next(iter(data.val_dataloader()))
    before = error(solvers[0](batch["y"], A), batch["x"])
    options = {"optimizer": "muon", "learning_rate": 0.02, "description": "A trial.", **QUIET}
    dr.learning.train(solvers[0], data, tmp_path / "whole", 2, **options)
    dr.learning.train(solvers[1], data, tmp_path / "parts", 2, callbacks=[Stop()], **options)
    dr.learning.train(solvers[1], data, tmp_path / "parts", 2, resume=True, **options | {"description": ""})
    assert model_metadata(tmp_path / "parts" / "model.safetensors")["description"] == "A trial."
    images = [dr.load_model(tmp_path / run / "model.safetensors")(batch["y"], A) for run in ("whole", "parts")]
    assert torch.equal(*images) and error(images[0], batch["x"]) < 0.96 * before
    module = dr.learning.TrainingModule.load_from_checkpoint(tmp_path / "whole" / "last.ckpt")
    module.steps = None
    assert isinstance(module.configure_optimizers(), Muon)
    with pytest.raises(ValueError, match="optimizer='muon'"):
        dr.learning.train(solvers[1], data, tmp_path / "parts", 3, resume=True, **QUIET)


def test_loss_weight_says_which_pixels_count(tmp_path):
    A = dr.MatrixOperator(torch.eye(2))
    sample = {"y": torch.tensor([1.0, 1.0]), "x": torch.tensor([0.5, 1.5]), "loss_weight": torch.tensor([3.0, 1.0])}
    solver = dr.Landweber(1, dr.Learned(1.0))
    dr.learning.train(solver, DataLoader([sample] * 240, 3), tmp_path, 1, A=A, learning_rate=0.01, **QUIET)
    assert solver.relaxation().item() == pytest.approx((3 * 0.5 + 1.5) / 4, abs=0.01)


def test_a_loss_weight_of_zero_everywhere_is_refused(tmp_path):
    sample = {"y": torch.ones(2), "x": torch.ones(2), "loss_weight": torch.zeros(2)}
    with pytest.raises(ValueError, match="zero everywhere"):
        solver, A = dr.Landweber(1, dr.Learned(1.0)), dr.MatrixOperator(torch.eye(2))
        dr.learning.train(solver, DataLoader([sample]), tmp_path, 1, A=A, **QUIET)


def test_init_goes_to_a_cascades_first_solver():
    A = parallel()
    y, init = A(torch.rand(GRID.shape)), torch.rand(GRID.shape)
    assert error(Cascade(dr.SIRT(1), 2, [4])(y, A, init), dr.SIRT(3)(y, A, init)) < 1e-6
    cascade = stirred(Cascade(dr.SIRT(1), 2, [4]))
    assert torch.equal(cascade(y, A, 0 * init), cascade(y, A))
    with pytest.raises(ValueError, match="init has no effect"):
        Cascade(dr.SIRT(1), 1, [4], first=dr.BackProjection())(y, A, init)


def test_em_can_go_on_from_a_first_image_with_negative_pixels():
    A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
    y = torch.poisson(A(torch.ones(16, 16)))
    assert dr.FBP()(y, A).min() < 0 < Cascade(dr.MLEM(2), 1, [4], first=dr.FBP())(y, A).min()


def test_the_standard_frame_keeps_bounds_and_refuses_what_it_would_lose():
    A = dr.projector(dr.ParallelBeam(torch.linspace(0.3, 3.3, 40), 47), dr.Grid((32, 32)))
    y = A(functional.pad(torch.ones(16, 16), (8,) * 4))
    assert StandardFrame(dr.MLEM(20), 16, 2.0)(y + 0.5, A, background=0.6).min() == 0
    small, frame = A(functional.pad(torch.ones(6, 6), (13,) * 4)), StandardFrame(dr.SIRT(1), 12, 1.0)
    frame(small + 2 * torch.randn(20, *small.shape), A)  # noise in the air is no object
    for wide in (y, torch.stack([y, 1e4 * small])):
        with pytest.raises(ValueError, match="wider than StandardFrame's 12 mm"):
            frame(wide, A)


def test_a_gradient_that_cannot_be_given_is_refused():
    A = dr.projector(dr.ParallelBeam(12, 17, offset=dr.Learned(0.2)), dr.Grid((8, 8)))
    y, frame = A(torch.ones(8, 8)), StandardFrame(dr.SIRT(1), 16, 1.0)
    for solver in (frame, dr.learning.DeepImagePrior(1, 2)):
        with pytest.raises(ValueError, match="no gradient"):
            solver(y, A)
    assert frame(y.detach(), A.requires_grad_(False)).any()


def test_a_network_sees_the_fbp_of_truncated_views_as_they_are():
    A = dr.projector(dr.ParallelBeam(30, 15), dr.Grid((24, 24)))
    y = A(torch.ones(24, 24))
    assert error(dr.learning.FBPUNet()(y, A), dr.FBP("hann", extend=False)(y, A)) < 1e-6
