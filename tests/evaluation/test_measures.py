import pytest
import scipy.stats
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import diffrecon as dr


@pytest.mark.parametrize("shape", [(24, 30), (14, 16, 18)])
def test_psnr_and_ssim_match_scikit_image(shape):
    truth = torch.rand(2, *shape, dtype=torch.float64) * torch.tensor([1.0, 50.0]).view(2, *(1,) * len(shape))
    x = truth + 0.2 * torch.randn_like(truth)
    for k, (a, b) in enumerate(zip(x.numpy(), truth.numpy())):
        options = {"data_range": b.max() - b.min()}
        assert float(dr.evaluation.psnr(x, truth, len(shape))[k]) == pytest.approx(
            peak_signal_noise_ratio(b, a, **options)
        )
        expected = structural_similarity(a, b, gaussian_weights=True, use_sample_covariance=False, **options)
        assert float(dr.evaluation.ssim(x, truth, len(shape))[k]) == pytest.approx(expected, abs=1e-4)


def test_fwhm_of_gaussians():
    sigma = torch.tensor([[2.0], [4.5]])
    widths = dr.evaluation.fwhm(torch.exp(-((torch.arange(41) - 19.3) ** 2) / (2 * sigma**2)), 0.5)
    assert torch.allclose(widths, 2.3548 * 0.5 * sigma[:, 0], rtol=0.01)
    assert dr.evaluation.fwhm(torch.arange(5.0)).isnan()


def test_a_mirrored_brain_misses_every_pair():
    brain, grid = dr.phantoms.paired_brain(seed=1), dr.Grid((95, 95))
    image = brain.rasterize(grid)
    assert float(image.max()) == 2  # no structures overlap
    assert dr.evaluation.hit_ratio(torch.stack([image, image.flip(-1)]), brain, grid).tolist() == [1, 0]
    assert float(dr.evaluation.structural_accuracy(image.flip(-1), brain, grid)) == pytest.approx(-0.05, abs=0.005)


def test_the_tests_hold_their_level():
    a, b = torch.rand(2, 60) > 0.5
    expected = scipy.stats.binomtest(int((a & ~b).sum()), int((a ^ b).sum()), alternative="greater").pvalue
    assert dr.evaluation.sign_test(a, b) == pytest.approx(expected)
    alarms = sum(dr.evaluation.normal_test(*torch.randn(2, 50)) < 0.05 for _ in range(1000))
    assert 30 < alarms < 70
