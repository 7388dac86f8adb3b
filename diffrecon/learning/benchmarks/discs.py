"""Random discs with holes, like those that a laser cut for the Helsinki Tomography Challenge. Lengths are in mm."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageChops, ImageDraw, ImageFilter
from scipy import ndimage, spatial

Points = NDArray[np.complex128]  # x + iy
Mask = NDArray[np.bool_]

PIXELS, PIXEL = 256, 2 * 0.148322
_RADIUS, _OFF_CENTRE = 34.87, 1.8  # the measured discs have this radius, and lie up to 1.3 mm from the axis
_ATTEMPTS = 120  # to place a hole, for a whole disc
_AXIS = (np.arange(PIXELS) - (PIXELS - 1) / 2) * PIXEL
_PLACES = _AXIS + 1j * _AXIS[:, None]


def _turn(random: Generator) -> complex:
    return np.exp(2j * math.pi * random.random())


def _in_disc(random: Generator, radius: float) -> complex:
    return radius * math.sqrt(random.random()) * _turn(random)


def _pixels(points: Points) -> list[tuple[float, float]]:
    scaled = points / PIXEL + (1 + 1j) * PIXELS / 2
    return list(zip(scaled.real.tolist(), scaled.imag.tolist()))


def _ellipse(random: Generator) -> Points:
    return np.exp(2j * math.pi * np.arange(32) / 32)


def _polygon(random: Generator) -> Points:
    corners = random.integers(3, 8)
    angles = (np.arange(corners) + random.uniform(-0.3, 0.3, corners)) * 2 * math.pi / corners
    return random.uniform(0.85, 1.3, corners) * np.exp(1j * angles)


def _box(random: Generator) -> Points:
    corners = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) * 0.8
    return corners + random.uniform(0, 0.2) * (random.normal(size=4) + 1j * random.normal(size=4))


def _blob(random: Generator) -> Points:
    angles, orders = np.arange(64) * math.pi / 32, np.arange(2, 7)[:, None]
    waves = random.normal(size=orders.shape) * np.cos(orders * angles + random.uniform(0, 7, orders.shape))
    return np.exp(random.uniform(0.1, 0.5) * (waves / orders**0.7).sum(0) + 1j * angles)


def _cross(random: Generator) -> Points:
    """Three to five arms."""
    arms, half = random.choice([3, 4, 4, 4, 5]), random.uniform(0.2, 0.5)
    lengths = random.uniform(random.choice([0.7, 1.3]), 1.3, (arms, 1))
    notch = np.full((arms, 1), half / math.tan(math.pi / arms) + 1j * half)
    arm = np.concatenate([lengths - 1j * half, lengths + 1j * half, notch], 1)
    return (arm * np.exp(2j * math.pi * np.arange(arms) / arms)[:, None]).ravel()


def _stroke(random: Generator) -> Points:
    """A thick line that is straight, bent or winding."""
    along = np.linspace(-1, 1, 24)
    bend, wind, kink = random.normal(size=3) * (random.random(3) < 0.5)
    heading = np.exp(1j * (1.3 * bend * along + 0.7 * wind * np.cos(4 * along) + 0.6 * kink * np.sign(along)))
    middle = heading.cumsum() * random.uniform(2, 4.5) / len(along)
    side = 1j * heading * random.uniform(0.15, 0.45)
    return np.concatenate([middle + side, (middle - side)[::-1]]) - middle.mean()


_OUTLINES: tuple[Callable[[Generator], Points], ...] = (_ellipse, _polygon, _box, _blob, _blob, _cross, _stroke)


def _stretched(points: Points, ratio: float) -> Points:
    return points.real * ratio**0.5 + 1j * points.imag / ratio**0.5


def _scattered(random: Generator, reach: float, wall: float) -> Mask:
    """Separate holes, of one kind or of many. They may all point one way, and a later one may cut into the others."""
    count = random.integers(1, 8) if random.random() < 0.2 else random.integers(6, 22)
    size = min(reach * math.sqrt(random.uniform(0.15, 0.75) / count), 14)
    kinds = random.choice(len(_OUTLINES), random.choice([1, 1, 2, 7]))
    direction, is_aligned, may_cut = _turn(random), random.random() < 0.25, random.random() < 0.15
    longest, margin = random.uniform(1, 3), round(min(wall, 3.5) / PIXEL)
    holes, taken = Image.new("1", (PIXELS, PIXELS)), Image.new("1", (PIXELS, PIXELS))
    for attempt in range(_ATTEMPTS):
        outline = _stretched(_OUTLINES[random.choice(kinds)](random), random.uniform(1, longest))
        shrink = random.uniform(0.7, 1.35) * (1 - 0.4 * attempt / _ATTEMPTS)  # small ones still find room
        outline = _in_disc(random, reach) + outline * size * shrink * (direction if is_aligned else _turn(random))
        if np.abs(outline).max() > reach:
            continue
        corners = _pixels(outline)
        if not may_cut and _touches(corners, taken):
            continue
        for image, colour in ((holes, 0), (taken, 1)):
            ImageDraw.Draw(image).line([*corners, *corners[:2]], colour, 2 * margin, "curve")
            ImageDraw.Draw(image).polygon(corners, 1)
        if not (count := count - 1):
            break
    return np.asarray(holes)


def _touches(corners: list[tuple[float, float]], taken: Image.Image) -> bool:
    shape = Image.new("1", taken.size)
    ImageDraw.Draw(shape).polygon(corners, 1)
    return ImageChops.logical_and(shape, taken).getbbox() is not None


def _cells(random: Generator, reach: float, wall: float) -> Mask:
    """Voronoi cells with walls between them. Some cells stay solid."""
    count, ratio = random.integers(4, 26), 1 if random.random() < 0.6 else random.uniform(1, 2.5)
    gap = random.uniform(0.5, 1.4) * reach / math.sqrt(count)
    seeds = np.array([_in_disc(random, reach)])
    for _ in range(_ATTEMPTS):
        seed = _in_disc(random, 0.9 * reach)
        if len(seeds) < count and np.abs(_stretched(seeds - seed, 1 / ratio)).min() > gap:
            seeds = np.append(seeds, seed)
    far = 8 * reach * np.array([1, 1j, -1, -1j])  # these close the outer cells
    every = np.append(_stretched(seeds, 1 / ratio), far)
    diagram = spatial.Voronoi(np.stack([every.real, every.imag], 1))
    vertices = _stretched(diagram.vertices @ np.array([1, 1j]), ratio) * _turn(random)

    holes = Image.new("1", (PIXELS, PIXELS), 1)
    pen, solid_share = ImageDraw.Draw(holes), random.choice([0, 0, 0.15, 0.4])
    for region in diagram.point_region[: len(seeds)]:
        if random.random() < solid_share:
            pen.polygon(_pixels(vertices[diagram.regions[region]]), 0)
    variety = random.choice([0, 0.2])
    for ends in diagram.ridge_vertices:
        if -1 not in ends:
            pen.line(_pixels(vertices[ends]), 0, round(wall * random.lognormal(0, variety) / PIXEL))
    return np.asarray(holes)


def _cuts(random: Generator, reach: float, wall: float) -> Mask:
    """One large hole, crossed by straight bars: at random, or as a lattice."""
    holes = Image.new("1", (PIXELS, PIXELS), 1)
    if random.random() < 0.6:
        bars = [(_turn(random), random.uniform(-0.8, 0.8) * reach) for _ in range(random.integers(3, 9))]
    else:
        first, pitch = _turn(random), random.uniform(9, 20)
        directions = [first, first * np.exp(1j * random.uniform(0.9, 2.2))][: random.choice([1, 2, 2, 2])]
        bars = [(way, at) for way in directions for at in np.arange(-reach + pitch * random.random(), reach, pitch)]
    for direction, distance in bars:
        ImageDraw.Draw(holes).line(_pixels((np.array([-50, 50]) + 1j * distance) * direction), 0, round(wall / PIXEL))
    return np.asarray(holes)


def _field(random: Generator, knots: int) -> NDArray[np.float32]:
    """Smooth noise of about unit size."""
    coarse = Image.fromarray(random.normal(size=(knots, knots)).astype(np.float32))
    turned = coarse.resize((64, 64), Image.Resampling.LANCZOS).rotate(random.uniform(0, 90), Image.Resampling.BILINEAR)
    return np.asarray(turned.resize((PIXELS, PIXELS), Image.Resampling.BICUBIC))


def _levels(random: Generator, reach: float, wall: float) -> Mask:
    """Where smooth noise is high, far from zero, or near one level. The level sets how thick the walls are."""
    field, level = _field(random, int(random.integers(6, 14))), 0.1 + wall / 8
    fading = np.clip((reach - np.abs(_PLACES)) / random.uniform(0.5, 8), 0, 1)
    pattern = (field, np.abs(field), 1.4 * level + 0.3 - np.abs(field - 0.8))[random.choice(3, p=[0.45, 0.4, 0.15])]
    return pattern * fading > level


def _warped(random: Generator, holes: Mask) -> Mask:
    """Straight walls become curved."""
    knots = int(random.integers(4, 9))
    strength = random.uniform(3, 10) / knots / PIXEL
    places = [np.arange(PIXELS)[:, None], np.arange(PIXELS)]
    rows, columns = (np.clip(at + strength * _field(random, knots), 0, PIXELS - 1).astype(int) for at in places)
    return holes[rows, columns]


def _rounded(holes: Mask, radius: float) -> NDArray[np.float32]:
    """The share of each pixel that is hole, once the corners are rounded."""
    sigma = radius / PIXEL
    picture = Image.fromarray(holes.astype(np.uint8) * 255).filter(ImageFilter.GaussianBlur(sigma))
    # Across a blurred edge, the value changes by 1 / (σ √(2π)) in each pixel.
    return np.clip((np.asarray(picture, np.float32) / 255 - 0.5) * sigma * math.sqrt(2 * math.pi) + 0.5, 0, 1)


def _without_islands(shares: NDArray[np.float32]) -> NDArray[np.float32]:
    """A piece that touches nothing would fall out."""
    pieces, count = ndimage.label(shares < 1)
    return shares if count == 1 else np.where(pieces == pieces[0, 0], shares, np.float32(1))


def random_disc(random: Generator) -> NDArray[np.float32]:
    """The share of each pixel that is acrylic."""
    reach, wall = random.uniform(27.5, 33), random.uniform(1.3, 5.5)  # the holes leave a rim, and walls
    holes = (_scattered, _cells, _cuts, _levels)[random.choice(4, p=[0.53, 0.26, 0.07, 0.14])](random, reach, wall)
    if random.random() < 0.25:
        holes = _warped(random, holes)
    rounding = random.uniform(0.3, min(0.45 * wall, random.choice([0.8, 1.8])))  # more would wear the walls away
    shares = _without_islands(_rounded(holes & (np.abs(_PLACES) < reach), rounding))

    centre = _in_disc(random, _OFF_CENTRE)
    disc = np.clip((random.normal(_RADIUS, 0.04) - np.abs(_PLACES - centre)) / PIXEL + 0.5, 0, 1)
    shifted = np.roll(shares, (round(centre.imag / PIXEL), round(centre.real / PIXEL)), (0, 1))
    return (disc * (1 - shifted)).astype(np.float32)
