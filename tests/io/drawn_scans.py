"""Scans as instruments make them, drawn at random and worked out from closed forms with no help from the library."""

import warnings
from dataclasses import dataclass

import h5py
import numpy as np
import tifffile
from click.testing import CliRunner

from diffrecon.cli import main

SOURCE, DETECTOR, DENSITY = 220.0, 330.0, 0.02
#: What a message must say to excuse a poor image.
CAUSES = {"truncated": "truncated", "gaps": "needs every line", "short": "needs every line"}


def integrals(degrees, bins, offset, discs, fan=None, rows=None):
    """Of discs ``(x, y, radius, density)``, or with ``rows`` of endless rods. A bin is 1 mm at the axis."""
    angle, t = np.deg2rad(degrees)[:, None], np.arange(bins) - (bins - 1) / 2 - offset
    distance = t
    if fan:
        angle, distance = angle - np.arctan(t / fan), fan * np.sin(np.arctan(t / fan))
    misses = ((distance - x * np.cos(angle) - y * np.sin(angle), r, d) for x, y, r, d in discs)
    lines = sum(2 * d * np.sqrt(np.maximum(r * r - miss**2, 0)) for miss, r, d in misses)
    if rows is None:
        return lines
    heights = np.arange(rows)[:, None] - (rows - 1) / 2
    return lines[:, None] * (np.sqrt(1 + heights**2 / (t**2 + fan**2)) if fan else np.ones((rows, 1)))


def error_inside(image, discs, reach=np.inf):
    """The RMS error over the first disc's density, within that disc and away from every edge."""
    c = np.arange(image.shape[-1]) - (image.shape[-1] - 1) / 2
    edges = [np.hypot(c - x, -c[:, None] - y) - r for x, y, r, _ in discs]
    truth = sum(disc[3] * (edge < 0) for disc, edge in zip(discs, edges))
    inside = (np.abs(edges) > 2).all(0) & (edges[0] < 0) & (np.hypot(c, c[:, None]) < reach)
    return float(np.sqrt(((np.asarray(image) - truth)[..., inside] ** 2).mean()) / discs[0][3])


@dataclass
class Draw:
    facts: dict
    degrees: np.ndarray
    discs: list
    reach: float
    excuses: set


def _angles(random, facts):
    arc, count = facts["arc"], int(facts["arc"] * random.uniform(0.8, 1.5))
    if facts["order"] == "golden":
        return np.arange(count) * arc * (np.sqrt(5) - 1) / 2 % (arc if arc == 180 or facts["wrapped"] else np.inf)
    degrees = np.arange(count) * arc / count
    for _ in range(facts["gaps"]):
        start = random.uniform(0.1, 0.8) * arc
        degrees = degrees[(degrees < start) | (degrees > start + random.uniform(3, 30))]
    degrees = degrees + random.choice([0, random.uniform(-180, 360)])
    orders = {
        "rising": degrees,
        "falling": degrees[::-1],
        "shuffled": random.permutation(degrees),
        "repeated": np.repeat(degrees, 2),
        "returning": np.concatenate([degrees, degrees[::-30]]),
        "jittered": degrees + random.normal(0, 0.05, len(degrees)),
    }
    return (
        orders[facts["order"]] % (360 if facts["wrapped"] else np.inf) if facts["wrapped"] else orders[facts["order"]]
    )


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    beam, bins = pick("parallel", "parallel", "fan", "cone"), int(random.integers(48, 81))
    facts = {
        "beam": beam,
        "bins": bins,
        "arc": pick(180, 180, 200, 270, 345, 360, 360, 360) if beam == "parallel" else pick(190, 230, 345, 360, 360),
        "offset": pick(0, random.uniform(-0.08, 0.08), random.uniform(0.15, 0.38) * pick(-1, 1)) * bins,
        "order": pick("rising", "rising", "falling", "shuffled", "repeated", "returning", "jittered", "golden"),
        "wrapped": pick(False, True),
        "gaps": pick(0, 0, 0, 1, 2, 3),
        "truncated": pick(False, False, False, True),
        "form": pick("integrals", "transmission", "counts", "counts and flats"),
        "noisy": pick(False, True),
        "unit": pick("degrees", "degrees", "radians"),
        "file": pick("exchange", "npz", "tiff"),
    }
    if facts["order"] == "golden":
        facts |= {"arc": 180 if facts["arc"] == 180 else 360, "gaps": 0}
    seen = bins / 2 + abs(facts["offset"]) * (1 if facts["arc"] >= 345 else -1)
    if seen < 16:
        facts["offset"], seen = 0, bins / 2
    radius = seen * (random.uniform(1.1, 1.6) if facts["truncated"] else random.uniform(0.6, 0.85))
    within = min(radius, seen)
    discs = [(*random.uniform(-0.06, 0.06, 2) * seen, radius, DENSITY)]
    for _ in range(random.integers(2, 7)):
        discs.append(
            (*random.uniform(-0.5, 0.5, 2) * within, random.uniform(0.08, 0.2) * within, DENSITY * pick(-0.4, 0.6))
        )
    excuses = {"truncated"} if facts["truncated"] else set()
    excuses |= {"gaps"} if facts["gaps"] else set()
    excuses |= {"short"} if facts["arc"] == 345 or (beam != "parallel" and facts["arc"] < 230) else set()
    return Draw(facts, _angles(random, facts), discs, 0.9 * seen, excuses)


