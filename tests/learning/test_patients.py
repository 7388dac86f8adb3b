"""Training where each sample brings its own physics, from the user's own loaders."""

import os
import subprocess
import sys

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import diffrecon as dr
from diffrecon.learning import ConvNet, MoDL, TrainingModule, train
from diffrecon.priors import Denoiser
from tests.catalog import GRID, OPERATORS, SCANNER, VOLUME, mri, ring, spect
from tests.helpers import error
from tests.learning.test_training import QUIET, Interrupt, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|fork|worker)")


def patients(A, count, dose=1.0):
    examples = []
    for _ in range(count):
        guide = 1 + (torch.rand(A.domain_shape) > 0.7).float()
        x, mu = dose * guide, 0.03 * torch.rand(A.domain_shape)
        background = torch.rand(()) * torch.ones(A.range_shape)
        y = torch.poisson(A.replace(attenuation=mu)(x) + background)
        examples.append({"y": y, "x": x, "attenuation": mu, "background": background, "guide": guide})
    return examples


def guided(ndim=2):
    torch.manual_seed(1)
    return dr.PlugAndPlay(dr.OSEM(1, 2), ConvNet(4, 2, ndim, guides=1), 2)


def validation_loss(solver, A, loader):
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    return trainer.validate(TrainingModule(solver, A), loader, verbose=False)[0]["val_loss"]


@pytest.mark.filterwarnings("error:the batch")
def test_guided_spect_from_plain_loaders(tmp_path):
    A, solver = spect(), guided(3)
    loaders = [DataLoader(patients(A, count), batch_size=2) for count in (8, 3, 1)]
    before = validation_loss(solver, A, loaders[1])
    scores = train(solver, loaders, tmp_path, 4, A=A, learning_rate=0.02, **QUIET)
    assert scores["val_loss"] < 0.7 * before and "test_psnr" in scores


@pytest.mark.filterwarnings("error:the batch")
@pytest.mark.parametrize("way", ["function", "events"])
def test_list_mode_with_unequal_counts(tmp_path, way):
    examples = []
    for seed in range(4):
        x, mu = 1 + torch.rand(VOLUME.shape), 0.02 * torch.rand(VOLUME.shape)
        scan = dr.simulation.monte_carlo(x, SCANNER, 1500 + 400 * seed, VOLUME, attenuation=mu, seed=seed)
        x = x * len(scan) / (x * dr.projector(scan, VOLUME, attenuation=mu).sensitivity()).sum()
        examples.append({"y": torch.ones(len(scan)), "x": x, "events": scan.events, "attenuation": mu})

    def operator(batch):
        return dr.projector(dr.ListMode(SCANNER, batch["events"]), VOLUME)

    A = operator if way == "function" else operator(examples[0])
    loader = DataLoader(examples, batch_size=2, collate_fn=list) if way == "function" else DataLoader(examples)
    solver = dr.MAPEM(dr.priors.Gibbs("quadratic", dr.Learned(10.0)), 4)
    own = operator(examples[3]).replace(attenuation=mu)
    assert error(TrainingModule(solver, A)(examples[3]), solver(examples[3]["y"], own)) < 1e-6
    before = validation_loss(solver, A, loader)
    assert train(solver, (loader, loader), tmp_path, 3, A=A, learning_rate=0.02, **QUIET)["val_loss"] < 0.9 * before


def test_modl_with_a_mask_for_each_sample(tmp_path):
    """There are as many coils as samples in a batch, which plain broadcasting would mix up."""
    A, examples = mri(), []
    for _ in range(12):
        x, mask = torch.polar(1 + torch.rand(()), torch.rand(())).expand(GRID.shape), torch.rand(GRID.shape) > 0.5
        y = A.replace(mask=mask)(x) + 0.3 * torch.randn(A.range_shape, dtype=x.dtype) * mask
        examples.append({"y": y, "x": x, "mask": mask})

    class Knees(lightning.LightningDataModule):
        def setup(self, stage):
            self.parts = examples[:9], examples[9:]

        def train_dataloader(self):
            return DataLoader(self.parts[0], batch_size=3)

        def val_dataloader(self):
            return DataLoader(self.parts[1], batch_size=3)

    solver = MoDL(ConvNet(4, 2, channels=2), 2, steps=3)
    alone = solver(examples[1]["y"], A.replace(mask=examples[1]["mask"]))
    assert error(TrainingModule(solver, A)(default_collate(examples[:3]))[1], alone) < 1e-5
    before = validation_loss(solver, A, DataLoader(examples[9:]))
    assert train(solver, Knees(), tmp_path, 4, A=A, learning_rate=0.03, **QUIET)["val_loss"] < 0.7 * before


