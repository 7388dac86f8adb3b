"""Training in three dimensions: stage by stage, on patches, and with networks that see neighbouring slices."""

import weakref

import pytest
import torch

import diffrecon as dr
from diffrecon.learning import Cascade, ConvNet, NoiseUNet, Patches, RandomPhantoms, TrainingModule, UNet, train
from tests.helpers import error
from tests.learning.test_training import QUIET, A, phantoms

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|worker|self.trainer)")
CONE = dr.projector(dr.ConeBeam(8, (12, 18), 1.5, 60, 90), dr.Grid((9, 12, 12)))


def stirred(module):
    torch.manual_seed(0)
    for parameter in module.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return module


def cascade(stages, **options):
    return Cascade(dr.Landweber(1, dr.Learned(1.0)), stages, widths=[4], **options)


def test_greedy_gradients_are_those_of_each_stages_own_loss():
    solver, x = stirred(Cascade(dr.Landweber(1), 3, widths=[4], guides=1)), RandomPhantoms(A.grid)[0][None]
    batch = {"x": x, "y": A(x), "guide": x}
    (loss := TrainingModule(solver, A, greedy=True).training_step(batch, 0)).backward()
    losses = [(image - x).square().sum() / x.square().sum() for image in solver.iterate(A(x), A, guide=x)]
    assert loss.item() == pytest.approx(losses[-1].item())
    for network, own in zip(solver.networks, losses):
        expected = torch.autograd.grad(own / 3, network.enter.weight, retain_graph=True)[0]
        assert error(network.enter.weight.grad, expected) < 1e-5
    assert solver.guide_network.slopes.grad.any()


def most_held(solver, greedy):
    """The bytes of the tensors that graphs hold at once."""
    alive, peak = weakref.WeakSet(), [0]

    class Held:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            alive.add(self)
            peak[0] = max(peak[0], sum(held.tensor.nbytes for held in alive))

    x = torch.rand(1, *CONE.domain_shape)
    with torch.autograd.graph.saved_tensors_hooks(Held, lambda held: held.tensor):
        TrainingModule(solver, CONE, greedy=greedy).training_step({"x": x, "y": CONE(x)}, 0).backward()
    return peak[0]


def test_eight_greedy_stages_hold_the_graph_of_one():
    one, eight = most_held(cascade(1, ndim=3), False), cascade(8, ndim=3)
    assert most_held(eight, True) <= 1.1 * one and most_held(eight, False) > 4 * one


def test_greedy_training_learns_and_resumes(tmp_path):
    def run(folder, epochs, **options):
        torch.manual_seed(0)
        return train(cascade(3), phantoms(), tmp_path / folder, epochs, greedy=True, logger=False, **QUIET | options)[
            "val_loss"
        ]

    untrained = run("still", 1, learning_rate=1e-12)
    assert untrained > run("run", 1) > run("run", 3, resume=True)
    with pytest.raises(ValueError, match="needs stages"):
        train(dr.learning.FBPUNet(), phantoms(), tmp_path, greedy=True)


NETWORKS = {
    "ConvNet": lambda **options: ConvNet(4, 3, **options),
    "UNet": lambda **options: UNet(4, 2, **options),
    "NoiseUNet": lambda **options: NoiseUNet([4, 4], 1, **options),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_sees_its_neighbours_and_no_further(name):
    flat, deep, x = stirred(NETWORKS[name]()), NETWORKS[name](neighbours=2), torch.rand(2, 1, 9, 10, 7)
    noise = [torch.tensor([0.1, 0.3])] * (name == "NoiseUNet")
    deep.load_state_dict(flat.state_dict(), strict=False)
    assert error(deep(x, *noise), torch.stack([flat(x[:, :, k], *noise) for k in range(9)], 2)) < 1e-6
    (seen,) = torch.autograd.grad(stirred(deep)(x.requires_grad_(), *noise)[1, 0, 1].sum(), x)
    assert seen.flatten(3).any(3).nonzero().tolist() == [[1, 0, k] for k in range(4)]


@pytest.mark.parametrize(
    "build",
    [
        lambda: cascade(2, neighbours=1, guides=1, optional_guide=True),
        lambda: dr.learning.FBPUNet(UNet(4, 2, neighbours=1)),
        lambda: dr.PlugAndPlay(dr.SIRT(1), ConvNet(4, 2, neighbours=1), 2),
    ],
)
def test_volumes_of_a_batch_stay_apart_and_the_model_is_stored(tmp_path, build):
    solver, y = stirred(build()).eval(), CONE(torch.rand(2, *CONE.domain_shape))
    dr.save_model(tmp_path / "model.safetensors", solver)
    assert error(dr.load_model(tmp_path / "model.safetensors")(y, CONE)[1], solver(y[1], CONE)) < 1e-5
    with pytest.raises(ValueError, match="2D images"):
        solver(torch.ones(12, 23), A)


@pytest.mark.parametrize("options", [{"ndim": 3}, {"neighbours": 1}])
def test_a_denoiser_learns_from_patches_of_volumes(tmp_path, options):
    (tmp_path / "volumes").mkdir()
    for k, volume in enumerate(RandomPhantoms(dr.Grid((12, 24, 24)), 3)):
        dr.save(tmp_path / "volumes" / f"{k}.nii", volume)
    torch.manual_seed(0)
    data, solver = Patches(tmp_path / "volumes", (4, 16, 16), 160), dr.Diffusion(NoiseUNet([16], 1, **options), 4)
    clean = next(iter(data.val_dataloader()))["x"][:, None]
    noisy = dr.simulation.gaussian_noise(clean, 0.2, seed=0)
    before = error(solver.network(noisy, 0.2), clean)
    train(solver, data, tmp_path / "run", 2, learning_rate=0.005, limit_val_batches=1, **QUIET)
    assert clean.shape == (8, 1, 4, 16, 16) and error(solver.network(noisy, 0.2), clean) < 0.9 * before
    assert solver(CONE(torch.rand(CONE.domain_shape)), CONE).isfinite().all()
    assert len(Patches([torch.rand(30, 16, 16)], (4, 8, 8)).val_dataloader())
    with pytest.raises(ValueError, match="takes 3D images, and the Patches are 2D"):
        train(solver, Patches(tmp_path / "volumes", 16), tmp_path / "flat")


def test_a_cascade_from_a_checkpoint_that_names_no_neighbours_runs():
    solver, x = cascade(2, guides=1), torch.rand(A.domain_shape)
    expected = solver(A(x), A, guide=x)
    for part in solver.modules():
        vars(part).pop("across", None)
        vars(part).pop("neighbours", None)
    assert torch.equal(solver(A(x), A, guide=x), expected)
