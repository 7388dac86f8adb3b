"""Each writer's conventions. STIR's are checked against files that STIR made."""

from pathlib import Path

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error
from tests.io.stir.make import COMMON, SCANS, SPOTS, header, image_keys, spots
from tests.io.test_interfile import write_sinogram

PROJECTED = np.load(Path(__file__).with_name("stir") / "projected.npz")
BINS = (np.arange(32) - 15.5) * 4


def write(path, values, keys):
    np.asarray(values).tofile(path.with_suffix(".raw"))
    header(path, keys)
    return path


def from_stir(folder, name, extra="", reorder=lambda values: values):
    (folder / "scan.hs").write_text(str(PROJECTED[f"{name}.hs"]).replace("!END", extra + "!END"))
    reorder(PROJECTED[f"{name}.s"]).astype("<f4").tofile(folder / "scan.s")
    return folder / "scan.hs"


def misfit(scan, x):
    expected = scan.projector(dr.Grid(x.shape[-scan.grid.ndim :], 4.0))(x)
    return error(expected * scan.data.sum() / expected.sum(), scan.data)


@pytest.mark.parametrize("name", SCANS)
def test_our_model_of_the_file_gives_stir_s_projections(tmp_path, name):
    is_spect = "spect" in name
    scan = dr.load_scan(from_stir(tmp_path, name), collimator=dr.Collimator(0.05, 1.0) if is_spect else None)
    x = torch.tensor(spots(16, 32) if is_spect else spots(15, 41)[:: 2 if "arc" in name else 1])
    # STIR's ray tracing leaves out the half step by which every second bin of a ring is turned.
    assert misfit(scan, x) < (0.02 if is_spect else 0.1)
    assert min(misfit(scan, x.flip(axis)) for axis in range(3)) > 0.5


def test_a_listed_order_of_timing_bins(tmp_path):
    plain, order = dr.load_scan(from_stir(tmp_path, "time of flight")), np.array([0, -1, 1, -2, 2, -3, 3])
    extra = f"TOF bin order := {{{','.join(map(str, order))}}}\n"
    listed = from_stir(tmp_path, "time of flight", extra, lambda values: values.reshape(7, -1)[order + 3])
    assert torch.equal(dr.load_scan(listed).data, plain.data)


@pytest.mark.parametrize("name", list(SCANS)[:3])
def test_fbp_and_our_own_file_keep_the_geometry(tmp_path, name):
    dr.save(tmp_path / "own.h5", dr.load_scan(from_stir(tmp_path, name)))
    scan, truth = dr.load_scan(tmp_path / "own.h5"), torch.tensor(spots(15, 41))
    x = dr.FBP("hann")(scan.data, scan.projector(dr.Grid(truth.shape, 4.0)))
    assert (
        misfit(scan, truth) < 0.1
        and torch.corrcoef(torch.stack([x[2:-2].flatten(), truth[2:-2].flatten()]))[0, 1] > 0.9
    )


def test_mashed_views_sum_those_of_the_scanner():
    scanner, grid = dr.PETScanner(96, 150, gaps=range(0, 96, 12), view_offset=0.2), dr.Grid((41, 41), 4.0)
    x = torch.tensor(spots(1, 41)[0])
    summed = dr.projector(scanner, grid)(x).unflatten(0, (-1, 2)).sum(1)
    assert error(dr.projector(scanner.replace(mashing=2), grid)(x), summed) < 0.05
    events = dr.simulation.monte_carlo(x, scanner, 400_000, grid, seed=0).histogram()
    expected = dr.projector(scanner, grid, "angle-of-view")(x)
    assert error(events / events.sum(), expected / expected.sum()) < 0.06


@pytest.mark.parametrize(
    ("corrections", "kind"),
    [("{None}", dr.PETScanner), ("{arc corrected}", dr.ParallelBeam), ("", dr.ParallelBeam)],
)
def test_arc_correction_is_stir_s_default(tmp_path, corrections, kind):
    keys = {"applied corrections": corrections, "default bin size (cm)": 2}
    assert isinstance(dr.load_scan(write_sinogram(tmp_path, np.ones(504), **keys)).geometry, kind)


def spect_keys(**changes):
    keys = {"!type of data": "Tomographic", "!matrix size [1]": 32, "!matrix size [2]": 16} | COMMON
    keys |= {"scaling factor (mm/pixel) [1]": 4, "!number of projections": 24, "!extent of rotation": 360}
    return keys | {"!direction of rotation": "CW", "start angle": 0, "radius": 150} | changes


def frames(along, heights):
    """``along(x, y)`` is where each view sees a point, with y toward the back."""
    return sum(
        w * np.exp(-((BINS - along(x, y)[:, None, None]) ** 2 + (heights[:, None] - z) ** 2) / 150)
        for (x, y, z), w in SPOTS
    ).astype("<f4")