@pytest.mark.parametrize("channel", ["y", "x", "attenuation", "background", "guide"])
def test_a_stray_channel_axis_is_set_right(channel):
    batch, module = default_collate(patients(ring(), 3)), TrainingModule(guided(), ring())
    expected = module._loss(batch, 0)
    assert error(module._loss(batch | {channel: batch[channel][:, None]}, 0), expected) < 1e-6


def test_numbers_and_rows_for_each_sample():
    A, solver = ring(), dr.MLEM(2, dr.Learned(1.0))
    views, bins = A.range_shape
    batch = {"y": torch.rand(bins, views, bins), "normalization": 1 + torch.rand(bins, bins)}
    batch |= {"background": torch.rand(bins), "attenuation": torch.rand(bins) / 50, "resolution": 3 * torch.rand(bins)}
    own = {key: value[2] for key, value in batch.items()}
    y, background = own.pop("y"), own.pop("background")
    assert error(TrainingModule(solver, A)(batch)[2], solver(y, A.replace(**own), background=background)) < 1e-5


def test_keys_without_effect_are_refused_unless_ignored():
    batch = default_collate(patients(ring(), 2))
    batch |= {"atenuation": batch.pop("attenuation"), "file": ["a.npz", "b.npz"]}
    solver = dr.MLEM(1, dr.Learned(1.0))
    for ignore, message in (([], "did you mean 'attenuation'"), (["atenuation"], r"ignore=\['guide'\]")):
        with pytest.raises(ValueError, match=message):
            TrainingModule(solver, ring(), ignore=ignore)(batch)
    module = TrainingModule(solver, ring(), ignore=["atenuation", "guide"])
    assert torch.equal(module(batch), solver(batch["y"], ring(), background=batch["background"]))
    with pytest.raises(TypeError, match="must be a dict"):
        module([batch["y"], batch["x"]])


def test_a_function_keeps_the_keys_that_it_reads():
    batch, solver = default_collate(patients(ring(), 2)), guided()
    per_cm = TrainingModule(solver, lambda batch: ring(attenuation=batch["attenuation"] / 10))
    assert (
        error(per_cm(batch | {"attenuation": 10 * batch["attenuation"]}), TrainingModule(solver, ring())(batch)) < 1e-6
    )


@pytest.mark.parametrize("own_generator", [False, True])
def test_one_shuffled_loader_resumes_exactly(tmp_path, own_generator):
    examples = patients(ring(), 6)

    def run(solver, name, **options):
        generator = torch.Generator().manual_seed(5) if own_generator else None
        loader = DataLoader(examples, batch_size=3, shuffle=True, generator=generator)
        return train(solver, loader, tmp_path / name, 3, A=ring(), **QUIET, **options)

    assert list(run(whole := guided(), "whole")) == ["train_loss"]
    with pytest.raises(InterruptedError):
        run(guided(), "parts", callbacks=[Interrupt()])
    run(parts := guided(), "parts", resume=True)
    assert torch.equal(weights(parts), weights(whole))


def learnable():
    offset = dr.projector(dr.ParallelBeam(12, 17, offset=dr.Learned(0.2)), GRID, resolution=dr.Learned(2.0))
    return {"offset": lambda: offset, "collimator": lambda: spect((dr.Learned(0.08), 1.1))}


@pytest.mark.parametrize("name", OPERATORS | learnable())
def test_a_checkpoint_alone_gives_the_module(name, tmp_path):
    A = (OPERATORS | learnable())[name]()
    inner = dr.MLEM(1) if A.lists_events else dr.CGLS(1)
    module = TrainingModule(dr.PlugAndPlay(inner, ConvNet(2, 2), 1), A, "l1", 0.01)
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    checkpoint = {"state_dict": module.state_dict(), "pytorch-lightning_version": lightning.__version__}
    module.on_save_checkpoint(checkpoint)
    torch.save(checkpoint, tmp_path / "last.ckpt")
    loaded, batch = TrainingModule.load_from_checkpoint(tmp_path / "last.ckpt"), {"y": A(torch.rand(A.domain_shape))}
    assert error(loaded(batch), module(batch)) < 1e-6 and (loaded.loss, loaded.learning_rate) == ("l1", 0.01)


