"""Damaged files give our own errors, which name the file."""

import random
import re
import shutil

import numpy as np
import pytest

import diffrecon as dr
from tests.io.test_nm import write_nm
from tests.io.test_stored import STORED

SPECT = """!INTERFILE :=
name of data file := data.s
!type of data := Tomographic
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
!matrix size [1] := 4
!scaling factor (mm/pixel) [1] := 3
!matrix size [2] := 2
!scaling factor (mm/pixel) [2] := 3
!number of projections := 6
!extent of rotation := 360
!direction of rotation := CW
start angle := 180
orbit := circular
radius := 150
!END OF INTERFILE :=
"""
YAML = (
    "type: FanBeam\nangles: {start: 10, arc: 360}\nspacing: 0.5\nsource_to_origin: 100\nsource_to_detector: "
    "200\ngrid: {shape: [4, 4]}\n"
)
WORDS = [b"", b"-1", b"0", b"nan", b"1e999", b"99999999999", b"[", b"{", b"\xff\xfe", b"1.5", b"\n", b":=", b"null"]
CASES = {
    "scan.hs": (SPECT, dr.load_scan),
    "scan.csv": ("a;b;c\n1,5;2;3\n4;5;6\n", dr.load_scan),
    "geometry.yaml": (YAML, lambda path: dr.load_scan(path.with_name("data.npy"), path)),
    "nm.dcm": (None, dr.load_scan),
    "phantom.txt": (None, dr.load_phantom),
    "image.hv": (None, dr.load_image),
    "model-experts.safetensors": (None, dr.load_model),
}


def mutate(raw, draw):
    at, tokens = draw.randrange(min(len(raw), 2500)), list(re.finditer(rb"[\w.]+", raw[:2500]))
    token = draw.choice(tokens)
    return draw.choice(
        [
            raw[:at],
            raw[:at] + bytes([draw.randrange(256)]) + raw[at + 1 :],
            raw[:at] + raw[at + draw.randrange(40) :],
            raw[: token.start()] + draw.choice(WORDS) + raw[token.end() :],
            raw[: token.start()] + draw.choice(WORDS).ljust(len(token[0]))[: len(token[0])] + raw[token.end() :],
        ]
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_mutations(tmp_path, name):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    np.ones(48, np.float32).tofile(tmp_path / "data.s"), np.save(tmp_path / "data.npy", np.ones((6, 4)))
    (text, load), path, draw, refused = CASES[name], tmp_path / name, random.Random(0), 0
    write_nm(tmp_path / "nm.dcm", views=2) if text is None else path.write_text(text)
    load(path)
    raw = path.read_bytes()
    for _ in range(300):
        path.write_bytes(mutate(raw, draw))
        try:
            load(path)
        except (ValueError, FileNotFoundError) as error:
            assert str(tmp_path) in str(error)
            refused += 1
    assert refused > 30
