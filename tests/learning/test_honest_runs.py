"""What a published score rests on: the split, the means, the record, and the trainer's own arguments."""

import itertools
import json
import shutil

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from torch.utils.data import DataLoader, Subset

import diffrecon as dr
from diffrecon.learning import DataModule, ImageFolder, Patches, RandomPhantoms, train
from tests.helpers import error
from tests.learning.test_training import QUIET, A, phantoms, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|worker)")


def volume(patient, scan=0):
    """Its values tell the patient."""
    return patient + 1 + 0.3 * torch.rand(3, 16, 16, generator=torch.Generator().manual_seed(10 * patient + scan))


def owners(data):
    return [{int(example["x"].median()) - 1 for example in part} for part in data._parts]


@pytest.mark.parametrize("count", [2, 3, 4, 7])
@pytest.mark.parametrize(
    "names",
    [
        ["p{}.nii"],
        ["p{}/t1.nii", "p{}/t2.nii"],
        ["all/p{}/first/ct.nii", "all/p{}/second/ct.nii"],
        ["sub-0{}_T1w.nii", "derivatives/sub-0{}_T2w.nii"],
        ["imagesTr/case_00{}_0000.nii.gz", "imagesTr/case_00{}_0001.nii.gz", "labelsTr/case_00{}.nii.gz"],
        ["IXI-T1/IXI00{}-Guys-T1.nii", "IXI-T2/IXI00{}-Guys-T2.nii"],
        [f"BraTS20_00{{}}/{kind}.nii" for kind in ("t1", "t1ce", "t2", "flair", "seg")],
        ["full/L0{}.nii", "quarter/L0{}.nii"],
        [f"visit{k}/pat{{}}_ct.nii" for k in range(3)],
    ],
)
def test_no_patient_is_in_two_splits(tmp_path, count, names):
    for patient in range(count):
        for scan, name in enumerate(names):
            (path := tmp_path / name.format(patient)).parent.mkdir(parents=True, exist_ok=True)
            dr.save(path, volume(patient, scan))
    splits = owners(DataModule(ImageFolder(tmp_path, A.grid), A, augment=False))
    assert sum(map(len, splits)) == count == len(set.union(*splits))
    assert [bool(split) for split in splits] == [True, True, count > 2]


def test_folders_of_modalities_and_copies_under_other_names_stay_together(tmp_path):
    for folder in ("ct", "pet"):
        (tmp_path / folder).mkdir()
    for patient in range(6):
        dr.save(tmp_path / "ct" / f"{patient}.nii", volume(patient))
        dr.save(tmp_path / "ct" / f"copy of {patient}.nii.gz", volume(patient))
        dr.save(tmp_path / "pet" / f"{patient}.nii.gz", volume(patient, 1))
    for seed in range(4):
        assert sum(map(len, owners(DataModule(ImageFolder(tmp_path, A.grid), A, augment=False, seed=seed)))) == 6


@pytest.mark.parametrize("name", ["p{}/slice{}.npz", "p{}_{}.npz", "p{}_s{}.npy"])
def test_a_patients_slices_in_files_of_their_own_stay_together(tmp_path, name):
    for patient, k in itertools.product(range(4), range(6)):
        (path := tmp_path / name.format(patient, k)).parent.mkdir(exist_ok=True)
        np.savez(path, x=volume(patient, k)[0]) if path.suffix == ".npz" else np.save(path, volume(patient, k)[0])
    source = dr.learning.StoredPairs(tmp_path, A) if name.endswith(".npz") else ImageFolder(tmp_path, A.grid)
    for given in (
        source,
        Subset(source, range(1, 24)),
        [{"x": volume(k % 4, k)[0], "patient": f"p{k % 4}"} for k in range(24)],
    ):
        assert sorted(map(len, owners(DataModule(given, A, augment=False)))) == [1, 1, 2]


