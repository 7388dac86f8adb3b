"""A run loses nothing when it is cut short, and a damaged file builds nothing large."""

import errno
import json
import os
import signal
from pathlib import Path

import lightning
import pytest
import safetensors.torch
import torch

import diffrecon as dr
from diffrecon.learning import TrainingModule, model_metadata, train
from tests.learning.test_training import CONFIG, QUIET, A, Interrupt, fbsem, phantoms, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|fork|worker)")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no termination signal to catch")
@pytest.mark.parametrize("moment", ["on_train_batch_end", "on_validation_batch_end", "on_test_batch_end"])
def test_a_terminated_run_fails_and_resumes(tmp_path, caplog, moment):
    def terminate(self, trainer, *_):
        if trainer.global_step >= 3:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as ended:
        callback = type("Terminate", (lightning.Callback,), {moment: terminate})()
        train(fbsem(), phantoms(), tmp_path / "parts", 3, callbacks=[callback], **QUIET)
    assert ended.value.code == 143 and "terminated" in caplog.text
    train(parts := fbsem(), phantoms(), tmp_path / "parts", 3, resume=True, **QUIET)
    train(whole := fbsem(), phantoms(), tmp_path / "whole", 3, **QUIET)
    assert torch.equal(weights(parts), weights(whole))


@pytest.mark.parametrize("name", ["last.ckpt", "model.safetensors"])
def test_a_full_disk_leaves_the_last_file_good(tmp_path, monkeypatch, name):
    train(fbsem(), phantoms(), tmp_path, 1, **QUIET)
    before, write = contents(tmp_path), Path.write_bytes

    def write_a_part(path, content):
        write(path, content[:100] if path.name.endswith(name) else content)
        if path.name.endswith(name):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*last checkpoint stands"):
        patch.setattr(Path, "write_bytes", write_a_part)
        train(fbsem(), phantoms(), tmp_path, 2, resume=True, **QUIET)
    assert contents(tmp_path).keys() == before.keys() and contents(tmp_path)[name] == before[name]
    train(fbsem(), phantoms(), tmp_path, 2, resume=True, **QUIET)


def test_an_overwritten_run_goes_only_when_the_new_one_has_ended(tmp_path):
    train(fbsem(), phantoms(), tmp_path, 1, **QUIET)
    before = contents(tmp_path)
    with pytest.raises(FloatingPointError):
        train(fbsem(), phantoms(), tmp_path, 1, loss=lambda x, _: x * torch.nan, overwrite=True, **QUIET)
    assert contents(tmp_path) == before
    with pytest.raises(InterruptedError):
        train(fbsem(), phantoms(batch_size=1), tmp_path, 1, callbacks=[Interrupt()], overwrite=True, **QUIET)
    assert sorted(contents(tmp_path).values()) == sorted(before.values())
    with pytest.raises(FileNotFoundError, match="no checkpoint to resume"):
        train(fbsem(), phantoms(), tmp_path, 1, resume=True, **QUIET)
    with pytest.raises(FileExistsError):  # its model is still there
        train(fbsem(), phantoms(), tmp_path, 1, **QUIET)
    train(fbsem(), phantoms(), tmp_path, 1, overwrite=True, **QUIET)
    assert contents(tmp_path).keys() == before.keys()


@pytest.mark.parametrize("flag", ["--force", "--resume"])
def test_a_run_never_replaces_the_model_that_it_starts_from(run, tmp_path, flag):
    (tmp_path / "first.yaml").write_text(CONFIG.replace("epochs: 2", "epochs: 1"))
    lines = [line for line in CONFIG.splitlines() if not line.startswith("solver")]
    (tmp_path / "second.yaml").write_text("\n".join([*lines, "solver: first/../first/model.safetensors"]))
    assert run("train", "first.yaml").exit_code == 0
    before = contents(tmp_path / "first")
    result = run("train", "second.yaml", "-o", "first", flag)
    assert result.exit_code == 1 and "would replace it" in result.output and contents(tmp_path / "first") == before


def denoising(network):
    return {"type": "MAPEM", "iterations": 1, "prior": {"type": "Denoiser", "network": network}}


def checkpoint_with(path, **descriptions):
    module = TrainingModule(dr.MLEM(1, dr.Learned(1.0)), A)
    state = module.state_dict() | {"padding": torch.zeros(1).expand(10**12)}
    module.on_save_checkpoint(checkpoint := {"state_dict": state})
    for name, description in descriptions.items():
        checkpoint["diffrecon_arguments"][name]["description"] = description
    torch.save(checkpoint, path)
    return path


@pytest.mark.parametrize(
    "solver",
    [
        denoising({"type": "ConvNet", "width": 1024, "depth": 64, "ndim": 3}),
        denoising([{"type": "ConvNet", "width": 200, "depth": 3}] * 1000),
        {"type": "MLEM", "iterations": 10**12, "relaxation": {"type": "Learned", "initial": 1, "per_iteration": True}},
        {
            "type": "MAPEM",
            "iterations": 1,
            "prior": {"type": "FieldsOfExperts", "weight": 1, "filters": 1024, "size": 31, "ndim": 3},
        },
        {"type": "Cascade", "iterations": 256, "solver": denoising({"type": "ConvNet", "width": 200, "depth": 3})},
    ],
)
def test_a_description_beyond_its_weights_is_refused_before_it_is_built(tmp_path, solver):
    dr.save_model(path := tmp_path / "model.safetensors", dr.MLEM(1, dr.Learned(1.0)))
    metadata = model_metadata(path) | {"solver": json.dumps(solver)}
    safetensors.torch.save_file({"state.relaxation.raw": torch.zeros(())}, path, metadata)
    with pytest.raises(ValueError, match="far more than the 1 weights"):
        dr.load_model(path)
    for name in ("solver", "A", "loss"):
        with pytest.raises(ValueError, match="far more than"):
            TrainingModule.load_from_checkpoint(checkpoint_with(tmp_path / "last.ckpt", **{name: solver}))


@pytest.mark.parametrize(("bins", "pixels"), [(10**6, 8), (8, 10**6)])
def test_an_operator_beyond_the_memory_is_refused_before_it_is_built(tmp_path, bins, pixels):
    beam = {"angles": 4, "bins": [bins, bins], "spacing": 1, "source_to_origin": 1e7, "source_to_detector": 2e7}
    parts = {"geometry": {"type": "ConeBeam", **beam}, "grid": {"type": "Grid", "shape": [pixels] * 3}}
    with pytest.raises(ValueError, match=r"GiB of memory.*A="):
        TrainingModule.load_from_checkpoint(checkpoint_with(tmp_path / "last.ckpt", A={"type": "projector", **parts}))


def test_a_large_sound_model_loads(tmp_path):
    """It is stored in half precision, and its cascade copies a network."""
    inner = dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(400, 4)), 1)
    solver = dr.learning.Cascade(inner, 1, [4], first=dr.MLEM(1)).half()
    dr.save_model(tmp_path / "model.safetensors", solver)
    assert torch.equal(weights(dr.load_model(tmp_path / "model.safetensors")), weights(solver))
