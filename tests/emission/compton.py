"""A Monte Carlo simulation of single Compton scatter in an elliptic cylinder, which shares nothing with the model."""

import numpy as np


def total_cross_section(k):
    """Klein and Nishina's, for an energy in units of the electron's mass."""
    log = np.log(1 + 2 * k)
    return (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k) + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2


def to_cylinder(points, ways, half_axes):
    p, w = points[:, :2] / half_axes, ways[:, :2] / half_axes
    a, b, c = (w * w).sum(1), (p * w).sum(1), (p * p).sum(1) - 1
    return (np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a


def directions(random, count):
    ways = random.normal(size=(count, 3))
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


def simulate(sources, body, mu, radius, length, window, resolution, seed=0):
    """For the trues and for the scattered pairs: each one's weight, and the place that its timing gives.

    ``body`` holds the half axes, and half the length. Each photon is made to scatter, and weighs by the chance of that.
    """
    random, count = np.random.default_rng(seed), len(sources)

    def in_body(points, ways):
        return np.minimum(
            to_cylinder(points, ways, body[:2]), (body[2] * np.sign(ways[:, 2]) - points[:, 2]) / ways[:, 2]
        )

    def counted(points, ways, energy):
        """The chance to be counted, the place on the ring, and the way there."""
        far = to_cylinder(points, ways, radius)
        hit = points + far[:, None] * ways
        measured = energy + resolution / 2.355 * np.sqrt(511 * energy) * random.normal(size=count)
        taken = (np.abs(hit[:, 2]) < length / 2) & (window[0] < measured) & (measured < window[1])
        harder = total_cross_section(energy / 511) / total_cross_section(1.0)
        return taken * np.exp(-mu * harder * in_body(points, ways)), hit, far

    def pair(first, second):
        along = (second[1] - first[1]) / np.linalg.norm(second[1] - first[1], axis=1, keepdims=True)
        return first[0] * second[0], (first[1] + second[1]) / 2 + along * (first[2] - second[2])[:, None] / 2

    ways = directions(random, count)
    ways[:, 2] = np.minimum(length / radius, 1) * random.uniform(-1, 1, count)  # steeper ones miss the rings
    ways[:, :2] *= (np.sqrt(1 - ways[:, 2] ** 2) / np.linalg.norm(ways[:, :2], axis=1))[:, None]
    direct, reach = counted(sources, -ways, 511.0), in_body(sources, ways)
    depth, turned = reach * random.random(count), directions(random, count)
    cosine = (turned * ways).sum(1)
    ratio = 1 / (2 - cosine)
    angular = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / total_cross_section(1.0)  # over that of an even one
    chance, hit, far = counted(sources + depth[:, None] * ways, turned, 511 * ratio)
    bent = 2 * mu * reach * np.exp(-mu * depth) * angular * chance, hit, far + depth  # either photon may scatter
    return pair(direct, counted(sources, ways, 511.0)), pair(direct, bent)
