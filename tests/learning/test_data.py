"""What a DataModule makes of its sources."""

import json
import random

import numpy as np
import pytest
import torch

import diffrecon as dr
from diffrecon.learning import DataModule, RandomPhantoms, StoredPairs, TrainingModule
from tests.catalog import OPERATORS
from tests.helpers import error

GRID, FINE = dr.Grid((16, 16), 8.0), dr.Grid((32, 32), 4.0)
SCANNER = dr.PETScanner(48, 100.0)
A = dr.projector(SCANNER, GRID)
IMAGES = [dr.phantoms.random_shapes(seed=k).rasterize(GRID) for k in range(10)]


def first(data, split="train"):
    return next(iter(getattr(data, f"{split}_dataloader")()))


class OwnDice:
    def __init__(self):
        self.dice = np.random.default_rng(0)

    def __call__(self, x):
        return x.roll(int(self.dice.integers(1, 9)), -1)


@pytest.mark.parametrize(
    "augment",
    [True, lambda x: x.roll(random.randint(1, 9), -1), lambda x: x.roll(np.random.randint(1, 9), -2), OwnDice()],
)
def test_an_image_its_map_and_its_guides_move_together(augment):
    source = [{"image": x, "attenuation": x / 100, "guide": [2 * x, 3 * x], "name": "a"} for x in IMAGES]
    batch = first(DataModule(source, A, augment=augment))
    x = batch["x"]
    assert min(error(x[0], image) for image in IMAGES) > 0.05 and batch["name"] == ["a"] * 4
    assert error(batch["attenuation"], x / 100) < 1e-6 and error(batch["guide"][1], 3 * x) < 1e-6
    assert error(batch["y"], dr.projector(SCANNER, GRID, attenuation=x / 100)(x)) < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("augment", [True, lambda x: x.flip(-1).float(), lambda x: x.flip(-1)])
def test_phase_is_kept_and_unsampled_k_space_stays_empty(augment):
    source = [{"x": x * np.exp(1.2j), "mask": torch.rand(16) > 0.5} for x in IMAGES]
    batch = first(DataModule(source, dr.MRI(GRID), noise=0.1, augment=augment))
    assert error(batch["x"], batch["x"].abs() * np.exp(1.2j)) < 1e-6
    assert torch.equal(batch["y"][:, 0, 3] != 0, batch["mask"])


@pytest.mark.parametrize("grid", [GRID, FINE])
def test_a_finer_operator_simulates(grid):
    phantom, finer = dr.phantoms.dutta_2(), dr.projector(SCANNER, FINE)
    x = phantom.rasterize(grid)
    batch = first(DataModule([{"x": x, "attenuation": x / 100}] * 8, A, simulate=finer), "val")
    coarse = x if grid == GRID else torch.nn.functional.avg_pool2d(x[None], 2)[0]
    fine = x if grid == FINE else torch.nn.functional.interpolate(x[None, None], 32, mode="bilinear")[0, 0]
    assert error(batch["x"][0], coarse) < 1e-5 and error(batch["attenuation"][0], coarse / 100) < 1e-5
    assert error(batch["y"][0], finer.replace(attenuation=fine / 100)(fine)) < 1e-5


def test_given_splits_take_nothing_from_training_and_never_change():
    class Lesions(torch.utils.data.Dataset):
        def __len__(self):
            return 3

        def __getitem__(self, index):
            return IMAGES[index] + torch.rand(()) + np.random.rand()

    data = DataModule(IMAGES, A, counts=1e4, validation=Lesions())
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    assert [len(loader.dataset) for loader in loaders] == [10, 3, 0]
    assert torch.equal(first(data, "val")["y"], first(data, "val")["y"])


def test_a_sources_own_background_is_in_the_counts():
    batch = first(DataModule([{"x": x, "background": torch.tensor(5.0)} for x in IMAGES], A, counts=1e4))
    assert float(batch["y"][0].sum()) == pytest.approx(1e4 + 5 * batch["y"][0].numel(), rel=0.03)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (RandomPhantoms(GRID), {"photons": 4096}, "less than one photon.*scale="),
        ([x - 0.5 for x in IMAGES], {"counts": 1e4}, "negative values"),
        ([{"y": A(x), "x": x} for x in IMAGES], {"counts": 10, "background": 1}, "leave out counts and background"),
        ([{"y": A(x), "x": x} for x in IMAGES], {"augment": True}, "augment would have no effect"),
        (RandomPhantoms(GRID), {"validation": RandomPhantoms(GRID, 8)}, "holds training images"),
    ],
)
def test_settings_that_mislead_are_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        DataModule(source, A, **options)


