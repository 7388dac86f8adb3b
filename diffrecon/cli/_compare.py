"""``diffrecon compare``."""

import time
from pathlib import Path
from typing import Any

import click

from diffrecon.cli._options import method_options, model_options, scan_options
from diffrecon.cli._shell import (
    PATH,
    check_figure,
    check_output,
    choose_device,
    report,
    run_options,
    say,
    shows_progress,
    table,
)
from diffrecon.reconstruction._methods import ALL_METHODS, SETTINGS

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
    check_output(output, force)

    import torch

    import diffrecon as dr
    from diffrecon import _checks
    from diffrecon.evaluation._measures import SSIM_WINDOW
    from diffrecon.io._files import atomic
    from diffrecon.learning.storage.model_file import shipped_models
    from diffrecon.reconstruction import _correct as _scans
    from diffrecon.reconstruction import _guides
    from diffrecon.reconstruction._account import method_used, physics_left_out
    from diffrecon.reconstruction._data import data_for
    from diffrecon.reconstruction._reconstruct import check_guides, solve
    from diffrecon.reconstruction._solvers import Builder, has_formula
    from diffrecon.reconstruction._widening import cropped, on_grid, working_grid

    names = [name.strip() for name in (methods or "").split(",") if name.strip()]
    for name in names:
        if not Path(name).is_file():
            _checks.choice("each of --methods", name, [*ALL_METHODS, *shipped_models()])
    path, options = _scans.located(path, flags)
    scan = dr.load_scan(path, **options, log="transmission-ml" not in names)
    for note in scan.notes:
        say(note)
    _scans.prepare(scan, flags, choose_device(flags["device"]))
    images = {} if truth is None else {"truth": dr.load_image(truth).data}
    for image in images.values():
        _checks.trailing_shape("--truth", image, scan.grid.shape)
    _, guides = _guides.load_guides(scan, flags)
    settings, jobs = {name: flags[name] for name in SETTINGS}, {}
    plain = _scans.operator(scan, flags)
    if not names:
        names = _USUAL[scan.modality].split(",")
        if "fbp" in names and not has_formula(plain, scan.data):
            names[names.index("fbp")] = "sirt"
    for name in names:
        method = name if name in ALL_METHODS else None
        wide, wide_guides = on_grid(scan, guides, working_grid(scan, method))
        A = plain if wide.grid == scan.grid else _scans.operator(wide, flags)
        build = Builder(wide, A, settings, flags["seed"], guided=bool(guides), say=say)
        solver = build(method, shows_progress()) if method else dr.load_model(name)
        jobs[name] = solver.to(scan.data.device), wide, A, wide_guides
    check_guides([job[0] for job in jobs.values()], guides)
    records = []
    for name, (solver, wide, A, wide_guides) in jobs.items():
        for note in (method_used(name, solver), *physics_left_out(scan, solver)):
            say(note)
        with torch.no_grad():
            started = time.perf_counter()
            whole = solve(solver, wide, A, scan.grid, wide_guides)
            record = {"method": name, "seconds": time.perf_counter() - started}
            if not A.lists_events:
                y = data_for(dr.BackProjection(), scan)
                net = y if scan.background is None else y - scan.background.to(y)
                record["residual"] = float((A(whole.to(y.device)) - net).norm() / y.norm())
        x = images[name] = cropped(whole, wide.grid, scan.grid)
        for measure in ("relative_error", "psnr", "ssim") if truth else ():
            if measure != "ssim" or min(scan.grid.shape) >= SSIM_WINDOW:
                pair = (x.abs() if x.is_complex() else x), images["truth"]
                record[measure] = float(getattr(dr.evaluation, measure)(*pair, scan.grid.ndim).mean())
        records.append(record)
    with atomic(output) as temporary:
        dr.plot.images(images, scan.grid).savefig(temporary, dpi=130)
    report(records, table(records), as_json)
    say(f"wrote {output}")
