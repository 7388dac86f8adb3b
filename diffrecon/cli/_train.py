"""``diffrecon train``."""

from pathlib import Path

import click

from diffrecon.cli._shell import say, table


@click.command(no_args_is_help=True)
@click.argument("config", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="The run's folder. By default, CONFIG without its ending."
)
@click.option("--resume", is_flag=True, help="Go on from the folder's last checkpoint.")
def train(config: Path, output: Path | None, resume: bool) -> None:
    """Train a solver, as a YAML file describes.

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
    from diffrecon.learning._run import run

    folder = output or Path(config.stem)
    scores = run(config, folder, resume, None, True)
    click.echo(table(["score", "value"], [[name, f"{value:.4g}"] for name, value in scores.items()]))
    say(f"wrote {folder / 'model.safetensors'}")
