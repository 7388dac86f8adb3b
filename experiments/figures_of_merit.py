"""MLEM against MAP on the paired brain: which is better depends on the figure of merit."""

import torch

import diffrecon as dr
from diffrecon import evaluation
from diffrecon.plot._figure import blank
from experiments.runner import Result, main


def run(small: bool) -> Result:
    size, count, iterations = (48, 2, 200) if small else (95, 12, 200)
    grid, ring = dr.Grid((size, size), 200 / size), dr.PETScanner(96 if small else 300, 142.0)
    A, brains = dr.projector(ring, grid, "strip"), [dr.phantoms.paired_brain(seed) for seed in range(count)]
    truth = torch.stack([brain.rasterize(grid) for brain in brains])
    A = float((4e5 if small else 3e6) / A(truth[0]).sum()) * A
    y = dr.simulation.poisson_noise(A(truth), seed=0)
    weight = 0.003 * float(A.sensitivity().mean())
    solvers = {"MLEM": dr.MLEM(iterations), "MAP": dr.MAPEM(dr.priors.Gibbs("quadratic", weight), iterations)}
    runs = {name: torch.stack(list(solver.iterate(y, A)), 1) for name, solver in solvers.items()}

    def scores(measure, **options):
        return {
            name: torch.stack([measure(x, brain, grid, **options) for x, brain in zip(xs, brains)])
            for name, xs in runs.items()
        }

    errors = {name: evaluation.relative_error(xs, truth[:, None]).mean(0) for name, xs in runs.items()}
    least, level = (
        int(errors["MLEM"].argmin()) + 1,
        int(((errors["MAP"] / errors["MAP"][-1] - 1).abs() > 0.005).sum()) + 1,
    )
    rows = [
        [
            "MLEM's error is least at iteration",
            "near 28",
            f"{least} ({errors['MLEM'].min():.3f}, then {errors['MLEM'][-1]:.3f} at {iterations})",
        ],
        ["MAP's error is level, within 0.5%, from", "80", f"{level} ({errors['MAP'][-1]:.3f})"],
    ]
    figure = blank(13, 2.9)
    picture, *axes = figure.subplots(1, 5)
    merits = {
        "hit ratio": (scores(evaluation.hits), evaluation.sign_test),
        "structural accuracy": (scores(evaluation.structural_accuracy, average=False), evaluation.normal_test),
        "pointwise accuracy": (
            {k: v[..., None] for k, v in scores(evaluation.pointwise_accuracy).items()},
            evaluation.normal_test,
        ),
    }
    curves = {"relative error": errors}
    for merit, (values, test) in merits.items():
        curves[merit] = {name: value.float().mean((0, 2)) for name, value in values.items()}
        best = int(curves[merit]["MLEM"].argmax())
        ml, posterior = values["MLEM"][:, best].float(), values["MAP"][:, -1].float()
        winner, chance = ("MLEM", test(ml, posterior)) if ml.mean() > posterior.mean() else ("MAP", test(posterior, ml))
        odds = f"p = {chance:.2g}" if chance > 1e-9 else "p < 10⁻⁹"
        ours = f"MLEM at {best + 1}: {ml.mean():.3f}; MAP: {posterior.mean():.3f}; {winner} ahead, {odds}"
        rows.append([f"Best {merit}", "MLEM's at 2" if merit == "hit ratio" else "", ours])
    for panel, (title, pair) in zip(axes, curves.items()):
        for name, curve in pair.items():
            panel.semilogx(range(1, iterations + 1), curve, label=name)
        panel.set(title=title, xlabel="iteration")
    axes[0].legend()
    picture.imshow(runs["MAP"][0, -1].numpy(), cmap="gray")
    picture.set(title="MAP", xticks=[], yticks=[])
    return Result(["Claim", "Source", "Ours"], rows, figure, {name: curve.tolist() for name, curve in errors.items()})


if __name__ == "__main__":
    main(run)
