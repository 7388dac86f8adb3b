"""Training a denoiser, the model that ships, and the priors and error bars that need no training."""

import copy
import warnings

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import diffrecon as dr
from diffrecon.learning.data.collection import chest_slices
from diffrecon.learning.data.sources import NativeImages
from diffrecon.solvers.denoising.halos import without_halos
from experiments.uncertainty import region_ratios
from tests.helpers import dense, error

QUIET = {"progress": False, "accelerator": "cpu"}
GRID = dr.Grid((48, 48), 2.0)
TRUTH = dr.phantoms.random_shapes(8, seed=12345).rasterize(GRID)


@pytest.fixture(scope="module")
def general():
    return dr.load_model("general")


def small():
    return dr.Diffusion(dr.learning.NoiseUNet([16], 1), 10)


def test_a_trained_denoiser_beats_the_best_shrinkage_and_resumes_with_its_average(tmp_path):
    class Stop(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    images = [dr.phantoms.random_shapes(8, seed).rasterize(GRID) for seed in range(12)]
    data, solver = dr.learning.Patches(images, 16, 240, batch_size=4), small()
    twin, options = copy.deepcopy(solver), {"optimizer": "muon", "learning_rate": 0.02, "average": 0.9, **QUIET}
    dr.learning.train(solver, data, tmp_path / "whole", 2, **options)
    dr.learning.train(twin, data, tmp_path / "parts", 2, callbacks=[Stop()], **options)
    dr.learning.train(twin, data, tmp_path / "parts", 2, resume=True, **options)

    clean = TRUTH[None, None] / TRUTH.max()
    noisy = clean + 0.15 * torch.randn_like(clean)
    whole, parts = (
        dr.load_model(tmp_path / run / "model.safetensors").network(noisy, 0.15) for run in ("whole", "parts")
    )
    shrunk = clean.mean() + (noisy - clean.mean()) * clean.var() / noisy.var()
    assert torch.equal(whole, parts) and error(whole, clean) < 0.75 * error(shrunk, clean)
    with pytest.raises(ValueError, match=r"began with learning_rate=0\.02"):
        dr.learning.train(twin, data, tmp_path / "parts", 2, resume=True, **options | {"learning_rate": 0.1})
    assert isinstance(
        dr.learning.TrainingModule.load_from_checkpoint(tmp_path / "whole" / "last.ckpt").solver, dr.Diffusion
    )


def test_average_keeps_the_moving_mean_of_the_weights(tmp_path):
    class Record(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            path.append(module.solver.relaxation.raw.item())

    path, solver = [], dr.Landweber(1, dr.Learned(0.2))
    loader, A = DataLoader([{"y": torch.ones(2), "x": torch.ones(2)}] * 20), dr.MatrixOperator(torch.eye(2))
    dr.learning.train(solver, loader, tmp_path, 1, A=A, average=0.6, callbacks=[Record()], **QUIET)
    expected = path[0]
    for count, value in enumerate(path[1:], 1):
        expected = value + min(0.6, (1 + count) / (10 + count)) * (expected - value)
    assert solver.relaxation.raw.item() == pytest.approx(expected, rel=1e-6) and expected != path[-1]


def test_a_denoiser_trains_from_a_folder_by_the_command_and_from_a_loader(run, tmp_path):
    (tmp_path / "images").mkdir()
    for k in range(6):
        dr.save(tmp_path / "images" / f"{k}.nii.gz", 500 * torch.rand(2, 20 + k, 30))
    (tmp_path / "prior.yaml").write_text(
        "solver: {type: Diffusion, iterations: 4, network: {type: NoiseUNet, widths: [4], blocks: 1}}\n"
        "data: {patches: images, size: 16, count: 16}\n"
        "training: {epochs: 1, average: 0.99}\n"
    )
    assert run("train", tmp_path / "prior.yaml", "-o", tmp_path / "run").exit_code == 0
    assert dr.load_model(tmp_path / "run" / "model.safetensors").network.leave.weight.any()
    loader = DataLoader([{"x": TRUTH, "y": TRUTH}])
    with pytest.raises(ValueError, match="'y' would have no effect"):
        dr.learning.train(small(), loader, tmp_path / "own", 1, **QUIET)
    dr.learning.train(small(), loader, tmp_path / "own", 1, ignore=["y"], **QUIET)


def test_patches_need_a_denoiser(tmp_path):
    data = dr.learning.Patches([TRUTH], validation=0)
    for solver, options, message in (
        (dr.MLEM(1, dr.Learned(1.0)), {}, "dr.Diffusion"),
        (small(), {"loss": "l1"}, "loss='mse'"),
        (dr.Diffusion(dr.learning.NoiseUNet([4]), 3, normalize="max"), {}, "typical"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            dr.learning.train(solver, data, tmp_path, 1, **options, **QUIET)


def test_no_patient_is_in_two_splits(data):
    with np.load(data / "image-ct-chest" / "slices_256.npz") as file:
        images, patients = (
            dr.preprocessing.hounsfield_to_attenuation(file["hu"].astype("f4"), 70).clamp_min(0),
            file["patient"],
        )
    coarse = images[:, ::8, ::8]
    splits = [
        {patients[(coarse - image[::8, ::8]).square().sum((1, 2)).argmin()] for image in chest_slices(role)}
        for role in range(3)
    ]
    assert [len(split) for split in splits] == [42, 6, 6] and len(set.union(*splits)) == 54


def test_a_single_volume_is_held_out_only_along_its_own_axis(tmp_path):
    dr.save(tmp_path / "one.nii.gz", torch.rand(40, 34, 36))
    assert len(NativeImages(tmp_path / "one.nii.gz")) == 40 + 34 + 36
    training, validation, _ = dr.learning.Patches(tmp_path / "one.nii.gz", 16)._parts
    shapes = {tuple(source[k].shape) for part in (training, validation) for source, ks in part.pools for k in ks}
    assert shapes == {(34, 36)}


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_general_finds_the_noise_and_beats_total_variation(general, share):
    A = dr.projector(dr.FanBeam(30, 80, 3.0, 200, 350), GRID)
    deviation = share * float(A(TRUTH).mean())
    y = dr.simulation.gaussian_noise(A(TRUTH), deviation, seed=0)
    told = dr.Diffusion(general.network, general.iterations, deviation, general.weight, general.texture, True)
    rival = min(error(dr.LeastSquaresTV(k * deviation, 200, nonnegative=True)(y, A), TRUTH) for k in (2, 4, 8))
    with warnings.catch_warnings(action="error"):
        assert error(general(y, A), TRUTH) < min(rival, 1.1 * error(told(y, A), TRUTH))


def test_general_takes_counts_and_events(general):
    A = dr.projector(scanner := dr.PETScanner(96, 75.0), GRID)
    events = dr.simulation.monte_carlo(TRUTH, scanner, 60_000, GRID, seed=0)
    y = events.histogram()
    truth = TRUTH * y.sum() / A(TRUTH).sum()
    rival = min(
        error(dr.GaussianBlur(GRID, fwhm)(x), truth) for x in dr.OSEM(10, 4).iterate(y, A) for fwhm in (2, 4, 6)
    )
    binned, listed = general(y, A), general(torch.ones(len(events)), dr.projector(events, GRID))
    assert error(binned, truth) < 0.9 * rival and error(listed, truth) < 0.9 * rival


def test_general_takes_complex_images_whatever_their_phase(general):
    A = dr.MRI(GRID, dr.mri.random_mask(GRID.shape, 3, 8, seed=0), dr.mri.simulate_coil_maps(GRID, 4))
    truth = TRUTH * torch.exp(1j * torch.linspace(0, 4, 48))
    y = A(truth) + 0.02 * TRUTH.max() * A.mask * torch.randn(A.range_shape, dtype=torch.complex64)
    x = general(y, A)
    assert error(x, truth) < 0.5 * min(error(x, truth) for x in dr.CGLS(30).iterate(y, A))
    assert error(general(1j * y, A), 1j * x) < 0.01


def test_general_takes_a_volume(general):
    grid = dr.Grid((16, 20, 20))
    truth = dr.phantoms.random_ellipsoids(6, 0).rasterize(grid, 2)
    A = dr.projector(dr.ConeBeam(12, (20, 28), 2.0, 60, 110), grid)
    y = dr.simulation.gaussian_noise(A(truth), 0.03 * A(truth).mean(), seed=0)
    assert error(general(y, A), truth) < 0.7 * min(error(x, truth) for x in dr.CGLS(20).iterate(y, A))


def test_the_command_writes_an_image_and_its_uncertainty(run):
    A = dr.projector(dr.ParallelBeam(20, 47), grid := dr.Grid((32, 32)))
    truth = 0.02 * dr.phantoms.random_shapes(5, seed=7).rasterize(grid)
    dr.save("scan.h5", dr.Scan(dr.simulation.gaussian_noise(A(truth), 0.003, seed=0), A.geometry, grid, modality="ct"))
    command = "reconstruct", "scan.h5", "-o", "x.npy", "--uncertainty", "spread.npy", "--samples", 4
    assert "pass --model general" in run(*command).stderr
    assert run(*command, "--model", "general").exit_code == 0
    misses, spread = torch.from_numpy(np.load("x.npy")) - truth, np.load("spread.npy")
    assert misses.norm() < 0.1 * truth.norm() and 0.3 < np.linalg.norm(spread) / misses.norm() < 3


@pytest.mark.parametrize("counts", [False, True])
def test_the_deep_image_prior_stops_before_it_fits_the_noise(counts):
    A = dr.projector(dr.ParallelBeam(40, 35), grid := dr.Grid((24, 24)))
    truth = dr.phantoms.dutta_2().rasterize(grid)
    y = torch.poisson(A(truth)) if counts else dr.simulation.gaussian_noise(A(truth), 2.0, seed=0)
    state = torch.get_rng_state()
    with warnings.catch_warnings(action="error"), torch.inference_mode():
        x = dr.learning.DeepImagePrior(width=16)(y, A)
    best = min(error(x, truth) for x in (dr.MLEM(30) if counts else dr.CGLS(30)).iterate(y, A))
    assert error(x, truth) < 1.1 * best and torch.equal(state, torch.get_rng_state())
    with pytest.warns(RuntimeWarning, match="still gaining"):
        dr.learning.DeepImagePrior(12, 4)(y, A)


def test_a_linear_solvers_region_deviation_is_exact():
    A = dr.projector(dr.ParallelBeam(9, 11), dr.Grid((6, 7)))
    matrix, y, noise = dense(A), torch.rand(2, 9, 11).double(), torch.rand(11).double()
    regions = torch.rand(3, 6, 7).double()
    response = torch.linalg.solve(matrix.T @ matrix + 5 * torch.eye(42), matrix.T)
    slopes = (regions.flatten(1) / regions.sum((1, 2))[:, None]) @ response
    expected = (slopes * noise.repeat(9)).norm(dim=1)
    found = dr.evaluation.region_deviation(dr.CGLS(60, 5.0), y, A, regions, noise)
    assert found.shape == (3, 2) and error(found, expected[:, None].expand(3, 2)) < 1e-3
    with pytest.raises(ValueError, match="pass noise="):
        dr.evaluation.region_deviation(dr.CGLS(2), y, A, regions)
    with pytest.raises(ValueError, match="region is empty"):
        dr.evaluation.region_deviation(dr.CGLS(2), y, A, 0 * regions, 1.0)


def test_a_regions_deviation_matches_that_over_draws():
    assert all(abs(ratio - 1) < 0.15 for ratios in region_ratios(400).values() for ratio in ratios)


@pytest.mark.filterwarnings("ignore:the image misses")
@pytest.mark.parametrize("around", [0.0, 1.0])
def test_general_keeps_a_hot_pixel(general, around):
    A, truth = dr.projector(dr.ParallelBeam(30, 69, 2.0), GRID), around * TRUTH
    truth[20, 17] = 500
    assert error(general(torch.poisson(A(truth)), A), truth) < 0.15


@pytest.mark.parametrize("noise", [None, "poisson"])
def test_general_takes_counts_that_were_corrected_in_any_units(general, noise):
    A, model = dr.projector(dr.ParallelBeam(40, 69, 2.0), GRID), copy.copy(general)
    efficiency = 0.05 * (0.7 + 0.6 * torch.rand(40, 69))
    counts, model.noise = torch.poisson(efficiency * A(TRUTH)), noise
    assert error(model(1e3 * counts / efficiency, A), 1e3 * TRUTH) < 1.15 * error(
        general(counts, efficiency * A), TRUTH
    )


@pytest.mark.parametrize("told", [False, True])
def test_general_weighs_rays_by_their_photons(general, told):
    A = dr.projector(dr.ParallelBeam(90, 69, 2.0), GRID)
    truth = 6 * TRUTH / A(TRUTH).max()
    counts = dr.simulation.poisson_noise(3e3 * torch.exp(-A(truth)), seed=0).clamp_min(0.5)
    y, even = (3e3 / counts).log(), copy.copy(general)
    even.noise = float((y - A(truth)).std())
    x = general(y, A, weights=counts if told else None)
    assert error(x, truth) < 0.7 * min(error(even(y, A), truth), error(dr.FBP("hann")(y, A), truth))


@pytest.mark.filterwarnings("ignore:the image misses")
def test_general_lessens_the_streaks_from_metal(general):
    fine, beam = dr.Grid((192, 192), 0.5), dr.ParallelBeam(90, 69, 2.0)
    rows, columns = torch.meshgrid(*fine.coordinates(), indexing="ij")
    to_metal = torch.hypot(rows - 9, columns.abs() - 18)
    body = 0.01 * (torch.hypot(rows, columns) < 42) + 0.4 * (to_metal < 4)
    counts = dr.simulation.poisson_noise(1e5 * torch.exp(-dr.projector(beam, fine)(body)), seed=0)
    scan = dr.Scan(counts, beam, GRID, blank=torch.tensor(1e5))
    truth, distances = torch.nn.functional.avg_pool2d(torch.stack([body, to_metal]), 4)
    y, A, even = (1e5 / counts).log(), scan.projector(), copy.copy(general)
    even.noise, tissue = float(counts.mean() ** -0.5), distances > 9
    assert error(dr.reconstruct(scan, general).data[tissue], truth[tissue]) < 0.5 * error(
        even(y, A)[tissue], truth[tissue]
    )


@pytest.mark.parametrize("value", [10.0, 50.0])
def test_general_keeps_a_dense_bead(general, value):
    A, truth = dr.projector(dr.ParallelBeam(30, 69, 2.0), GRID), TRUTH.clone()
    truth[20, 17] = value
    assert general(A(truth) + 0.3 * torch.randn(30, 69), A)[20, 17] == pytest.approx(value, rel=0.25)


def test_the_denoiser_stays_near_an_image_far_outside_its_range(general):
    x = -300 * torch.rand(1, 1, 32, 32)
    assert (general.network(x, 0.01) - x).abs().max() < 0.11


def test_general_tells_line_integrals_in_whole_numbers_from_counts(general):
    A = dr.projector(dr.ParallelBeam(40, 69, 2.0), GRID)
    y = (1e3 * (A(TRUTH) + torch.randn(40, 69))).clamp_min(0)
    assert error(general(y.round(), A), general(y, A)) < 0.01


def test_general_draws_no_ripples_beside_a_hot_spot(general):
    A, tissue = dr.projector(dr.ParallelBeam(64, 69, 2.0), GRID), dr.GaussianBlur(GRID, 6.0)(TRUTH)
    distances = torch.hypot(*torch.meshgrid(*GRID.coordinates(), indexing="ij"))
    truth = 30 * (tissue + 100 * tissue.mean() * dr.GaussianBlur(GRID, 4.0)((distances < 7).float()))
    y, away = dr.simulation.poisson_noise(A(truth), seed=0), distances > 16
    filtered = dr.GaussianBlur(GRID, 4.0)(dr.MLEM(40)(y, A))
    assert error(general(y, A)[away], truth[away]) < error(filtered[away], truth[away])


def test_general_finds_noise_that_its_first_image_fits_exactly(general):
    A = dr.MRI(GRID)
    y = dr.simulation.gaussian_noise(A(TRUTH + 0j), 0.2 * float(TRUTH.max()), seed=0)
    assert error(general(y, A), TRUTH + 0j) < 0.4 * error(A.H(y), TRUTH + 0j)


def test_scans_of_patches_teach_the_solver(tmp_path):
    images = [dr.phantoms.random_shapes(8, seed).rasterize(GRID) for seed in range(12)]
    data = dr.learning.Patches(images, 16, 48, scans=True, validation=0, batch_size=4)
    solver, A = (
        dr.Diffusion(dr.learning.NoiseUNet([8], 1), 3, steps=2),
        dr.projector(dr.ParallelBeam(40, 69, 2.0), GRID),
    )
    y = torch.poisson(A(TRUTH / 4))
    before = error(solver(y, A), TRUTH / 4)
    dr.learning.train(solver, data, tmp_path, 1, optimizer="muon", learning_rate=0.02, **QUIET)
    assert error(solver(y, A), TRUTH / 4) < 0.95 * before and solver.noise is None
    with pytest.raises(ValueError, match="scans must hold a number for each of the 1 sources"):
        dr.learning.Patches(images, scans=[1, 2])


def test_a_run_goes_on_from_its_pretraining(run, tmp_path):
    dr.save(tmp_path / "images.nii.gz", torch.rand(4, 20, 30))
    (tmp_path / "prior.yaml").write_text(
        "solver: {type: Diffusion, iterations: 2, steps: 1, network: {type: NoiseUNet, widths: [4], blocks: 1}}\n"
        "pretraining: {data: {patches: images.nii.gz, size: 8, count: 16, validation: 0}, training: {epochs: 1}}\n"
        "data: {patches: images.nii.gz, size: 8, count: 8, scans: true, validation: 0}\n"
        "training: {epochs: 1, learning_rate: 1.0e-6}\n"
    )
    assert run("train", "prior.yaml", "-o", "run").exit_code == 0
    first, last = (
        dr.load_model(f"run/{stage}model.safetensors").network.leave.weight for stage in ("pretraining/", "")
    )
    assert 0 < error(last, first) < 0.01
    (tmp_path / "run" / "last.ckpt").unlink()  # as if it had stopped between the two
    assert run("train", "prior.yaml", "-o", "run", "--resume").exit_code == 0
    assert torch.equal(dr.load_model("run/model.safetensors").network.leave.weight, last)

    assert run("train", "prior.yaml", "-o", "run", "--resume").exit_code == 0  # with nothing left to do

    text = (tmp_path / "prior.yaml").read_text()
    for old, new, message in [
        ("learning_rate", "average: 2, learning_rate", "average"),
        ("epochs: 1}}", "epochs: 0}}", "pretraining: epochs"),
    ]:
        (tmp_path / "slip.yaml").write_text(text.replace(old, new))
        assert message in run("train", "slip.yaml", "-o", "run", "--force").stderr
        assert len(list(tmp_path.glob("run/**/last.ckpt"))) == 2

    (tmp_path / "more.yaml").write_text("solver: run/model.safetensors\n" + text.split("\n", 2)[2])
    assert run("train", "more.yaml").exit_code == 0
    assert 0 < error(dr.load_model("more/model.safetensors").network.leave.weight, last) < 0.01


def test_halos_are_taken_off_only_where_pixels_made_them():
    disc, beam = dr.phantoms.Phantom([dr.phantoms.Ellipse((1, -2), 35)], unit=1), dr.ParallelBeam(120, 138, 1.0)
    A, truth = dr.projector(beam, GRID), disc.rasterize(GRID)
    overshooting = dr.CGLS(30)(disc.project(beam), A)
    assert error(without_halos(overshooting, 2), truth) < 0.7 * error(overshooting, truth)
    assert torch.equal(without_halos(truth, 2), truth)
