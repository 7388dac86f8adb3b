"""PETSIRD files from that package's own generator and helpers."""

import dataclasses
import io
import math
import sys
import types

import numpy as np
import petsird
import pytest
import torch
from petsird import helpers
from petsird.helpers import generator, geometry

import diffrecon as dr
from tests.helpers import error

RING = dataclasses.replace(generator.mtype0_def, num_crystals_per_module=(2, 2, 3), num_modules_along_ring=6)
INSERT = dataclasses.replace(generator.mtype1_def, num_crystals_per_module=(1, 2, 2), num_modules_along_ring=4)


@pytest.fixture
def header(monkeypatch):
    """The generator's two kinds of module, with fewer crystals."""
    monkeypatch.setattr(generator, "mtype0_def", RING)
    monkeypatch.setattr(generator, "mtype1_def", INSERT)
    return generator.get_header()


def write(path, header, prompts, others=(), writer=petsird.BinaryPETSIRDWriter, **lists):
    block = petsird.EventTimeBlock(
        time_interval=petsird.TimeInterval(start=1000, stop=2000), prompt_events=prompts, **lists
    )
    with writer(str(path)) as file:
        file.write_header(header)
        file.write_time_blocks([petsird.TimeBlock.EventTimeBlock(block), *others])
    return path


