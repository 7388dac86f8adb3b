"""The benchmarks follow their protocols, and the models that ship keep their scores."""

import functools
import json
import math
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scipy import ndimage
from skimage.filters import threshold_otsu

import diffrecon as dr
from diffrecon import _config
from diffrecon.io._yaml import read_yaml
from diffrecon.learning.benchmarks import discs, ellipses, helsinki
from diffrecon.learning.benchmarks.rivals import best_settings
from diffrecon.learning.storage.description import KINDS, describe
from diffrecon.learning.storage.model_file import model_metadata, model_path
from diffrecon.learning.training.run import recipes
from tests.helpers import error

benchmark = functools.cache(dr.learning.benchmark)


def test_ellipses_add_at_the_pixels_centres():
    y, x = np.meshgrid(np.linspace(1, -1, 128), np.linspace(-1, 1, 128), indexing="ij")
    for seed in range(5):
        rows, expected = ellipses._draw(np.random.RandomState(seed)), np.zeros((128, 128))
        for value, a, b, x0, y0, angle in rows.T:
            turned = (x - x0 + 1j * (y - y0)) * np.exp(-1j * angle)
            expected += value * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
        image = ellipses._rasterize(rows).numpy() / 2**40
        assert np.allclose(image, expected, atol=1e-5) and np.array_equal(image == 0, expected == 0)


def test_ellipses_has_divals_sizes_noise_and_fbp():
    data = benchmark("ellipses")
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    assert [len(loader.dataset) for loader in loaders] == [32_000, 3_200, 3_200]
    batch = next(iter(loaders[1]))
    assert batch["y"].shape == (8, 30, 183) and (batch["x"].amax((1, 2)) == 1).all() and batch["x"].min() == 0
    noise = (batch["y"] - data.A(batch["x"])).std((1, 2)) / batch["y"].abs().mean((1, 2))
    assert torch.allclose(noise, torch.tensor(0.025), rtol=0.1)
    assert data.score(dr.FBP("hann", 0.7), "validation", 160)["psnr"] == pytest.approx(24.18, abs=0.3)


def test_a_seed_changes_training_alone():
    one, other = benchmark("ellipses"), dr.learning.benchmark("ellipses", seed=5)
    for split, same in (("train", False), ("val", True), ("test", True)):
        first, second = (next(iter(getattr(data, f"{split}_dataloader")()))["y"] for data in (one, other))
        assert torch.equal(first, second) == same


def test_brain_has_the_protocols_heads_counts_and_lesions(data):
    module = benchmark("brain")
    loaders = module.train_dataloader(), module.val_dataloader(), module.test_dataloader()
    assert [len(loader.dataset) for loader in loaders] == [12 * 85, 2 * 85, 2 * 85]
    example = loaders[1].dataset[40]
    with np.load(data / "image-brainweb" / "labels_1mm.npz") as file:
        labels = file["subject47"][85]
    assert 4 * int(example["tissue"].sum()) == pytest.approx(np.isin(labels, (2, 3)).sum(), rel=0.06)
    expected = module.A.replace(attenuation=example["attenuation"])(example["x"])
    assert float(expected.sum()) == pytest.approx(5e5, rel=0.01)
    assert float(example["y"].sum()) == pytest.approx(7.5e5, rel=0.005)
    white = (example["guide"] - 0.8).abs() < 0.03
    ratio = example["x"].max() / example["x"][white & example["tissue"]].median()
    assert 3.5 < ratio < 6 and example["guide"][:10].std() == pytest.approx(0.02, rel=0.1)
    assert set(next(iter(loaders[1]))) == {"y", "x", "attenuation", "background", "guide"}


def test_the_helsinki_score_is_otsus_threshold_and_matthews_correlation():
    truth = torch.rand(60, 60) > 0.7
    x = truth + 0.3 * torch.randn(60, 60)
    assert float(helsinki.otsu_threshold(x)) == pytest.approx(threshold_otsu(x.numpy()), abs=1e-5)
    found = x > 0.5
    hit, false, missed, rest = (int((a & b).sum()) for a in (found, ~found) for b in (truth, ~truth))
    spread = math.sqrt((hit + false) * (hit + missed) * (rest + false) * (rest + missed))
    assert float(helsinki.matthews(found, truth)) == pytest.approx((hit * rest - false * missed) / spread)
    assert helsinki.matthews(torch.zeros_like(truth), truth) == 0


