"""A process that does the job's items, and that can be replaced when one of them has spoilt it."""

import multiprocessing
import time
from typing import Any

_LONGEST = 90.0  # seconds for one item


def _serve(*arguments: Any) -> None:
    from experiments.gpu.items import serve

    serve(*arguments)


class Worker:
    """A process that starts when it is first needed, and again after it has failed."""

    def __init__(self, device: str, quick: bool) -> None:
        self.arguments, self.process, self.names = (device, quick), None, []

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, *self.arguments), daemon=True)
        self.process.start()
        theirs.close()
        self.names = self._answer(_LONGEST)

    def _answer(self, seconds: float) -> Any:
        if not self.pipe.poll(seconds):
            raise TimeoutError(f"it took over {seconds:.0f} s")
        return self.pipe.recv()

    def do(self, name: str, deadline: float) -> tuple[str, str, str]:
        if time.monotonic() >= deadline:
            return "NOT RUN", "the time was up; repeat it with --only", ""
        try:
            if self.process is None:
                self.start()
            self.pipe.send(name)
            answer = self._answer(max(min(_LONGEST, deadline - time.monotonic()), 1))
        except TimeoutError as error:
            answer = "FAILED", str(error), "The worker was stopped."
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