def test_an_ambiguous_layout_needs_a_rule(tmp_path):
    for patient, name in enumerate(("ann", "bob", "cy")):
        (tmp_path / name).mkdir()
        for scan in range(4):
            dr.save(tmp_path / name / f"{scan}.nii", volume(patient, scan))
    with pytest.raises(ValueError, match="either may be the patient"):
        ImageFolder(tmp_path, A.grid)
    for rule in (r"(\w+)/\d.nii", lambda path: path.parent):
        assert list(map(len, owners(DataModule(ImageFolder(tmp_path, A.grid, rule), A, augment=False)))) == [1, 1, 1]


def test_a_moved_run_keeps_its_best_epoch_and_takes_defaults_spelt_out(tmp_path):
    def run(folder, epochs, **options):
        return train(steps(), phantoms(), tmp_path / folder, epochs, learning_rate=0.3, **QUIET | options)["val_loss"]

    best = run("here", 1)
    shutil.move(tmp_path / "here", tmp_path / "there")
    kept = []
    peek = lightning.pytorch.callbacks.LambdaCallback(
        on_train_start=lambda t, _: kept.append(t.checkpoint_callback.best_model_score)
    )
    assert run("there", 2, resume=True, gradient_clip_val=1.0, precision="32-true", callbacks=peek) <= best
    assert kept == [pytest.approx(best)]


def test_dicom_series_go_by_their_patient(tmp_path):
    pydicom = pytest.importorskip("pydicom")
    for patient in range(3):
        for scan in range(2):
            data = pydicom.Dataset()
            data.SOPClassUID, data.SOPInstanceUID = pydicom.uid.MRImageStorage, pydicom.uid.generate_uid()
            data.PatientID, data.SeriesInstanceUID = f"secret{patient}", pydicom.uid.generate_uid()
            data.set_pixel_data((100 * volume(patient, scan)).short().numpy().astype("u2"), "MONOCHROME2", 16)
            data.RescaleSlope, data.RescaleIntercept = 0.01, 0
            data.save_as(tmp_path / f"{scan}{patient}.dcm", enforce_file_format=True)
    data = DataModule(ImageFolder(tmp_path, A.grid), A, augment=False)
    assert sorted(map(len, owners(data))) == [1, 1, 1]
    train(dr.FBP("hann", dr.Learned(0.5)), data, tmp_path / "run", 1, **QUIET)
    assert not any(b"secret" in file.read_bytes() for file in (tmp_path / "run").glob("*.*"))


def test_copies_in_a_list_never_cross_the_split():
    images = [volume(k)[0] for k in range(10)]
    splits = owners(DataModule(images * 3, A, augment=False))
    assert sum(map(len, splits)) == len(set.union(*splits))
    with pytest.raises(ValueError, match="validation holds training images"):
        DataModule(images[:8], A, validation=[image.clone() for image in images[7:]])
    with pytest.raises(ValueError, match="validation holds training images"):
        Patches(images[:8], 8, validation=images[7:])


def test_scores_are_means_over_samples(tmp_path):
    images = [torch.zeros(16, 16), *RandomPhantoms(A.grid, 6)]
    samples = [{"x": x, "y": dr.simulation.gaussian_noise(A(x), 0.05 * k * k, seed=k)} for k, x in enumerate(images)]
    made = [dr.FBP("hann", 0.9)(sample["y"], A) for sample in samples[1:]]

    def scores(*loaders):
        solver = dr.FBP("hann", dr.Learned(0.9))
        return train(solver, loaders, tmp_path, 1, A=A, learning_rate=1e-12, overwrite=True, **QUIET)

    psnr = sum(dr.evaluation.psnr(x, truth) for x, truth in zip(made, images[1:])) / 6
    assert scores(DataLoader(samples[1:2]), DataLoader(samples, 4))["val_psnr"] == pytest.approx(float(psnr), abs=1e-3)
    mean = sum(error(x, truth) ** 2 for x, truth in zip(made, images[1:])) / 7
    assert scores(DataLoader(samples, 3)) == {"train_loss": pytest.approx(mean, rel=1e-4)}


