"""The model ``general``, with no tuning, beside classical methods that are tuned on the truth."""

import functools
import math
from collections.abc import Callable

import torch
from torch.nn import functional

import diffrecon as dr
from diffrecon.evaluation import relative_error
from diffrecon.learning.benchmarks import rivals
from diffrecon.learning.benchmarks.base import Rival
from diffrecon.learning.benchmarks.compare import beside_the_truth
from diffrecon.priors._network_user import level
from experiments.learning import psnr
from experiments.patients import Case, ct_cases, pet_cases
from experiments.runner import Result, main

LESIONS, LESION_RADIUS = 3, 2  # in each slice, and in pixels
CONTRASTS = {False: 0.3, True: 1.0}  # of the typical value, in CT and in PET


def lesions(truth: torch.Tensor) -> torch.Tensor:
    """Discs at random places that lie well inside tissue."""
    tissue = (truth > 0.25 * level(truth, 2, "typical")).float()
    inside = functional.avg_pool2d(tissue, 7, 1, 3) == 1
    centres = inside.flatten(1).float().multinomial(LESIONS, generator=torch.Generator().manual_seed(0))
    size = truth.shape[-1]
    rows, columns = ((torch.arange(size) - places[..., None]) ** 2 for places in (centres // size, centres % size))
    return (rows[..., :, None] + columns[..., None, :] <= LESION_RADIUS**2).any(1).float()


def simulated(case: Case, model: dr.Solver, small: bool) -> tuple[list[float], list[torch.Tensor]]:
    """The PSNR of the rival and of the model, then the share of the lesions' contrast that each keeps."""

    def solve(method, y=case.y):
        return method(y, case.A, background=case.background) if case.counts else method(y, case.A)

    if case.counts:
        choices = {"iterations": [10, 15, 20, 30, 45, 70, 100, 150, 220, 330], "fwhm": rivals.around(3.5, 1.25)}
        rival = rivals.filtered_mlem(choices)
    else:
        rival = rivals.total_variation(0.6 if case.A.range_shape[0] > 100 else 0.06, 300)
    if small:
        rival = Rival(rival.build, {name: [values[len(values) // 2]] for name, values in rival.choices.items()})
    best = rivals.best_settings(lambda **settings: psnr(solve(rival.build(**settings)), case.truth), rival.choices)
    methods = rival.build(**best), model
    images = [solve(method) for method in methods]

    added = CONTRASTS[case.counts] * level(case.truth, 2, "typical") * (where := lesions(case.truth))
    more = dr.simulation.poisson_noise(case.A(added), seed=1) if case.counts else case.A(added)
    gains = [where * (solve(method, case.y + more) - x) for method, x in zip(methods, images)]
    kept = [float((gain.sum((1, 2)) / added.sum((1, 2))).mean()) for gain in gains]
    middle = len(case.truth) // 2
    return [psnr(x, case.truth) for x in images] + kept, [x[middle] for x in (case.truth, *images)]


def measured(
    y, A, errors: dict[str, Callable[..., torch.Tensor]], weight: float, model: dr.Solver
) -> tuple[dict, list]:
    """For each kind of error, that of total variation tuned for it, and the model's. The images are for the first."""
    variation = functools.cache(lambda weight: dr.LeastSquaresTV(weight, 400, nonnegative=not y.is_complex())(y, A))
    x, scores, images = model(y, A), {}, []
    for name, error in errors.items():
        best = rivals.best_settings(
            lambda weight, error=error: -error(variation(weight)), {"weight": rivals.around(weight, 1.5)}
        )
        images.append(variation(best["weight"]))
        scores[name] = [float(error(images[-1])), float(error(x))]
    return scores, [images[0], x]


def tooth(model: dr.Solver) -> tuple[dict, list[torch.Tensor]]:
    scan = dr.datasets.load("ct-tooth")
    A, y, views = scan.projector(), scan.data[0], torch.linspace(0, 181, 31)[:-1].round().long()
    sharp, smooth = dr.FBP()(y, A), dr.FBP("hann")(y, A)
    others = torch.tensor([view for view in range(len(y)) if view not in views])
    errors = {
        "Measured tooth, against the ramp's FBP": lambda x: relative_error(x, sharp, 2),
        "The same, against Hann's FBP": lambda x: relative_error(x, smooth, 2),
        "The same, on the other 151 views": lambda x: relative_error(A(x)[others], y[others], 2),
    }
    scores, images = measured(y[views], A.subset(views), errors, 0.1, model)
    return scores, [x[130:510, 130:510] for x in (sharp, *images)]


def k_space(model: dr.Solver) -> tuple[dict, list[torch.Tensor]]:
    """A tenth of the samples outside the calibration square are held out, in all coils."""
    scan = dr.datasets.load("mri-brain")
    mask, y = scan.geometry.mask, scan.data / scan.data.abs().max()
    held = mask & (torch.rand(mask.shape, generator=torch.Generator().manual_seed(0)) < 0.1)
    held[..., 103:127, 78:102] = False
    A, other = scan.projector(mask=mask & ~held), scan.projector(mask=held)
    errors = {"Measured brain MRI, on held-out k-space": lambda x: relative_error(other(x), y * held, 3)}
    scores, images = measured(y * ~held, A, errors, 1e-3, model)
    return scores, [functional.pad(x.abs(), (25, 25)) for x in (dr.CGLS(10)(y * ~held, A), *images)]


@torch.no_grad()
def run(small: bool) -> Result:
    model, rows, pictures, numbers = dr.load_model("general"), [], {}, {}
    cases = ct_cases(small) | pet_cases(small)
    for name, case in list(cases.items())[: 1 if small else None]:
        numbers[name], pictures[name] = simulated(case, model, small)
        rival, ours, *kept = numbers[name]
        rows.append(
            [name, f"{rival:.2f} dB", f"{ours:.2f} dB", f"{ours - rival:+.2f}", "{:.0%} and {:.0%}".format(*kept)]
        )
    for scan in () if small else (tooth, k_space):
        scores, pictures[scan.__name__] = scan(model)
        numbers |= scores
        for name, (rival, ours) in scores.items():
            rows.append([name, f"{rival:.3g}", f"{ours:.3g}", f"{20 * math.log10(rival / ours):+.2f}", ""])
    shown = [row for name, row in pictures.items() if small or not name.startswith(("Chest", "Brain PET, no"))]
    figure = beside_the_truth(shown, ["reference", "classical, tuned", "general"])
    return Result(["Scan", "Classical", "`general`", "Gain in dB", "Lesions' contrast in each"], rows, figure, numbers)


if __name__ == "__main__":
    main(run, "general.md")
