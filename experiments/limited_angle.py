"""Autoregressive completion against zero filling, on the Helsinki scan cut to a limited angle."""

import torch

import diffrecon as dr
from experiments.runner import Result, main


def run(small: bool) -> Result:
    scan = dr.datasets.load("ct-fan-htc")
    views = slice(0, 720, 4 if small else 1)
    geometry, y = scan.geometry.subset(views), scan.data[views]
    A = dr.projector(geometry, scan.grid)
    reference, rows, images, numbers = dr.FBP("hann")(y, A), [], {}, {}
    for arc in (150, 120, 90):
        known = geometry.angles.rad2deg() < arc - 1e-6
        # Lines that were measured once serve their opposite rays too, which is what the rebinning does.
        cut, beam = dr.preprocessing.fan_to_parallel(y[known], geometry.subset(known))
        covered = dr.preprocessing.fan_to_parallel(torch.ones_like(y[known]), geometry.subset(known))[0] > 0
        filled = dr.preprocessing.complete(cut, covered | ~covered.any(0), beam)
        x = dr.FBP("hann")(torch.stack([cut, filled]), dr.projector(beam, scan.grid))
        numbers[arc] = dr.evaluation.relative_error(x, reference).tolist()
        rows.append([f"{arc}°", *numbers[arc]])
        if arc != 150:
            images |= {f"{arc}°, zeros": x[0], f"{arc}°, completed": x[1]}
    figure = dr.plot.images({"360°": reference, **images})
    return Result(["Arc", "Relative error, zero filling", "Completed"], rows, figure, numbers)


if __name__ == "__main__":
    main(run)
