"""How far the samples of ``Diffusion`` and ``region_deviation`` can be trusted."""

import torch

import diffrecon as dr
from diffrecon.priors._network_user import level
from experiments.patients import Case, ct_cases, pet_cases
from experiments.runner import Result, main

SAMPLES = 19  # the range of so many holds a further one in nine cases of ten


def gaussian_bias(steps: int, count: int) -> list[float]:
    """Sixteen correlated pixels and ten data. Errors of means are in posterior deviations, at the worst pixel."""
    random, places = torch.Generator().manual_seed(0), torch.arange(16).double()
    matrix = torch.randn(10, 16, generator=random).double() / 2
    mean, covariance, noise = 1 + places / 16, 0.25 * torch.exp(-(places - places[:, None]).abs() / 4), 0.3
    truth = mean + torch.linalg.cholesky(covariance) @ torch.randn(16, generator=random).double()
    y = matrix @ truth + noise * torch.randn(10, generator=random)
    posterior = (covariance.inverse() + matrix.T @ matrix / noise**2).inverse()
    centre, spread = mean + posterior @ matrix.T @ (y - matrix @ mean) / noise**2, posterior.diag().sqrt()

    def exact(x, sigma):
        return mean + (x - mean) @ torch.linalg.solve(covariance + sigma**2 * torch.eye(16), covariance)

    solver, A = dr.Diffusion(exact, steps, noise, normalize=None), dr.MatrixOperator(matrix)
    samples = solver.sample(y, A, count, seed=0)
    errors = [float(((x - centre) / spread).abs().max()) for x in (solver(y, A), samples.mean(0))]
    return errors + [float(extreme) for extreme in (samples.std(0) / spread).aminmax()]


def coverage(case: Case, sampler: dr.Diffusion, count: int) -> tuple[float, dict[str, torch.Tensor]]:
    """Over the body's pixels in the second slice and the next to last."""
    chosen = [1, -2] if len(case.y) > 3 else [0]
    A = case.A.replace(attenuation=case.A.attenuation[chosen]) if case.background is not None else case.A
    truth, background = case.truth[chosen], None if case.background is None else case.background[chosen]
    samples = sampler.sample(case.y[chosen], A, count, background=background, seed=0)
    held, body = (samples.amin(0) <= truth) & (truth <= samples.amax(0)), truth > 0.1 * level(truth, 2, "typical")
    errors = {"deviation × 4": 4 * samples.std(0), "error of the mean × 4": 4 * (samples.mean(0) - truth).abs()}
    images = {"truth": truth, "a sample": samples[0], **errors}
    return float(held[body].float().mean()), {title: x[0] / truth[0].max() for title, x in images.items()}


def region_ratios(draws: int) -> dict[str, list[float]]:
    """For two regions: the mean prediction from four single scans, over the deviation among many scans."""
    grid = dr.Grid((48, 48))
    A, truth = dr.projector(dr.ParallelBeam(60, 69), grid), dr.phantoms.dutta_2().rasterize(grid)
    y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
    regions = torch.stack([torch.hypot(x - 6, y + 3) < 5, torch.hypot(x + 5, y - 4) < 2])
    clean = A(truth).expand(draws, -1, -1)
    counts, lines = dr.simulation.poisson_noise(clean, seed=0), dr.simulation.gaussian_noise(clean, 1.0, seed=0)
    cases = {
        "FBP": (dr.FBP("hann"), lines, 1.0),
        "OSEM": (dr.OSEM(3, 6), counts, None),
        "MAP-EM": (dr.MAPEM(dr.priors.RelativeDifference(1.0), 30), counts, None),
        "total variation": (dr.LeastSquaresTV(3.0, 100), lines, 1.0),
    }
    ratios = {}
    for name, (solver, scans, noise) in cases.items():
        seen = (solver(scans, A).flatten(1) @ regions.flatten(1).T.float() / regions.sum((1, 2))).std(0)
        ratios[name] = (dr.evaluation.region_deviation(solver, scans[:4], A, regions, noise).mean(1) / seen).tolist()
    return ratios


@torch.no_grad()
def run(small: bool) -> Result:
    rows, numbers = [], {}
    for steps in (30,) if small else (30, 100):
        mean, sampled, low, high = numbers[f"Gaussian, {steps}"] = gaussian_bias(steps, 2000 if small else 20000)
        found = f"mean off by {mean:.2f}, samples' mean by {sampled:.2f}; their deviation is {low:.2f} to {high:.2f}"
        rows.append([f"Exact Gaussian denoiser, {steps} steps", found])

    sampler = dr.Diffusion(dr.load_model("general").network, 6 if small else 40, mirror=True)
    cases = [*list(ct_cases(small).items())[:2], next(iter(pet_cases(small).items()))]
    images, titles = [], []
    for name, case in cases[: 1 if small else None]:
        numbers[name], pictures = coverage(case, sampler, 2 if small else SAMPLES)
        rows.append([name, f"the 90% interval holds {numbers[name]:.0%} of the body's pixels"])
        images, titles = [*images, *pictures.values()], list(pictures)

    for name, ratios in ({} if small else region_ratios(1000)).items():
        numbers[name] = ratios
        rows.append([f"Two regions with {name}", "predicted {:.2f} and {:.2f} of the true deviation".format(*ratios)])
    figure = dr.plot.images(images, columns=len(titles), window=(0, 1))
    for panel, title in zip(figure.axes, titles):
        panel.set_title(title, fontsize=10)
    return Result(["Case", "Found"], rows, figure, numbers)


if __name__ == "__main__":
    main(run, "general.md")
