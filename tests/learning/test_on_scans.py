"""Training on a user's files, each with its own physics."""

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests import users_files
from tests.helpers import error


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    users_files.write_all(made := tmp_path_factory.mktemp("files"))
    return made


class Watching(dr.Solver):
    """Keeps what it is given."""

    def __init__(self):
        super().__init__()
        self.gain, self.problems = torch.nn.Parameter(torch.ones(())), []

    def solve(self, problem):
        self.problems.append(problem)
        return self.gain * problem.A.H(problem.y)


def test_a_prepared_scan_gives_the_image_of_its_file(folder):
    scan, solver = dr.prepare(folder / "pet.hs", attenuation=folder / "ct"), dr.OSEM(2, 4)
    whole = dr.reconstruct(folder / "pet.hs", solver, attenuation=folder / "ct")
    assert scan.background is not None and float(scan.attenuation.max()) == pytest.approx(0.0096, 0.02)
    assert error(solver(scan.data, scan.projector(), background=scan.background), whole.data) < 1e-4
    with pytest.raises(TypeError, match="`iterations` would have no effect"):
        dr.prepare(scan, iterations=3)


def test_each_scan_brings_its_operator_and_a_stack_goes_in_parts(tmp_path):
    grid, solver = dr.Grid((12, 12)), Watching()
    beams = dr.ParallelBeam(10, 17, offset=1.0), dr.ParallelBeam(10, 17, offset=-2.0)
    scans = [
        dr.Scan(k + torch.rand(6, 10, 17), beam, grid, background=torch.full((17,), k / 10))
        for k, beam in enumerate(beams)
    ]
    dr.learning.train(solver, scans, tmp_path, 1, loss=dr.learning.Recorrupted(0.01), progress=False)
    seen = [(float(p.A.geometry.offset), len(p.y), round(float(p.y.mean()) - 0.5)) for p in solver.problems]
    assert sorted(seen) == [(-2.0, 2, 1), (-2.0, 4, 1), (1.0, 2, 0), (1.0, 4, 0)]
    assert sorted(float(p.background.mean()) for p in solver.problems) == pytest.approx([0, 0, 0.1, 0.1])
    with pytest.raises(ValueError, match="leave out A"):
        dr.learning.train(solver, scans, tmp_path / "other", A=scans[0].projector(), loss="held-out")


@pytest.mark.parametrize("name", ["scan.h5", "raw.h5", "nm.dcm"])
def test_a_run_on_files_validates_resumes_and_serves_a_file(folder, name, tmp_path):
    def solver():
        return dr.learning.Cascade(dr.MLEM(1) if name == "nm.dcm" else dr.CGLS(2), 1, [4])

    data, options = ([dr.prepare(folder / name)], [dr.prepare(folder / name)]), {"loss": "held-out", "progress": False}
    dr.learning.train(solver(), data, tmp_path, 1, **options)
    assert np.isfinite(dr.learning.train(solver(), data, tmp_path, 2, resume=True, **options)["val_loss"])
    assert dr.reconstruct(folder / name, tmp_path / "model.safetensors").data.isfinite().all()
