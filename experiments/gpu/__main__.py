"""Check and time a GPU in under eight minutes: ``python -m experiments.gpu``.

It needs no peer, no file library and no network. Items run in worker processes, so one that hangs, crashes or spoils
the GPU's context takes no other with it. Each line of the report is written as soon as it is known.
"""

import argparse
import os
import queue
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TextIO

from experiments.gpu.worker import Worker

_CORES_EACH = 3  # for a worker that checks. Most of its time goes to Triton's compiler, so several run at once
_MOST_WORKERS = 6
_FOR_CHECKS = 0.55  # of the time, so that some is always left for the timings


class Report:
    """A table in Markdown, after those of earlier runs. Tracebacks go to a second file."""

    def __init__(self, table: TextIO, tracebacks: TextIO) -> None:
        self.table, self.tracebacks, self.lock, self.results = table, tracebacks, threading.Lock(), []
        self.write("\n| Item | Result | Found | Seconds |\n| --- | --- | --- | --- |")

    def write(self, text: str) -> None:
        for target in (self.table, sys.stdout):
            print(text, file=target, flush=True)

    def add(self, name: str, result: str, found: str, details: str, seconds: float) -> None:
        line = " ".join(found.split())[:400].replace("|", "/")
        with self.lock:
            self.results.append(result)
            if details:
                print(f"{name}\n{details}\n", file=self.tracebacks, flush=True)
            self.write(f"| {name} | {result} | {line} | {seconds:.1f} |")

    def all_well(self) -> bool:
        return set(self.results) == {"ok"}

    def sum_up(self, seconds: float) -> None:
        counts = ", ".join(f"{self.results.count(result)} {result}" for result in dict.fromkeys(self.results))
        self.write(f"\n{counts}, in {seconds:.0f} s.")


def _run(names: list[str], workers: list[Worker], report: Report, deadline: float) -> None:
    idle: queue.Queue[Worker] = queue.Queue()
    for worker in workers:
        idle.put(worker)

    def one(name: str) -> None:
        worker, started = idle.get(), time.monotonic()
        try:
            report.add(name, *worker.do(name, deadline), time.monotonic() - started)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(len(workers)) as pool:
        list(pool.map(one, names))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="small sizes, to rehearse the job; its times mean nothing")
    parser.add_argument("--only", action="append", help="the items with this text in their names, such as timings")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"), help="a .log beside it has tracebacks")
    parser.add_argument("--minutes", type=float, default=7.5, help="after which the remaining items are left out")
    return parser.parse_args()


def _job(given: argparse.Namespace, workers: list[Worker], report: Report) -> None:
    started, allowed, (first, *others) = time.monotonic(), 60 * given.minutes, workers
    try:
        first.start(started + allowed)
    except (EOFError, TimeoutError) as error:
        sys.exit("The job could not start" + (" in time." if isinstance(error, TimeoutError) else "; see above."))
    named = {text: [name for name in first.names if text.lower() in name.lower()] for text in given.only or [""]}
    if unknown := [text for text, names in named.items() if not names]:
        sys.exit(f"No item has {unknown[0]!r} in its name. They are:\n" + "\n".join(first.names))
    wanted = [name for name in first.names[1:] if any(name in names for names in named.values())]
    timed = [name for name in wanted if name.startswith("timings")]
    _run(first.names[:1], [first], report, started + allowed)
    if report.all_well():  # else there is no such device
        checked = [name for name in wanted if name not in timed]
        _run(checked, workers, report, started + allowed * (_FOR_CHECKS if timed else 1))
        for worker in others:  # nothing else may run beside a timing
            worker.stop()
        _run(timed, [first], report, started + allowed)
    report.sum_up(time.monotonic() - started)


def main() -> int:
    given, cores = _arguments(), len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # without it, cuBLAS refuses the deterministic mode
    count = min(max(cores // _CORES_EACH, 1), _MOST_WORKERS) if given.device != "cpu" else 1
    workers = [Worker(given.device, given.quick, cores // count) for _ in range(count)]

    def dismiss(*_: object) -> None:
        for worker in workers:
            worker.dismissed = True

    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, dismiss)
    given.report.parent.mkdir(parents=True, exist_ok=True)
    log = given.report.with_suffix(".log")
    with given.report.open("a", encoding="utf-8") as table, log.open("a", encoding="utf-8") as tracebacks:
        report = Report(table, tracebacks)
        _job(given, workers, report)
    for worker in workers:
        worker.stop()
    return 0 if report.all_well() else 1


if __name__ == "__main__":
    sys.exit(main())