def test_a_simulation_with_other_physics_is_named():
    with pytest.warns(UserWarning, match="times as large"):
        DataModule(IMAGES, A, simulate=dr.projector(SCANNER, FINE, attenuation=0.01))


@pytest.mark.filterwarnings("error")
def test_scaled_phantoms_suit_photons():
    batch = first(DataModule(RandomPhantoms(GRID), A, photons=1e6, scale=0.03))
    assert error(batch["y"], A(batch["x"])) < 0.01


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (dr.MRI(GRID), {"counts": 1e4}, "for MRI give noise"),
        (A.replace(attenuation=torch.zeros(4, 16, 16)), {}, "a batch of its own"),
        (dr.projector(dr.ListMode(SCANNER, [[0, 0, 0, 24]]), GRID), {}, "cannot simulate list mode"),
        (A, {"simulate": dr.projector(SCANNER, dr.Grid((32, 32), 5.0))}, "must span the same"),
    ],
)
def test_what_cannot_be_simulated(operator, options, message):
    with pytest.raises(ValueError, match=message):
        DataModule(IMAGES, operator, **options)


@pytest.mark.parametrize("name", [name for name in OPERATORS if name not in ("list mode", "block events")])
def test_the_loader_does_not_read_the_operator_that_moved(name):
    B = OPERATORS[name]()
    data = DataModule([torch.rand(B.domain_shape)] * 8, B, noise=0.01)
    before = first(data)["y"]
    TrainingModule(dr.CGLS(2, dr.Learned(0.1)), data.A).to("meta")
    assert torch.equal(first(data)["y"], before)


def test_the_truth_does_not_follow_a_learned_operator():
    B = A.replace(resolution=dr.Learned(10.0))
    data = DataModule(IMAGES, B, workers=0)
    before = first(data)["y"]
    B.blur.fwhm.raw.data += 1
    assert torch.equal(first(data)["y"], before)
    assert DataModule(IMAGES, A, workers=1).val_dataloader().persistent_workers


@pytest.mark.filterwarnings("ignore:mask has shape")
def test_stored_pairs_keep_every_array(tmp_path):
    x, maps = torch.rand(16, 16, 16), torch.randn(16, 3, 16, 16, dtype=torch.complex64)
    mask = torch.rand(16, 16) > 0.5  # one for the stack, which happens to be as long as the mask is tall
    arrays = {"y": dr.MRI(GRID, mask, maps)(x), "x": x, "coil_maps": maps, "mask": mask, "age": np.arange(16)}
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match="fits both"):
        StoredPairs(tmp_path, dr.MRI(GRID))
    np.savez(tmp_path / "a.npz", **arrays | {"mask": np.array([None])})
    with pytest.raises(ValueError, match="mask holds Python objects"):
        StoredPairs(tmp_path, dr.MRI(GRID))
    arrays |= {"mask": mask[None], "header": np.array({})}
    np.savez(tmp_path / "a.npz", **arrays, guide=torch.stack([x, -x], 1), patient="A")
    example = StoredPairs(tmp_path, dr.MRI(GRID))[5]
    assert torch.equal(example["mask"][0].bool(), mask) and torch.equal(example["coil_maps"], maps[5])
    assert (example["age"], example["patient"]) == (5, "A") and torch.equal(example["guide"][1], -x[5])
    np.savez(tmp_path / "b.npz", y=arrays["y"], x=x)
    with pytest.raises(ValueError, match=r"b\.npz.*the same arrays"):
        StoredPairs(tmp_path, dr.MRI(GRID))


@pytest.mark.parametrize("measured", [True, False])
def test_the_command_trains_with_the_files_maps_and_guides(run, tmp_path, measured):
    x = torch.stack(IMAGES)
    mu = 0.02 * (x > 0)
    arrays = {"x": x, "attenuation": mu, "guide": x} | ({"y": A.replace(attenuation=mu)(x)} if measured else {})
    (
        np.savez("train.npz", **arrays),
        np.savez("val.npz", **arrays | {key: 1.1 * arrays[key] for key in {"x", "y"} & {*arrays}}),
    )
    (tmp_path / "run.yaml").write_text(f"""
grid: {{shape: [16, 16], spacing: 8}}
geometry: {{type: PETScanner, detectors: 48, radius: 100}}
solver: {{type: MAPEM, iterations: 20, prior: {{type: Bowsher, weight: {{type: Learned, initial: 0.001}}}}}}
data: {{pairs: train.npz, validation: val.npz{"" if measured else ", simulate: {grid: {shape: [32, 32], spacing: 4}}"}}}
training: {{epochs: 1}}
trainer: {{accelerator: cpu}}
""")
    result = run("train", "run.yaml", "--json")
    assert json.loads(result.stdout)["val_loss"] < 0.1 and "no effect" not in result.stderr