TURNED = np.arange(24) * np.pi / 12
FROM_FRONT = frames(lambda x, y: x * np.cos(TURNED) + y * np.sin(TURNED), BINS[8:-8][::-1])


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        ({"originating system": "simind"}, FROM_FRONT),
        ({"total number of images": 24, "X_offset": 8}, np.roll(FROM_FRONT, 2, -1)),
        ({"originating system": "x", "start angle": 90}, np.roll(FROM_FRONT, -6, 0)),
        ({"originating system": "STIR", "start angle": 180}, FROM_FRONT[:, ::-1]),
        ({"originating system": "x", "patient rotation": "prone"}, np.roll(FROM_FRONT, 12, 0)),
        ({"originating system": "x", "acquisition mode": "continuous", "start angle": -7.5}, FROM_FRONT),
        (
            {"conversion program": "(X)MedCon", "patient orientation": "feet_in", "patient rotation": "prone"},
            FROM_FRONT,
        ),
    ],
)
def test_spect_gives_the_patient(tmp_path, keys, values):
    assert (
        misfit(dr.load_scan(write(tmp_path / "a.hs", values, spect_keys(**keys))), torch.tensor(spots(16, 32))) < 0.02
    )


@pytest.mark.parametrize("name", ["scan.h33", "scan.hdr", "scan"])
def test_a_header_means_the_same_under_any_name(tmp_path, name):
    first = dr.load_scan(path := from_stir(tmp_path, "spect clockwise"))
    other = dr.load_scan(path.rename(tmp_path / name))
    assert torch.equal(other.data, first.data) and torch.equal(other.geometry.angles, first.geometry.angles)


def test_heads_at_different_heights_are_brought_level(tmp_path):
    keys = spect_keys(**{"number of detector heads": 2, "Y_offset": 2, "y_offset": 6, "Start angle": 0})
    data = dr.load_scan(write(tmp_path / "a.h33", [FROM_FRONT, np.roll(FROM_FRONT, 1, -2)], keys)).data
    assert torch.equal(data[24:, 1:], data[:24, 1:])


