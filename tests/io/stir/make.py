"""Writes projected.npz: STIR's own projections of two spots, with the headers that STIR wrote for them.

It needs STIR's ``forward_project`` on the path. The file here is from STIR 6.3.1.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

SPOTS = [((30, -20, 12), 3), ((-12, 36, -16), 1)]  # along the columns, rows and slices of an .hv file, in mm
COMMON = {"imagedata byte order": "LITTLEENDIAN", "!number format": "float", "!number of bytes per pixel": 4}
RAYS = """Matrix type := Ray Tracing
Ray Tracing Matrix Parameters :=
number of rays in tangential direction to trace for each bin := 3
End Ray Tracing Matrix Parameters :="""
CAMERA = """Matrix type := SPECT UB
Projection Matrix By Bin SPECT UB Parameters :=
psf type := 3D
collimator slope := 0.05
collimator sigma 0(cm) := 0.1
maximum number of sigmas := 3
attenuation type := No
mask type := No
keep all views in cache := 1
End Projection Matrix By Bin SPECT UB Parameters :="""


def spots(slices, size):
    """On voxels of 4 mm."""
    z, y, x = np.meshgrid(*(4 * (np.arange(n) - (n - 1) / 2) for n in (slices, size, size)), indexing="ij")
    return sum(w * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 150) for (a, b, c), w in SPOTS).astype("f4")


def header(path, keys):
    lines = [f"{key} := {value}\n" for key, value in (keys | {"name of data file": path.stem + ".raw"}).items()]
    path.write_text("".join(["!INTERFILE :=\n", *lines, "!END OF INTERFILE :=\n"]))


def image_keys(shape, kind):
    keys = kind | COMMON | {"number of dimensions": 3}
    for k, (label, size) in enumerate(zip("xyz", shape[::-1]), 1):
        keys |= {f"matrix axis label [{k}]": label, f"!matrix size [{k}]": size, f"scaling factor (mm/pixel) [{k}]": 4}
    return keys


def pet(views, planes, lows, highs, offset=0, timings=0, corrections="None", scanner=None):
    keys = {"!imaging modality": "PT", "!type of data": "PET", "!PET data type": "Emission"} | COMMON
    keys |= {"applied corrections": f"{{{corrections}}}", "number of dimensions": 5 if timings else 4}
    axes = {"tangential coordinate": 41, "axial coordinate": f"{{{planes}}}", "view": views}
    axes |= {"segment": lows.count(",") + 1} | ({"timing positions": timings} if timings else {})
    for k, (label, size) in enumerate(axes.items(), 1):
        keys |= {f"matrix axis label [{k}]": label, f"!matrix size [{k}]": size}
    keys |= {
        "minimum ring difference per segment": f"{{{lows}}}",
        "maximum ring difference per segment": f"{{{highs}}}",
    }
    keys |= {"TOF mashing factor": 3} if timings else {}
    keys |= {"Scanner parameters": "", "Number of rings": 8, "Number of detectors per ring": 128}
    keys |= {"Inner ring diameter (cm)": 30, "Average depth of interaction (cm)": 0.7, "Default bin size (cm)": 0.4}
    keys |= {"Distance between rings (cm)": 0.8, "View offset (degrees)": offset}
    keys |= {"Maximum number of non-arc-corrected bins": 100, "Default number of arc-corrected bins": 100}
    if timings:
        keys |= {"Maximum number of (unmashed) TOF time bins": 3 * timings}
        keys |= {"Size of unmashed TOF time bins (ps)": 80, "TOF timing resolution (ps)": 200}
    return keys | (scanner or {}) | {"end scanner parameters": ""}


def spect(start, direction):
    keys = {"!imaging modality": "nucmed", "!type of data": "Tomographic"} | COMMON
    keys |= {"!matrix size [1]": 32, "!matrix size [2]": 16}
    keys |= {"!scaling factor (mm/pixel) [1]": 4, "!scaling factor (mm/pixel) [2]": 4}
    keys |= {"!number of projections": 12, "!extent of rotation": 360, "!direction of rotation": direction}
    return keys | {"start angle": start, "orbit": "circular", "radius": 150}


BLOCKS = {"Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "BlocksOnCylindrical"}
BLOCKS |= {"Number of detector layers": 1}
for way, crystals, pitch, stride in (("transaxial", 8, 0.72, 6.6), ("axial", 4, 0.7, 3.5)):
    BLOCKS[f"Number of blocks per bucket in {way} direction"] = 2
    BLOCKS[f"Number of crystals per block in {way} direction"] = crystals
    BLOCKS[f"Distance between crystals in {way} direction (cm)"] = pitch
    BLOCKS[f"Distance between blocks in {way} direction (cm)"] = stride

SCANS = {
    "span 2, mashed by 4, turned": pet(16, "7,11,15,11,7", "-5,-3,-1,2,4", "-4,-2,1,3,5", offset=-9),
    "span 3 without its end planes": pet(32, "7,11,7", "-4,-1,2", "-2,1,4"),
    "time of flight": pet(16, "7,8,7", "-1,0,1", "-1,0,1", offset=5, timings=7),
    "arc-corrected and mashed": pet(8, "8", "0", "0", offset=-9, corrections="arc correction"),
    "spect clockwise": spect(180, "CW"),
    "spect counter-clockwise": spect(40, "CCW"),
    "flat blocks": pet(64, "7,8,7", "-1,0,1", "-1,0,1", offset=-9, scanner=BLOCKS),
}


def project(folder, keys):
    is_pet = keys["!type of data"] == "PET"
    image = spots(15, 41) if is_pet else spots(16, 32)
    image.tofile(folder / "image.raw")
    header(folder / "image.hv", image_keys(image.shape, {name: keys[name] for name in list(keys)[:2]}))
    header(folder / "template.hs", keys)
    np.zeros(1 << 18, "f4").tofile(folder / "template.raw")
    matrix = "Forward Projector Using Matrix Parameters :="
    lines = ["Forward Projector parameters :=", "type := Matrix", matrix, RAYS if is_pet else CAMERA]
    (folder / "projector.par").write_text("\n".join([*lines, f"End {matrix}", "end :=", ""]))
    command = ["forward_project", "scan.hs", "image.hv", "template.hs", "projector.par"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    values = np.fromfile(folder / "scan.s", "<f4")
    return (folder / "scan.hs").read_text(), (values * 255 / values.max()).round().astype("u1")


if __name__ == "__main__":
    arrays = {}
    for name, keys in SCANS.items():
        with tempfile.TemporaryDirectory() as folder:
            arrays[f"{name}.hs"], arrays[f"{name}.s"] = project(Path(folder), keys)
    np.savez_compressed(Path(__file__).with_name("projected.npz"), **arrays)
