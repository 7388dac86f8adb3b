"""Ten EM iterations with learned step sizes, against plain ones."""

import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from experiments.acceleration import worth
from experiments.learning import whole
from experiments.runner import Result, main


def run(small: bool) -> Result:
    size = 24 if small else 64
    grid = dr.Grid((size, size), 200 / size)
    A = dr.projector(dr.PETScanner(2 * size, 100.0), grid)
    data = dr.learning.DataModule(dr.learning.RandomPhantoms(grid, 64), A, counts=1e6, test=0.25)
    (y, _), (unseen, _) = whole(data.train_dataloader()), whole(data.test_dataloader())
    solver, problem = dr.MLEM(10, exponent=dr.Learned(1.5, per_iteration=True)), dr.solvers.Problem(y, A)
    optimizer = torch.optim.Adam(solver.parameters(), 0.05)
    for _ in range(50 if small else 150):
        optimizer.zero_grad()
        (-problem.log_likelihood(solver(y, A)).mean()).backward()
        optimizer.step()
    plain = dr.evaluation.history(dr.MLEM(100), unseen, A).log_likelihood
    rows, numbers = [], {}
    for name, method in {"Learned steps": solver, "Over-relaxed by 2": dr.MLEM(10, 2.0), "EMS": dr.EMS(10)}.items():
        reached = dr.evaluation.history(method, unseen, A).log_likelihood[-1]
        numbers[name] = torch.tensor([worth(value, curve) for value, curve in zip(reached, plain.T)]).tolist()
        rows.append([name, sum(numbers[name]) / len(reached), min(numbers[name]), max(numbers[name])])
    figure = blank(5, 2.4)
    axes = figure.subplots()
    axes.bar(range(1, 11), solver.exponent.value.tolist())
    axes.set(xlabel="iteration", ylabel="learned exponent")
    return Result(["10 iterations", "Mean worth in plain ones", "Least", "Most"], rows, figure, numbers)


if __name__ == "__main__":
    main(run)
