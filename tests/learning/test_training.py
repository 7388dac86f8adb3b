"""Data, training runs and model files."""

import json
import subprocess
import sys

import lightning
import numpy as np
import pytest
import safetensors.torch
import torch

import diffrecon as dr
from diffrecon.learning import DataModule, RandomPhantoms, train
from tests.catalog import SOLVERS, parallel
from tests.helpers import error

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|fork|worker)")
A = dr.projector(dr.ParallelBeam(12, 23), dr.Grid((16, 16)))
CONFIG = """
grid: {shape: [16, 16]}
geometry: {type: ParallelBeam, angles: 12, bins: 23}
solver: {type: MAPEM, iterations: 2, prior: {type: Denoiser, network: {type: ConvNet, width: 4, depth: 2}}}
data: {phantoms: 20, counts: 1e4, validation: 0.2, test: 0, batch_size: 4}
training: {epochs: 2}
trainer: {accelerator: cpu}
"""
QUIET = {"progress": False, "accelerator": "cpu"}


def fbsem():
    torch.manual_seed(0)
    return dr.MAPEM(dr.priors.Denoiser(torch.nn.Sequential(torch.nn.Dropout(0.1), dr.learning.ConvNet(4, 2))), 2)


def weights(solver):
    return torch.nn.utils.parameters_to_vector(solver.parameters())


def phantoms(**options):
    return DataModule(RandomPhantoms(A.grid, 12), A, **{"counts": 1e4} | options)