def test_a_denoisers_score_does_not_depend_on_the_batch_size(tmp_path):
    def score(size):
        data = Patches(RandomPhantoms(A.grid, 8), 16, 6, batch_size=size)
        solver = dr.Diffusion(dr.learning.NoiseUNet([4], 1), 2)
        return train(solver, data, tmp_path / str(size), 1, learning_rate=1e-12, **QUIET)

    assert score(2) == pytest.approx(score(5), rel=1e-4)


@pytest.mark.parametrize("signed", [False, True])
def test_a_truth_without_a_sign_is_a_magnitude(tmp_path, signed):
    mri, truth = dr.MRI(A.grid), RandomPhantoms(A.grid)[0][None] - 0.1 * signed
    batches = [{"y": mri(1j * truth), "x": truth}]
    solver = dr.Landweber(1, dr.Learned(1.0))
    loss = train(solver, (batches, batches), tmp_path, 1, A=mri, learning_rate=1e-12, **QUIET)["val_loss"]
    assert loss == pytest.approx(2 * signed, abs=0.01)


def steps(iterations=3):
    return dr.MLEM(iterations, relaxation=dr.Learned(0.5))


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    train(steps(), phantoms(), folder := tmp_path_factory.mktemp("stopped"), 1, **QUIET)
    return folder


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"solver": steps(1)}, r"solver.iterations=3, got 1"),
        ({"loss": "l1"}, "loss='mse', got 'l1'"),
        ({"greedy": True}, "greedy=False"),
        ({"average": 0.9}, "average=0.0"),
        ({"A": 2 * A}, "A="),
        ({"A": dr.projector(dr.ParallelBeam(12, 23, offset=0.5), A.grid)}, "A.geometry.offset"),
        ({"data": phantoms(counts=300)}, "data.counts=10000.0, got 300"),
        ({"data": phantoms(seed=1)}, "seed=0, got 1"),
        ({"data": phantoms(batch_size=2)}, "data.batch_size"),
        ({"data": phantoms(validation=0.3)}, r"data.training\[0\].items"),
        ({"data": DataModule(RandomPhantoms(A.grid, 12, seed=1), A, counts=1e4)}, r"data.training\[0\].seed"),
        ({"accumulate_grad_batches": 2}, "trainer.accumulate_grad_batches=1, got 2"),
    ],
)
def test_resuming_with_other_settings_is_refused(stopped, tmp_path, changes, named):
    shutil.copytree(stopped, tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match=f"began with {named}"):
        train(**{"solver": steps(), "data": phantoms()} | changes, folder=tmp_path, epochs=2, resume=True, **QUIET)
    assert all(file.read_bytes() == (tmp_path / file.name).read_bytes() for file in stopped.glob("*.*"))


def test_resuming_on_other_scans_is_refused(tmp_path):
    batches = [{"x": x[None], "y": A(x[None])} for x in RandomPhantoms(A.grid, 3)]
    train(steps(), batches[:2], tmp_path, 1, A=A, **QUIET)
    with pytest.raises(ValueError, match=r"data.training.checksum"):
        train(steps(), batches[1:], tmp_path, 2, A=A, resume=True, **QUIET)