def test_a_users_own_parts_are_unpickled_only_on_request(tmp_path):
    batch, path = default_collate(patients(ring(), 2)), tmp_path / "last.ckpt"
    solver = dr.MAPEM(Denoiser(torch.nn.Conv2d(2, 1, 3, padding=1)), 1)
    train(solver, [batch], tmp_path, 1, A=lambda batch: ring(), precision="bf16-mixed", **QUIET)
    with pytest.raises(ValueError, match=r"holds Conv2d.*pass solver=.*weights_only=False"):
        TrainingModule.load_from_checkpoint(path)
    loaded = TrainingModule.load_from_checkpoint(path, weights_only=False)
    assert torch.equal(weights(loaded.solver), weights(solver))
    with pytest.raises(ValueError, match="pass A="):
        loaded(batch)
    assert TrainingModule.load_from_checkpoint(path, solver=solver, A=ring())(batch).isfinite().all()


EVERY_PRIOR = """
import sys, torch, diffrecon as dr
from diffrecon.learning import ConvNet
from diffrecon.priors import *
from tests.learning.test_patients import patients, ring

class Each(dr.Solver):
    def __init__(self, priors):
        super().__init__()
        self.solvers = torch.nn.ModuleList(dr.MAPEM(prior, 2) for prior in priors)

    def solve(self, problem):
        return sum(solver(problem.y, problem.A, guide=problem.guide) for solver in self.solvers) / len(self.solvers)

weight = dr.Learned(0.1)
priors = [kind(weight) for kind in (Bowsher, ConvexRidge, FieldsOfExperts, RelativeDifference, TotalVariation)]
priors += [Gibbs(LearnedPotential(), weight), Gaussian(1.0, weight), Gamma(1.0, weight)]
priors += [kind([ConvNet(2, 2, residual=False) for _ in range(3)]) for kind in (Energy, Gradient, Denoiser)]
A, solver = ring(attenuation=0.01), Each(priors)
loader = torch.utils.data.DataLoader(patients(A, 6))
dr.learning.train(solver, (loader, loader), sys.argv[1], 1, A=A, devices=2, accelerator="cpu", progress=False)
assert all(part.prior.weight() not in (0.1, 1.0) for part in solver.solvers)
"""


