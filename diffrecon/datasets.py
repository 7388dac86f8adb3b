"""Public sample scans by name. They are downloaded once, checked, and kept in the user's cache."""

import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from diffrecon import _checks, _packing
from diffrecon.geometry import Collimator
from diffrecon.io import atomic, load_scan
from diffrecon.scans import Scan

__all__ = ["credit", "fetch", "load", "names"]

_HOST = "https://raw.githubusercontent.com"
_RETRIES = 3  # pooch waits 1, 2 and 3 seconds: enough for a hiccup, and short if there is no network


@dataclass(frozen=True)
class _Source:
    credit: str
    repository: str
    commit: str
    folder: str
    files: dict[str, str]  # each one's SHA-256; the first is the one to open
    packing: _packing.Packing | None = None  # if the one file is made here, from many
    kept_with: str | None = None  # another data set, whose folder it shares

    def url(self, file: str) -> str:
        return "/".join(filter(None, [_HOST, self.repository, self.commit, self.folder, file]))


_SOURCES = {
    "ct-tooth": _Source(
        "Parallel-beam CT of a tooth. TomoPy, UChicago Argonne. Licence: BSD-style.",
        "tomopy/tomopy",
        "2c94ed18a06f7908b018c6f8e43d320f8a8488f2",
        "source/tomopy/data",
        {
            "tooth.h5": "ab1d9bd073b7fb1beae4defa991c2a2626605c5cf1f4be0d0203656bc47b6489",
        },
    ),
    "ct-fan-htc": _Source(
        "Fan-beam CT of an acrylic disc. Meaney, Silva de Moura and Siltanen, Helsinki Tomography Challenge 2022, "
        "doi:10.5281/zenodo.6984868. Licence: CC BY 4.0.",
        "EricOldgren/KEX---CT-reconstruction",
        "cc90019a6325f1b2ec07b471e1d02ade9040a64d",
        "data/HTC2022/TrainingData",
        {
            "htc2022_ta_full.mat": "6147e43df9766427a9db56351e1dc650196f77b0ba5f93277164381dd340f026",
            "htc2022_ta_full_recon_fbp.mat": "7b247097e258211f67078cd0213660c6e5dc6181c59f17320f919f17778713bf",
            "htc2022_ta_full_recon_fbp_seg.mat": "582fa2316fc1b6af0e2c0fd340e25550dcf06b0ffd0f5ae0077d29a96021a146",
        },
    ),
    "ct-nexus": _Source(
        "A tiny crop of a NeXus scan, with no visible object. Diamond Light Source (httomo). Licence: Apache-2.0.",
        "DiamondLightSource/httomo",
        "f766bda7e856d0bb2cba317f6e99a5dc709ad1be",
        "tests/test_data/k11_diad",
        {
            "k11-18014.nxs": "91c0c8ac337e5bbdc157cf3718f6cc7b2fa527e5213ef87c7c5060fb025ab02a",
            "k11-18014/k11-18014-imaging.h5": "9655a2e74dab03ac08ac4b1eb98aae4c6a345788b4e57d4a52911aa7bb12dcd1",
            "k11-18014/k11-18014-pcompPanda.h5": "f5fc0047e43707f3b6e65f963ca2a4636a3ce0ef5f1815c16284ef1c89b86193",
        },
    ),
    "pet-transmission": _Source(
        "Transmission counts of a thorax phantom, with phan_blank.mat beside them. Jeff Fessler, University of "
        "Michigan. Licence: MIT.",
        "JeffFessler/MIRTdata",
        "a494440f229b1560cedb7fc498c55400049f3834",
        "pet_trans_2d_sino",
        {
            "phan_trans.mat": "eb147ccadc47b9c48fe9ae54f4ce53431c5e74da808649242f6ac0641e6d854c",
            "phan_blank.mat": "8bc976ece11b3941ef7f68fb3e15dcadd3ebd39e3591744c5ba74172999dda36",
        },
    ),
    "pet-listmode": _Source(
        "The first 0.6 s of a Siemens mMR list-mode scan. STIR. Licence: Apache-2.0.",
        "UCL/STIR",
        "9a59610aa849483c8d6dd71f981cc5f7bd45a0de",
        "recon_test_pack",
        {
            "PET_ACQ_small.l.hdr.STIR": "cd8685b6aaed37763bce550ccc54c0ab5972320b8b865f7688b553c24a7f5c32",
            "small_listmode_file.l": "52d5faede264c2de51fa6efd39685f63a9fd47825edfa3276291a6426643ef2b",
        },
    ),
    "pet-sinogram": _Source(
        "A PET sinogram of a cylinder and a point. STIR, University College London. Licence: Apache-2.0.",
        "UCL/STIR",
        "9a59610aa849483c8d6dd71f981cc5f7bd45a0de",
        "examples/recon_demo",
        {
            "smalllong.hs": "d76a6dcde490711b3a29502b9118c7781283c6879ce98be52fc2668e72320de4",
            "smalllong.s": "4a4ca98046edb87e2b251577adfe0b685a6d787e6c911b1074c413aa8bcc1ef7",
        },
    ),
    "spect-simset": _Source(
        "Monte Carlo SPECT of a cylinder with six cold rods. University of Barcelona, STIR. Licence: Apache-2.0.",
        "UCL/STIR",
        "9a59610aa849483c8d6dd71f981cc5f7bd45a0de",
        "recon_test_pack/SPECT/SPECTUB",
        {
            "input.hs": "61aa62340e712e35343943bd3d98d16bbd47bb57653b95e5f69b4506847f2ef7",
            "input.s": "29279cff21e44c0391c3dca3677afa55c67a28eac17f5effa76f6f9c6c61339c",
        },
    ),
    "mri-brain": _Source(
        "An 8-coil brain scan, 12% sampled. mikgroup. Licence: BSD-3-Clause.",
        "mikgroup/sigpy-mri-tutorial",
        "b21dcdcfac8557ebb4c2bda1e9faf2cb1e1b6a33",
        "data",
        {
            "cartesian_ksp.npy": "bcfd07b767d26602bfccd08329321be57d500dc3f6b208cccddeb59162573045",
        },
    ),
    "image-brainweb": _Source(
        "Tissue labels of 16 heads at 1 mm, for numpy.load. Aubert-Broche et al. 2006, BrainWeb, McGill University. "
        "The source states no licence.",
        "EECS556/EECS556_brain",
        "4da6b61b3f77c09ac68ae1be17823413f71b760a",
        "",
        {"labels_1mm.npz": "b3d49b09a533fa1cc92f1fa75f3ac8f268217df4b4c124121442918f482f4dca"},
        _packing.brainweb((4, 5, 6, 18, 20, 38, *range(41, 51))),
    ),
    "image-ct-chest": _Source(
        "94 CT slices of 54 patients, for numpy.load. TCGA-LUAD and TCGA-LUSC, TCIA, "
        "doi:10.7937/K9/TCIA.2016.JGNIHEP5 and doi:10.7937/K9/TCIA.2016.TYGKKFMQ. The source states no licence.",
        "ChrisKalahiki/CT-Image-Analysis-using-DWT",
        "5466f73c391dcec361626d60a02834ca1393f9b8",
        "dicom_dir",
        {"slices_256.npz": "276953ce9fea292ce3872c255b8337fce805bc7ac2e6d27ba18064f55adb3972"},
        _packing.chest(),
    ),
    "image-ct-liver": _Source(
        "Seven CT slices of a liver. Simpson et al. 2023, TCIA, doi:10.7937/QXK2-QG03. Licence: CC BY 4.0, and the "
        "TCIA usage policy.",
        "oncoray/mirp",
        "d8a6a7264a4d0ccb1f88cc670e0b6d047235909f",
        "test/data/ct_images_seg/CRLM-CT-1004/image",
        {"CRLM-CT-1004_dicom.zip": "29ab54f8162052fc0b891b665b3568e35760524d53d61818cd4355ec70c143bc"},
        _packing.zipped("1-{:02d}.dcm", range(3, 40, 6)),
    ),
    "image-pet-body": _Source(
        "An FDG PET volume. Vallières et al. 2015, TCIA, doi:10.7937/K9/TCIA.2015.7GO2GSKS. Licence: CC BY 3.0, and "
        "the TCIA usage policy.",
        "oncoray/mirp",
        "d8a6a7264a4d0ccb1f88cc670e0b6d047235909f",
        "test/data/sts_images_raw/STS_001/FDG_PET/image",
        {"STS_001_FDG_PET_dicom.zip": "aa17b0aacb79318b64aa5f20edc65495ffab3dafc99767341eacfb509df933c7"},
        _packing.zipped("1-{:03d}.dcm", range(1, 268)),
    ),
    "image-mr-brain": _Source(
        "36 T1 slices of a brain. Hanke et al. 2014, studyforrest. Licence: PDDL.",
        "datalad/example-dicom-structural",
        "f077bcc8d502ce8155507bd758cb3b7ccc887f40",
        "dicoms",
        {"T1w_dicom.zip": "72c97bea4909892c6016454028a205e0564cae6d37d3461e4b816f059f8779fd"},
        _packing.zipped("N2D_{:04d}.dcm", range(151, 327, 5)),
    ),
    "image-abdomen": _Source(
        "A CT volume, with example_mr_sm.nii.gz beside it. Wasserthal et al., TotalSegmentator. Licence: Apache-2.0.",
        "wasserth/TotalSegmentator",
        "0e65a448d557382b1e925276212b3bec7f5aff83",
        "tests/reference_files",
        {
            "example_ct.nii.gz": "dbd3ae6d614d1d7ef3a46925c30c70038ed52da6b37fdd6afdc7b9b71387e3e1",
            "example_mr_sm.nii.gz": "209b46efaff595dd54a9332872e17a722b62654bbb68dbd89acd5090701bbd4f",
        },
    ),
}


