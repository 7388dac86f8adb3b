"""One small, awkward instance of every operator and solver, for the tests that all of them must pass."""

from functools import partial

import torch

import diffrecon as dr

GRID = dr.Grid((11, 14), spacing=(1.3, 0.9))
ANGLES = torch.tensor([0.0, 0.3, torch.pi / 4, 1.2, torch.pi / 2, 2.0, 2.5, 2.9, 4.0, -0.7, 3.4, 5.0])


def _random(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


def parallel(**options):
    return dr.projector(dr.ParallelBeam(ANGLES, 17, spacing=0.8, offset=0.37), GRID, **options)


def fan(detector="flat", **options):
    return dr.projector(dr.FanBeam(ANGLES, 19, 1.7, 30, 55, offset=-0.6, detector=detector), GRID, **options)


VOLUME = dr.Grid((5, 7, 8), spacing=(3.0, 4.2, 3.7))
TOF = dr.TOF(3, 9.0, 11.0)
SCANNER = dr.PETScanner(14, 19.0, rings=3, ring_spacing=6.0, span=3, tof=TOF, gaps=[4])


def mu(grid):
    return 0.01 + 0.02 * _random(*grid.shape)


def ring(detectors=22, **options):
    return dr.projector(dr.PETScanner(detectors, 8.5), GRID, **options)


def listmode(**options):
    events = dr.simulation.monte_carlo(_random(*VOLUME.shape), SCANNER, 900, VOLUME, seed=0)
    return dr.projector(events, VOLUME, **options)


def spect(collimator=(0.08, 1.1), scatter=None, **options):
    parts = dr.Collimator(*collimator), scatter and dr.Scatter(*scatter, mu=0.004)
    camera = dr.SPECTCamera(ANGLES[:6], (6, 9), (3.4, 3.9), [30, 25, 28, 35, 22, 30], *parts)
    return dr.projector(camera, VOLUME, **{"attenuation": mu(VOLUME)} | options)


def pinhole(**options):
    camera = dr.PinholeCamera(ANGLES[:6], (7, 9), (8.0, 9.0), 40, 50, 5.0, holes=[(1, -3), (-2, 4)], resolution=6.0)
    return dr.projector(camera, VOLUME, **{"attenuation": mu(VOLUME)} | options)


def cone(angles=ANGLES[:7], pitch=0.0, **options):
    return dr.projector(dr.ConeBeam(angles, (7, 9), (4.1, 6.0), 60, 100, (0.7, -1.1), pitch), VOLUME, **options)


def tumbling(**options):
    """Sources all over a sphere, so that rays march along each of the three axes."""
    turns = torch.linalg.qr(_random(8, 3, 3) - 0.5).Q
    vectors = torch.tensor([[0, -60, 0], [1, 40, -1], [6, 0.3, 0], [0, 0, 5]], dtype=torch.float64) @ turns
    return dr.projector(dr.FreeConeBeam(vectors, (7, 9)), VOLUME, **options)


def mri(**options):
    return dr.MRI(GRID, _random(*GRID.shape) > 0.3, dr.mri.simulate_coil_maps(GRID, 3), **options)


def radial(**options):
    physics = {"times": torch.linspace(0, 2, 20), "field_map": 100 * _random(*GRID.shape) - 30}
    k, maps = dr.mri.radial_trajectory(GRID, 12, 20), dr.mri.simulate_coil_maps(GRID, 3)
    return dr.MRI(GRID, coil_maps=maps, trajectory=k, **physics | options)


def laminography(**options):
    beam = dr.ParallelBeam3D(7, (8, 10), 4.0, (0.7, -1.1), tilt=0.1, laminography=0.4)
    return dr.projector(beam, dr.Grid(VOLUME.shape, VOLUME.spacing, center=(2.0, -1.0, 1.5)), **options)


def blocks(radius=16.0, **options):
    """Six modules, some of whose crystals lie inside the volume."""
    return dr.DetectorArray.from_ring(6, radius, (2, 2), (7.0, 8.0), efficiencies=0.5 + _random(24) / 2, **options)


def block_events(**options):
    events = dr.simulation.monte_carlo(_random(*VOLUME.shape), blocks(24.0, tof=TOF), 2000, VOLUME, seed=0)
    return dr.projector(events, VOLUME, **options)


def gated():
    return dr.stack([parallel(), parallel() @ dr.Warp(GRID, 3 * _random(2, *GRID.shape) - 1)])


FRAMES = dr.Frames([0.5, 1.0, 1.5], half_life=4.0)
SCATTER = (0.03, 0.02, 0.02, 0.002, 1.05, 0.002)

#: Operators with a choice of back end.
PROJECTORS = {
    "parallel": parallel,
    "fan": fan,
    "curved fan": lambda **options: fan("curved", **options),
    **{model: partial(fan, model=model) for model in ("pixel", "strip", "bilinear", "biquadratic", "blob")},
    "ring": lambda **options: ring(attenuation=mu(GRID), **options),
    "angle of view": lambda **options: ring(21, model="angle-of-view", **options),
    "tof ring": lambda **options: dr.projector(dr.PETScanner(16, 12.0, tof=TOF), GRID, **options),
    "rings": lambda **options: dr.projector(SCANNER, VOLUME, attenuation=mu(VOLUME), resolution=5.0, **options),
    "steep rings": lambda **options: dr.projector(dr.PETScanner(10, 20.0, 3, 30.0), VOLUME, **options),
    "list mode": listmode,
    "pinhole": pinhole,
    "cone": cone,
    "helix": partial(cone, pitch=9.0),
    "free cone": tumbling,
    "laminography": laminography,
    "blocks": lambda **options: dr.projector(blocks(pairing=torch.ones(6, 6, dtype=torch.bool)), VOLUME, **options),
    "block events": block_events,
    "planes": lambda **options: dr.projector(dr.Radon3D(30, 11, 4.0), VOLUME, **options),
    "spect": spect,
    "spect with scatter": lambda **options: spect(scatter=SCATTER, **options),
}

OPERATORS = {
    **PROJECTORS,
    "mri": mri,
    "mri with decay": lambda: mri(t2=20 + 40 * _random(*GRID.shape), times=30 * _random(*GRID.shape)),
    "radial mri": radial,
    "gated": gated,
    "dynamic": lambda: dr.Dynamic(parallel(), FRAMES, 0.2 + torch.eye(3, 2)),
    "dense": lambda: dr.MatrixOperator(_random(40, 20), (4, 5), (8, 5)),
    "sparse": lambda: dr.MatrixOperator((_random(40, 20) - 0.6).relu().to_sparse(), (4, 5), (8, 5)),
    "weighted": lambda: (0.5 + _random(12, 17)) * parallel(),
    "sum": lambda: parallel() + 2 * dr.projector(dr.ParallelBeam(12, 17), GRID),
    "composition": lambda: parallel() @ dr.MatrixOperator(torch.eye(154) + _random(154, 154) / 154, *[GRID.shape] * 2),
}


def gibbs():
    return dr.priors.Gibbs("log-cosh", dr.Learned(0.02, per_iteration=True), dr.Learned(0.5))


def wavelet():
    return dr.priors.Wavelet(dr.Learned(0.1), "db2", levels=1)


#: Each takes the options of the loop, and learns whatever it can.
ITERATIVE = {
    "MLEM": lambda **options: dr.MLEM(3, **options),
    "OSEM": lambda **options: dr.OSEM(2, 3, **options),
    "EMS": lambda **options: dr.EMS(3, **options),
    "MAPOSL": lambda **options: dr.MAPOSL(gibbs(), 3, subsets=2, **options),
    "ART": lambda **options: dr.ART(2, dr.Learned(0.4, per_iteration=True), "spread", **options),
    "relaxed MLEM": lambda **options: dr.MLEM(3, dr.Learned(1.3, per_iteration=True), dr.Learned(1.2), **options),
    "SIRT": lambda **options: dr.SIRT(3, dr.Learned(1.2), nonnegative=True, **options),
    "Landweber": lambda **options: dr.Landweber(3, dr.Learned(1.2, per_iteration=True), **options),
    "SART": lambda **options: dr.SART(2, dr.Learned(0.5), "random", **options),
    "MART": lambda **options: dr.MART(2, dr.Learned(0.3), "spread", **options),
    "CGLS": lambda **options: dr.CGLS(4, dr.Learned(0.1), **options),
    "MPE": lambda **options: dr.Extrapolated(dr.MLEM(1), "mpe", 2, 2, **options),
    "RRE": lambda **options: dr.Extrapolated(dr.SIRT(1, dr.Learned(0.8)), "rre", 2, 2, **options),
    "MAPEM": lambda **options: dr.MAPEM(gibbs(), 3, subsets=2, **options),
    "MAPEM, relative": lambda **options: dr.MAPEM(
        dr.priors.RelativeDifference(dr.Learned(0.05), dr.Learned(2)), 3, **options
    ),
    "BSREM": lambda **options: dr.BSREM(
        dr.priors.TotalVariation(dr.Learned(0.02), dr.Learned(0.1)), 2, 2, dr.Learned(0.8), **options
    ),
    "SVRG": lambda **options: dr.SVRG(
        dr.priors.Gamma(dr.Learned(1.0), dr.Learned(0.01)), 2, 2, dr.Learned(0.8), **options
    ),
    "TransmissionML": lambda **options: dr.TransmissionML(dr.Learned(40.0), 3, 2, gibbs(), **options),
    "MBIR": lambda **options: dr.MBIR(dr.Learned(40.0), 2, 2, gibbs(), dr.Learned(0.8), **options),
    "LeastSquaresTV": lambda **options: dr.LeastSquaresTV(dr.Learned(0.1), 12, balance=dr.Learned(2.0), **options),
    "FISTA": lambda **options: dr.FISTA(
        dr.priors.TGV(dr.Learned(0.1), dr.Learned(0.5)), 2, True, dr.Learned(0.9), **options
    ),
    "ADMM": lambda **options: dr.ADMM(wavelet(), 2, penalty=dr.Learned(0.3, per_iteration=True), steps=2, **options),
    "PDHG": lambda **options: dr.PDHG(dr.priors.LowRank(dr.Learned(0.5), 5), 2, 2, balance=dr.Learned(0.5), **options),
    "PDHG, Poisson": lambda **options: dr.PDHG(gibbs(), 2, 2, "poisson", **options),
}

SOLVERS = {
    **ITERATIVE,
    "FBP": lambda: dr.FBP("hann", dr.Learned(0.83)),
    "DirectFourier": dr.DirectFourier,
    "BackProjection": dr.BackProjection,
    "LeastSquares": lambda: dr.LeastSquares(0.02),
    "MinimumVariance": lambda: dr.MinimumVariance(dr.Learned(0.5), dr.Learned(2.0), dr.Learned(0.1), 6),
}


def _moving(kind, bins, grid):
    return dr.projector(kind(torch.nn.Parameter(ANGLES[:6] + 0.05), bins, 5.0, 60, 100, dr.Learned(0.3)), grid)


class Shifted(dr.LinearOperator):
    """A user's operator, which defines ``forward`` alone."""

    def __init__(self):
        super().__init__(GRID.shape, (12, 17))
        self.rays = parallel()

    def forward(self, x):
        return self.rays(x.roll(1, -1))


#: For the tests of devices and of compilation, which also need whatever takes another path there.
EVERY_OPERATOR = {
    **OPERATORS,
    "half acquisition": lambda: dr.projector(dr.FanBeam(torch.arange(14) * 0.4, 12, 1.7, 30, 55, offset=6.0), GRID),
    "mri off the grid": lambda: dr.MRI(GRID, acquisition=dr.SpinWarp((8, 8), 10.0, 0.1, 1.0, 1.0)),
    "learned map": lambda: spect(attenuation=torch.nn.Parameter(mu(VOLUME).float())),
    "learned resolution": lambda: ring(attenuation=mu(GRID), resolution=dr.Learned(2.0)),
    "learned collimator": lambda: spect((dr.Learned(0.08), 1.1)),
    "learned fan": lambda: _moving(dr.FanBeam, 9, GRID),
    "learned cone": lambda: _moving(dr.ConeBeam, (6, 9), VOLUME),
    "own": Shifted,
}


def _network(**options):
    return dr.learning.ConvNet(2, 2, **options)


#: Likewise, and each as short as it can be.
EVERY_SOLVER = {
    "MLEM": lambda: dr.MLEM(1, dr.Learned(1.3), dr.Learned(1.2)),
    "OSEM": lambda: dr.OSEM(1, 2),
    "EMS": lambda: dr.EMS(1),
    "MAPOSL": lambda: dr.MAPOSL(gibbs(), 1),
    "MAPEM": lambda: dr.MAPEM(dr.priors.RelativeDifference(dr.Learned(0.05)), 1),
    "MAPEM, Bowsher": lambda: dr.MAPEM(dr.priors.Bowsher(dr.Learned(0.05), nearest=3, size=3), 1),
    "MAPEM, denoiser": lambda: dr.MAPEM(dr.priors.Denoiser(_network(guides=1), dr.Learned(0.05)), 1),
    "MAPOSL, energy": lambda: dr.MAPOSL(dr.priors.Energy(_network(), 0.05), 1),
    "MAPOSL, experts": lambda: dr.MAPOSL(dr.priors.FieldsOfExperts(0.05), 1),
    "BSREM": lambda: dr.BSREM(dr.priors.TotalVariation(dr.Learned(0.02)), 1, 2),
    "SVRG": lambda: dr.SVRG(dr.priors.Gamma(dr.Learned(1.0), 0.01), 1, 2),
    "KernelEM": lambda: dr.KernelEM(1, 2, dr.Learned(0.3), size=3),
    "TransmissionML": lambda: dr.TransmissionML(dr.Learned(40.0), 1, 2),
    "ART": lambda: dr.ART(1, dr.Learned(0.4), "spread"),
    "MART": lambda: dr.MART(1, 0.3),
    "SIRT": lambda: dr.SIRT(1, dr.Learned(1.2)),
    "Landweber": lambda: dr.Landweber(1, dr.Learned(1.2), "hann"),
    "SART": lambda: dr.SART(1, 0.5, "random"),
    "CGLS": lambda: dr.CGLS(2, dr.Learned(0.1)),
    "CGLS, checkpoint": lambda: dr.CGLS(2, dr.Learned(0.1), gradient="checkpoint"),
    "Extrapolated": lambda: dr.Extrapolated(dr.MLEM(1), "rre", 1, 1),
    "LeastSquaresTV": lambda: dr.LeastSquaresTV(dr.Learned(0.1), 2),
    "ADMM": lambda: dr.ADMM(wavelet(), 1, steps=1),  # with LeastSquaresTV, it stands for the splitting methods
    "PlugAndPlay": lambda: dr.PlugAndPlay(dr.CGLS(1), _network(), 1),
    "MoDL": lambda: dr.learning.MoDL(_network(), 1, steps=1),
    "LearnedPrimalDual": lambda: dr.learning.LearnedPrimalDual(2, 2, 2),
    "Cascade": lambda: dr.learning.Cascade(dr.Landweber(1), 1, [2, 2], guides=1),
    "Diffusion": lambda: dr.Diffusion(lambda x, sigma: x / (1 + sigma**2), 1, noise=0.3, mirror=True, steps=2),
    "StandardFrame": lambda: dr.learning.StandardFrame(dr.SIRT(1, dr.Learned(1.2)), 8, 5.0),
    "FBP": lambda: dr.FBP("hann", dr.Learned(0.83)),
    "FBP, extended": lambda: dr.FBP(extend=True),
    "FBPUNet": lambda: dr.learning.FBPUNet(dr.learning.UNet(2, 2)),
    "DirectFourier": dr.DirectFourier,
    "BackProjection": dr.BackProjection,
    "LeastSquares": lambda: dr.LeastSquares(0.02),
    "MinimumVariance": lambda: dr.MinimumVariance(dr.Learned(0.5), 2.0, 0.1, 1),
}
