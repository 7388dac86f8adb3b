"""``diffrecon compare``."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from diffrecon.cli._options import method_options, model_options, scan_options
from diffrecon.cli._shell import (
    PATH,
    check_figure,
    check_outputs,
    choose_device,
    report,
    run_options,
    say,
    table,
)
from diffrecon.reconstruction import ALL_METHODS, SETTINGS

_USUAL = {"ct": "fbp,cgls,tv", "pet": "osem,ems,bsrem", "spect": "osem,ems,bsrem", "mri": "fbp,cgls,tv"}


@click.command(no_args_is_help=True)
@click.argument("path", metavar="SCAN", type=PATH)
@click.option("-o", "--output", type=PATH, default="compare.png", show_default=True, help="The figure.")
@click.option("--methods", help="Methods or models, with commas between. By default, three that suit the scan.")
@click.option("--truth", type=PATH, help="The true image, for the error, PSNR and SSIM.")
@method_options
@scan_options
@model_options
@run_options
def compare(
    path: Path, output: Path, methods: str | None, truth: Path | None, as_json: bool, force: bool, **flags: Any
) -> None:
    """Run several methods on one scan, for a table and a figure. Each takes those settings that apply to it.

    \b
    Example:
      diffrecon compare scan.h5 --methods fbp,sirt,tv,ct-small --truth truth.h5
    """
    check_figure(output)
    check_outputs(force, output=output)

    import diffrecon as dr
    from diffrecon import _checks
    from diffrecon import reconstruction as steps
    from diffrecon.io import atomic
    from diffrecon.solvers import has_formula

    settings, guide = {name: flags.pop(name) for name in SETTINGS}, flags.pop("guide")
    flags["device"] = choose_device(flags["device"])

    def options_for(name: str) -> steps.Options:
        own = {key: value for key, value in settings.items() if key in ALL_METHODS.get(name, ())}
        return steps.checked_options(name, flags | own)

    jobs = {name.strip(): options_for(name.strip()) for name in (methods or "").split(",") if name.strip()}
    source = steps.read(path, jobs.get("transmission-ml") or options_for("fbp"), slabs=False)
    scan, metal = steps.remedies_for(source.scan, source.options)(source.scan, grid := source.options.grid)
    scan = steps.corrected(scan, source.options)
    if not jobs:
        usual = _USUAL[scan.modality].replace("fbp", "fbp" if has_formula(scan.projector(), scan.data) else "sirt")
        jobs = {name: options_for(name) for name in usual.split(",")}
    images = {} if truth is None else {"truth": dr.load_image(truth).data}
    for image in images.values():
        _checks.trailing_shape("--truth", image, grid.shape)
    guided = {name for name, options in jobs.items() if guide and steps.takes_guide(options)}
    if guide and not guided:
        raise ValueError("--guide has no effect here; it is for --prior bowsher, kernel-em or a guided model")

    records = []
    for name, options in jobs.items():
        plan = steps.choose(scan, replace(options, grid=grid, guide=list(guide) if name in guided else None))
        started, solution = time.perf_counter(), steps.solve(plan)
        record = {"method": name, "seconds": time.perf_counter() - started}
        if not plan.A.lists_events:
            y = steps.data_for(dr.BackProjection(), scan)
            net = y if scan.background is None or scan.blank is not None else y - scan.background.to(y)
            record["residual"] = float((plan.A(solution.unknowns) - net).norm() / y.norm())
        images[name] = steps.placed(
            solution.plus(metal), scan, plan.grid, plan.solver, plan.options, source.name
        ).data.cpu()
        records.append(record | (_scores(images[name], images["truth"], grid) if truth else {}))
    with atomic(output) as temporary:
        dr.plot.images(images, grid).savefig(temporary, dpi=130)
    report(records, table(records), as_json)
    say(f"wrote {output}")


def _scores(x: Any, truth: Any, grid: Any) -> dict[str, float]:
    from diffrecon import evaluation

    names = ["relative_error", "psnr", *["ssim"] * (min(grid.shape) >= evaluation.SSIM_WINDOW)]
    x = x.abs() if x.is_complex() else x
    return {name: float(getattr(evaluation, name)(x, truth, grid.ndim).mean()) for name in names}