def write(scan, folder, seed):
    """The flags that reconstruct it."""
    facts, fan = scan.facts, None if scan.facts["beam"] == "parallel" else SOURCE
    y = integrals(scan.degrees, facts["bins"], facts["offset"], scan.discs, fan, 6 if facts["beam"] == "cone" else 1)
    photons = 5e4 * np.exp(-y)
    counts = np.random.default_rng(seed).poisson(photons).astype("u2") if facts["noisy"] else photons
    data = {"integrals": np.log(5e4 / counts), "transmission": counts / 5e4}.get(facts["form"], counts)
    flats = np.full((2, *y.shape[1:]), 5e4) if facts["form"] == "counts and flats" else None
    angles = np.deg2rad(scan.degrees) if facts["unit"] == "radians" else scan.degrees
    flags = (
        ["--spacing", 1]
        if not fan
        else ["--spacing", 1.5, "--source-to-origin", SOURCE, "--source-to-detector", DETECTOR]
    )
    if facts["file"] == "exchange":
        with h5py.File(folder / "scan.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = data, angles
            if flats is not None:
                file["exchange/data_white"] = flats
        return [folder / "scan.h5", *flags]
    if facts["file"] == "npz":
        np.savez(folder / "scan.npz", data=data, angles=angles, **({} if flats is None else {"flats": flats}))
        return [folder / "scan.npz", *flags]
    tifffile.imwrite(folder / "scan.tif", data.astype("f4"), photometric="minisblack")
    np.savetxt(folder / "angles.txt", angles, "%.6f")
    if flats is not None:
        np.save(folder / "flats.npy", flats)
        flags += ["--flats", folder / "flats.npy"]
    return [folder / "scan.tif", "--angles", folder / "angles.txt", *flags]


def trial(seed, folder):
    """The scan, the error of the default reconstruction or None if it was refused, and what the command said."""
    scan = draw(seed)
    words = ["reconstruct", *write(scan, folder, seed), "-o", folder / "x.npy", "--force"]
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    if result.exit_code:
        return scan, None, result.output
    image = np.load(folder / "x.npy")
    middle = image[len(image) // 2] if image.ndim == 3 else image
    holds_it = middle.shape[-1] / 2 >= min(scan.discs[0][2], scan.reach) - 1
    return scan, error_inside(middle, scan.discs, scan.reach) if holds_it else np.inf, result.output


def verdict(scan, error, said):
    """``"right"``, ``"explained"`` by a message that names a true cause, or ``"wrong"``."""
    if error is not None and error < (0.08 if scan.facts["noisy"] else 0.06):
        return "right"
    if (
        "took the data as " + scan.facts["form"].replace("integrals", "line integrals") not in said
        and "no flats" in said
    ):
        return "explained" if "it is a guess" in said else "wrong"
    if any(CAUSES[cause] in said for cause in scan.excuses) or "hardly determine" in said:
        return "explained"
    return "wrong"
