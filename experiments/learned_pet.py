"""A learned unrolled EM against tuned classical methods, on low-count scans of a patient's PET slices."""

import warnings

import torch
from torchvision.transforms import v2

import diffrecon as dr
from experiments.learning import climb, fit, psnr, scores, whole
from experiments.runner import DATA, Result, main


def run(small: bool) -> Result:
    torch.manual_seed(0)
    size, epochs = (32, 1) if small else (128, 54)
    grid = dr.Grid((size, size), 600 / size)
    A = dr.projector(dr.PETScanner(2 * size, 320.0), grid, resolution=6.0)
    # Turns and zooms would smooth the training images, and teach the network to do the same.
    augment = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(), v2.RandomAffine(0, (0.04, 0.04))])
    slices = dr.learning.ImageFolder(DATA / "image-pet-body", grid)
    data = dr.learning.DataModule(slices, A, counts=1e5, background=1.0, batch_size=8 if small else 4, augment=augment)
    (tuning, tuning_truth), (y, truth) = whole(data.val_dataloader()), whole(data.test_dataloader())
    level, sensitivity = float(tuning_truth.mean()), float(A.sensitivity().mean())
    randoms = next(iter(data.test_dataloader()))["background"][0]

    iterates = list(dr.MLEM(40 if small else 120).iterate(tuning, A, background=randoms))
    stop, fwhm = climb(
        lambda k, f: psnr(dr.GaussianBlur(grid, f)(iterates[k - 1]), tuning_truth),
        list(range(4, len(iterates), 3)),
        list(range(20)),
    )
    filtered = dr.GaussianBlur(grid, fwhm)(dr.MLEM(stop)(y, A, background=randoms))
    results = {"Post-filtered MLEM": (f"{stop} iterations, FWHM {fwhm} mm", filtered)}

    tried = {}

    def osl(potential: str, strength: float, scale: float) -> float:
        prior = dr.priors.Gibbs(potential, strength * sensitivity * scale * level, scale * level)
        images = dr.MAPOSL(prior, 15 if small else 60).iterate(tuning, A, background=randoms)
        curve = torch.tensor([psnr(x, tuning_truth) for x in images])
        tried[float(curve.max())] = dr.MAPOSL(prior, int(curve.argmax()) + 1)
        return float(curve.max())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # some settings are too strong, and lose
        for potential in ("log-cosh",) if small else ("quadratic", "log-cosh", "hebert-leahy"):
            scales = [10.0] if potential == "quadratic" or small else [2.0**k for k in range(-5, 5)]
            climb(lambda *settings, p=potential: osl(p, *settings), [0.0002 * 1.6**k for k in range(13)], scales)
        best = tried[max(tried)]
        settings = (
            f"{best.prior.potential}, weight {best.prior.weight():.2g}, scale {best.prior.scale():.2g}, "
            f"{best.iterations} iterations"
        )
        results["Best MAPOSL"] = settings, best(y, A, background=randoms)

    steps = dr.MLEM(6, exponent=dr.Learned(1.5, per_iteration=True))
    solver = dr.PlugAndPlay(steps, [dr.learning.UNet(2 if small else 12, 3) for _ in range(3)], 3)
    results["Learned unrolled EM"] = fit(solver, data, epochs), solver(y, A, background=randoms).detach()
    rows = [[name, settings, *scores(x, truth)] for name, (settings, x) in results.items()]
    images = {}
    for k in (len(y) // 4, 3 * len(y) // 4):
        shown = {"truth": truth, **{name: x for name, (_, x) in results.items()}}
        images |= {name + " " * bool(images): x[k] / truth[k].max() for name, x in shown.items()}
    numbers = {name: psnr(x, truth) for name, (_, x) in results.items()}
    return Result(
        ["Method", "Settings", "PSNR", "SSIM"], rows, dr.plot.images(images, columns=4, cmap="gray_r"), numbers
    )


if __name__ == "__main__":
    main(run, "learning.md")
