"""What scanners do to k-space, undone under default settings."""

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error
from tests.mri.made import coils, fft, head, line, noisy, scan_of, space, write

X, MAPS = head((32, 32)), coils((32, 32))
Y = noisy(fft(MAPS * X))


def magnitude(scan, *method, **options):
    return dr.reconstruct(scan, *method, **options).data.abs()


@pytest.mark.parametrize("shape", [(2, 72, 40), (20, 72, 24)], ids=["slices", "volume"])
def test_a_folded_object_has_no_ghost(shape):
    ndim, rows = 2 if shape[0] == 2 else 3, np.arange(48)
    seen = coils(shape[-ndim:], 8) * head(shape[-ndim:])
    folded = np.zeros((*seen.shape[:-2], 48, shape[-1]), complex)
    np.add.at(folded, (..., (np.arange(72) - 12) % 48, slice(None)), seen)
    folded = np.stack([folded, folded[..., ::-1]]) if ndim == 2 else folded
    y = noisy(fft(folded, ndim)) * ((rows % 2 == 0) | (abs(rows - 24) < 9))[:, None]
    image, truth = dr.reconstruct(scan_of(y, ndim)), np.linalg.norm(folded, axis=-ndim - 1)
    assert any("folds over" in note for note in image.notes) and error(image.data.abs(), truth) < 0.06