class Interrupt(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            raise InterruptedError


@pytest.mark.parametrize("workers", [0, 2])
def test_a_resumed_run_continues_exactly(tmp_path, workers):
    train(whole := fbsem(), phantoms(), tmp_path / "whole", 3, **QUIET)
    with pytest.raises(InterruptedError):
        train(fbsem(), phantoms(workers=workers), tmp_path / "parts", 3, callbacks=[Interrupt()], **QUIET)
    train(parts := fbsem(), phantoms(workers=workers), tmp_path / "parts", 3, resume=True, **QUIET)
    assert torch.equal(weights(parts), weights(whole)) and not torch.equal(weights(whole), weights(fbsem()))
    assert len(list(tmp_path.glob("whole/logs/*/samples/*.png"))) >= 3


def test_two_processes_match_one(run, tmp_path):
    (tmp_path / "one.yaml").write_text(CONFIG)
    two = CONFIG.replace("batch_size: 4", "batch_size: 2").replace("cpu", "cpu, devices: 2, strategy: ddp")
    (tmp_path / "two.yaml").write_text(two)
    assert run("train", "one.yaml").exit_code == 0
    subprocess.run(
        [sys.executable, "-m", "diffrecon", "train", "two.yaml"], check=True, capture_output=True, timeout=200
    )
    assert error(*(weights(dr.load_model(f"{name}/model.safetensors")) for name in ("one", "two"))) < 1e-4


def test_workers_project_and_draw_their_own_noise():
    A(torch.ones(64, 16, 16))  # the parent has used its threads before it forks
    loader = DataModule(
        [torch.ones(16, 16)] * 10, A, counts=1e4, batch_size=1, augment=False, workers=2
    ).train_dataloader()
    scans = [batch["y"] for batch in loader]
    loader.sampler.set_epoch(1)
    scans = torch.cat([*scans, *(batch["y"] for batch in loader)])
    assert len(scans.unique(dim=0)) == len(scans) > 8
    assert error(scans.mean(0), A(torch.ones(16, 16)) * 1e4 / A(torch.ones(16, 16)).sum()) < 0.1


def test_a_nan_loss_stops_and_keeps_the_checkpoint(tmp_path):
    calls = []

    def loss(x, truth):
        calls.append(None)
        return (x - truth).square().mean() * (torch.nan if len(calls) > 4 else 1)

    with pytest.raises(FloatingPointError, match="loss is not finite at step 3"):
        train(fbsem(), phantoms(), tmp_path, 3, loss=loss, **QUIET)
    checkpoint = torch.load(tmp_path / "last.ckpt")
    assert checkpoint["global_step"] == 2 and all(t.isfinite().all() for t in checkpoint["state_dict"].values())


def test_stored_scans_train_without_truth(tmp_path):
    np.savez(tmp_path / "scans.npz", y=torch.poisson(A(torch.ones(10, 16, 16)) / 4))
    solver = dr.MAPEM(dr.priors.Gibbs("quadratic", dr.Learned(0.01)), 10)
    data = DataModule(dr.learning.StoredPairs(tmp_path, A), A, batch_size=1)
    train(solver, data, tmp_path / "run", 2, loss="held-out", **QUIET)
    assert solver.prior.weight() > 0.012  # a flat object wants smoothing


@pytest.mark.parametrize("volumes", [1, 6])
def test_neighbouring_slices_do_not_leak(tmp_path, volumes):
    count = 120 // volumes
    for k in range(volumes):
        dr.save(tmp_path / f"{k}.nii.gz", (1 + k * count + torch.arange(count))[:, None, None].expand(-1, 20, 20))
    data = DataModule(dr.learning.ImageFolder(tmp_path, A.grid), A, augment=False)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    first, *others = (torch.cat([batch["x"][:, 8, 8] for batch in loader]).round() - 1 for loader in loaders)
    for part in others:
        assert (
            (first[:, None] - part).abs().min() > 4
            if volumes == 1
            else not torch.isin(part // count, first // count).any()
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("iterations", "iteratons", "solver has the unknown key 'iteratons'; did you mean 'iterations'?"),
        ("training", "trainig", "did you mean 'training'?"),
        ("width", "widht", "solver.prior.network has the unknown key 'widht'; did you mean 'width'?"),
        ("Denoiser", "Denoser", "did you mean 'Denoiser'?"),
        ("phantoms: 20", "images: empty", "empty: found no pictures"),
        ("phantoms: 20", "images: broken", "slice.png: cannot read it"),
    ],
)
def test_bad_configurations(run, tmp_path, old, new, message):
    (tmp_path / "empty").mkdir(), (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "slice.png").write_text("not a picture")
    (tmp_path / "run.yaml").write_text(CONFIG.replace(old, new))
    result = run("train", "run.yaml")
    assert result.exit_code == 1 and message in result.output and not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_survives_its_file(name, tmp_path):
    solver, y = SOLVERS[name](), parallel()(torch.rand(11, 14))
    for parameter in solver.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    dr.save_model(tmp_path / "model.safetensors", solver)
    assert torch.equal(dr.load_model(tmp_path / "model.safetensors")(y, parallel()), solver(y, parallel()))


def test_a_model_gives_the_same_image_in_a_new_process(tmp_path):
    solver, y = dr.load_model("pet-small"), torch.poisson(A(torch.ones(16, 16)))
    dr.save_model(tmp_path / "model.safetensors", solver), np.save(tmp_path / "y.npy", y)
    script = f"import diffrecon as dr, numpy; A = dr.projector(dr.ParallelBeam(12, 23), dr.{A.grid}); "
    script += "dr.save('x.npy', dr.load_model('model.safetensors')(numpy.load('y.npy'), A))"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert error(np.load(tmp_path / "x.npy"), solver(y, A)) < 1e-6


def test_loading_builds_only_known_classes(tmp_path):
    path, solver = tmp_path / "model.safetensors", fbsem()
    torch.nn.init.normal_(next(solver.prior.network.parameters()))
    dr.save_model(path, solver)
    with pytest.raises(ValueError, match="into=solver"):
        dr.load_model(path)
    assert torch.equal(weights(dr.load_model(path, into=fbsem())), weights(solver))
    for version, message in (("1", r"solver\.type must be one of"), ("99", "format version 99")):
        safetensors.torch.save_file(
            {}, path, {"diffrecon_format": version, "solver": json.dumps({"type": "pathlib.Path"})}
        )
        with pytest.raises(ValueError, match=message):
            dr.load_model(path)


@pytest.mark.parametrize("name", ["pet-small", "ct-small"])
def test_the_shipped_models_beat_their_classical_start(name):
    grid = dr.Grid((96, 96), 3.0)
    truth = dr.phantoms.dutta_2().rasterize(grid)
    if name == "pet-small":
        B = dr.projector(dr.PETScanner(192, 210.0), grid) / 20
        y, rivals = torch.poisson(B(truth)), [dr.MLEM(k) for k in (5, 10, 20)]
    else:
        B = dr.projector(dr.ParallelBeam(30, 137, 3.0), grid)
        y, rivals = (
            dr.simulation.gaussian_noise(B(truth), 0.05 * B(truth).mean()),
            [dr.SIRT(k, nonnegative=True) for k in (20, 50)],
        )
    assert error(dr.load_model(name)(y, B), truth) < 0.85 * min(error(rival(y, B), truth) for rival in rivals)


def test_a_trained_solver_agrees_with_its_file_despite_dropout(tmp_path):
    data = phantoms(background=0.5)
    train(solver := fbsem(), data, tmp_path, 1, **QUIET)
    batch = next(iter(data.train_dataloader()))
    loaded = dr.load_model(tmp_path / "model.safetensors", into=fbsem())
    assert torch.equal(*(s(batch["y"], A, background=batch["background"]) for s in (solver, loaded)))
    assert float(batch["y"][0].sum()) == pytest.approx(1.5e4, rel=0.03)
    assert float(batch["background"][0].expand(A.range_shape).sum()) == pytest.approx(5e3)
