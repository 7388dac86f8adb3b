"""The README's picture: two measured scans with few data, by the plain inverse and by the model ``general``."""

import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from experiments.runner import Result, main

TOOTH = (slice(145, 505), slice(165, 495))  # the part of its image that holds it


@torch.no_grad()
def run(small: bool) -> Result:
    tooth, brain = dr.datasets.load("ct-tooth"), dr.datasets.load("mri-brain")
    views, model = slice(0, None, 6), dr.load_model("general")
    scans = {
        "CT from 31 views": (tooth.data[0, views], tooth.projector().subset(views), TOOTH, "FBP"),
        "MRI, 12% sampled": (brain.data, brain.projector(), ..., "zero-filled"),
    }
    images, misfits = {}, {}
    for title, (y, A, window, plain) in list(scans.items())[small:]:
        found = {f"{title}: {plain}": dr.FBP()(y, A), "with our learned prior": model(y, A)}
        misfits[title] = [float((A(x) - y).norm() / y.norm()) for x in found.values()]
        white = found["with our learned prior"].abs().quantile(0.999)
        for name, x in found.items():
            images[title, name] = (x.abs() if x.is_complex() else x)[window] / white
    figure = blank(2.65 * len(images), 3.4)
    axes = figure.subplots(1, len(images), width_ratios=[x.shape[1] / x.shape[0] for x in images.values()])
    for panel, ((_, name), x) in zip(axes, images.items()):
        panel.imshow(x.numpy(), cmap="gray", vmin=0, vmax=1)
        panel.set_title(name, fontsize=10)
        panel.set_axis_off()
    rows = [[title, *pair] for title, pair in misfits.items()]
    return Result(["Scan", "The plain inverse's misfit", "general's"], rows, figure, misfits)


if __name__ == "__main__":
    main(run, None)
