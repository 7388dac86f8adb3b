"""The folders of laboratory scanners, and the formats of electron microscopy and of ITK."""

import math

import mrcfile
import numpy as np
import pytest
import SimpleITK
import tifffile
import torch
from PIL import Image as Picture

import diffrecon as dr
from tests.ct import made

BODY, NEAR, FAR, PITCH = made.parts(6.0, 0.1), 30.0, 90.0, 1.0


def frames(step, count, **geometry):
    """As a camera takes them: with the object's top in the first row."""
    cone = dr.ConeBeam(torch.arange(count) * math.radians(step), (40, 48), PITCH, NEAR, FAR, **geometry)
    return made.counts_of(BODY.project(cone))[:, ::-1]


def skyscan(folder, views, step=4.0, encoding="cp1252", **changes):
    keys = {"Filename Prefix": "pièce_", "Number Of Files": len(views), "Number Of Rows": 40, "Number Of Columns": 48}
    keys |= {"Object to Source (mm)": NEAR, "Camera to Source (mm)": FAR, "Image Pixel Size (µm)": 1000 * NEAR / FAR}
    keys |= {"Rotation Step (deg)": step, "Rotation Direction": "CC", "Optical Axis (line)": 20} | changes
    made.tiffs(folder, views, "pièce_{:08d}.tif")
    tifffile.imwrite(folder / "pièce__arc.tif", np.zeros((3, 3), np.uint16))
    lines = ["A title", "[System]", "Scanner=SkyScan1272", "[Acquisition]", *(f"{k}=  {v}" for k, v in keys.items())]
    (folder / "pièce_.log").write_text("\r\n".join(lines), encoding=encoding)
    return folder


def nikon(folder, views, **changes):
    keys = {"Name": "part", "Projections": 90, "SrcToObject": NEAR, "SrcToDetector": FAR, "WhiteLevel": made.WHITE}
    keys |= {"DetectorPixelSizeX": PITCH, "DetectorPixelSizeY": PITCH, "InitialAngle": 0, "AngularStep": 4} | changes
    made.tiffs(folder, views, "part_{:04d}.tif", first=1)
    (folder / "part.xtekct").write_text("[XTekCT]\n" + "".join(f"{key}={value}\n" for key, value in keys.items()))
    return folder


@pytest.mark.parametrize(
    ("step", "count", "geometry", "changes"),
    [
        (4, 91, {}, {}),
        (4, 90, {"offset": (-3.0, 2.5)}, {"Optical Axis (line)": 17, "Number Of Files": 91}),
        (-4, 90, {}, {"Rotation Direction": "CW", "Reference Intensity": made.WHITE, "encoding": "utf-16"}),
        (-4, 90, {}, {"Camera to Source (mm)": "90,0"}),  # the data overrule the stated direction
        (4, 56, {}, {}),
    ],
)
def test_a_skyscan_folder_gives_the_upright_object_in_mm(tmp_path, step, count, geometry, changes):
    image = dr.reconstruct(skyscan(tmp_path, frames(step, count, **geometry), **changes))
    assert made.error_of(image, BODY) < (0.1 if count >= 90 else 0.13)  # FDK misses more of a short scan
    assert image.unit == "1/mm"


@pytest.mark.parametrize(
    ("geometry", "changes"),
    [
        ({}, {}),
        ({"offset": 3.0}, {"ObjectOffsetX": 1.0}),
        ({"offset": 3.0}, {"CentreOfRotationTop": -3, "CentreOfRotationBottom": -3}),  # which the data overrule
        ({"offset": (-4.0, 0.0)}, {"DetectorOffsetY": 4}),
        ({"tilt": 0.1}, {"CentreOfRotationTop": 2, "CentreOfRotationBottom": -2}),
        ({"tilt": 0.1}, {"ObjectRoll": math.degrees(0.1)}),  # whose sign the data reverse
    ],
)
def test_a_nikon_folder_gives_the_upright_object_in_mm(tmp_path, geometry, changes):
    scan = dr.load_scan(nikon(tmp_path, frames(-4, 91, **geometry), **changes))
    assert scan.geometry.tilt == pytest.approx(geometry.get("tilt", 0), abs=1e-3)
    assert made.error_of(dr.reconstruct(scan), BODY) < 0.1


