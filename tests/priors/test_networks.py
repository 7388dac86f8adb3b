"""What a network sees."""

import pytest
import torch
from torch import nn

import diffrecon as dr
from diffrecon.learning import ConvNet, MoDL
from diffrecon.priors import Bowsher, ConvexRidge, Denoiser, Energy, FieldsOfExperts
from tests.catalog import mri, parallel
from tests.helpers import dense, error


class Spy(nn.Module):
    def __init__(self, channels=1):
        super().__init__()
        self.channels, self.seen = channels, []

    def forward(self, x, *others):
        self.seen.append((x, *others))
        return x[:, : self.channels] / 2


@pytest.mark.parametrize(("normalize", "unit"), [("mean", torch.mean), ("max", torch.max), (None, lambda x: 1)])
def test_scaling_guides_and_the_noise_level(normalize, unit):
    x, *guides = 7 * torch.rand(3, 2, 5, 6)
    prior = Denoiser(spy := Spy(), 3.0, sigma=torch.tensor([0.3, 0.1]), normalize=normalize)
    slope = prior.gradient(x, iteration=1, guide=guides)
    seen, sigma = spy.seen[0]
    assert error(seen[1], torch.stack([image[1] / unit(image[1]) for image in (x, *guides)])) < 1e-6
    assert float(sigma) == pytest.approx(0.1) and error(slope[1], 3 * x[1] / 2 / unit(x[1]) ** 2) < 1e-6


def test_complex_images():
    x = torch.randn(3, 5, 6, dtype=torch.complex64)
    for way, channels in (("apart", 1), ("channels", 2)):
        prior = Denoiser(spy := Spy(channels), 1.0, normalize=None, complex=way)
        assert error(prior.gradient(x), x / 2) < 1e-6
        expected = torch.stack([x.real, x.imag], 1) if channels == 2 else torch.cat([x.real, x.imag])[:, None]
        assert torch.equal(spy.seen[0][0], expected)
        energy = Energy(torch.square, 1.0, normalize=None, complex=way)
        assert error(energy(x), x.abs().square().sum((1, 2))) < 1e-6
    with pytest.raises(ValueError, match="channels=2"):
        Denoiser(ConvNet(), complex="channels").gradient(x)


def test_a_network_gets_the_guides_that_it_has_room_for():
    class NoiseMap(nn.Conv2d):
        def forward(self, x, sigma):
            return super().forward(torch.cat([x, sigma.expand_as(x[:, :1])], 1))

    x, first, second = torch.rand(3, 5, 6)
    networks = {0: Denoiser(nn.Conv2d(1, 1, 1)), 1: Denoiser(nn.Conv2d(2, 1, 1))}
    for count, prior in (*networks.items(), (0, Denoiser(NoiseMap(2, 1, 1), sigma=0.1))):
        assert torch.equal(prior.gradient(x, guide=first), prior.gradient(x, guide=second)) == (count == 0)


@pytest.mark.parametrize("build", [mri, parallel])
def test_modl_solves_its_normal_equations(build):
    A = build()
    matrix, y = dense(A), A(torch.rand(A.domain_shape, dtype=torch.float64))
    back = matrix.mH @ y.flatten()
    damping = 0.2 * (matrix @ back).norm() ** 2 / back.norm() ** 2
    system, x = matrix.mH @ matrix + damping * torch.eye(len(back)), 0
    for _ in range(3):
        x = torch.linalg.solve(system, back + damping * x / 2)
    assert error(MoDL(Spy(), 2, 0.2, steps=40)(y, A).flatten(), x) < 1e-8


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    "build",
    [
        lambda: FieldsOfExperts(0.01, 0.002),
        lambda: ConvexRidge(0.01, 0.002),
        lambda: Bowsher(0.01),
        lambda: Energy(nn.Sequential(nn.Conv2d(1, 2, 3), nn.Softplus()), 0.1),
    ],
)
def test_mixed_precision_leaves_priors_and_metrics_alone(build, dtype):
    A, solver, truth = parallel(), dr.MAPEM(build(), 2), 1 + 9 * torch.rand(11, 14)

    def results():
        x = solver(A(truth), A, guide=truth)
        return x, dr.evaluation.ssim(x, truth), dr.evaluation.psnr(x, truth)

    with torch.autocast("cpu", dtype):
        half = results()
    assert all(map(torch.equal, half, results()))


@pytest.mark.filterwarnings("ignore")
def test_other_libraries_denoisers_need_no_wrapper():
    models, nets = pytest.importorskip("deepinv.models"), pytest.importorskip("monai.networks.nets")
    grid = dr.Grid((32, 32))
    A, x = dr.MRI(grid, torch.rand(32) > 0.3), torch.rand(2, 32, 32)
    drunet = models.DRUNet(2, 2, (4, 4, 4, 4), 1, pretrained=None)
    solver = dr.PlugAndPlay(dr.CGLS(1), drunet, 1, sigma=dr.Learned(0.05), normalize=None, complex="channels")
    parts = torch.view_as_real(dr.CGLS(1)(A(x), A)).movedim(-1, 1)
    result = solver(A(x), A, guide=x)
    assert error(result, torch.complex(*drunet(parts, 0.05).unbind(1))) < 1e-5
    assert torch.autograd.grad(result.abs().sum(), solver.sigma.raw)[0] != 0
    unet = nets.UNet(2, 2, 1, (4, 8), (2,))
    slope = Denoiser(unet, 1.0, normalize=None).gradient(x, guide=x.flip(0))
    assert error(slope, x - unet(torch.stack([x, x.flip(0)], 1))[:, 0]) < 1e-5


@pytest.mark.parametrize("kind", ["identity", "filter", "function of one channel"])
def test_a_denoiser_with_no_use_for_a_guide_gives_the_same_image(kind):
    convolution = nn.Conv2d(1, 1, 3, padding=1)
    networks = {"identity": nn.Identity(), "filter": nn.AvgPool2d(3, 1, 1)}
    solver = dr.PlugAndPlay(dr.SIRT(1), networks.get(kind, lambda x: convolution(x)), 2)
    A = parallel()
    y = A(torch.rand(A.domain_shape))
    assert torch.equal(solver(y, A, guide=torch.rand(A.domain_shape)), solver(y, A))


def test_kernel_em_cannot_be_restarted_from_an_image():
    for wrap in (lambda solver: dr.PlugAndPlay(solver, nn.Identity(), 2), dr.Extrapolated):
        with pytest.raises(ValueError, match="works on coefficients"):
            wrap(dr.KernelEM(1))