@pytest.mark.sweep
def test_every_prior_trains_on_two_processes(tmp_path, request):
    (tmp_path / "script.py").write_text(EVERY_PRIOR)
    environment = os.environ | {"PYTHONPATH": str(request.config.rootpath), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, tmp_path / "script.py", tmp_path / "run"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr


def test_as_many_samples_as_rows_must_say_whose_their_line_masks_are():
    A = dr.MRI(dr.Grid((4, 6)))
    masks, x = torch.rand(4, 6) > 0.5, torch.rand(4, 4, 6)
    own = A.replace(mask=masks[:, None, None])
    module = TrainingModule(dr.SIRT(1, dr.Learned(1.0)), A)
    with pytest.raises(ValueError, match="fits both one for each sample and one for all"):
        module._call_for({"y": own(x), "mask": masks})
    assert torch.equal(module._call_for({"y": own(x), "mask": masks[:, None, None]}).A(x), own(x))


def test_a_function_that_reads_a_map_and_drops_it_is_refused():
    A = ring()
    module = TrainingModule(dr.MLEM(1, dr.Learned(1.0)), lambda batch: dict(batch) and A.replace(attenuation=None))
    with pytest.raises(ValueError, match="its operator has no attenuation"):
        module(default_collate(patients(A, 2)) | {"guide": None})


def test_monai_tensors_train_and_an_overwritten_run_forgets_its_best(tmp_path):
    from monai.data import MetaTensor

    A = ring()
    examples = [{key: MetaTensor(value) for key, value in patient.items()} for patient in patients(A, 2)]
    loaders = (DataLoader(examples, batch_size=2),) * 2
    train(guided(), loaders, tmp_path, 1, A=A, **QUIET)
    other = dr.PlugAndPlay(dr.MLEM(1), ConvNet(2, 2, guides=1), 1)
    assert "val_loss" in train(other, loaders, tmp_path, 1, A=A, overwrite=True, fast_dev_run=True, **QUIET)


@pytest.mark.filterwarnings("error:simulate")
def test_a_finer_grid_keeps_the_units_of_detection_probabilities():
    scanner, grids = dr.PETScanner(32, radius=60), (dr.Grid((8, 8), 8.0), dr.Grid((16, 16), 4.0))
    A, finer = (dr.projector(scanner, grid, "angle-of-view") for grid in grids)
    data = dr.learning.DataModule([torch.ones(16, 16)] * 8, A, simulate=finer, augment=False)
    batch = next(iter(data.train_dataloader()))
    assert float(batch["y"].sum() / A(batch["x"]).sum()) == pytest.approx(1, abs=0.01)


def test_an_augmentation_that_would_rescale_the_map_is_refused():
    A = ring()
    sources = [{"x": patient["x"], "attenuation": patient["attenuation"]} for patient in patients(A, 8)]
    with pytest.raises(ValueError, match="augment changes values"):
        dr.learning.DataModule(sources, A, augment=lambda image: image * (1 + torch.rand(())))


@pytest.mark.parametrize(("has_it", "dtype"), [(True, torch.bfloat16), (False, torch.float32)])
def test_automatic_precision_follows_the_processor(tmp_path, monkeypatch, has_it, dtype):
    monkeypatch.setattr("diffrecon._torch.cpu_has_bfloat16", lambda: has_it)
    network, seen = torch.nn.Conv2d(2, 1, 3, padding=1), set()
    network.register_forward_hook(lambda layer, inputs, output: seen.add(output.dtype))
    batch, options = default_collate(patients(ring(), 2)), QUIET | {"accelerator": "cpu", "precision": "auto"}
    train(dr.MAPEM(Denoiser(network), 1), [batch], tmp_path, 1, A=ring(), **options)
    assert seen == {dtype}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"init": torch.ones(GRID.shape)}, {"loss": "held-out"}, "'init' would have no effect"),
        ({"loss_weight": torch.ones(GRID.shape)}, {"loss": "held-out"}, "'loss_weight' would have no effect"),
        ({"loss_weight": torch.ones(GRID.shape)}, {"loss": torch.dist}, "'loss_weight' would have no effect"),
        ({"x": torch.full((2, *GRID.shape), 1000.0)}, {}, "times the solver's image"),
        ({}, {"precision": "bf16-true"}, "bf16-mixed"),
        ({}, {"resume": True, "overwrite": True}, "either resumed or started afresh"),
    ],
)
def test_what_would_be_lost_on_a_run_is_refused(tmp_path, change, options, message):
    with pytest.raises(ValueError, match=message):
        train(guided(), [default_collate(patients(ring(), 2)) | change], tmp_path, 1, A=ring(), **options, **QUIET)


def test_a_list_of_batches_trains_as_their_loader_does(tmp_path):
    examples = patients(ring(), 6)
    loader = DataLoader(examples, batch_size=3)
    batches, solvers = list(loader), (guided(), guided())
    scores = [
        train(solver, (data, data), tmp_path / name, 2, A=ring(), **QUIET)
        for solver, data, name in zip(solvers, (loader, batches), "ab")
    ]
    assert scores[0] == scores[1] and torch.equal(*map(weights, solvers))
    train(guided(), batches, tmp_path / "c", 1, A=ring(), **QUIET)
    assert torch.load(tmp_path / "c" / "last.ckpt")["global_step"] == 2
    for data in (batches[0], tuple(batches), [batches, batches]):
        with pytest.raises((TypeError, ValueError), match=r"in a list|pass a tuple"):
            train(guided(), data, tmp_path / "d", 1, A=ring(), **QUIET)
    trainer = lightning.Trainer(max_epochs=1, barebones=True, accelerator="cpu")
    with pytest.raises(TypeError, match="batch_size=None"):
        trainer.fit(TrainingModule(guided(), ring()), batches)
