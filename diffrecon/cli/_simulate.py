"""``diffrecon simulate``."""

import math
from pathlib import Path
from typing import Any

import click

from diffrecon.cli._shell import COUNT, PATH, check_output, choose_device, report, run_options, say

_PHANTOMS = (
    "shepp-logan",
    "dutta-1",
    "dutta-2",
    "paired-brain",
    "random-ellipses",
    "random-shapes",
    "random-ellipsoids",
    "jaszczak",
    "nema",
)
_FIELD = 256.0  # mm across a phantom that fits its grid


def _source(name: str, seed: int | None) -> Any:
    import diffrecon as dr
    from diffrecon import _checks

    if Path(name).exists():
        return dr.load_phantom(name) if Path(name).suffix.lower() in (".txt", ".csv", ".tsv") else dr.load_image(name)
    make = getattr(dr.phantoms, _checks.choice("a PHANTOM that is not a file", name, _PHANTOMS).replace("-", "_"))
    return make(seed=seed) if name.startswith(("random", "paired")) else make()


def _usual_geometry(kind: str, grid: Any, views: int | None) -> Any:
    import diffrecon as dr

    size, pixel, reach = max(grid.shape[-2:]), min(grid.spacing[-2:]), grid._radius
    bins, views = math.ceil(2 * reach / pixel), views or size
    if (kind in ("cone", "spect") and grid.ndim == 2) or (kind == "fan" and grid.ndim == 3):
        raise ValueError(
            f"--scanner {kind} needs a {5 - grid.ndim}D phantom, got a {grid.ndim}D one; try "
            f"{'jaszczak' if grid.ndim == 2 else 'shepp-logan'}"
        )
    rows, height = grid.shape[0], grid.spacing[0]
    makers = {
        "parallel": lambda: dr.ParallelBeam(views, bins, pixel),
        "fan": lambda: dr.FanBeam(2 * views if views == size else views, bins, 2.1 * pixel, 4 * reach, 8 * reach),
        "cone": lambda: dr.ConeBeam(
            2 * views if views == size else views,
            (math.ceil(1.3 * rows), bins),
            (2 * height, 2.1 * pixel),
            4 * reach,
            8 * reach,
        ),
        "pet": lambda: dr.PETScanner(
            2 * views, reach, *(((rows + 1) // 2, 2 * height, 3, min(4, (rows - 1) // 2)) if grid.ndim == 3 else ())
        ),
        "spect": lambda: dr.SPECTCamera(views, (rows, size), (height, pixel), reach, dr.Collimator(0.0163, 1.466)),
    }
    return makers[kind]()


def _scan(source: Any, flags: dict[str, Any], device: Any) -> tuple[Any, Any]:
    """The noiseless scan, and the true image."""
    import diffrecon as dr
    from diffrecon.io._geometry import build_geometry, default_grid, modality_of, read_sections

    sections = read_sections(flags["geometry"]) if flags["geometry"] else {}
    geometry = build_geometry(sections["geometry"]) if sections else None
    if isinstance(source, dr.Image):
        x, grid = (
            dr.preprocessing.hounsfield_to_attenuation(source.data, 70) if source._in_hounsfield() else source.data,
            source.grid,
        )
    else:
        ndim = source.shapes[0].ndim
        size, field = (
            flags["size"] or (128 if ndim == 2 else 64),
            _FIELD
            if source.unit is None
            else 2.2 * source.unit * max(abs(c) + r for s in source.shapes for c, r in zip(s.center, s._reach())),
        )
        grid = sections.get("grid") or (default_grid(geometry) if geometry else dr.Grid((size,) * ndim, field / size))
        x = source.rasterize(grid)
    if geometry is None and flags["scanner"] == "mri":
        mask = dr.mri.poisson_disc_mask(grid.shape, flags["acceleration"], min(grid.shape) // 6, flags["seed"])
        A = dr.MRI(grid, mask, dr.mri.simulate_coil_maps(grid))
        return dr.Scan(A(x.to(device)).cpu(), dr.KSpace(A.range_shape, mask), grid, "mri"), dr.Image(x, grid)
    geometry = geometry or _usual_geometry(flags["scanner"], grid, flags["views"])
    modality, stacked = (
        sections.get("modality") or modality_of(geometry),
        grid.ndim == 3 and isinstance(geometry, dr.ParallelBeam),
    )
    x, plane = x.clamp_min(0) if modality in ("pet", "spect") else x, grid._plane if stacked else grid
    y = dr.projector(geometry, plane)(x.to(device)).cpu()
    return dr.Scan(y, geometry, plane, modality, slice_spacing=grid.spacing[0] if stacked else None), dr.Image(x, grid)


def _add_noise(scan: Any, truth: Any, flags: dict[str, Any]) -> None:
    import diffrecon as dr
    from diffrecon import _checks

    levels = {
        name: _checks.positive(f"--{name}", flags[name])
        for name in ("counts", "noise", "photons")
        if flags[name] is not None
    }
    if len(levels) > 1 or (scan.modality == "mri" and levels.keys() - {"noise"}):
        raise ValueError(
            f"give one of --counts, --noise and --photons, and for MRI only --noise; got --{' and --'.join(levels)}"
        )
    y, seed = scan.data, flags["seed"]
    if not levels and scan.modality in ("pet", "spect"):
        levels = {"counts": 1e6}
    if "noise" in levels:
        scan.data = dr.simulation.gaussian_noise(y, levels["noise"] * y.abs().mean(), seed) * (
            y != 0 if y.is_complex() else 1
        )
    elif levels:
        # The phantom is scaled to give that many counts, or to attenuate about as a body does.
        factor = levels["counts"] / float(y.sum()) if "counts" in levels else min(4 / float(y.max()), 1)
        noisy = (
            dr.simulation.poisson_noise(y.clamp_min(0) * factor, seed=seed)
            if "counts" in levels
            else dr.simulation.lambert_beer_noise(y * factor, levels["photons"], seed)
        )
        scan.data, truth.data = noisy, truth.data * factor
    scan.notes += [f"added noise: {name} {level:g}, seed {seed}" for name, level in levels.items()]


@click.command(no_args_is_help=True)
@click.argument("phantom")
@click.option("-o", "--output", required=True, type=PATH, help="The scan, as .h5.")
@click.option("--truth", type=PATH, help="Also write the true image.")
@click.option(
    "--scanner",
    type=click.Choice(["parallel", "fan", "cone", "pet", "spect", "mri"]),
    default="parallel",
    show_default=True,
)
@click.option("--geometry", type=PATH, help="A YAML file, in place of --scanner.")
@click.option("--size", type=COUNT, help="Pixels across a phantom. By default 128, or 64 in 3D.")
@click.option("--views", type=COUNT, help="By default, as many as the pixels need.")
@click.option("--acceleration", type=float, default=4.0, show_default=True, help="For mri.")
@click.option(
    "--counts", type=float, help="Poisson noise, with this many counts. PET and SPECT get a million by default."
)
@click.option("--noise", type=float, help="Gaussian noise, as a fraction of the mean datum.")
@click.option("--photons", type=float, help="CT noise, with this many photons in a bin in air.")
@run_options
def simulate(phantom: str, output: Path, truth: Path | None, as_json: bool, force: bool, **flags: Any) -> None:
    """Simulate a scan of an image file, a phantom table, or a phantom by name.

    The names are shepp-logan, dutta-1, dutta-2, paired-brain, random-ellipses and random-shapes, and in 3D
    random-ellipsoids, jaszczak and nema.

    \b
    Examples:
      diffrecon simulate shepp-logan --views 30 --noise 0.05 -o scan.h5 --truth truth.h5
      diffrecon simulate jaszczak --scanner spect --counts 5e6 --seed 1 -o spect.h5
    """
    for path in (output, truth) if truth else (output,):
        check_output(path, force)
    if output.suffix.lower() not in (".h5", ".hdf5") or truth == output:
        raise ValueError(f"{output}: a scan needs a name of its own that ends in .h5")

    import diffrecon as dr
    from diffrecon.io._save import image_format

    if truth:
        image_format(truth)
    scan, image = _scan(_source(phantom, flags["seed"]), flags, choose_device(flags["device"]))
    scan.notes.append(f"simulated from {Path(phantom).name} by diffrecon {dr.__version__}")
    _add_noise(scan, image, flags)
    dr.save(output, scan)
    if truth:
        dr.save(truth, image)
    say(f"wrote {output}: {scan.geometry}")
    report({"output": output, "truth": truth, "geometry": scan.geometry, "shape": tuple(scan.data.shape)}, "", as_json)
