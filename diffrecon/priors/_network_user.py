"""What a network sees: the image's scaling, its channels, the guides and the noise level."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, safe_divide
from diffrecon.priors._guide import Guided, guides_of, memory_of

Network = Callable[..., Tensor] | nn.ModuleList


def check_network(network: Network) -> Network:
    network = nn.ModuleList(network) if isinstance(network, (list, tuple)) else network
    if not callable(network) or isinstance(network, type):
        raise TypeError(f"network must be an nn.Module or a list of one for each iteration, got {network!r}")
    return network


def level(x: Tensor, ndim: int, normalize: str | None = "mean") -> Tensor:
    """Each image's mean, largest or typical magnitude; one if it is empty or is not to be scaled.

    The typical one is the mean weighted by itself, which the air around an object does not lower.
    """
    if normalize is None:
        return x.real.new_ones((1,) * ndim)
    reduce = torch.amax if normalize == "max" else torch.mean
    size = reduce(x.abs(), last(ndim), keepdim=True)
    if normalize == "typical":
        size = size * safe_divide(x.abs(), size).square().mean(last(ndim), keepdim=True)
    limits = torch.finfo(size.dtype)
    return torch.where(size > limits.tiny / limits.eps, size, 1)  # below that, the values have lost their digits


def guide_channels(guides: Tensor | None, count: int, x: Tensor, ndim: int, normalize: str | None) -> list[Tensor]:
    """The first ``count`` guides, each scaled by its own level and with the shape of ``x``."""
    given = [] if guides is None else list(guides)
    if count > len(given):
        raise ValueError(f"the network takes guides={count}, got {len(given)}; pass guide=, as a list for several")
    return [(guide / level(guide, ndim, normalize)).expand(x.shape) for guide in given[:count]]


def _sees_neighbours(network: Any) -> bool:
    """Whether it is one of our 2D networks that take volumes."""
    return bool(getattr(network, "neighbours", 0)) and isinstance(getattr(network, "across", None), nn.Module)


class _Layers:
    """What can be told about a network without calling it. Each attribute is None if that is unknown."""

    def __init__(self, network: Any) -> None:
        parts: list[Any] = list(network.modules()) if isinstance(network, nn.Module) else [network]
        convolutions = [part for part in parts if isinstance(part, nn.modules.conv._ConvNd)]
        self.axes = len(convolutions[0].kernel_size) if convolutions else None
        if mixers := [part for part in parts if _sees_neighbours(part)]:
            mixing = {id(layer) for part in mixers for layer in part.across.modules()}
            self.axes, convolutions = 3, [layer for layer in convolutions if id(layer) not in mixing]
        self.inputs = convolutions[0].in_channels if convolutions else None
        self.outputs = convolutions[-1].out_channels if convolutions else None
        declared = (getattr(part, "guides", None) for part in parts)
        self.guides = next((count for count in declared if isinstance(count, int)), None)
        self.ours = isinstance(network, nn.Module) and type(network).__module__.startswith("diffrecon.")
        self.dtype = next((p.dtype for p in network.parameters()), None) if isinstance(network, nn.Module) else None

    def guides_taken(self, channels: int, given: int) -> int:
        """As many as it declares, or as its first convolution has room for; else all."""
        if self.guides is not None and (given or self.ours):  # another network may hold its own guides
            return self.guides
        if self.inputs is not None and channels <= self.inputs <= channels + given:
            return self.inputs - channels
        return given


def axes_and_dtype(network: Any) -> tuple[int | None, torch.dtype | None]:
    """How many axes a network convolves, and the type of its weights. Each is None if it cannot be told."""
    layers = _Layers(network)
    return layers.axes, layers.dtype


class NetworkUser(Guided):
    """A prior or a solver that shows images to ``self.network``."""

    network: Network
    sigma: Setting | None
    normalize: str | None
    complex: str | None

    def takes_guide(self) -> bool:
        networks = self.network if isinstance(self.network, nn.ModuleList) else [self.network]
        return any(
            layers.guides_taken(2 if self._pairs_channels(layers) else 1, given=1) for layers in map(_Layers, networks)
        )

    def _unit(self, x: Tensor, ndim: int) -> Tensor:
        """What the image is divided by before the network sees it."""
        return level(x, ndim, self.normalize)

    def _scaled_image(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        """The image that the network makes of ``x / unit``."""
        result, shape = self._network_output(x, iteration, ndim)
        if result.shape != shape:
            raise ValueError(f"the network must return its input's shape {shape}, got {tuple(result.shape)}")
        parts = result.movedim(1, 0).reshape(-1, *x.shape)
        return torch.complex(parts[0], parts[1]) if x.is_complex() else parts[0]

    def _network_output(self, x: Tensor, iteration: int, ndim: int) -> tuple[Tensor, tuple[int, ...]]:
        """The network's output, and the shape of its input without the guides.

        Samples come first. A volume's slices count as samples for a 2D network, and with ``complex="apart"`` all real
        parts come before all imaginary ones.
        """
        network = self.network
        if isinstance(network, nn.ModuleList):
            network = network[min(iteration, len(network) - 1)]
        layers = _Layers(network)
        axes = layers.axes or ndim
        if axes > ndim:
            raise ValueError(f"the network convolves in {axes}D, got {ndim}D images; build it with ndim={ndim}")

        channels = self._image_channels(x / self._unit(x, ndim), layers)
        guides = guides_of(self)
        count = layers.guides_taken(len(channels), 0 if guides is None else len(guides))
        beside = guide_channels(guides, count, channels[0], ndim, self.normalize)
        if layers.ours and layers.inputs not in (None, len(channels) + count):
            raise ValueError(
                f"the network takes {layers.inputs - count} channels of the image, got {len(channels)}; "
                "complex='channels' goes with a network of channels=2"
            )
        stack = torch.stack([*channels, *beside], -axes - 1)
        stack = stack.reshape(-1, *stack.shape[-axes - 1 :]).to(layers.dtype or stack.dtype)
        if count and layers.guides is None:
            result = self._call_with_fitting_guides(network, stack, len(channels), iteration)
        else:
            result = self._call_network(network, stack, iteration)
        return result.to(x.real.dtype), (len(stack), len(channels), *stack.shape[2:])

    def _call_with_fitting_guides(self, network: Any, stack: Tensor, channels: int, iteration: int) -> Tensor:
        """Call a network that does not say how many guides it takes. What fits is found once for each guide."""
        memory, key = memory_of(self), ("channels", id(network))
        if key in memory:
            return self._call_network(network, stack[:, : memory[key]], iteration)
        most = stack.shape[1]
        # Networks such as DRUNet keep one of their first convolution's channels for a map of the noise level.
        widths = sorted({most, most if self.sigma is None else most - 1, channels}, reverse=True)
        failure = None
        for width in widths:
            try:
                result = self._call_network(network, stack[:, :width], iteration)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                failure = failure or error
                continue
            filters_the_guides_too = width > channels and result.shape == stack[:, :width].shape
            if not filters_the_guides_too:
                memory[key] = width
                return result
        assert failure is not None
        raise failure

    def _pairs_channels(self, layers: _Layers) -> bool:
        return self.complex == "channels" or (self.complex is None and layers.outputs == 2)

    def _image_channels(self, x: Tensor, layers: _Layers) -> list[Tensor]:
        if self._pairs_channels(layers):
            return [x.real, x.imag if x.is_complex() else torch.zeros_like(x)]
        return [torch.stack([x.real, x.imag]) if x.is_complex() else x]

    def _call_network(self, network: Any, stack: Tensor, iteration: int) -> Tensor:
        noise = () if self.sigma is None else (stack.new_ones(()) * self.sigma(iteration),)
        try:
            result = network(stack, *noise)
        except (RuntimeError, TypeError) as error:
            error.add_note(
                f"diffrecon called network(x{', sigma' if noise else ''}) with x of shape {tuple(stack.shape)}: "
                "(samples, the image's channels and then the guides, *image). sigma=, complex= and guide= change that."
            )
            raise
        if not isinstance(result, Tensor):
            raise ValueError(f"the network must return one tensor, got {type(result).__name__}")
        return result


def set_network(
    user: NetworkUser, network: Network, sigma: Real | None, normalize: str | None, complex: str | None
) -> None:
    user.network = check_network(network)
    user.sigma = None if sigma is None else Setting("sigma", sigma, closed=True)
    user.normalize = _checks.choice("normalize", normalize, ("mean", "max", None))
    user.complex = _checks.choice("complex", complex, ("apart", "channels", None))


def denoised(user: NetworkUser, x: Tensor, iteration: int, ndim: int) -> Tensor:
    """The network's image, in the units of ``x``."""
    image = user._scaled_image(x, iteration, ndim) * user._unit(x, ndim)
    if user.normalize is None:
        return image
    has_units = (x != 0).any(last(ndim), keepdim=True)
    return image * has_units
