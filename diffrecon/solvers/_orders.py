"""The order in which views or rays are visited."""

import math

import torch
from torch import Tensor

ORDERS = ("sequential", "random", "spread")


def visit(order: str, views: int, rays: int, seed: int) -> Tensor:
    """Indices of ``views * rays`` items. ``"spread"`` steps through the views by the golden ratio."""
    if order == "random":
        return torch.randperm(views * rays, generator=torch.Generator().manual_seed(seed), device="cpu")
    sequence = torch.arange(views, device="cpu")
    if order == "spread":
        sequence = (sequence.double() * (3 - math.sqrt(5)) / 2).frac().argsort().argsort()
    return (sequence[:, None] * rays + torch.arange(rays, device="cpu")).flatten()
