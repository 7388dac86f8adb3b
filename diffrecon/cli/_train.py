"""``diffrecon train``."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any

import click

from diffrecon.cli._shell import choose_device, json_option, leads, report, say, seed_option, shows_progress, table


@click.command(no_args_is_help=True)
@click.argument("config", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="The run's folder. By default, CONFIG without its ending."
)
@click.option("--resume", is_flag=True, help="Go on from the folder's last checkpoint.")
@click.option("--force", is_flag=True, help="Start afresh in a folder that holds a run.")
@click.option("--device", help="Such as cpu or cuda:1. By default, what the configuration's trainer says.")
@seed_option
@json_option
def train(
    config: Path, output: Path | None, resume: bool, force: bool, device: str | None, seed: int | None, as_json: bool
) -> None:
    """Train a solver, as a YAML file describes.

    CONFIG may also name the recipe of a model that ships: general, ct-ellipses, pet-brain, pet-brain-3d or
    ct-helsinki.

    \b
    Example CONFIG:
      grid: {shape: [128, 128], spacing: 2}
      geometry: {type: PETScanner, detectors: 256, radius: 200}
      solver:
        type: MAPEM
        iterations: 4
        subsets: 2
        prior: {type: Denoiser, network: {type: ConvNet}}
      data: {images: my-images, counts: 2e5}
      training: {epochs: 20}
    """
    if resume and force:
        raise click.UsageError("--resume goes on with a run, and --force starts afresh; pass one of them")
    folder, trainer = output or Path(config.stem), dict[str, Any]()
    # Lightning starts further processes with this same command, after the first has made its checks.
    if (
        not (force or resume)
        and leads()
        and any((folder / name).exists() for name in ("last.ckpt", "best.ckpt", "model.safetensors"))
    ):
        raise FileExistsError(f"{folder} holds a run; pass --resume to go on, or --force to overwrite it")
    if device is not None:
        chosen = choose_device(device)
        trainer = {"accelerator": chosen.type} | (
            {} if chosen.index is None or "LOCAL_RANK" in os.environ else {"devices": [chosen.index]}
        )

    from diffrecon.learning import run

    with contextlib.redirect_stdout(sys.stderr):
        scores = run(config, folder, resume, seed, shows_progress(), overwrite=force, **trainer)
    report(
        {"model": folder / "model.safetensors", **scores},
        table([{"score": k, "value": v} for k, v in scores.items()]),
        as_json,
    )
    say(f"wrote {folder / 'model.safetensors'}")
