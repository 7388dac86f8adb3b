"""What a raw scan gets by default: no zingers, a steady beam, an upright axis, and a refusal if frames are lost."""

import h5py
import numpy as np
import pytest
import torch
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

import diffrecon as dr
from tests.ct import made

BODY = made.parts(26, 0.02, length=0.5)
LINES = made.parallel_lines(BODY, 60, 32, 64)


def loaded(path, **options):
    return dr.load_scan(path, center=31.5, **options).data.movedim(0, 1).numpy()


@pytest.mark.parametrize("rows", [slice(None), slice(16, 17)], ids=["frames", "one row"])
def test_zingers_go_from_projections_flats_and_darks(tmp_path, rows):
    random, lines = np.random.default_rng(0), LINES[:, rows]
    clean = random.poisson(2e4 * np.exp(-lines)), random.poisson(2e4, (3, *lines.shape[1:]))
    counts, flats, darks = *(part.copy() for part in clean), np.zeros((3, *lines.shape[1:]))
    counts.flat[random.choice(counts.size, 12)] = 60_000
    counts[7, :2, 30:32] = flats[1, 0, 20] = darks[2, 0, 9] = 60_000
    expected = loaded(made.exchange(tmp_path / "clean.h5", *clean), keep_zingers=True)
    assert np.array_equal(loaded(tmp_path / "clean.h5"), expected)
    assert np.abs(loaded(made.exchange(tmp_path / "hit.h5", counts, flats), darks=darks) - expected).max() < 0.15
    assert np.abs(loaded(tmp_path / "hit.h5", keep_zingers=True) - expected).max() > 1


def test_a_pore_and_a_slit_are_no_zingers(tmp_path):
    lines = LINES + 1.0 * (LINES > 0)
    lines[np.arange(60), 14, (32 + 8 * np.cos(np.arange(60) * np.pi / 60)).astype(int)] -= 0.8
    lines[20, 8:24, 22] -= 0.8
    assert np.allclose(loaded(made.exchange(tmp_path / "a.h5", made.counts_of(lines))), lines, atol=1e-3)


@pytest.mark.parametrize("gains", [np.linspace(1, 0.7, 60), 1 + 0.05 * np.sin(np.arange(60.0)), np.full(60, 1.08)])
def test_the_beam_is_followed_through_the_air(tmp_path, gains):
    path = made.exchange(tmp_path / "a.h5", made.counts_of(LINES - np.log(gains)[:, None, None]))
    assert np.abs(loaded(path) - LINES).max() < 1e-3
    assert np.abs(loaded(path, keep_drift=True) - LINES).max() > 0.04
    scan = dr.load_scan(path, log=False)
    assert np.abs((scan.blank / scan.data).log().movedim(0, 1).numpy() - LINES).max() < 1e-3


@pytest.mark.parametrize("size", [(90, 90, 200), (60, 2, 200)], ids=["wide cylinder", "plate"])
def test_an_object_at_the_edges_is_not_taken_for_a_fading_beam(tmp_path, size):
    shapes = [dr.phantoms.Ellipsoid((0, 0, 0), size, density=0.005), dr.phantoms.Ellipsoid((3, 0, 0), 2, density=0.2)]
    lines = made.parallel_lines(dr.phantoms.Phantom(shapes, unit=1), 60, 8, 64)
    assert np.abs(loaded(made.exchange(tmp_path / "a.h5", made.counts_of(lines))) - lines).max() < 1e-3


def nxtomo(path, frames, keys):
    with h5py.File(path, "w") as file:
        for name in ("entry", "entry/instrument", "entry/instrument/detector", "entry/sample"):
            file.create_group(name).attrs["NX_class"] = "NX" + name.split("/")[-1]
        detector = file["entry/instrument/detector"]
        store = detector.create_virtual_dataset if isinstance(frames, h5py.VirtualLayout) else detector.__setitem__
        store("data", frames)
        detector["image_key"], file["entry/sample/rotation_angle"] = keys, 3.0 * (np.cumsum(np.equal(keys, 0)) - 1)
    return path


def test_without_air_the_beam_is_followed_from_the_flats_before_and_after(tmp_path):
    lines = made.parallel_lines(made.parts(80, 0.005), 60, 4, 64)
    frames = made.counts_of(np.pad(lines, ((1, 1), (0, 0), (0, 0))) - np.log(np.linspace(1, 0.7, 62))[:, None, None])
    assert np.abs(loaded(nxtomo(tmp_path / "a.nx", frames, [1] + [0] * 60 + [1])) - lines).max() < 0.01


def test_missing_sources_and_empty_frames_are_refused(tmp_path):
    counts, layout = made.counts_of(LINES), h5py.VirtualLayout(LINES.shape, np.uint16)
    for k, part in enumerate(np.split(counts, 2)):
        with h5py.File(tmp_path / f"{k}.h5", "w") as file:
            file["frames"] = part
        layout[30 * k : 30 * k + 30] = h5py.VirtualSource(f"{k}.h5", "frames", part.shape)
    assert np.abs(loaded(nxtomo(tmp_path / "a.nx", layout, [0] * 60)) - LINES).max() < 1e-3
    (tmp_path / "1.h5").unlink()
    with pytest.raises(ValueError, match=r"1\.h5, which is missing"):
        loaded(tmp_path / "a.nx")
    counts[50:] = 0
    with pytest.raises(ValueError, match="10 of its 60 frames are empty"):
        loaded(made.exchange(tmp_path / "b.h5", counts))


