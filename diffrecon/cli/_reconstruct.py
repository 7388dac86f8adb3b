"""``diffrecon reconstruct``."""

from pathlib import Path
from typing import Any

import click

from diffrecon.cli._options import method_options, model_options, scan_options
from diffrecon.cli._shell import COUNT, PATH, check_output, report, run_options, say
from diffrecon.reconstruction._methods import ALL_METHODS, SETTINGS


@click.command(no_args_is_help=True)
@click.argument("path", metavar="SCAN", type=PATH)
@click.option("-o", "--output", required=True, type=PATH, help="A .nii.gz, .h5, .hv, .tif, .png or .npy file.")
@click.option(
    "--method",
    type=click.Choice(list(ALL_METHODS), case_sensitive=False),
    metavar="NAME",
    help=f"{', '.join(ALL_METHODS)}. By default fbp for CT, osem for PET and SPECT, and tv for undersampled MRI.",
)
@click.option("--model", help="A trained solver in place of --method: a .safetensors file, or a name that info lists.")
@click.option("--tune", is_flag=True, help="Choose the weight and scale, or else the iterations, by held-out data.")
@click.option(
    "--uncertainty",
    type=PATH,
    help="Also write each pixel's standard deviation over posterior samples, with a --model such as general.",
)
@click.option("--samples", type=click.IntRange(min=2), help="How many, for --uncertainty. By default 16.")
@method_options
@scan_options
@model_options
@click.option(
    "--slab", type=COUNT, help="Take a parallel-beam stack this many slices at a time. Large ones always are."
)
@run_options
def reconstruct(path: Path, output: Path, as_json: bool, force: bool, **flags: Any) -> None:
    """Reconstruct a scan: a file, a folder, or the name of a sample.

    \b
    Examples:
      diffrecon reconstruct ct-tooth -o tooth.png
      diffrecon reconstruct projections/ --arc 360 --spacing 0.05 -o volume.nii.gz
      diffrecon reconstruct spect.dcm --attenuation ct/ --collimator 0.016 1.5 -o spect.nii.gz
      diffrecon reconstruct pet.hs --method map-em --tune -o pet.h5
      diffrecon reconstruct pet.hs --attenuation mu.nii.gz --guide t1.nii.gz -o pet.nii.gz
      diffrecon reconstruct few-views.h5 --model general -o image.nii.gz --uncertainty deviation.nii.gz
      torchrun --nproc-per-node 2 -m diffrecon reconstruct cone.h5 --method cgls -o cone.h5
    """
    check_output(output, force)
    if flags["uncertainty"]:
        check_output(flags["uncertainty"], force)
        if flags["uncertainty"].resolve() == output.resolve():
            raise ValueError("--uncertainty would overwrite the image; give it a file of its own")
    elif flags["samples"]:
        raise ValueError("--samples has no effect without --uncertainty FILE")
    if flags["model"] and (extra := [name for name in ("method", *SETTINGS) if flags[name] is not None]):
        raise ValueError(f"a --model brings its own settings, so leave out --{extra[0]}")

    from diffrecon.reconstruction import _reconstruct as _pipeline

    result = _pipeline.reconstruct(path, output, flags)
    one_slice = output.suffix.lower() == ".png" and len(result["shape"]) > 2
    what = "the middle slice of shape" if one_slice else "shape"
    say(f"wrote {output}: {what} {result['shape']}")
    report(result, "", as_json)
