"""From what a detector read to line integrals, and what the readers make of the angles beside them."""

import h5py
import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error
from tests.io.drawn_scans import integrals

DEGREES, DISCS = np.arange(0, 360, 3.0), [(4, -3, 20, 0.02), (10, 5, 5, 0.03)]
LINES = integrals(DEGREES, 64, 2, DISCS)
TURN = {"angles": {"arc": 360}}


@pytest.mark.parametrize("air", [1.0, 100.0, 25000.0])
def test_every_slab_is_treated_alike(tmp_path, air):
    lines = LINES[:, None] * (np.arange(24) >= 20)[:, None]
    np.save(tmp_path / "scan.npy", air * np.exp(-lines))
    slabs = list(dr.io.load_slabs(tmp_path / "scan.npy", 5, TURN))
    assert error(torch.cat([scan.data for scan in slabs]), lines.swapaxes(0, 1)) < 1e-4
    assert slabs[0].geometry.offset == pytest.approx(2, abs=0.1)


def test_the_flag_overrules_the_judgement(run):
    np.save("scan.npy", np.exp(-LINES))
    assert "as transmission" in run("info", "scan.npy").stdout
    assert "as line integrals" in run("info", "scan.npy", "--values", "integrals").stdout
    assert error(dr.load_scan("scan.npy", values="integrals").data, np.exp(-LINES)) < 1e-6


def test_darks_count_without_flats_and_stale_flats_are_refused(tmp_path):
    np.savez(tmp_path / "dark.npz", data=300 + 1000 * np.exp(-LINES), darks=np.full((2, 64), 300))
    assert error(dr.load_scan(tmp_path / "dark.npz", TURN).data, LINES) < 1e-4
    np.savez(tmp_path / "done.npz", data=np.exp(-LINES), flats=np.full((2, 64), 3e4))
    with pytest.raises(ValueError, match="normalised already"):
        dr.load_scan(tmp_path / "done.npz", TURN)
    assert error(dr.load_scan(tmp_path / "done.npz", TURN, values="transmission").data, LINES) < 1e-4
    assert error(dr.load_scan(tmp_path / "done.npz", TURN, values="counts").data, LINES + np.log(3e4)) < 1e-4


@pytest.mark.filterwarnings("ignore:.*readings were dead")
@pytest.mark.parametrize("fault", ["row", "row in the flats too", "column", "frame", "pixel"])
def test_dead_parts_get_their_neighbours_values(tmp_path, fault):
    lines = np.repeat(LINES[:, None], 6, 1)
    counts, flats = 4e4 * np.exp(-lines), np.full((1, 6, 64), 4e4)
    where = {"column": np.s_[..., 30], "frame": np.s_[7], "pixel": np.s_[7, 2, 30]}.get(fault, np.s_[:, 2])
    counts[where] = 0
    flats[:, 2] *= "flats" not in fault
    np.save(tmp_path / "scan.npy", counts)
    found = torch.cat([scan.data for scan in dr.io.load_slabs(tmp_path / "scan.npy", 1, TURN, flats=flats)])
    assert error(found.movedim(0, 1)[where], lines[where]) < 0.03


@pytest.mark.parametrize("unit", [1, 1 / 2000])
def test_starved_rays_are_the_darkest(unit):
    counts = np.random.default_rng(0).poisson(2000 * np.exp(-integrals(DEGREES, 64, 0, [DISCS[0], (5, 5, 7, 0.9)])))
    with pytest.warns(UserWarning, match="no counts left"):
        lines = dr.preprocessing.flat_field(counts * unit, np.full(64, 2000 * unit))
    assert lines[counts == 0].tolist() == pytest.approx([np.log(4000)] * (counts == 0).sum())


def test_the_data_correct_an_assumed_arc_and_a_fan_s_direction(tmp_path):
    np.save(tmp_path / "whole.npy", LINES)
    assert dr.load_scan(tmp_path / "whole.npy").geometry.angles.rad2deg().tolist() == pytest.approx(DEGREES)
    np.save(tmp_path / "fan.npy", integrals(-DEGREES, 64, 2, DISCS, 80))
    scan = dr.load_scan(tmp_path / "fan.npy", {"source_to_origin": 80, "source_to_detector": 80})
    assert scan.geometry.angles.rad2deg().tolist() == pytest.approx(-DEGREES)