@pytest.mark.parametrize("has_flats", [True, False])
def test_a_horizontal_axis_is_turned_upright(tmp_path, has_flats):
    lying = np.rot90(made.counts_of(LINES), -1, (1, 2))
    path = made.exchange(tmp_path / "a.h5", lying) if has_flats else made.tiffs(tmp_path, lying)
    scan = dr.load_scan(path)
    assert scan.guesses["axis"] == "horizontal"
    assert np.abs(scan.data.movedim(0, 1).numpy() - LINES).max() < 1e-3
    assert torch.equal(torch.cat([slab.data for slab in dr.io.load_slabs(path, 20)]), scan.data)
    with pytest.raises(ValueError, match="horizontal axis"):
        dr.load_scan(path, center=15.0)


@pytest.mark.parametrize("options", [{}, {"rings": 3}, {"tof": dr.TOF(5, 80.0, 60.0)}], ids=["ring", "rings", "timed"])
def test_pets_dead_bins_are_bridged(options):
    scanner = dr.PETScanner(96, radius=200, **options)
    grid = dr.Grid((5, 32, 32), (2.0, 7.0, 7.0)) if "rings" in options else dr.Grid((32, 32), 7.0)
    x, A = dr.phantoms.dutta_2().rasterize(dr.Grid((32, 32), 7.0)).expand(grid.shape), dr.projector(scanner, grid)
    efficiency = (torch.rand(scanner.replace(tof=None).shape) > 0.15).float()
    if "rings" in options:
        efficiency[:, 1] = 0
    B = dr.projector(scanner, grid, normalization=efficiency[..., None] if "tof" in options else efficiency)
    assert made.miss(dr.FBP()(B(x), B), dr.FBP()(A(x), A)) < 0.1


def item(**values):
    data = Dataset()
    data.update(values)
    return data


@pytest.mark.parametrize(("kind", "unit"), [("HU", "HU"), ("US", None), ("MGML", "MGML")])
def test_an_enhanced_files_time_points_lead_and_its_unit_is_the_stated_one(tmp_path, kind, unit):
    values = np.random.default_rng(0).integers(0, 999, (2, 3, 4, 5)).astype("<u2")
    order = [(time, k) for k in (2, 0, 1) for time in (1, 0)]
    data = item(SOPClassUID=uid.EnhancedCTImageStorage, SOPInstanceUID=uid.generate_uid(), Modality="CT", Rows=4)
    data.update({"Columns": 5, "NumberOfFrames": 6, "SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2"})
    data.update({"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0})
    scale = item(RescaleSlope=1, RescaleIntercept=0, RescaleType=kind)
    data.SharedFunctionalGroupsSequence = [item(PixelValueTransformationSequence=[scale])]
    data.PerFrameFunctionalGroupsSequence = [
        item(
            FrameContentSequence=[item(TemporalPositionIndex=time + 1)],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, k])],
        )
        for time, k in order
    ]
    data.PixelData, data.file_meta = np.stack([values[place] for place in order]).tobytes(), FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    image = dr.load_image(tmp_path / "a.dcm")
    assert np.array_equal(image.data, values)
    assert image.unit == unit


def test_an_upright_scan_that_sinks_is_not_turned(tmp_path):
    balls = (dr.phantoms.Ellipsoid((0, 0, height), (20, 20, 12), density=0.02) for height in np.linspace(0, 1.5, 30))
    lines = np.concatenate([made.parallel_lines(dr.phantoms.Phantom([ball], unit=1), 1, 32, 64) for ball in balls])
    assert np.allclose(loaded(made.exchange(tmp_path / "a.h5", made.counts_of(lines))), lines, atol=1e-3)


def test_flat_air_is_followed_far_below_the_flats_and_a_wide_medium_is_not(tmp_path):
    assert np.allclose(loaded(made.exchange(tmp_path / "a.h5", made.counts_of(LINES + 0.3))), LINES, atol=1e-3)
    medium = dr.phantoms.Phantom([dr.phantoms.Ellipsoid((0, 0, 0), (80, 80, 999), density=0.001)], unit=1)
    lines = LINES + made.parallel_lines(medium, 60, 32, 64)
    assert np.allclose(loaded(made.exchange(tmp_path / "b.h5", made.counts_of(lines))), lines, atol=1e-3)


def test_a_frame_without_beam_is_bridged_and_several_are_refused(tmp_path):
    counts = made.counts_of(LINES)
    counts[20] = 100
    with pytest.warns(UserWarning, match="were made up"):
        assert made.miss(loaded(made.exchange(tmp_path / "a.h5", counts))[20], LINES[20]) < 0.03
    counts[20:25] = 100
    with pytest.raises(ValueError, match="5 of its 60 frames are empty"):
        loaded(made.exchange(tmp_path / "b.h5", counts))
