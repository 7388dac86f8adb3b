"""A scan of each benchmark, by its best classical method and by the model that ships."""

import diffrecon as dr
from diffrecon.learning.benchmarks.compare import beside_the_truth
from experiments.runner import Result, main

#: A title, which validation scan to show, the model, and its rival with its tuned settings.
CASES = {
    "ellipses": ("CT, 30 views", 0, "ct-ellipses", "Total variation", (0.09, 150)),
    "brain": ("MR-guided PET", 50, "pet-brain", "Bowsher", (1.6, 16, 11, 40)),
    "helsinki": ("Measured CT, 30° arc", 5, "ct-helsinki", "Total variation", (0.0033, 2000)),
}


def run(small: bool) -> Result:
    images, titles, errors = [], [], {}
    for name, (title, index, model, rival, settings) in list(CASES.items())[: 1 if small else None]:
        data = dr.learning.benchmark(name)
        batch = data._joined([data._examples("validation")[index]])
        methods = data._rivals()[rival].build(*settings), dr.load_model(model)
        truth, results = batch["x"], [data._reconstruct(method, batch) for method in methods]
        images.append([x[0] for x in (truth, *results)])
        titles += [f"{title}: truth", rival, model]
        errors[name] = [float(dr.evaluation.relative_error(x, truth, 2)) for x in results]
    figure = beside_the_truth(images, titles)
    rows = [[name, *pair] for name, pair in errors.items()]
    return Result(["Benchmark", "Classical error", "Learned error"], rows, figure, errors)


if __name__ == "__main__":
    main(run, None)
