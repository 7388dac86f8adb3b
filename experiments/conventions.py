"""Draw docs/images/conventions.png from the geometries' own rays."""

import torch

import diffrecon as dr
from diffrecon.plot._figure import Figure, blank
from experiments.report import DOCS


def draw() -> Figure:
    grid, figure, angle = dr.Grid((64, 64)), blank(9, 4.3), [0.5]
    beams = {"ParallelBeam": dr.ParallelBeam(angle, 7, 10.0), "FanBeam": dr.FanBeam(angle, 7, 14.0, 62, 112)}
    for axes, (name, beam) in zip(figure.subplots(1, 2), beams.items()):
        axes.imshow(dr.phantoms.dutta_2().rasterize(grid).numpy(), cmap="gray_r", extent=(-32, 32, -32, 32), vmax=4)
        points, directions = (t[0] for t in torch.broadcast_tensors(*beam.rays()))
        along = directions[3]
        ends = points + directions * ((50 - points @ along) / (directions @ along))[:, None]
        for start, end in zip(points - 50 * directions * (name == "ParallelBeam"), ends):
            axes.plot(*torch.stack([start, end]).T, "C0", linewidth=0.7)
        axes.annotate("", ends[-1], ends[0], arrowprops={"arrowstyle": "->", "color": "C3"})
        for k, label in ((0, "bin 0"), (-1, "t, last bin")):
            axes.text(*(ends[k] + 6 * along), label, color="C3", ha="center")
        axes.plot(-32, 32, "k.")
        axes.text(-33, 30, "row 0,\ncolumn 0", ha="left", va="top", fontsize=8)
        axes.set(title=f"{name} at φ = 0.5", xlabel="x", ylabel="y", xlim=(-80, 65), ylim=(-65, 80))
    axes.text(*(points[0] + 3), "source")
    return figure


if __name__ == "__main__":
    draw().savefig(DOCS / "images" / "conventions.png", dpi=80)
