"""FBP's gradients for a learned geometry."""

import math

import pytest
import torch

import diffrecon as dr
from tests.helpers import error

FLAT, SOLID = dr.Grid((32, 32)), dr.Grid((12, 24, 24))
CONE = {"angles": 24, "bins": (22, 40), "spacing": 1.5, "source_to_origin": 60.0, "source_to_detector": 90.0}
FAN = CONE | {"bins": 56}
CASES = {
    "parallel offset": (dr.ParallelBeam, {"angles": 24, "bins": 47, "offset": 1.3}, "offset"),
    "parallel angles": (dr.ParallelBeam, {"angles": torch.arange(12) * math.pi / 12, "bins": 47}, "angles"),
    "opposite views": (dr.ParallelBeam, {"angles": torch.arange(12) * math.pi / 6, "bins": 47}, "angles"),
    "fan angles": (dr.FanBeam, FAN | {"angles": torch.arange(12) * math.pi / 6}, "angles"),
    "curved fan": (dr.FanBeam, FAN | {"detector": "curved"}, "source_to_detector"),
    "half acquisition": (dr.FanBeam, FAN | {"bins": 36, "offset": 14.2}, "offset"),
    "cone distance": (dr.ConeBeam, CONE, "source_to_origin"),
    "cone offsets": (dr.ConeBeam, CONE | {"offset": [0.4, -0.9]}, "offset"),
    "tilt from upright": (dr.ConeBeam, CONE | {"tilt": 0.0}, "tilt"),
    "laminography": (dr.ParallelBeam3D, {"angles": 24, "bins": (30, 36), "laminography": 0.5}, "laminography"),
}


def blob(grid):
    places = torch.meshgrid(*grid.coordinates(), indexing="ij")
    return torch.exp(-sum((place - k - 1.5) ** 2 for k, place in enumerate(places)) / 12)


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_the_differences_of_plain_geometries(case):
    kind, arguments, name = CASES[case]
    grid = FLAT if isinstance(arguments["bins"], int) else SOLID
    y, pull = dr.projector(kind(**arguments), grid)(blob(grid)), blob(grid).roll(2, -1).roll(-1, -2).roll(1, 0)

    def loss(value):
        value = value if value.requires_grad or name == "angles" else value.tolist()
        return (pull * dr.FBP("hann")(y, dr.projector(kind(**arguments | {name: value}), grid))).sum()

    value = torch.as_tensor(arguments[name], dtype=torch.float64)
    loss(learned := torch.nn.Parameter(value.clone())).backward()
    changes = (0.002 if name in ("angles", "tilt", "laminography") else 0.03) * torch.eye(value.numel()).view(
        -1, *value.shape
    )
    slopes = torch.stack([(loss(value + by) - loss(value - by)) / (2 * by.sum()) for by in changes])
    assert error(learned.grad.flatten(), slopes) < 0.03


def test_moving_the_axis_is_moving_the_data():
    offset, (y, x) = torch.nn.Parameter(torch.zeros((), dtype=torch.float64)), FLAT.coordinates()
    gaussian = torch.exp(-(y[:, None] ** 2 + x**2) / 32)
    data = dr.projector(dr.ParallelBeam(90, 47), FLAT)(gaussian)
    image = dr.FBP()(data, dr.projector(dr.ParallelBeam(90, 47, offset=offset), FLAT))
    (slope,) = torch.autograd.grad((y[:, None] * image).sum(), offset)
    moved = [
        (y[:, None] * dr.FBP()(data.roll(k, -1), dr.projector(dr.ParallelBeam(90, 47), FLAT))).sum() for k in (-1, 1)
    ]
    assert slope == pytest.approx(float(moved[0] - moved[1]) / 2, rel=0.02)


@pytest.mark.parametrize(
    "wrap", [lambda A: A, lambda A: A.replace(attenuation=0.01), lambda A: A.subset(slice(0, None, 2))]
)
def test_an_offset_is_found_through_fbp_and_a_network(wrap):
    truth = blob(FLAT).float()
    y = wrap(dr.projector(dr.ParallelBeam(48, 47, offset=1.0), FLAT))(truth)
    A = wrap(dr.projector(dr.ParallelBeam(48, 47, offset=dr.Learned(0.1)), FLAT))
    solver, optimizer = dr.learning.FBPUNet(dr.learning.ConvNet(2, 2), "ramp"), torch.optim.SGD(A.parameters(), 0.2)
    for _ in range(15):
        optimizer.zero_grad()
        (solver(y, A) - truth).square().sum().backward()
        optimizer.step()
    assert next(A.parameters()).item() == pytest.approx(1.0, abs=0.03)