@pytest.mark.parametrize(
    ("name", "titles", "line"),
    [
        ("_ctdata.txt", "Projections\tFrames\n90\t1\t500\nProjection\tAngle(deg)\tTime(s)\n", "{}\t{:.3f}\t1.0\n"),
        ("PART.ang", "Proj. : Angle(deg)\n", "{:05d}: {:.3f}\n"),
    ],
)
def test_nikons_measured_angles_go_before_the_set_ones(tmp_path, name, titles, line):
    angles = np.arange(90) * 4 + np.random.default_rng(0).uniform(0, 1, 90).round(3)
    (nikon(tmp_path, frames(-4, 90)) / name).write_text(titles + "".join(map(line.format, range(1, 91), angles)))
    assert np.allclose(dr.load_scan(tmp_path / "part.xtekct").geometry.angles.rad2deg(), -angles)


def test_incomplete_or_ambiguous_folders_are_refused(tmp_path):
    folder = nikon(tmp_path / "nikon", frames(-4, 90))
    (folder / "other.xtekct").write_text("[XTekCT]\nName=other\n")
    with pytest.raises(ValueError, match="several scans"):
        dr.load_scan(folder)
    (folder / "part_0031.tif").unlink()
    with pytest.raises(ValueError, match=r"89 of its 90 projections.*number 31"):
        dr.load_scan(folder / "part.xtekct")
    with pytest.raises(ValueError, match="SPIRAL"):
        dr.load_scan(skyscan(tmp_path / "spiral", frames(4, 9), **{"Scanning Trajectory": "SPIRAL"}))
    with pytest.raises(ValueError, match="stated 20 × 48"):
        dr.load_scan(skyscan(tmp_path / "cropped", frames(4, 9), **{"Number Of Rows": 20}))


def test_lost_tiff_frames_are_refused(tmp_path):
    counts = made.counts_of(made.parallel_lines(made.parts(10, 0.05), 30, 4, 24))
    (made.tiffs(tmp_path / "folder", counts) / "view_0007.tif").unlink()
    with pytest.raises(ValueError, match="skip from 6 to 8"):
        dr.load_scan(tmp_path / "folder")
    assert dr.load_scan(tmp_path / "folder", {"angles": np.delete(np.arange(30) * 6.0, 7)}).data.shape == (4, 29, 24)
    tifffile.imwrite(tmp_path / "folder" / "flat_0007.tif", np.full((4, 24), made.WHITE, np.uint16))
    assert dr.load_scan(tmp_path / "folder").data.shape == (4, 29, 24)

    pages = [Picture.fromarray(frame) for frame in counts]
    pages[0].save(path := tmp_path / "stack.tif", save_all=True, append_images=pages[1:])
    with tifffile.TiffFile(path) as file:
        end = file.pages[20].offset
    path.write_bytes(path.read_bytes()[:end])
    for load in (dr.load_scan, dr.load_image):
        with pytest.raises(ValueError, match="cut short"):
            load(path)


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "zlib", "rowsperstrip": 3}, {"tile": (16, 16)}, {"imagej": True}],
    ids=str,
)
def test_some_rows_of_any_tiff_are_those_of_the_whole(tmp_path, options):
    values = np.random.default_rng(0).random((5, 20, 32), np.float32)
    tifffile.imwrite(tmp_path / "stack.tif", values, truncate="imagej" in options, **options)
    for path in (tmp_path / "stack.tif", made.tiffs(tmp_path / "folder", values, **options)):
        scan = dr.load_scan(path, rows=slice(4, 11), values="integrals", center=15.5)
        assert np.array_equal(scan.data, values[:, 4:11].swapaxes(0, 1))


def test_a_tilt_series_takes_its_angles_and_its_pixel_size(tmp_path):
    body, angles = made.parts(14e-6, 1e5), np.linspace(-88, 88, 61)
    lines = body.project(dr.ParallelBeam3D(np.radians(angles), (32, 36), 1e-6)).numpy()
    mrcfile.write(tmp_path / "needle.mrc", lines, voxel_size=10.0)
    with pytest.raises(ValueError, match=r"needle\.tlt"):
        dr.load_scan(tmp_path / "needle.mrc")
    (tmp_path / "needle.mrc.mdoc").write_text("".join(f"[ZValue = 0]\nTiltAngle = {angle}\n" for angle in angles))
    assert made.error_of(dr.reconstruct(tmp_path / "needle.mrc"), body) < 0.12