def test_simulated_discs_are_varied_and_in_one_piece():
    random = np.random.default_rng(0)
    shares = [discs.random_disc(random) for _ in range(60)]
    assert all(ndimage.label(disc > 0)[1] == 1 for disc in shares)
    holes = [ndimage.label(disc < 0.5)[1] - 1 for disc in shares]
    filled = [disc.sum() * discs.PIXEL**2 / (math.pi * 35**2) for disc in shares]
    assert min(holes) < 4 and max(holes) > 18 and min(filled) < 0.5 and max(filled) > 0.88


def test_the_simulated_scanner_gives_a_measured_discs_data(data):
    example = benchmark("helsinki").val_dataloader().dataset[3]
    lengths = helsinki.operator_of(example)(example["x"][0]) / 0.034
    simulated = [helsinki._measured(lengths.numpy(), np.random.default_rng(seed)) for seed in range(8)]
    measured = torch.nn.functional.avg_pool1d(example["y"][0], 4)
    assert min(error(y, measured) for y in simulated) < 0.015


def test_helsinki_scores_test_scans_from_a_folder(data, tmp_path):
    with pytest.raises(ValueError, match="split='validation'"):
        benchmark("helsinki").score(dr.FBP())
    with pytest.raises(FileNotFoundError, match="htc2022_01a_limited"):
        dr.learning.benchmark("helsinki", tmp_path)
    scan = scipy.io.loadmat(data / "ct-fan-htc" / "htc2022_tc_full.mat", simplify_cells=True)["CtDataFull"]
    scan["sinogram"], scan["parameters"]["angles"] = scan["sinogram"][500:601], scan["parameters"]["angles"][500:601]
    scipy.io.savemat(tmp_path / "htc2022_05a_limited.mat", {"CtDataLimited": scan})
    shutil.copy(data / "ct-fan-htc" / "htc2022_tc_full_recon_fbp_seg.mat", tmp_path / "htc2022_05a_recon_fbp_seg.mat")
    (tmp_path / "htc2022_05a_recon_fbp_seg_limited.mat").touch()  # the challenge's folder has these too
    scores = dr.learning.benchmark("helsinki", tmp_path).score(dr.load_model("ct-helsinki"))
    assert scores["mean"] == scores["50°"] > 0.95


def write_lodopab(folder, part, count, unused=0):
    """Gaussian bumps and their exact line integrals, in metres and with x as the first axis."""
    places, angles = (np.arange(36) - 17.5) * 0.26 / 36, (np.arange(60)[:, None] + 0.5) * np.pi / 60
    bins, width = (np.arange(51) - 25) * 0.26 * 2**0.5 / 51, 0.02
    x0, y0 = np.linspace(0.02, 0.05, count)[:, None, None], -0.03
    images = np.exp(-((places[:, None] - x0) ** 2 + (places - y0) ** 2) / (2 * width**2))
    distances = bins - x0 * np.cos(angles) - y0 * np.sin(angles)
    scans = width * (2 * np.pi) ** 0.5 * np.exp(-(distances**2) / (2 * width**2))
    for name, values in (("ground_truth", images), ("observation", scans)):
        with h5py.File(folder / f"{name}_{part}_000.hdf5", "w") as file:
            file.create_dataset("data", (count + unused, *values.shape[1:]), "f4", fillvalue=np.nan)[:count] = values


