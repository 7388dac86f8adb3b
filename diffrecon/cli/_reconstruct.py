"""``diffrecon reconstruct``."""

import gc
import time
from pathlib import Path
from typing import Any

import click

from diffrecon.cli._options import method_options, model_options, scan_options, unit_options
from diffrecon.cli._shell import COUNT, PATH, check_outputs, choose_device, leads, processes, report, run_options, say
from diffrecon.reconstruction import ALL_METHODS


@click.command(no_args_is_help=True)
@click.argument("path", metavar="SCAN...", nargs=-1, required=True, type=PATH)
@click.option(
    "-o",
    "--output",
    required=True,
    type=PATH,
    help="A .nii.gz, .h5, .hv, .tif, .png, .npy or .cfl file, or a .dcm folder.",
)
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
@unit_options
@click.option(
    "--slab", type=COUNT, help="Take a parallel-beam stack this many slices at a time. Large ones always are."
)
@click.option("--memory", type=float, help="The most GiB to hold. By default, three quarters of the machine's.")
@run_options
def reconstruct(
    path: tuple[Path, ...], output: Path, uncertainty: Path | None, as_json: bool, force: bool, **flags: Any
) -> None:
    """Reconstruct a scan: a file, a folder, or the name of a sample. Several are bed positions, which are joined.

    \b
    Examples:
      diffrecon reconstruct ct-tooth -o tooth.png
      diffrecon reconstruct projections/ --arc 360 --spacing 0.05 -o volume.nii.gz
      diffrecon reconstruct spect.dcm --attenuation ct/ --collimator 0.016 1.5 -o spect.nii.gz
      diffrecon reconstruct bed1.hs bed2.hs --attenuation ct/ --calibration-factor 2.1e4 --suv -o pet.dcm
      diffrecon reconstruct pet.hs --method map-em --tune -o pet.h5
      diffrecon reconstruct pet.hs --attenuation mu.nii.gz --guide t1.nii.gz -o pet.nii.gz
      diffrecon reconstruct few-views.h5 --model general -o image.nii.gz --uncertainty deviation.nii.gz
      torchrun --nproc-per-node 2 -m diffrecon reconstruct cone.h5 --method cgls -o cone.h5
    """
    check_outputs(force, output=output, uncertainty=uncertainty)

    import diffrecon as dr
    from diffrecon.io import image_format

    gc.freeze()  # what the imports made lasts to the end, where Python would look through it all
    ending, device, started = image_format(output), choose_device(flags["device"]), time.perf_counter()
    flags |= {
        "device": device,
        "guide": flags["guide"] or None,
        "beds": flags["beds"] or None,
        "progress": None if leads() else False,
    }
    with processes(device) as several:
        image = dr.reconstruct(path, uncertainty=uncertainty, scratch=output.parent, sharded=several, **flags)
    if image.data.is_complex() and ending not in (".npy", ".h5", ".hdf5", ".cfl"):
        image.data = image.data.abs()
        say("took the magnitude; .npy, .h5 and .cfl keep the phase")
    shape = tuple(image.data.shape)
    if leads():
        dr.save(output, image)
    if uncertainty:
        say(f"wrote {uncertainty}")
    say(f"wrote {output}: {'the middle slice of ' * (ending == '.png' and len(shape) > 2)}shape {shape}")
    details = {"shape": shape, "spacing": image.grid.spacing, "seconds": time.perf_counter() - started}
    report({"output": output, "solver": image.solver, **details, "notes": image.notes}, "", as_json)