@pytest.mark.parametrize("center", [None, 33.5])
def test_a_stated_fan_follows_the_data_unless_it_is_stated_in_full(tmp_path, center):
    np.save(path := tmp_path / "fan.npy", integrals(-DEGREES, 64, 2, DISCS, 80))
    fan = {"source_to_origin": 80, "source_to_detector": 80} | TURN
    scan = dr.load_scan(path, fan, center=center)
    assert scan.geometry.angles.rad2deg().tolist() == pytest.approx(-DEGREES) and "angles" in scan.guesses
    with pytest.warns(UserWarning, match="turned the other way"):
        assert dr.load_scan(path, fan | {"type": "FanBeam"}, center=33.5).geometry.angles[1] > 0


@pytest.mark.parametrize("center", [None, 33.5])
@pytest.mark.parametrize(("true", "stated"), [(360, 180), (180, 360)])
def test_an_arc_that_the_data_contradict_is_refused(tmp_path, true, stated, center):
    np.save(path := tmp_path / "y.npy", integrals(DEGREES * true / 360, 64, 2, DISCS))
    with pytest.raises(ValueError, match=f"give `arc={true}`"):
        dr.load_scan(path, {"angles": {"arc": stated}}, center=center)
    with pytest.warns(UserWarning, match="as it is stated"):
        dr.load_scan(path, {"type": "ParallelBeam", "angles": {"arc": stated}}, center=33.5)


@pytest.mark.parametrize("arc", [180, 360])
@pytest.mark.parametrize("fold", [2, 4, 6])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_symmetric_object_contradicts_no_arc(tmp_path, arc, fold, noise):
    rods = [(12 * np.cos(t), 12 * np.sin(t), 4, 0.03) for t in 0.3 + np.arange(fold) * 2 * np.pi / fold]
    lines = integrals(DEGREES * arc / 360, 64, 2, [(0, 0, 22, 0.02), *rods])
    np.save(tmp_path / "y.npy", np.random.default_rng(0).normal(lines, noise))
    assert dr.load_scan(tmp_path / "y.npy", {"angles": {"arc": arc}}).geometry.offset == pytest.approx(2, abs=0.2)
    assert arc == 360 or dr.load_scan(tmp_path / "y.npy").guesses["arc"] == 180