_SOURCES["ct-fan-htc-discs"] = replace(
    _SOURCES["ct-fan-htc"],
    credit=_SOURCES["ct-fan-htc"].credit.replace("an acrylic disc", "four acrylic discs"),
    kept_with="ct-fan-htc",
    files={
        "htc2022_ta_full.mat": "6147e43df9766427a9db56351e1dc650196f77b0ba5f93277164381dd340f026",
        "htc2022_ta_full_recon_fbp_seg.mat": "582fa2316fc1b6af0e2c0fd340e25550dcf06b0ffd0f5ae0077d29a96021a146",
        "htc2022_tb_full.mat": "7cbb4aae787ad7a1a1ca7cfedc5ca1c429d320c598f9b3c386155c8c2b9bd395",
        "htc2022_tb_full_recon_fbp_seg.mat": "5f1ba7d31f41894f2e5153c6567f69b31f3bf6ea4def18cd62bd64a61cb773e7",
        "htc2022_tc_full.mat": "2ef40bafe437066a0b7fe3ed87dd937d7592fcfeeccd13a3888e80b2573f59db",
        "htc2022_tc_full_recon_fbp_seg.mat": "0ad95ae593f1fe836febcce8ca62f33800148b1c9bfce831892e0f1f44406305",
        "htc2022_td_full.mat": "b7ad7fcff5c7529295d98f71ce76c7bb3371808b6441d8541b0cd1a28caa4f70",
        "htc2022_td_full_recon_fbp_seg.mat": "c6401951d96b5b983830611d6ef9508e8624baaa38fa495a13e48262da570b2a",
    },
)


