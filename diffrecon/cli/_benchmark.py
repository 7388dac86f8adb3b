"""``diffrecon benchmark``."""

from pathlib import Path

import click

from diffrecon.cli._shell import (
    COUNT,
    PATH,
    check_figure,
    check_outputs,
    choose_device,
    device_option,
    force_option,
    json_option,
    report,
    say,
    table,
)

_SHIPPED = {
    "ellipses": ["ct-ellipses"],
    "brain": ["pet-brain"],
    "brain-3d": ["pet-brain-3d"],
    "helsinki": ["ct-helsinki"],
    "lodopab": [],
}


@click.command(no_args_is_help=True)
@click.argument("name", type=click.Choice(list(_SHIPPED), case_sensitive=False))
@click.option(
    "--model", "models", multiple=True, help="A .safetensors file or a name; may be repeated. By default, ours."
)
@click.option("--folder", type=PATH, help="Your download: LoDoPaB's files, or the test scans of helsinki.")
@click.option(
    "--split",
    type=click.Choice(["validation", "test"]),
    help="By default test; but for helsinki without --folder, the measured discs that validate.",
)
@click.option("--count", type=COUNT, help="Score and tune on at most this many scans.")
@click.option("--classical/--no-classical", default=True, help="Tune and score the classical methods too.")
@click.option("-o", "--output", type=PATH, help="The figure. By default, NAME.png.")
@device_option
@json_option
@force_option
def benchmark(
    name: str,
    models: tuple[str, ...],
    folder: Path | None,
    split: str | None,
    count: int | None,
    classical: bool,
    output: Path | None,
    device: str,
    as_json: bool,
    force: bool,
) -> None:
    """Score models on a benchmark, beside classical methods that are tuned on its validation scans.

    \b
    Examples:
      diffrecon benchmark ellipses --count 64
      diffrecon benchmark brain --model run/model.safetensors --model pet-brain
      diffrecon benchmark lodopab --folder lodopab --model run/model.safetensors
    """
    output, chosen = output or Path(f"{name}.png"), models or _SHIPPED[name]
    check_figure(output)
    check_outputs(force, output=output)
    if not (chosen or classical):
        raise ValueError("there is nothing to score; pass --model, or leave out --no-classical")
    split = split or ("validation" if name == "helsinki" and folder is None else "test")

    import diffrecon as dr
    from diffrecon.io import atomic
    from diffrecon.learning import compare

    solvers = {model: dr.load_model(model).to(choose_device(device)) for model in chosen}
    result = compare(dr.learning.benchmark(name, folder), solvers, split, count, classical, say)
    records = [{"method": row.method, "note": row.note, **row.scores} for row in result.rows]
    say(f"scored {result.scored_on}")
    report(records, table(records), as_json)
    with atomic(output) as temporary:
        result.figure.savefig(temporary, dpi=130)
    say(f"wrote {output}")