def test_data_exchange_s_usual_angles_and_unit_are_guesses(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = integrals(degrees := np.linspace(0, 360, 121), 64, 2, DISCS)[:, None]
        file["measurement/instrument/detector/actual_pixel_size_x"] = 1.0
    scan = dr.load_scan(path)
    assert scan.geometry.angles.rad2deg().tolist() == pytest.approx(degrees)
    assert scan.sized and (scan.guesses["spacing"], scan.guesses["arc"]) == pytest.approx((1e-3, 363))


@pytest.mark.parametrize("option", [{"variable": "y"}, {"energy_window": 1}, {"trajectory_unit": "cycles per mm"}])
def test_an_option_of_another_format_is_refused(tmp_path, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` is for"):
        dr.load_scan(write_nxtomo(tmp_path / "a.nx", LINES[:, None]), **option)


@pytest.mark.parametrize(
    ("angles", "unit"), [(np.deg2rad(DEGREES), ""), (np.deg2rad(DEGREES), "deg"), (DEGREES, "rad")]
)
def test_angles_in_the_other_unit(tmp_path, angles, unit):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = LINES[:, None], angles
        file["exchange/theta"].attrs["units"] = unit
    if unit:
        with pytest.raises(ValueError, match=f"says that its angles are {unit}"):
            dr.load_scan(tmp_path / "scan.h5")
    scan = dr.load_scan(tmp_path / "scan.h5", {"angles": {"arc": 360}} if unit else None)
    assert scan.geometry.angles.rad2deg().tolist() == pytest.approx(DEGREES)
    assert ("angles" in scan.guesses) != bool(unit)


@pytest.mark.parametrize("arc", [4, 6, 6.28])
def test_a_stated_arc_is_never_taken_for_radians(tmp_path, arc):
    np.save(tmp_path / "y.npy", np.zeros((21, 16)))
    angles = dr.load_scan(tmp_path / "y.npy", {"angles": {"arc": arc}}, center=7.5).geometry.angles
    assert angles.rad2deg().tolist() == pytest.approx(np.arange(21) * arc / 21)


def write_nxtomo(path, lines, **fields):
    control = np.r_[2, 1, np.zeros(len(lines), int), -1]
    with h5py.File(path, "w") as file:
        for name in (
            "entry",
            "entry/instrument",
            "entry/instrument/detector",
            "entry/instrument/source",
            "entry/sample",
        ):
            file.create_group(name).attrs["NX_class"] = "NX" + name.split("/")[-1]
        detector = file["entry/instrument/detector"]
        detector["data"] = np.concatenate([0 * lines[:1], 0 * lines[:1] + 900, 900 * np.exp(-lines), 0 * lines[:1] + 1])
        detector["image_key"], detector["image_key_control"] = control.clip(0), control
        file["entry/sample/rotation_angle"] = np.r_[0, 0, DEGREES, 90]
        for name, (value, unit) in fields.items():
            group, key = name.split("_", 1)
            place = file["entry"][group if group == "sample" else f"instrument/{group}"]
            place.create_dataset(key, data=value).attrs["unit"] = unit
    return path


def test_nxtomo_s_sample_pixel_alignment_frames_and_flips(tmp_path):
    lines = LINES[:, None] * np.arange(1, 6)[:, None]
    sizes = {"detector_x_pixel_size": (6.5, "µm"), "sample_x_pixel_size": (0.65, "micrometers")}
    flips = {"detector_x_flipped": (True, ""), "detector_y_flipped": (True, "")}
    path = write_nxtomo(tmp_path / "a.nx", lines[:, ::-1, ::-1], **sizes, **flips)
    scan = dr.load_scan(path, rows=slice(0, 4, 3))
    assert scan.geometry.spacing == pytest.approx(0.00065) and error(scan.data, lines[:, :4:3].swapaxes(0, 1)) < 1e-4


@pytest.mark.parametrize(
    ("version", "axis", "flipped"), [(2.0, 0, [1]), (2.0, 1, [2]), (2.0, 2, [1, 2]), (1.4, 1, [1]), (1.4, 2, [2])]
)
def test_nxtomo_s_detector_may_be_turned_over(tmp_path, version, axis, flipped):
    lines = LINES[:, None] * np.arange(1, 4)[:, None]
    with h5py.File(path := write_nxtomo(tmp_path / "a.nx", np.flip(lines, flipped)), "r+") as file:
        file["entry"].attrs["version"] = version
        turn = file.create_dataset("entry/instrument/detector/transformations/turn", data=180.0)
        turn.attrs.update(transformation_type="rotation", vector=np.eye(3)[axis], units="degree")
    assert error(dr.load_scan(path).data, lines.swapaxes(0, 1)) < 1e-4
    with h5py.File(path, "r+") as file:
        file["entry/instrument/detector/transformations/turn"][()] = 10
    with pytest.raises(ValueError, match="detector is turned"):
        dr.load_scan(path)


def test_nxtomo_s_sample_may_jitter_but_not_move(tmp_path):
    def moving(mm):
        fields = {"detector_x_pixel_size": (1, "mm"), "sample_y_translation": (np.linspace(0, mm / 1e3, 123), "m")}
        return write_nxtomo(tmp_path / "a.nx", LINES[:, None], **fields)

    dr.load_scan(moving(0.2))
    with pytest.raises(ValueError, match=r"y_translation changes by 4\.88 mm"):
        dr.load_scan(moving(5))
    dr.load_scan(moving(5), {"type": "ParallelBeam"})


def test_nxtomo_s_distances_make_a_cone(tmp_path):
    fields = {"detector_x_pixel_size": (1.5, "mm"), "source_distance": (-0.2, "m"), "detector_distance": (10, "cm")}
    scan = dr.load_scan(write_nxtomo(tmp_path / "a.nx", integrals(DEGREES, 64, 0, DISCS, 200, 4), **fields))
    assert (scan.geometry.source_to_origin, scan.geometry.source_to_detector, scan.grid.spacing[-1]) == (200, 300, 1)


@pytest.mark.filterwarnings("ignore:.*readings were dead")
@pytest.mark.parametrize(("air", "edge"), [(3e4, [0]), (3e4, [0.1, 0.3, 0.7]), (0.46, [1])])
def test_counts_with_dark_edges_or_on_another_scale(tmp_path, air, edge):
    beam = np.r_[edge, np.ones(64 - 2 * len(edge)), edge[::-1]]
    np.save(tmp_path / "scan.npy", air * beam * np.exp(-LINES))
    assert error(dr.load_scan(tmp_path / "scan.npy", TURN).data, LINES) < 1e-3


def test_the_inside_of_a_pipe_is_a_guess(tmp_path):
    np.save(tmp_path / "scan.npy", integrals(DEGREES, 64, 0, [(0, 0, 50, 0.02), (0, 0, 36, -0.02), (5, 5, 6, 0.01)]))
    with pytest.warns(UserWarning, match="it is a guess"):
        dr.load_scan(tmp_path / "scan.npy", TURN)


def test_nxtomo_s_flats_may_be_exposed_longer(tmp_path):
    path = write_nxtomo(
        tmp_path / "a.nx", LINES[:, None] + np.log(2), detector_count_time=(np.r_[1, 2, [1] * 121], "s")
    )
    assert error(dr.load_scan(path).data[0], LINES) < 1e-4
