"""What is a product of one factor for each crystal: randoms, and efficiencies.

A crystal takes part in thousands of bins, so its factor has little of their noise (Casey and Hoffman, J. Comput.
Assist. Tomogr. 10, 845, 1986). Fitting the factors to each crystal's sum of counts maximises Poisson's likelihood.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, safe_divide
from diffrecon.emission._pairs import Pairs, pairs_of
from diffrecon.geometry import rays_in_each_bin, scanner_of, without_timing

_STEPS = 12  # each halves the error of a crystal's own factor
_PAIRS_IN_ALL, _MOST_ROUNDS = 3e8, 20  # bins of several pairs are shared out again, for about a second in all
_EVENTS_AT_ONCE = 1 << 20


def estimate_randoms(delayed: Any, scanner: Any) -> Tensor:
    """The mean randoms, with little of the noise that the delayed coincidences have. Pass them as a ``background``.

    Args:
        delayed: Their counts ``(..., *scanner.shape)``, with or without an axis for time of flight; or their
            ``dr.ListMode``.
        scanner: A ``dr.PETScanner`` or a ``dr.DetectorArray``. For a value at each prompt, their ``dr.ListMode``.

    Example:
        >>> scanner = dr.PETScanner(64, radius=100)
        >>> delayed = dr.simulation.poisson_noise(torch.full(scanner.shape, 2.0), seed=0)
        >>> bool(dr.emission.estimate_randoms(delayed, scanner).std() < 0.2 * delayed.std())
        True
    """
    if hasattr(delayed, "events"):
        pairs = pairs_of(scanner_of(scanner), like := torch.ones((), device="cpu"))
        if repr(without_timing(delayed.scanner)) != repr(pairs.scanner):
            raise ValueError(f"delayed must come from {pairs.scanner}, got events of {delayed.scanner}")
        fans = like.new_zeros(pairs.shape)
        for events in delayed.events.split(_EVENTS_AT_ONCE):
            for crystals in pairs.crystals_of(events):
                fans.index_put_(crystals, like, accumulate=True)
        return _products(_factors(fans, pairs.fans), scanner)
    counts, pairs = _untimed("delayed", delayed, scanner)
    axes = len(pairs.scanner.shape)
    each = [_products(_from_counts(one, pairs, None), scanner) for one in counts.reshape(-1, *pairs.scanner.shape)]
    return torch.stack(each).view(*counts.shape[:-axes], *scanner.shape)


def randoms_from_singles(singles: Array, scanner: Any, window: float, duration: float) -> Tensor:
    """The mean randoms from each crystal's rate: the product of two rates, the window's width and the duration.

    Args:
        singles: Counts per second: ``(rings, detectors)``, or one for each detector of an array.
        scanner: As for ``estimate_randoms``.
        window: The coincidence window's whole width, in ns.
        duration: The scan's, in seconds.

    Example:
        >>> dr.emission.randoms_from_singles(torch.full((1, 8), 1e3), dr.PETScanner(8, 100), 5.0, 600)[0, 0]
        tensor(3.)
    """
    exposure = _checks.number("window in ns", window, 0.01, 1e3) * 1e-9 * _checks.positive("duration", duration)
    return _products(_for_each_crystal("singles", singles, scanner) * math.sqrt(exposure), scanner)


def crystal_efficiencies(counts: Array, expected: Array, scanner: Any) -> Tensor:
    """Each crystal's efficiency, from a scan of a known source. Their mean is one, without those that saw nothing.

    Args:
        counts: The source's sinogram, less randoms and scatter.
        expected: What even crystals would count, at any scale: the source's projection, with its attenuation.
        scanner: A ``dr.PETScanner``, which gives ``(rings, detectors)``, or a ``dr.DetectorArray``.

    Example:
        >>> scanner = dr.PETScanner(16, radius=100)
        >>> dr.emission.crystal_efficiencies(torch.full(scanner.shape, 50.0), torch.ones(scanner.shape), scanner).shape
        torch.Size([1, 16])
    """
    (counts, pairs), (expected, _) = _untimed("counts", counts, scanner), _untimed("expected", expected, scanner)
    if not counts.shape == expected.shape == pairs.scanner.shape or not (counts * expected).any():
        raise ValueError("counts and expected must each be one scan, and of the same source")
    weights = safe_divide(expected, pairs.sums(counts.new_ones(pairs.shape)))  # for each of a bin's pairs
    factors = _from_counts(counts * (expected > 0), pairs, weights)
    return factors / factors[pairs.fans(factors, weights) > 0].mean()


def pair_efficiencies(efficiencies: Array, scanner: Any) -> Tensor:
    """A projector's ``normalization``: for each bin, the mean over its pairs of the product of two efficiencies.

    Args:
        efficiencies: Of the crystals, as from ``crystal_efficiencies``.
        scanner: A ``dr.PETScanner`` or a ``dr.DetectorArray``.

    Example:
        >>> dr.emission.pair_efficiencies(torch.full((1, 8), 0.5), dr.PETScanner(8, radius=100))[0, 0]
        tensor(0.2500)
    """
    values = _for_each_crystal("efficiencies", efficiencies, scanner)
    pairs = pairs_of(scanner_of(scanner), values)
    means = safe_divide(pairs.sums(values), pairs.sums(torch.ones_like(values)))
    return means.view(*means.shape, *(1,) * (len(scanner_of(scanner).shape) - means.ndim))


def _for_each_crystal(name: str, given: Array, scanner: Any) -> Tensor:
    values = as_tensor(name, given)
    shape = pairs_of(scanner_of(scanner), values).shape
    if values.squeeze().shape != tuple(size for size in shape if size > 1):
        raise ValueError(f"{name} must hold a value for each crystal, {shape}, got shape {tuple(values.shape)}")
    _checks.finite(name, values)
    _checks.non_negative(name, values, "give zero to a dead crystal")
    return values.view(shape)


def _untimed(name: str, given: Array, scanner: Any) -> tuple[Tensor, Pairs]:
    data, whole = as_tensor(name, given).detach(), scanner_of(scanner)
    pairs = pairs_of(whole, data)
    if whole.shape != pairs.scanner.shape and data.shape[-len(whole.shape) :] == whole.shape:
        data = data.sum(-1)
    _checks.trailing_shape(name, data, pairs.scanner.shape)
    _checks.finite(name, data)
    return data, pairs


def _products(values: Tensor, scanner: Any) -> Tensor:
    """The scanner's data, or a list's. Randoms fall evenly into the bins of time of flight."""
    whole = scanner_of(scanner)
    pairs = pairs_of(whole, values)
    times = math.prod(whole.shape) // math.prod(pairs.scanner.shape)
    if whole is scanner or not pairs.are_single:
        data = (pairs.sums(values) / times).view(*pairs.scanner.shape, *(1,) * (whole.shape != pairs.scanner.shape))
        return data.expand(whole.shape).contiguous() if whole is scanner else scanner.sample(data)
    ends = (pairs.crystals_of(events) for events in scanner.events.split(_EVENTS_AT_ONCE))
    data, gains = (
        torch.cat([values[first] * values[second] / times for first, second in ends]),
        rays_in_each_bin(scanner),
    )
    return data if gains is None else data * gains.to(data)


def _from_counts(counts: Tensor, pairs: Pairs, weights: Tensor | None) -> Tensor:
    """A bin's counts are shared among its pairs as the factors so far would have them."""
    rounds = 1 if pairs.are_single else min(max(int(_PAIRS_IN_ALL / pairs.count), 1), _MOST_ROUNDS)
    factors = counts.new_ones(pairs.shape)
    for _ in range(rounds):
        fans = factors * pairs.fans(factors, safe_divide(counts, pairs.sums(factors)))
        factors = _factors(fans.clamp_min(0), lambda values: pairs.fans(values, weights))
    return factors


def _factors(fans: Tensor, exposure: Callable[[Tensor], Tensor]) -> Tensor:
    """Those for which ``factors * exposure(factors)`` gives the crystals' sums, as far as these stand out of noise.

    Rings and columns of crystals are fitted first, and each crystal is then drawn toward their product.
    """
    factors = torch.ones_like(fans)
    for axes in (*((1,), (0,)) * (fans.ndim == 2 and len(fans) > 1), ()):

        def summed(values: Tensor, axes: tuple[int, ...] = axes) -> Tensor:
            return values.sum(axes, keepdim=True) if axes else values

        expected = factors * exposure(factors)
        scale = safe_divide(fans.sum(), expected.sum())
        observed, expected, base = summed(fans), summed(scale * expected), factors * scale.sqrt()
        spread = safe_divide(((observed - expected) ** 2 - expected).sum(), expected.square().sum()).clamp_min(0)
        change = torch.ones_like(observed)
        for _ in range(_STEPS if spread else 0):  # with a gamma prior of that variance
            predicted = summed(base * change * exposure(base * change))
            change = change * ((1 + spread * observed) / (change + spread * predicted)).sqrt()
        factors = base * change
    return factors * safe_divide(fans.sum(), (factors * exposure(factors)).sum()).sqrt()
