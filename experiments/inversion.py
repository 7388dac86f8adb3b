"""EM against direct inversion of a PET ring's probability matrix."""

import torch

import diffrecon as dr
from experiments.runner import Result, main


def logo(size: int) -> torch.Tensor:
    """The letters "dr" in a ring."""
    Ellipse, Rectangle = dr.phantoms.Ellipse, dr.phantoms.Rectangle
    shapes = [
        *(Ellipse((0, 0), 0.9), Ellipse((0, 0), 0.78, density=-1)),
        *(
            Ellipse((-0.27, -0.12), 0.26),
            Ellipse((-0.27, -0.12), 0.13, density=-1),
            Rectangle((-0.05, 0.07), (0.06, 0.45)),
        ),
        *(Rectangle((0.2, -0.12), (0.06, 0.26)), Rectangle((0.37, 0.07), (0.14, 0.06), 0.2)),
    ]
    return (dr.phantoms.Phantom(shapes).rasterize(dr.Grid((size, size)), 1) > 0.5).double()


def impulse(size: int) -> torch.Tensor:
    image = torch.zeros(size, size, dtype=torch.float64)
    image[size // 3, size // 2 + 1] = 1
    return image


def run(small: bool) -> Result:
    cases = [("impulse", impulse(n), 40) for n in ((9, 17) if small else (9, 17, 33))]
    cases.append(("logo", logo(21), 40) if small else ("logo", logo(65), 80))
    rows, images, numbers = [], {}, {}
    for name, truth, detectors in cases:
        grid, ring = dr.Grid(truth.shape, 200 / len(truth)), dr.PETScanner(detectors, 142.0)
        A, label = dr.projector(ring, grid, "angle-of-view"), f"{name} {len(truth)}²"
        counts = dr.simulation.monte_carlo(truth, ring, 10**6, grid, seed=0).histogram() * truth.sum() / 10**6
        data = torch.stack([A(truth), counts.double()])
        results = torch.cat([dr.LeastSquares()(data, A), dr.MLEM(200)(data, A)])[[0, 2, 1, 3]]
        numbers[label] = dr.evaluation.relative_error(results, truth).tolist()
        rows.append([f"{label}, {detectors} detectors", "pictures only", *(f"{e:.3f}" for e in numbers[label])])
        titles = label, "inverse, exact data", "EM, exact data", "inverse, counts", "EM, counts"
        images |= {title + " " * len(rows): image for title, image in zip(titles, (truth, *results))}
    header = ["Object", "Source", "Inverse, exact data", "EM, exact data", "Inverse, 10⁶ counts", "EM, 10⁶ counts"]
    return Result(header, rows, dr.plot.images(images, columns=5, window=(-0.2, 1.2)), numbers)


if __name__ == "__main__":
    main(run)