def test_the_generators_file_reconstructs_and_can_be_saved(header, monkeypatch, run, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", types.SimpleNamespace(buffer=(written := io.BytesIO())))
        generator.generate()
    (tmp_path / "events.bin").write_bytes(written.getvalue())
    scan = dr.load_scan("events.bin")
    assert len(scan.geometry.scanner.positions) == 160 and len(scan.geometry) > 1000
    assert run("reconstruct", "events.bin", "--size", 12, "--iterations", 1, "-o", "x.nii").exit_code == 0
    dr.save("own.h5", scan)
    back, grid = dr.load_scan("own.h5"), dr.Grid((3, 8, 8), 50.0)
    assert torch.equal(back.projector(grid).sensitivity(), scan.projector(grid).sensitivity())
    assert torch.equal(back.geometry.times, scan.geometry.times)


def middle(scanner, kind, detection):
    box = geometry.get_detecting_box(scanner, kind, helpers.expand_detection_bin(scanner, kind, detection))
    return np.mean([corner.c for corner in box.corners], 0) * [1, -1, 1]


@pytest.mark.parametrize("writer", [petsird.BinaryPETSIRDWriter, petsird.NDJsonPETSIRDWriter])
def test_places_and_efficiencies_are_those_of_its_helpers(header, tmp_path, writer):
    scanner, random = header.scanner, np.random.default_rng(0)
    scanner.tof_resolution[1][0] = 1000.0  # the text writer refuses the generator's integer
    stored = scanner.detection_efficiencies
    windows = [edges.number_of_bins() for edges in scanner.event_energy_bin_edges]
    for kind, values in enumerate(stored.detection_bin_efficiencies):
        values[:] = (
            np.outer(random.random(len(values) // windows[kind]), 1 + random.random(windows[kind])).ravel().tolist()
        )
    for entry in (entry for row in stored.module_pair_efficiencies_vectors for vector in row for entry in vector):
        entry.values = random.random(np.shape(entry.values)).tolist()
    chosen = [((0, 0), (400, 17)), ((1, 0), (5, 301)), ((1, 1), (15 * windows[1], 1))]
    events = [petsird.CoincidenceEvent(detection_bins=list(bins), tof_idx=0) for _, bins in chosen]
    listed = dr.load_scan(
        write(tmp_path / "x", header, [[events[:1]], [events[1:2], events[2:]]], writer=writer)
    ).geometry

    grid = dr.Grid((1, 1, 1), 900.0)
    plain = dr.ListMode(
        dr.DetectorArray(listed.scanner.positions, listed.scanner.tof, kinds=listed.scanner.kinds), listed.events
    )
    gains = dr.projector(listed, grid).gains
    assert dr.projector(plain, grid).gains is None and listed.times.tolist() == [1.5] * 3
    for (kinds, bins), event, gain in zip(chosen, listed.events.long(), gains):
        places = [middle(scanner, *detection) for detection in zip(kinds, bins)]
        assert error(listed.scanner.positions[event[:2]], np.array(places)) < 1e-6
        first, second = (range(b - b % windows[k], b - b % windows[k] + windows[k]) for k, b in zip(kinds, bins))
        total = sum(helpers.get_detection_efficiency(scanner, kinds, a, b) for a in first for b in second)
        assert float(gain) == pytest.approx(total, rel=1e-4)


def test_an_early_bin_lies_near_the_first_detector(header, tmp_path):
    event = petsird.CoincidenceEvent(detection_bins=[6 * 36, 0], tof_idx=3)  # opposite modules; 11 bins of 145 mm
    dead = petsird.TimeBlock.DeadTimeTimeBlock(petsird.DeadTimeTimeBlock())
    prompts = [[[event]], [[], []]]
    scan = dr.load_scan(write(tmp_path / "x", header, prompts, [dead], delayed_events=prompts))
    grid = dr.Grid((1, 3, 80), (300.0, 20.0, 10.0))
    profile = scan.projector(grid).H(scan.data).sum((0, 1))
    assert middle(header.scanner, 0, 6 * 36)[0] < -400
    assert float(profile.double() @ grid.coordinates()[2] / profile.sum()) == pytest.approx(-2 * 1600 / 11, abs=3)
    assert scan.background > 0


def event(first, second, tof=0):
    return petsird.CoincidenceEvent(detection_bins=[first, second], tof_idx=tof)


def without_tables(header):
    header.scanner.detection_efficiencies = petsird.DetectionEfficiencies(calibration_factor=1.0)
    return header


def test_without_tables_all_pairs_count_and_the_randoms_sum_to_the_delayeds(header, tmp_path):
    scanner = without_tables(header).scanner
    counts = [helpers.get_num_det_els(scanner, kind) for kind in (0, 1)]
    prompts = [[[event(3, 0)]], [[event(0, 0)], [event(5, 0)]]]  # the first lies within a module
    delayeds = [[prompts[0][0] * 7], [prompts[1][0] * 5, prompts[1][1] * 3]]
    scan = dr.load_scan(write(tmp_path / "x", header, prompts, delayed_events=delayeds))
    pairs = [math.comb(counts[0], 2), counts[0] * counts[1], math.comb(counts[1], 2)]
    bins = [scanner.tof_bin_edges[a][b].number_of_bins() for a, b in ((0, 0), (1, 0), (1, 1))]
    assert len(set(bins)) > 1 and (scan.background.numpy() * pairs * bins).tolist() == pytest.approx([7, 5, 3])


def test_dead_time_lowers_the_efficiencies(header, tmp_path):
    def dead(start, stop, single, pair):
        singles = [np.full(helpers.get_num_detection_bins(header.scanner, k), single, "f4") for k in (0, 1)]
        table = np.empty(1, object)
        table[0] = [[pair], [pair, pair]]
        fractions = petsird.AliveTimeFractions(
            singles_alive_time_fractions=singles, module_pair_alive_time_fractions=[[table]]
        )
        interval = petsird.TimeInterval(start=start, stop=stop)
        return petsird.TimeBlock.DeadTimeTimeBlock(
            petsird.DeadTimeTimeBlock(time_interval=interval, alive_time_fractions=fractions)
        )

    prompts, grid = [[[event(216, 0)]], [[], []]], dr.Grid((1, 1, 1), 900.0)
    scans = (
        dr.load_scan(write(tmp_path / "x", header, prompts, blocks))
        for blocks in ([], [dead(1000, 1750, 0.9, 0.5), dead(1750, 2000, 0.5, 0.5)])
    )
    plain, slowed = (float(scan.projector(grid).sensitivity()) for scan in scans)
    assert slowed / plain == pytest.approx(0.8**2 * 0.5, rel=1e-4)


def test_the_alignment_places_the_image_and_a_moving_bed_is_refused(header, tmp_path):
    matrix = np.float32([[0, -1, 0, 5], [1, 0, 0, -7], [0, 0, 1, 600]])
    header.scanner.gantry_alignment = petsird.RigidTransformation(matrix=matrix)
    prompts = [[[event(216, 0)]], [[], []]]
    scan = dr.load_scan(write(tmp_path / "x", header, prompts))
    image = scan.image(torch.zeros(1, 1, 1), dr.Grid((1, 1, 1), 1.0, (10, 20, 30)))
    assert image.affine[:3, 3].tolist() == pytest.approx(matrix @ [10, -20, 30, 1] * [-1, -1, 1])
    moved = petsird.BedMovementTimeBlock(transform=header.scanner.gantry_alignment)
    later = [
        petsird.TimeBlock.BedMovementTimeBlock(moved),
        petsird.TimeBlock.EventTimeBlock(petsird.EventTimeBlock(prompt_events=prompts)),
    ]
    with pytest.raises(ValueError, match="bed or a gantry has moved"):
        dr.load_scan(write(tmp_path / "x", header, prompts, later))


def test_what_cannot_be_read_is_named(header, tmp_path, monkeypatch):
    path = write(tmp_path / "x", header, [[[petsird.CoincidenceEvent(detection_bins=[432, 0])]], [[], []]])
    with pytest.raises(ValueError, match="an event names no detector"):
        dr.load_scan(path)
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="cut: cannot read it"):
        dr.load_scan(tmp_path / "cut")
    monkeypatch.setitem(sys.modules, "petsird", None)
    with pytest.raises(ValueError, match=r"diffrecon\[petsird\]"):
        dr.load_scan(path)
