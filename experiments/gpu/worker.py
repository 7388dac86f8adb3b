"""A process that does the job's items, and that can be replaced when one of them has spoilt it."""

import multiprocessing
import signal
import time
from typing import Any

_LONGEST = 90.0  # seconds for one item
_GLANCE = 0.2  # seconds between two looks at the clock
_NOT_RUN = "NOT RUN", "the job ended first; repeat it with --only", ""


def _serve(*arguments: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the job stops its workers itself
    from experiments.gpu.items import serve

    serve(*arguments)


class Worker:
    """A process that starts when it is first needed, and again after it has failed."""

    def __init__(self, device: str, quick: bool, threads: int) -> None:
        self.arguments, self.process, self.names, self.dismissed = (device, quick, threads), None, [], False

    def start(self, deadline: float) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, *self.arguments), daemon=True)
        self.process.start()
        theirs.close()
        self.names = self._answer(deadline)

    def _answer(self, deadline: float) -> Any:
        limit = min(time.monotonic() + _LONGEST, deadline)
        while not self.pipe.poll(_GLANCE):
            if self.dismissed or time.monotonic() > limit:
                raise TimeoutError
        return self.pipe.recv()

    def do(self, name: str, deadline: float) -> tuple[str, str, str]:
        """The item's result, its line and its traceback."""
        if self.dismissed or time.monotonic() >= deadline:
            return _NOT_RUN
        try:
            if self.process is None:
                self.start(deadline)
            self.pipe.send(name)
            answer = self._answer(deadline)
        except TimeoutError:
            self.stop()
            cut_off = self.dismissed or time.monotonic() >= deadline
            return _NOT_RUN if cut_off else ("FAILED", f"it took over {_LONGEST:.0f} s", "")
        except (EOFError, OSError):
            self.process.join(1)
            answer = "FAILED", f"its process ended with the status {self.process.exitcode}", "The worker died."
        if answer[2]:  # after a bad address or a failed recording, every later call on the GPU would fail too
            self.stop()
        return answer

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
        self.process = None
