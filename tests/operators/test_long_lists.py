"""A long list of events keeps no tables, and has its rays made by a kernel in each call."""

import pytest
import torch

import diffrecon as dr
from diffrecon.geometry.pet import list_mode
from diffrecon.operators.rays import rays_3d
from tests.catalog import TOF, blocks
from tests.helpers import error

VOLUME, PLANE = dr.Grid((5, 8, 9), (3.0, 2.5, 2.0), (1.0, -2.0, 0.5)), dr.Grid((8, 9), (2.5, 2.0), (1.0, -2.0))
SCANNERS = {
    "ring": lambda: dr.PETScanner(15, 20.0),
    "timed ring": lambda: dr.PETScanner(16, 20.0, tof=TOF, clockwise=True, view_offset=0.3),
    "span": lambda: dr.PETScanner(16, 20.0, 4, 4.0, span=3, tof=TOF),
    "steep": lambda: dr.PETScanner(12, 12.0, 3, 30.0),
    "blocks": lambda: blocks(24.0, tof=TOF),
}


@pytest.mark.parametrize("name", SCANNERS)
def test_each_event_gets_the_row_of_its_bin(name, monkeypatch):
    for module, constant in ((rays_3d, "_LONG_LIST"), (rays_3d, "_FEWEST_EVENTS"), (list_mode, "_AT_ONCE")):
        monkeypatch.setattr(module, constant, 50)
    scanner, grid = SCANNERS[name](), PLANE if "ring" in name else VOLUME
    limits = list_mode._reading(scanner).columns().values()
    drawn = torch.stack([torch.randint(limit, (600,)) for limit in limits], 1)
    events = dr.ListMode(scanner, drawn[list_mode.could_record(scanner, drawn)])
    x, mu = torch.rand(2, *grid.shape).double() * torch.tensor([1, 0.01]).view(2, *(1,) * grid.ndim)
    listed, binned = (dr.projector(geometry, grid, attenuation=mu) for geometry in (events, scanner))
    assert len(events) > 100 and error(listed(x), events.sample(binned(x))) < 1e-6
    assert error(listed.H(torch.ones(len(events)).double()), binned.H(events.histogram().double())) < 1e-6
