"""How commands report, fail and treat their output files."""

import contextlib
import json
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

#: A million pixels across, views or iterations is a slip of the finger.
COUNT, PATH = click.IntRange(min=1, max=10**6), click.Path(path_type=Path)
force_option = click.option("--force", is_flag=True, help="Overwrite the output if it exists.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
seed_option = click.option("--seed", type=click.IntRange(min=0, max=2**63 - 2), help="For whatever is random.")
device_option = click.option("--device", default="cpu", show_default=True, help="Such as cuda or cuda:1.")


def together(*options: Any) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


run_options = together(device_option, seed_option, json_option, force_option)


def leads() -> bool:
    """Whether this is the only process, or the first of several."""
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


def shows_progress() -> bool:
    """A bar redraws its line, which only a terminal can do."""
    return leads() and sys.stderr.isatty()


def say(message: object) -> None:
    if leads():
        click.echo(worded(message), err=True)


def worded(message: object) -> str:
    """On one line, and with a flag for each option that the library names between backticks."""
    flagged = re.sub(
        r"`([a-z_]+)(?:=([^`]*))?`", lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(), str(message)
    )
    return " ".join(flagged.split())


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextlib.contextmanager
def _notes_said() -> Iterator[None]:
    log = logging.getLogger("diffrecon")
    before = log.level, log.propagate, log.handlers
    log.propagate, log.handlers = False, [_Saying()]
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.propagate, log.handlers = before[1:]
        log.setLevel(before[0])


def report(result: Any, text: str, as_json: bool) -> None:
    """The result goes to standard output. Everything else goes to standard error."""
    if leads() and (as_json or text):
        plain = json.loads(json.dumps(result, default=str), parse_constant=lambda _: None)
        click.echo(json.dumps(plain, indent=2) if as_json else text)


@contextlib.contextmanager
def _ending_cleanly() -> Iterator[None]:
    """A termination signal unwinds as Ctrl-C does, so that no half-written file stays."""

    def end(number: int, frame: Any) -> None:
        say("Terminated.")
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()  # no other may handle a signal
    before = signal.signal(signal.SIGTERM, end) if is_main else None
    try:
        yield
    finally:
        if is_main:
            signal.signal(signal.SIGTERM, before)


class Program(click.Group):
    """Turns bad input into one line and a non-zero exit, and warnings into one line each."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), _notes_said(), _ending_cleanly():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except click.exceptions.NoArgsIsHelpError:
                raise
            except click.UsageError as error:
                raise click.UsageError(" ".join(error.format_message().split())) from None
            except KeyboardInterrupt:
                say("Interrupted.")
                raise click.exceptions.Exit(130) from None
            except (ValueError, OSError, MemoryError, FloatingPointError) as error:
                if os.environ.get("DIFFRECON_TRACEBACK"):
                    raise
                raise click.ClickException(worded(error) or type(error).__name__) from None


def check_outputs(force: bool, **outputs: Path | None) -> None:
    """Fail before the work, not after it. Each is named as its parameter, and the command's other ones are inputs."""
    paths = [path for path in outputs.values() if path is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"{' and '.join(f'--{name}' for name in outputs)} each need a file of their own")
    given = [value for name, value in click.get_current_context().params.items() if name not in outputs]
    inputs = [one for value in given for one in (value if isinstance(value, tuple) else [value])]
    inputs += [name.strip() for value in given if isinstance(value, str) for name in value.split(",")]
    for path in paths:
        _check_output(path, force, inputs)


def _check_output(path: Path, force: bool, inputs: list[Any]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir() and path.suffix.lower() != ".dcm":
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    for target in {path, path.with_suffix({".hv": ".v", ".cfl": ".hdr"}.get(path.suffix.lower(), path.suffix))}:
        if target.exists() and not force:
            raise FileExistsError(f"{target} exists; pass --force to overwrite it")
        if target.exists():
            from diffrecon.io import check_not_read

            check_not_read(target, inputs)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path}: the folder {path.parent} is not writable")


def check_figure(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{path}: a figure's name must end in .png, .pdf or .svg")


def choose_device(name: str) -> Any:
    import torch

    try:
        device = torch.device(
            f"cuda:{os.environ['LOCAL_RANK']}" if name == "cuda" and "LOCAL_RANK" in os.environ else name
        )
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"--device {name} is not available here; diffrecon info lists the devices") from None
    return device


@contextlib.contextmanager
def processes(device: Any) -> Iterator[bool]:
    """Whether torchrun started several, which are then joined."""
    import torch

    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield False
        return
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # or NCCL puts every process on the first GPU
    torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    yield True
    torch.distributed.destroy_process_group()


def table(records: list[dict[str, Any]]) -> str:
    if not records:
        return ""
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = [
        [f"{v:.4g}" if isinstance(v := record.get(key, ""), float) else str(v) for key in header] for record in records
    ]
    widths = [max(len(row[k]) for row in (header, *rows)) for k in range(len(header))]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, *rows)]
    return "\n".join("  ".join(line) for line in lines)