@pytest.mark.parametrize(("shape", "axis"), [((32, 32), -1), ((24, 24, 24), -3)])
def test_the_missing_side_is_filled(shape, axis):
    x = head(shape)
    y = noisy(fft(coils(shape) * x * np.exp(0.6j * np.linspace(-1, 1, shape[-1])), len(shape)))
    np.moveaxis(y, axis, 0)[-shape[axis] // 4 :] = 0
    scan = scan_of(y, len(shape))
    assert error(magnitude(scan), x) < 0.6 * error(magnitude(scan, "fbp"), x)


def test_an_echo_off_the_middle_and_a_spike():
    assert error(magnitude(scan_of(np.roll(Y, (5, -9), (1, 2)))), X) < 0.03
    spiked = Y.copy()
    spiked[:, 3, 4] = 2 * np.abs(Y).max()
    assert error(dr.mri.estimate_coil_maps(spiked, calibration=16), dr.mri.estimate_coil_maps(Y, calibration=16)) < 1e-6


def test_many_coils_are_compressed_without_a_trace():
    y = noisy(fft(coils((32, 32), 24) * X)) * (np.arange(32) % 2 * (abs(np.arange(32) - 16) > 6) == 0)[:, None]
    image = dr.reconstruct(scan_of(y), "cgls")
    assert "compressed 24 coils to 12" in image.notes[0]
    assert error(image.data, dr.reconstruct(scan_of(y), dr.CGLS(15)).data) < 0.005


def test_whole_numbers_may_be_zero(tmp_path):
    np.save(tmp_path / "k.npy", y := np.round(noisy(30 * fft(X), 1.0)))
    assert (y == 0).sum() > 5 and error(dr.reconstruct(tmp_path / "k.npy").data, fft(y, inverse=True)) < 1e-5


def radial(shape, k, images):
    """Exact sums, for k in cycles per pixel along the columns, down the rows and along the slices."""
    places = np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij")[::-1]).reshape(len(shape), -1)
    waves = np.exp(np.complex64(-2j * np.pi) * np.float32(k.reshape(-1, len(shape)) @ places))
    return (np.complex64(images).reshape(len(images), -1) @ waves.T).reshape(-1, *k.shape[:-1]) / np.sqrt(
        waves.shape[1]
    )


def ways(count, first=0):
    angles = np.deg2rad(111.246) * (first + np.arange(count))
    return np.stack([np.cos(angles), np.sin(angles)], 1)


ALONG, SMALL = (np.arange(32) - 16)[:, None] / 32, (16, 16)


@pytest.mark.parametrize("kind", ["plane", "stack", "ball", "none"])
def test_gradient_delays_are_found(tmp_path, kind):
    shape = (16, 16, 16) if kind == "ball" else SMALL
    n = dr.mri.radial_trajectory(dr.Grid(shape), 30, golden=True)[:, 0].numpy() * -2 if kind == "ball" else ways(30)
    S = np.array([[1.3, 0.2, 0], [0.2, -0.6, 0.1], [0, 0.1, 0.7]])[: len(shape), : len(shape)] * (kind != "none")
    nominal = ALONG * n[:, None]
    true = nominal + (n @ S)[:, None] / 32
    y = noisy(radial(shape, true, coils(shape) * head(shape)))
    depth = {"stack": 2, "ball": 16}.get(kind, 1)
    lines = [
        line(y[:, j], j, k=nominal[j], kspace_encode_step_2=z) for z in range(1 + (kind == "stack")) for j in range(30)
    ]
    scan = dr.load_scan(write(tmp_path, [space((16, 16, depth), trajectory="radial")], lines))
    found = 4 * scan.geometry.trajectory[:30, :, : len(shape)].numpy() * [1, -1, 1][: len(shape)]
    assert 32 * np.abs(found - true).max() < {"ball": 0.2, "none": 1e-5}.get(kind, 0.03)


@pytest.mark.parametrize("trajectory", ["cartesian", "radial"])
def test_echoes_of_several_slices_keep_their_phase(tmp_path, trajectory):
    x, turn, k, lines = head(SMALL), np.linspace(-1, 1, 16) + 0.5, ALONG * ways(26)[:, None], []
    for echo, plane in np.ndindex(2, 2):
        seen = np.roll(coils(SMALL), plane, 0) * x * np.exp(1j * echo * turn)
        y = fft(seen) if trajectory == "cartesian" else radial(SMALL, k, seen)
        lines += [
            line(y[:, j], j, k=k[j] if trajectory == "radial" else None, contrast=echo, slice=plane)
            for j in range(y.shape[1])
        ]
    image = dr.reconstruct(write(tmp_path, [space((16, 16, 1), trajectory=trajectory)], lines)).data.numpy()
    assert np.abs(np.angle(image[1] * image[0].conj() * np.exp(-1j * turn))[:, x > 0]).mean() < 0.03


def test_frames_hold_only_their_own_shots_and_share_a_low_rank(tmp_path):
    x, lines = head(SMALL) * (1 + 0.4 * np.sin(np.arange(12))[:, None, None] * (np.arange(16) > 8)), []
    for frame in range(12):
        k = ALONG * ways(4 - (frame == 3), 4 * frame)[:, None]
        y = noisy(radial(SMALL, k, coils(SMALL) * x[frame]), 0.01)
        lines += [line(y[:, j], j, k=k[j], repetition=frame) for j in range(len(k))]
    dr.save(tmp_path / "scan.h5", dr.load_scan(write(tmp_path, [space((16, 16, 1), trajectory="radial")], lines)))
    scan = dr.load_scan(tmp_path / "scan.h5")
    assert scan.data.shape == (12, 4, 4, 32) and list(scan.axes) == ["repetition"]
    A = scan.projector(coil_maps=torch.from_numpy(coils(SMALL)))
    A.check()
    assert error(A(torch.from_numpy(x).float()), scan.data) < 0.03
    assert error(magnitude(scan, "fista", prior="low-rank"), x) < 0.9 * error(magnitude(scan), x)


def test_echo_planar_slices_each_use_their_own_navigators(tmp_path):
    lines = []
    for plane, (phase, delay) in enumerate([(0.5, 0.4), (-0.9, -0.7)]):
        raw, navigators = (dr.mri.raw_lines(y, phase, delay).numpy() for y in (Y, Y[:, [16] * 3]))
        lines += [line(navigators[:, j], 16, "PHASECORR_DATA", *["REVERSE"] * (j % 2), slice=plane) for j in range(3)]
        lines += [line(raw[:, j], j, *["REVERSE"] * (j % 2), slice=plane) for j in range(32)]
    assert error(magnitude(write(tmp_path, [space((32, 32, 1), trajectory="epi")], lines)), np.stack([X, X])) < 0.03


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize(("phase", "delay"), [(0.5, 0.4), (-0.9, -1.7), (0.0, 0.0)])
def test_a_ghost_goes_without_navigators_and_none_is_made(tmp_path, phase, delay, every):
    raw = dr.mri.raw_lines(Y[:, ::every], phase, delay).numpy()
    lines = [line(raw[:, j], every * j, *["REVERSE"] * (j % 2)) for j in range(32 // every)]
    scan = dr.load_scan(write(tmp_path, [space((32, 32, 1), trajectory="epi", centre=16)], lines))
    assert error(scan.data[:, ::every], Y[:, ::every]) < (0.04 if phase else 1e-6)


def test_a_reversed_line_counts_its_samples_as_stored(tmp_path):
    stored = np.concatenate([np.ones((4, 32, 3)), Y[..., :3:-1]], -1)
    lines = [line(stored[:, j], j, "REVERSE", center_sample=18, discard_pre=3) for j in range(32)]
    assert error(dr.load_scan(write(tmp_path, [space((32, 32, 1))], lines)).data, Y * (np.arange(32) > 3)) < 1e-6


def test_a_users_counter_that_repeats_the_lines_makes_images(tmp_path):
    lines = [line(Y[:, j] / (1 + b), j, user=b) for b, j in np.ndindex(2, 32)]
    assert error(magnitude(write(tmp_path, [space((32, 32, 1))], lines)), np.stack([X, X / 2])) < 0.03


@pytest.mark.parametrize("noise", [np.zeros((4, 64)), np.full((4, 64), np.nan), np.ones((2, 64)), np.ones((4, 0))])
def test_useless_noise_scans_are_passed_over(tmp_path, noise):
    lines = [line(noise, 0, "NOISE_MEASUREMENT"), *(line(Y[:, j], j) for j in range(32))]
    assert error(dr.load_scan(write(tmp_path, [space((32, 32, 1))], lines)).data, Y) < 1e-6


def test_an_early_centre_a_short_matrix_and_a_second_encoding(tmp_path):
    early = [line(Y[:, (j + 1) % 32], j) for j in range(32)]
    assert error(dr.load_scan(write(tmp_path, [space((32, 32, 1), centre=15)], early)).data, Y) < 1e-6
    short = write(
        tmp_path, [space((32, 24, 1), (128, 128, 4), (32, 32, 1), centre=8)], [line(Y[:, 8 + j], j) for j in range(24)]
    )
    assert error(dr.load_scan(short).data, Y * (np.arange(32) >= 8)[:, None]) < 1e-6
    lines = [line(Y[:, 8 + j, 8:24], j, "PARALLEL_CALIBRATION", encoding_space_ref=1) for j in range(16)]
    spaces = [space((32, 32, 1)), space((16, 16, 1), (128, 128, 4))]
    assert error(magnitude(write(tmp_path, spaces, lines + [line(Y[:, j], j) for j in range(0, 32, 2)])), X) < 0.08


def test_a_volume_is_given_on_the_headers_grid_and_at_its_place(tmp_path):
    z, y, x = np.meshgrid(*(step * (np.arange(n) - n // 2) for n, step in ((10, 4), (15, 8), (16, 4))), indexing="ij")
    data = fft(np.exp(-((x - 8) ** 2 / 50 + (y + 12) ** 2 / 300 + (z - 4) ** 2 / 50))[None], 3)
    lines = [line(data[:, k, j], j, kspace_encode_step_2=k) for k, j in np.ndindex(10, 15)]
    image = dr.reconstruct(write(tmp_path, [space((16, 15, 10), (64, 120, 40), (16, 24, 8))], lines))
    peak = np.unravel_index(int(image.data.abs().argmax()), image.grid.shape)
    assert image.grid.shape == (8, 24, 16) and image.data.abs().max() == pytest.approx(1, 0.01)
    assert image.affine.numpy() @ [*peak[::-1], 1] == pytest.approx([-8, 12, 4, 1])


def test_data_that_cannot_give_coil_maps_are_refused():
    rows = np.arange(32)[:, None]
    staggered = scan_of(np.stack([Y * (rows % 2 == 0), 1j * Y * (rows % 2 == 1)]), axes=["contrast"])
    at_the_edge = scan_of(np.roll(Y, 7, 1) * ((rows % 2 == 0) | (abs(rows - 16) < 7)))
    for scan in (staggered, at_the_edge):
        with pytest.raises(ValueError, match="fully sampled middle"):
            dr.reconstruct(scan)


def test_each_image_has_its_own_missing_side_and_echo():
    y, x = np.roll(noisy(fft(head((64, 64))))[None], 5, 1), head((64, 64))
    scan = scan_of(np.stack([y * (np.arange(64) >= 20)[:, None], y * (np.arange(64) < 50)[:, None]]))
    assert all(error(ours, x) < 0.8 * error(plain, x) for ours, plain in zip(magnitude(scan), magnitude(scan, "fbp")))