def test_the_record_holds_the_settings_the_split_and_each_start(tmp_path):
    (tmp_path / "images").mkdir()
    for patient in range(4):
        dr.save(tmp_path / "images" / f"name{patient}.nii", volume(patient))
    data = DataModule(ImageFolder(tmp_path / "images", A.grid), A, noise=0.1, augment=False, seed=3)
    for epochs in (1, 2):
        train(dr.SIRT(3, dr.Learned(1.0)), data, tmp_path / "run", epochs, resume=epochs > 1, **QUIET)
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    assert list(record["files"].values()) == [[f"images/name{k}.nii" for k in sorted(own)] for own in owners(data)]
    assert (record["seed"], record["data"]["noise"], record["solver"]["iterations"]) == (3, 0.1, 3)
    assert [(start["step"], start["epochs"]) for start in record["starts"]] == [(0, 1), (2, 2)]
    assert record["starts"][0]["versions"]["lightning"] == lightning.__version__
    assert b"name0" not in (tmp_path / "run" / "last.ckpt").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "taken"),
    [
        ({"enable_progress_bar": False, "max_epochs": 2}, 4),
        ({"max_steps": 23, "logger": False}, 23),
        ({"max_epochs": 1, "enable_checkpointing": False, "logger": False}, 2),
        ({"max_epochs": 1, "barebones": True}, 2),
        ({"fast_dev_run": True}, 1),
        ({"max_epochs": 3, "check_val_every_n_epoch": 2, "num_sanity_val_steps": 1}, 6),
        ({"max_epochs": 1, "val_check_interval": 0.5, "gradient_clip_val": None}, 2),
        ({"max_epochs": 1, "callbacks": EarlyStopping("val_loss")}, 2),
        ({"max_epochs": 1, "callbacks": (TQDMProgressBar(),)}, 2),
    ],
)
def test_the_trainers_own_arguments_work(tmp_path, monkeypatch, arguments, taken):
    counted, step = [], dr.learning.TrainingModule.training_step
    monkeypatch.setattr(dr.learning.TrainingModule, "training_step", lambda *given: counted.append(0) or step(*given))
    scores = train(solver := steps(), phantoms(), tmp_path, **QUIET | arguments)
    assert len(counted) == taken and ("barebones" in arguments or scores["val_loss"] < 1)
    assert torch.equal(weights(dr.load_model(tmp_path / "model.safetensors")), weights(solver))


def test_the_users_checkpoints_lie_beside_ours(tmp_path):
    own = [
        ModelCheckpoint(tmp_path / "best", monitor="val_loss", save_top_k=2),
        ModelCheckpoint(tmp_path / "all", save_top_k=-1),
    ]
    train(steps(), phantoms(), tmp_path, 3, callbacks=own, **QUIET)
    assert [len(list((tmp_path / name).glob("*.ckpt"))) for name in ("best", "all", ".")] == [2, 3, 2]


class Own(dr.IterativeSolver):
    def __init__(self, iterations, damping=0.5):
        super().__init__(iterations)
        self.damping, self.inner = damping, dr.learning.ConvNet(2, 2)


@pytest.mark.parametrize(
    ("build", "other", "named"),
    [
        (lambda n=4: dr.PlugAndPlay(dr.OSEM(1, n), torch.nn.Conv2d(1, 1, 1), 6), 1, "solver.solver.subsets=4, got 1"),
        (lambda n=4: Own(n), 2, "solver.iterations=4, got 2"),
        (lambda n=0.5: Own(3, n), 0.9, "solver.damping=0.5, got 0.9"),
        (
            lambda f=torch.nn.ReLU: dr.learning.FBPUNet(torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), f())),
            torch.nn.Tanh,
            "ReLU",
        ),
    ],
)
def test_loading_into_other_settings_is_refused(tmp_path, build, other, named):
    dr.save_model(path := tmp_path / "model.safetensors", saved := build())
    assert torch.equal(weights(dr.load_model(path, into=build())), weights(saved))
    with pytest.raises(ValueError, match=named):
        dr.load_model(path, into=build(other))


def test_only_a_trained_network_gets_the_low_rate(tmp_path):
    def rate(solver):
        return dr.learning.TrainingModule(solver, A).learning_rate

    dr.save_model(tmp_path / "new.safetensors", new := dr.learning.FBPUNet())
    assert rate(new) == rate(dr.load_model(tmp_path / "new.safetensors")) == 2e-3
    assert rate(general := dr.load_model("general")) == rate(dr.Diffusion(general.network, 5)) < 1e-4


def test_fine_tuning_general_keeps_it_good(tmp_path):
    grid, model = dr.Grid((32, 32)), dr.load_model("general")
    ct, truth = dr.projector(dr.ParallelBeam(16, 47), grid), RandomPhantoms(grid, seed=5)[0]
    y = dr.simulation.gaussian_noise(ct(truth), 0.1, seed=0)
    before = error(model(y, ct), truth)
    train(model, Patches(RandomPhantoms(grid, 8), 32, 32, validation=0), tmp_path, 1, **QUIET)
    assert error(model(y, ct), truth) < 1.1 * before