#: What is published about a scan beside its file, as arguments of ``load_scan``.
_KNOWN: dict[str, dict[str, Any]] = {
    "pet-transmission": {
        "geometry": {
            "angles": {"start": -15, "arc": 180},
            "spacing": 3.375,
            "offset": 3.375 / 2,
            "grid": {"shape": [128, 128], "spacing": 4.21875},
        },
        "flats": "phan_blank.mat",
    },
    "spect-simset": {"collimator": (0.0163, 1.466)},
}
#: The method for a sample that the defaults serve badly. This one has so few counts that their log is noise.
_METHODS = {"pet-transmission": {"method": "transmission-ml", "prior": "huber", "weight": 0.1, "scale": 0.0005}}


def sample_options(name: str, path: Path) -> dict[str, Any]:
    """``path`` is that of the sample's main file."""
    options = dict(_KNOWN.get(name, {}))
    if "flats" in options:
        options["flats"] = path.with_name(options["flats"])
    if "collimator" in options:
        options["collimator"] = Collimator(*options["collimator"])
    return options


def sample_method(name: str) -> dict[str, Any]:
    return _METHODS.get(name, {})


def load(name: str, **options: Any) -> Scan:
    """A sample scan with all that is known of it, such as its geometry and flats. ``options`` go to ``load_scan``.

    Example:
        >>> scan = dr.datasets.load("pet-transmission", log=False)  # doctest: +SKIP
    """
    path = fetch(name)
    return load_scan(path, **sample_options(name, path) | options)


