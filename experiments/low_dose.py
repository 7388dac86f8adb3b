"""The model ``general``, with no tuning, on CT with the noise that photons make."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

import diffrecon as dr
from diffrecon.learning.benchmarks import rivals
from diffrecon.learning.data.collection import chest_slices
from diffrecon.preprocessing import CT_ENERGY, hounsfield_to_attenuation, logged_counts
from experiments.general import CONTRASTS, lesions
from experiments.runner import Result, main

WATER, FIELD = 0.02, 384.0  # per mm, and mm
PASSES, SUBSETS = [4, 6, 9, 12, 16, 24, 36], 20  # of the rival, which does best before it has converged
METHODS = ("FBP", "Penalised likelihood", "`general` from counts", "`general` from logarithms")


def liver() -> Tensor:
    """In Hounsfield units."""
    return dr.load_image(dr.datasets.fetch("image-ct-liver")).data.float()


def attenuation(hounsfield: Tensor) -> Tensor:
    return WATER * (1 + hounsfield.clamp_min(-1000) / 1000)


def patients(small: bool) -> dict[str, Tensor]:
    """Slices with pixels of half the image's size. A small run takes a validation patient."""
    chests = (
        torch.stack(chest_slices(1 if small else 2)) * WATER / hounsfield_to_attenuation(torch.zeros(()), CT_ENERGY)
    )
    if small:
        return {"Chest": chests[2:3]}
    enlarged = functional.interpolate(chests[None, :: len(chests) // 3][:, :3], scale_factor=2, mode="bicubic")[0]
    return {"Liver": attenuation(liver()[[2, 4]].clamp_max(1500)), "Chests": enlarged.clamp(0, 2.5 * WATER)}


class Study:
    """One dose of some slices, which are scanned once as they are and once with lesions, with the same noise."""

    def __init__(self, fine: Tensor, photons: float) -> None:
        size = fine.shape[-1] // 2
        self.fan = dr.FanBeam(360 * size // 256, 384 * size // 256, 1.85 * 256 / size, 600, 1000)
        self.grid, self.photons = dr.Grid((size, size), FIELD / size), photons
        self.A, self.truth = dr.projector(self.fan, self.grid), functional.avg_pool2d(fine, 2)
        lines = dr.projector(self.fan, dr.Grid(fine.shape[1:], FIELD / fine.shape[-1]))(fine)
        self.counts = dr.simulation.poisson_noise(photons * torch.exp(-lines), seed=0)
        self.added = CONTRASTS[False] * WATER * lesions(self.truth)

    def error(self, x: Tensor) -> float:
        return 1000 / WATER * float((x - self.truth)[self.truth > WATER / 2].square().mean().sqrt())

    def contrast(self, solve: Callable[[Tensor], Tensor], x: Tensor) -> float:
        gain = solve(self.counts * torch.exp(-self.A(self.added))) - x
        return float((gain * (self.added > 0)).sum() / self.added.sum())

    def logged(self, counts: Tensor) -> Tensor:
        return logged_counts(counts, torch.tensor(self.photons))

    def fbp(self, counts: Tensor, filter: str) -> Tensor:
        return dr.FBP(filter)(self.logged(counts), self.A)

    def likelihood(self, counts: Tensor, slope: float, scale: float, passes: int) -> Tensor:
        prior = dr.priors.Gibbs("log-cosh", slope * scale, scale)
        start = self.fbp(counts, "hann").clamp_min(0)
        return dr.TransmissionML(self.photons, passes, SUBSETS, prior)(counts, self.A, init=start)

    def tuned(self, method: Callable[..., Tensor], **choices: list) -> Callable[[Tensor], Tensor]:
        best = rivals.best_settings(lambda **settings: -self.error(method(self.counts, **settings)), choices)
        return functools.partial(method, **best)

    def methods(self, model: dr.Solver, small: bool) -> list[Callable[[Tensor], Tensor]]:
        choices = {
            "slope": rivals.around(1.5 * self.photons**0.5, 1.4),
            "scale": rivals.around(3e-4, 1.8),
            "passes": PASSES,
        }
        choices = {name: [values[len(values) // 2]] if small else values for name, values in choices.items()}
        blank = torch.tensor(self.photons)
        return [
            self.tuned(self.fbp, filter=["ramp", "hann"]),
            self.tuned(self.likelihood, **choices),
            lambda counts: dr.reconstruct(dr.Scan(counts, self.fan, self.grid, blank=blank), model).data,
            lambda counts: model(self.logged(counts), self.A),
        ]


@torch.no_grad()
def run(small: bool) -> Result:
    model, rows, pictures, numbers = dr.load_model("general"), [], [], {}
    for name, fine in patients(small).items():
        for photons in (1e4,) if small else (1e4, 1e5):
            study = Study(fine, photons)
            methods = study.methods(model, small)
            images = [solve(study.counts) for solve in methods]
            errors = [study.error(x) for x in images]
            contrasts = [] if small else [study.contrast(solve, x) for solve, x in zip(methods, images)]
            numbers[case := f"{name}, {photons:,.0f}"] = {"errors": errors, "contrasts": contrasts}
            cells = [f"{error:.1f} HU" for error in errors]
            rows.append([case, *([f"{cell}, {kept:.0%}" for cell, kept in zip(cells, contrasts)] or cells)])
            if photons == 1e4:
                pictures += [1000 * (x[0] / WATER - 1) for x in (study.truth, *images[:3])]
    figure = dr.plot.images(pictures, columns=4, window=(-200, 300))
    for panel, title in zip(figure.axes, ["truth, in HU", "FBP", "penalised likelihood, tuned", "general"]):
        panel.set_title(title, fontsize=10)
    return Result(["Patients and photons", *METHODS], rows, figure, numbers)


if __name__ == "__main__":
    main(run, "general.md")