def test_lodopab_reads_the_parts_that_a_folder_has(tmp_path):
    with pytest.raises(FileNotFoundError, match="no files of LoDoPaB"):
        dr.learning.benchmark("lodopab", tmp_path)
    write_lodopab(tmp_path, "test", 3, unused=2)
    data = dr.learning.benchmark("lodopab", tmp_path)
    assert len(data.test_dataloader().dataset) == 3 and data.score(dr.FBP())["psnr"] > 45
    with pytest.raises(ValueError, match="observation_train_000"):
        data.train_dataloader()
    shutil.copy(tmp_path / "observation_test_000.hdf5", gap := tmp_path / "observation_test_002.hdf5")
    with pytest.raises(FileNotFoundError, match="observation_test_001"):
        dr.learning.benchmark("lodopab", tmp_path)
    gap.unlink()
    write_lodopab(tmp_path, "train", 2)
    (tmp_path / "ground_truth_train_000.hdf5").unlink()
    with pytest.raises(FileNotFoundError, match="ground_truth_train_000"):
        dr.learning.benchmark("lodopab", tmp_path)


def test_one_command_trains_and_another_scores(run, tmp_path):
    for part in ("train", "validation", "test"):
        write_lodopab(tmp_path, part, 2)
    solver = "{type: Cascade, iterations: 1, widths: [4], solver: {type: CGLS, iterations: 4}}"
    lines = ["description: Bumps only.", "data: {benchmark: lodopab, folder: .}", f"solver: {solver}"]
    (tmp_path / "own.yaml").write_text("\n".join([*lines, "training: {epochs: 1, optimizer: muon}"]))
    trained = json.loads(run("train", "own.yaml", "--json").stdout)
    assert "Bumps only." in run("info", "own/model.safetensors").stdout
    rows = json.loads(run("benchmark", "lodopab", "--folder", ".", "--model", trained["model"], "--json").stdout)
    assert [row["method"] for row in rows] == ["FBP", "Total variation", trained["model"]]
    assert rows[-1]["psnr"] == pytest.approx(trained["test_psnr"], abs=1e-3)
    assert (tmp_path / "lodopab.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["lodopab"], "zenodo"),
        (["ellipses", "--folder", ".", "--model", "ct-small"], "leave out folder"),
        (["ellipses", "--model", "ct-smal"], "ct-small"),
        (["ellipses", "--model", "pet-small"], "models counts"),
    ],
)
def test_the_command_refuses(run, words, message):
    result = run("benchmark", *words)
    assert result.exit_code == 1 and message in result.stderr


def test_the_search_finds_the_top_of_a_slanted_hill():
    found = best_settings(
        lambda a, b: -((a - 7) ** 2) - (b - 1) ** 2 - 0.5 * (a - 7) * (b - 1), {"a": range(9), "b": range(9)}
    )
    assert found == {"a": 7, "b": 1}


@pytest.mark.parametrize("name", ["ct-ellipses", "pet-brain", "ct-helsinki", "general"])
def test_a_shipped_model_is_what_its_recipe_describes(name):
    recipe, path = read_yaml(recipes()[name]), model_path(name)
    assert path.stat().st_size < (4e6 if name == "general" else 2e6)
    assert model_metadata(path)["description"] == recipe["description"].strip()
    assert describe(dr.load_model(name), {}) == describe(_config.build("solver", recipe["solver"], KINDS), {})


def test_ct_ellipses_keeps_its_lead():
    data = benchmark("ellipses")
    learned, plain = (
        data.score(s, "validation", 8)["psnr"] for s in (dr.load_model("ct-ellipses"), dr.FBP("hann", 0.7))
    )
    assert learned > plain + 7.3


def test_pet_brain_keeps_its_lead(data):
    data = benchmark("brain")
    rivals = data._rivals()
    learned = data.score(dr.load_model("pet-brain"), "validation", 4)
    bowsher = data.score(rivals["Bowsher"].build(1.6, 16, 11, 40), "validation", 4)
    filtered = data.score(rivals["Filtered MLEM"].build(70, 3.5), "validation", 4)
    assert bowsher["tissue"] < 0.6 * filtered["tissue"] and learned["tissue"] < 0.55 * bowsher["tissue"]
    assert learned["lesions"] < 0.85 * filtered["lesions"]


def test_ct_helsinki_beats_the_published_entry(data):
    scores = benchmark("helsinki").score(dr.load_model("ct-helsinki"), "validation", 12)
    assert scores["90°"] > 0.961 and scores["60°"] > 0.933 and scores["30°"] > 0.868
