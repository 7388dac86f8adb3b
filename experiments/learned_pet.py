"""A learned unrolled EM against tuned classical methods, on low-count scans of a patient's PET slices."""

import warnings

import torch

import diffrecon as dr
from experiments.learning import climb, fit, psnr, scores, whole
from experiments.runner import DATA, Result, main


def run(small: bool) -> Result:
    torch.manual_seed(0)
    size, epochs = (32, 1) if small else (128, 24)
    # The body fills only the middle of the scanner's field, so the rest is cut off.
    slices = dr.learning.ImageFolder(DATA / "image-pet-body", dr.Grid((size, size)))
    margin = 3 * size // 16
    grid = dr.Grid((size - 2 * margin,) * 2, 700 / size)
    A = dr.projector(dr.PETScanner(3 * size // 2, 320.0), grid, resolution=6.0)
    source = [image[margin:-margin, margin:-margin] for image in slices.images]
    data = dr.learning.DataModule(source, A, counts=3e4, batch_size=8 if small else 2)
    (tuning, tuning_truth), (y, truth) = whole(data.val_dataloader()), whole(data.test_dataloader())
    level, sensitivity = float(tuning_truth.mean()), float(A.sensitivity().mean())

    iterates = list(dr.MLEM(120).iterate(tuning, A))
    stop, fwhm = climb(
        lambda k, f: psnr(dr.GaussianBlur(grid, f)(iterates[k - 1]), tuning_truth),
        [4, 6, 8, 11, 15, 20, 28, 40, 55, 80, 120],
        list(range(0, 24, 2)),
    )
    results = {
        "Post-filtered MLEM": (f"{stop} iterations, FWHM {fwhm} mm", dr.GaussianBlur(grid, fwhm)(dr.MLEM(stop)(y, A)))
    }

    tried = {}

    def osl(potential: str, strength: float, scale: float) -> float:
        prior = dr.priors.Gibbs(potential, strength * sensitivity * scale * level, scale * level)
        curve = torch.tensor([psnr(x, tuning_truth) for x in dr.MAPOSL(prior, 15 if small else 80).iterate(tuning, A)])
        tried[float(curve.max())] = dr.MAPOSL(prior, int(curve.argmax()) + 1)
        return float(curve.max())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # some settings are too strong, and lose
        for potential in ("log-cosh",) if small else ("quadratic", "log-cosh", "hebert-leahy"):
            scales = [10.0] if potential == "quadratic" or small else [0.3, 0.6, 1.2, 2.5, 5, 10, 20, 40, 80]
            climb(lambda *settings, p=potential: osl(p, *settings), [0.0002 * 1.8**k for k in range(11)], scales)
        best = tried[max(tried)]
        settings = (
            f"{best.prior.potential}, weight {best.prior.weight():.2g}, scale {best.prior.scale():.2g}, "
            f"{best.iterations} iterations"
        )
        results["Best MAPOSL"] = settings, best(y, A)

    solver = dr.PlugAndPlay(dr.OSEM(2, 4), [dr.learning.UNet(2 if small else 12, 3) for _ in range(3)], 3)
    results["Learned unrolled EM"] = fit(solver, data, epochs), solver(y, A).detach()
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
