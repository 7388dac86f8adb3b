import io
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest
import torch

import diffrecon as dr
from diffrecon.learning.benchmarks.compare import beside_the_truth


def test_slices_put_a_voxel_where_its_coordinates_say():
    grid, volume = dr.Grid((5, 7, 9), (3, 2, 1)), torch.zeros(5, 7, 9)
    volume[4, 1, 2] = 1
    z, y, x = (float(axis[k]) for axis, k in zip(grid.coordinates(), (4, 1, 2)))
    for axes, expected in zip(dr.plot.slices(volume, grid, (4, 1, 2)).axes, [(x, y), (x, z), (y, z)]):
        data, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
        row, column = (np.argwhere(data)[0] + 0.5) / data.shape
        assert np.allclose((left + column * (right - left), top + row * (bottom - top)), expected)


def test_profiles_and_curves_show_their_data():
    image = torch.rand(6, 8)
    across, down = dr.plot.profiles({"a": image}, row=1, column=5).axes
    assert np.allclose(across.lines[0].get_ydata(), image[1]) and np.allclose(down.lines[0].get_ydata(), image[:, 5])
    A = dr.projector(dr.ParallelBeam(8, 11), dr.Grid((6, 8)))
    record = dr.evaluation.history(dr.MLEM(4), A(image), A, truth=image)
    assert np.allclose(dr.plot.convergence(record).axes[2].lines[0].get_ydata(), record.error)


@pytest.mark.parametrize("count", [1, 3, 6, 7])
@pytest.mark.parametrize("shape", [(32, 32), (10, 40), (60, 20)])
def test_nothing_touches_a_figures_edge(count, shape, tmp_path):
    figure = dr.plot.images({f"Title {k}": 1e-3 * torch.rand(shape) for k in range(count)})
    figure.savefig(tmp_path / "figure.png", dpi=100)
    pixels = matplotlib.image.imread(tmp_path / "figure.png")
    assert all(edge.min() == 1 for edge in (pixels[:5], pixels[-3:], pixels[:, :2], pixels[:, -2:]))


@pytest.mark.parametrize("name", ["run_$id_$seed", "$x^2$", r"5 \$ & 10% {", "_hidden", "<a> -- µm", 0])
def test_a_name_stays_text(name):
    """An SVG file that keeps its text holds a formula as single glyphs, and a name whole."""
    record = dr.evaluation.history(dr.MLEM(2), torch.ones(2), dr.MatrixOperator(torch.eye(2)))
    figures = [plot({name: torch.eye(4)}) for plot in (dr.plot.images, dr.plot.profiles)]
    figures += [dr.plot.convergence({name: record}), beside_the_truth([[torch.eye(4)]], [name])]
    for figure in figures:
        assert str(name) in texts(figure)


def test_codes_without_a_glyph_are_spelled_out():
    assert r"a\x00\tb\udce9" in texts(dr.plot.images({"a\0\tb\udce9": torch.eye(4)}))


def texts(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.BytesIO(), format="svg")
    return [element.text for element in ElementTree.fromstring(picture.getvalue()).findall(".//{*}text")]