def test_an_mrc_volume_has_y_upward(tmp_path):
    values = np.random.default_rng(0).random((3, 4, 5), np.float32)
    mrcfile.write(tmp_path / "map.mrc", values, voxel_size=(10.0, 20.0, 30.0))
    image = dr.load_image(tmp_path / "map.mrc")
    assert np.array_equal(image.data, values[:, ::-1])
    assert image.grid.spacing == pytest.approx((3e-6, 2e-6, 1e-6))


@pytest.mark.parametrize("ending", [".mha", ".mhd", ".nrrd", ".nhdr"])
def test_itks_formats_lie_where_its_nifti_does(tmp_path, ending):
    volume = SimpleITK.GetImageFromArray(np.random.default_rng(0).integers(-999, 999, (4, 5, 6)).astype(np.int16))
    volume.SetSpacing((0.5, 0.75, 2.0))
    volume.SetOrigin((10.0, -20.0, 30.0))
    volume.SetDirection((0, 0, 1, -1, 0, 0, 0, 1, 0))
    for name in ("ct.nii", f"ct{ending}"):
        SimpleITK.WriteImage(volume, str(tmp_path / name))
    image, expected = dr.load_image(tmp_path / f"ct{ending}"), dr.load_image(tmp_path / "ct.nii")
    assert torch.equal(image.data, expected.data)
    assert torch.allclose(image.affine, expected.affine, atol=1e-5)
    values = next(tmp_path.glob("ct.raw"), tmp_path / f"ct{ending}")
    values.write_bytes(values.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        dr.load_image(tmp_path / f"ct{ending}")


def test_a_scan_is_found_from_its_parent_folder_and_beside_its_reconstructions_copy(tmp_path):
    folder = nikon(tmp_path / "scan", frames(-4, 90, offset=3.0, laminography=0.03), ObjectTilt=math.degrees(0.03))
    (folder / "part_01.xtekct").write_text("[XTekCT]\nName=part_01\nInputName=part\n")
    cone = dr.load_scan(tmp_path).geometry
    assert (cone.laminography, cone.offset[1]) == pytest.approx((0.03, 3.0), abs=0.1)


def test_nrrds_unit_is_read_and_damaged_packing_is_refused(tmp_path):
    header = 'NRRD0004\ntype: uint8\ndimension: 2\nsizes: 3 2\nspacings: 5 5\nunits: "um" "um"\nencoding: raw\n\n'
    (tmp_path / "a.nrrd").write_bytes(header.encode() + bytes(6))
    assert dr.load_image(tmp_path / "a.nrrd").grid.spacing == pytest.approx((0.005, 0.005))
    for path in (tmp_path / "b.mha", tmp_path / "b.nrrd"):
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(np.random.default_rng(0).random((9, 9, 9))), str(path), True)
        assert dr.load_image(path).data.shape == (9, 9, 9)
        path.write_bytes((whole := path.read_bytes())[:2000] + bytes(500) + whole[2500:])
        with pytest.raises(ValueError, match="damaged"):
            dr.load_image(path)


def test_a_narrow_cone_shows_its_direction_too(tmp_path):
    """Either direction fits within two thousandths here, and the wrong one still smears the image."""
    cone = dr.ConeBeam(-torch.arange(120) * math.radians(3), (8, 80), 0.5, 100, 250, offset=(0, 1.1))
    balls = ((0, 0, 0), 5.5, 0.05), ((2.5, 0, 0), 1.2, 0.1), ((0, 2.5, 0), 0.7, 0.1)
    body = dr.phantoms.Phantom([dr.phantoms.Ellipsoid(at, size, density=value) for at, size, value in balls], unit=1)
    np.save(tmp_path / "y.npy", body.project(cone))
    scan = dr.load_scan(tmp_path / "y.npy", {"spacing": 0.5, "source_to_origin": 100, "source_to_detector": 250})
    assert scan.geometry.angles[1] < 0