def test_flat_blocks_lie_where_stir_has_them(tmp_path):
    """The places are those of STIR's ``get_coordinate_for_det_pos``, whose y points down."""
    dr.save(tmp_path / "own.h5", dr.load_scan(path := from_stir(tmp_path, "flat blocks")))
    places = dr.load_scan(tmp_path / "own.h5").geometry.positions[[0, 8, 16, 4 * 128]].numpy() * [1, -1, 1]
    stirs = [(-43.398, -161.719, -28), (22.318, -155.601, -28), (83.665, -145.039, -28), (-43.398, -161.719, 7)]
    assert places == pytest.approx(np.array(stirs), abs=2e-3)
    image = dr.reconstruct(dr.load_scan(path, {"grid": dr.Grid((15, 41, 41), 4.0)})).data
    assert np.corrcoef(image.flatten(), spots(15, 41).flatten())[0, 1] > 0.95


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gantry tilt angle (degrees)": 10}, "tilted"),
        ({"horizontal bed translation": "continuous"}, "bed moved"),
        ({"PET data type": "Transmission"}, "only emission"),
        ({"scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "Generic"}, "map of its crystals"),
    ],
)
def test_a_sinogram_that_would_give_a_wrong_image_is_refused(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        dr.load_scan(write_sinogram(tmp_path, np.ones(504), **keys))


def test_feet_first_spect_and_projections_as_an_image_are_refused(tmp_path):
    path = write(tmp_path / "a.h33", FROM_FRONT, spect_keys(**{"patient orientation": "feet_in"}))
    with pytest.raises(ValueError, match="feet first"):
        dr.load_scan(path)
    with pytest.raises(ValueError, match="use load_scan"):
        dr.load_image(path)


@pytest.mark.parametrize(
    ("keys", "first", "center"),
    [
        ({}, (-8, -8, 0), (-2, 2, 0)),
        ({}, (18, -16, 8), (24, 10, 8)),
        ({}, (-6, -6, -4), (0, 0, 0)),
        ({"imaging modality": "NM"}, (-8, -8, 0), (0, 0, 0)),
        ({"CASToR version": 3.1}, (0, 5, 7), (0, -5, 7)),
    ],
)
def test_the_first_pixel_gives_the_grid_s_centre(tmp_path, keys, first, center):
    keys = keys | {f"first pixel offset (mm) [{k}]": value for k, value in enumerate(first, 1)}
    image = dr.load_image(write(tmp_path / "a.hv", np.ones(48, "f4"), image_keys((3, 4, 4), keys)))
    assert image.grid.center == center
    dr.save(path := tmp_path / "b.hv", image)
    path.write_text("".join(line for line in path.read_text().splitlines(True) if "diffrecon" not in line))
    assert dr.load_image(path).grid == image.grid


def test_spect_windows_and_radius(tmp_path):
    keys = {"originating system": "simind", "radius": 15, "number of energy windows": 2}
    keys |= {"energy window lower level [2]": 126, "energy window upper level [2]": 154}
    path = write(tmp_path / "a.h00", [FROM_FRONT, 3 * FROM_FRONT], spect_keys(**keys))
    scan = dr.load_scan(path, energy_window=2)
    assert error(scan.data, 3 * dr.load_scan(path).data) < 1e-6
    assert scan.energy == 140 and scan.geometry.radius[0] == 150


@pytest.mark.parametrize(
    ("keys", "planes"),
    [
        ({"image scaling factor[1]": "{1,2,3}"}, [1, 2, 3]),
        ({"quantification units": 5}, [5, 5, 5]),
        ({"quantification units": 5, "image scaling factor[1]": 5}, [5, 5, 5]),
        ({"NUD/rescale slope": 2, "NUD/rescale intercept": -1}, [1, 1, 1]),
        (
            {"number of time frames": 2, "data offset in bytes[2]": 240, "image scaling factor[2]": 4},
            [[1] * 3, [8] * 3],
        ),
    ],
)
def test_scales_and_frames(tmp_path, keys, planes):
    values = np.repeat(np.float32([1, 0, 2]), [48, 12, 48])
    assert (
        dr.load_image(write(tmp_path / "a.hv", values, image_keys((3, 4, 4), keys))).data[..., 0, 0].tolist() == planes
    )


def test_a_siemens_sinogram(tmp_path):
    keys = {"!originating system": 2008, "%SMS-MI version number": 3.4, "image data byte order": "LITTLEENDIAN"}
    keys |= {"number format": "signed integer", "!number of bytes per pixel": 2, "matrix axis label[1]": "x"}
    keys |= {"matrix size[1]": 20, "matrix size[2]": 252, "matrix size[3]": 357, "%axial compression": 11}
    keys |= {"%maximum ring difference": 16, "%segment table": "{127,115,115}", "number of scan data types": 2}
    keys |= {"scan data type description[1]": "prompts", "scan data type description[2]": "randoms"}
    values = np.zeros((2, 357, 252, 20), "<i2")
    values[0, 130, 7, 11], values[1, 5, 3, 3] = 9, 4
    scan = dr.load_scan(write(tmp_path / "a.s.hdr", values, keys))
    assert scan.data[7, 130, 11] == 9 and float(scan.background.sum()) == pytest.approx(4, 1e-3)
    assert scan.background[3, 5, 3] > 0.8 * scan.background.max()
    assert (scan.geometry.span, scan.geometry.michelogram()[7, 1]) == (11, 129)
    with pytest.raises(ValueError, match="packed"):
        dr.load_scan(write(tmp_path / "a.s.hdr", values, keys | {"%compression": "on"}))


@pytest.mark.parametrize(("name", "factor"), [("mu.hv", 10), ("mu.hv", 1), ("mu.nii", 10)])
def test_a_map_may_be_per_cm(run, name, factor):
    grid, camera = dr.Grid((2, 16, 16), 8.0), dr.SPECTCamera(16, (2, 16), 8.0, 100)
    body = dr.phantoms.Phantom([dr.phantoms.Cylinder((0, 0, 0), (50, 50, 99))], 1.0).rasterize(grid)
    dr.save("scan.h5", dr.Scan(dr.projector(camera, grid, attenuation=0.015 * body)(body), camera, grid, "spect"))
    dr.save(name, dr.Image(0.015 * factor * body, grid))
    said = run("reconstruct", "scan.h5", "--attenuation", name, "--iterations", 10, "-o", "x.npy").stderr
    assert ("per cm" in said) == (factor == 10) and error(np.load("x.npy"), body) < 0.1


@pytest.mark.filterwarnings("ignore:FBP gives a bright rim")
@pytest.mark.parametrize("corrections", ["{None}", "{arc correction}"])
@pytest.mark.parametrize("pairs", [1, np.array([1, 2] * 5 + [1])])
def test_planes_may_hold_sums_or_means(tmp_path, corrections, pairs):
    profile = np.exp(-((np.arange(11) - 5.0) ** 2) / 8)
    keys = {"!matrix size [3]": "{11}", "number of rings": 6, "applied corrections": corrections}
    keys |= {"minimum ring difference per segment": "{-1}", "maximum ring difference per segment": "{1}"}
    values = (profile * pairs)[:, None, None] * np.ones((8, 9))
    scan = dr.load_scan(write_sinogram(tmp_path, values, **keys, **{"default bin size (cm)": 2}))
    slices = dr.FBP()(scan.data, scan.projector()).sum((1, 2))
    assert error(slices / slices.max(), profile) < 0.02
