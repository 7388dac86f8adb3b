"""``diffrecon reconstruct``."""

from pathlib import Path
from typing import Any

import click

from diffrecon.cli._shell import check_output, force_option, say

METHODS = ["fbp", "mlem", "osem", "ems", "map-osl", "art"]
_COUNT = click.IntRange(min=1)


@click.command(no_args_is_help=True)
@click.argument("path", metavar="SCAN", type=click.Path(path_type=Path))
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="A .npy, .tif or .png file.")
@click.option("--method", type=click.Choice(METHODS, case_sensitive=False), default="fbp", show_default=True)
@click.option("--iterations", type=_COUNT, help="By default, enough for a sharp image.")
@click.option("--subsets", type=_COUNT, help="Ordered subsets, for osem and map-osl.")
@click.option("--filter", help="For fbp: ramp (default), shepp-logan, cosine, hamming or hann.")
@click.option("--cutoff", type=float, help="For fbp: the highest frequency, as a fraction of Nyquist.")
@click.option("--relaxation", type=float, help="For art.")
@click.option("--prior", help="For map-osl: a Gibbs potential (default log-cosh).")
@click.option("--weight", type=float, help="The prior's weight. By default, from the data.")
@click.option("--scale", type=float, help="The prior's edge scale, in image units. By default, from the data.")
@click.option("--model", help="A trained solver in place of --method: a .safetensors file, pet-small or ct-small.")
@click.option("--tune", is_flag=True, help="Choose the prior's settings, or else the iterations, by held-out data.")
@click.option("--center", type=float, help="The column of the rotation axis. By default, found from the data.")
@click.option("--attenuation", type=click.Path(path_type=Path), help="For PET and SPECT: a map per mm.")
@click.option(
    "--collimator", type=(float, float), metavar="SLOPE INTERCEPT", help="For SPECT: σ in mm against distance."
)
@force_option
def reconstruct(
    path: Path,
    output: Path,
    method: str,
    model: str | None,
    tune: bool,
    center: float | None,
    attenuation: Path | None,
    collimator: tuple[float, float] | None,
    force: bool,
    **settings: Any,
) -> None:
    """Reconstruct a scan.

    \b
    Examples:
      diffrecon reconstruct tooth.h5 -o tooth.png
      diffrecon reconstruct tooth.h5 --method map-osl --iterations 50 -o tooth.tif
    """
    check_output(output, force)

    import diffrecon as dr
    from diffrecon.cli import _methods
    from diffrecon.io._save import image_format

    image_format(output)
    scan = dr.load_scan(path, center=center, collimator=dr.Collimator(*collimator) if collimator else None)
    for note in scan.notes:
        say(note)
    A = scan.projector(attenuation=None if attenuation is None else dr.load_image(attenuation).data)
    given = {name: value for name, value in settings.items() if value is not None}
    problem = dr.solvers.Problem(scan.data, A)
    solver = dr.load_model(model) if model else _methods.build(method, problem, learn=tune, **given)
    y = _methods.as_counts(scan.data, solver)
    if tune:
        solver = dr.learning.tune(solver, y, A, scan.background, progress=True)
        say(f"tuned: {solver}")
    image = solver.requires_grad_(False)(y, A, background=scan.background)
    dr.save(output, scan.image(image))
    one_slice = output.suffix.lower() == ".png" and image.ndim > 2
    say(f"wrote {output}: {'the middle slice of ' * one_slice}shape {tuple(image.shape)}")
