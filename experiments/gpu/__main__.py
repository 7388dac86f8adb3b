"""Check and time a GPU in under eight minutes: ``python -m experiments.gpu``.

It needs no peer, no file library and no network. Items run in worker processes, so one that hangs, crashes or spoils
the GPU's context takes no other with it. Each line of the report is written as soon as it is known.
"""

import argparse
import os
import queue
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
    """A table in Markdown, with the tracebacks below it."""

    def __init__(self, file: TextIO) -> None:
        self.file, self.lock, self.results, self.tracebacks = file, threading.Lock(), [], []
        self.write("| Item | Result | Found | Seconds |\n| --- | --- | --- | --- |")

    def write(self, text: str) -> None:
        for target in (self.file, sys.stdout):
            print(text, file=target, flush=True)

    def add(self, name: str, result: str, found: str, details: str, seconds: float) -> None:
        line = " ".join(found.split())[:400].replace("|", "/")
        with self.lock:
            self.results.append(result)
            self.tracebacks += [f"\n## {name}\n\n```\n{details.strip()}\n```"] * bool(details)
            self.write(f"| {name} | {result} | {line} | {seconds:.1f} |")

    def close(self, seconds: float) -> bool:
        """Whether all was well."""
        counts = ", ".join(f"{self.results.count(result)} {result}" for result in dict.fromkeys(self.results))
        self.write(f"\n{counts}, in {seconds:.0f} s." + "".join(f"\n{details}" for details in self.tracebacks))
        return set(self.results) == {"ok"}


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
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--minutes", type=float, default=7.5, help="after which the remaining items are left out")
    return parser.parse_args()


def main() -> int:
    given, started = _arguments(), time.monotonic()
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # without it, cuBLAS refuses the deterministic mode
    count = min(max((os.cpu_count() or 1) // _CORES_EACH, 1), _MOST_WORKERS) if given.device != "cpu" else 1
    first, *others = workers = [Worker(given.device, given.quick) for _ in range(count)]
    try:
        first.start()
    except (EOFError, TimeoutError):
        sys.exit("The job could not start; the error above says why.")
    wanted = [name for name in first.names if any(text.lower() in name.lower() for text in given.only or [""])]
    if not wanted:
        sys.exit("No item has that in its name. They are:\n" + "\n".join(first.names))
    timed = [name for name in wanted if name.startswith("timings")]
    with given.report.open("w", encoding="utf-8") as file:
        report, allowed = Report(file), 60 * given.minutes
        _run(first.names[:1], [first], report, started + allowed)
        if not report.tracebacks:  # else there is no such device
            checked = [name for name in wanted if name not in (*timed, first.names[0])]
            _run(checked, workers, report, started + allowed * (_FOR_CHECKS if timed else 1))
            for worker in others:  # nothing else may run beside a timing
                worker.stop()
            _run(timed, [first], report, started + allowed)
        first.stop()
        return 0 if report.close(time.monotonic() - started) else 1


if __name__ == "__main__":
    sys.exit(main())