def names() -> list[str]:
    """The data sets' names.

    Example:
        >>> "ct-tooth" in dr.datasets.names()
        True
    """
    return sorted(_SOURCES)


def credit(name: str) -> str:
    """What a data set is, who made it, and its licence.

    Example:
        >>> dr.datasets.credit("mri-brain")
        'An 8-coil brain scan, 12% sampled. mikgroup. Licence: BSD-3-Clause.'
    """
    return _SOURCES[_checks.choice("name", name, names())].credit


def fetch(name: str) -> Path:
    """The path of a data set's main file, for ``dr.load_scan`` or ``dr.load_image``. Its credit goes to standard error.

    If ``DIFFRECON_DATA`` names a folder, the files are read from ``DIFFRECON_DATA/name`` and nothing is downloaded.

    Example:
        >>> scan = dr.load_scan(dr.datasets.fetch("ct-tooth"))  # doctest: +SKIP
    """
    import pooch

    print(f"{name}: {credit(name)}", file=sys.stderr)
    source, local = _SOURCES[name], os.environ.get("DIFFRECON_DATA")
    folder = Path(local or pooch.os_cache("diffrecon")).expanduser() / (source.kept_with or name)
    for file, checksum in source.files.items():
        path = folder / file
        if not local:
            try:
                if source.packing is None:
                    _download(source, file, folder, checksum)
                elif not path.exists():
                    _pack(source, source.packing, path, checksum)
            except (OSError, ValueError) as error:
                raise OSError(
                    f"cannot download {source.url(file)}: {error}; set DIFFRECON_DATA to a folder that holds "
                    f"{folder.name}"
                ) from error
        elif not path.is_file():
            raise FileNotFoundError(f"{path}: no such file; unset DIFFRECON_DATA to download it")
        elif (source.packing.checksum(path) if source.packing else pooch.file_hash(str(path))) != checksum:
            raise ValueError(f"{path}: its checksum differs from the published file's; replace it")
    return folder / next(iter(source.files))


def _download(source: _Source, file: str, folder: Path, checksum: str | None) -> Path:
    """Unless it is there already. A failed connection or a wrong checksum leads to another try."""
    import pooch

    store = pooch.Pooch(folder, "", {file: checksum}, {file: source.url(file)}, retry_if_failed=_RETRIES)
    return Path(store.fetch(file, progressbar=sys.stderr.isatty()))


def _pack(source: _Source, packing: _packing.Packing, path: Path, checksum: str) -> None:
    def downloads(scratch: Path) -> Iterator[tuple[str, bytes]]:
        for name in packing.parts:
            part = _download(source, name, scratch, None)
            yield name, part.read_bytes()
            part.unlink()

    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, atomic(path) as temporary:
        packing.write(temporary, downloads(Path(folder)))
        if packing.checksum(temporary) != checksum:
            raise ValueError("the files' checksum does not match the published one")
