"""``diffrecon simulate``."""

from pathlib import Path
from typing import Any

import click

from diffrecon.cli._shell import COUNT, PATH, check_outputs, choose_device, report, run_options, say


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
    check_outputs(force, output=output, truth=truth)
    if output.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(f"{output}: a scan needs a name that ends in .h5")

    import diffrecon as dr
    from diffrecon.cli import _simulated
    from diffrecon.io import image_format

    if truth:
        image_format(truth)
    scan, image = _simulated.noiseless_scan(
        _simulated.source(phantom, flags["seed"]), flags, choose_device(flags["device"])
    )
    scan.notes.append(f"simulated from {Path(phantom).name} by diffrecon {dr.__version__}")
    _simulated.add_noise(scan, image, flags)
    dr.save(output, scan)
    if truth:
        dr.save(truth, image)
    say(f"wrote {output}: {scan.geometry}")
    report({"output": output, "truth": truth, "geometry": scan.geometry, "shape": tuple(scan.data.shape)}, "", as_json)
