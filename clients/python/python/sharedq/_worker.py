"""Running a function for each message."""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ._client import Client, Retry
from ._errors import FullError, InvalidError, LockLostError
from ._job import Job
from ._values import Body, Folder

Handler = Callable[[Job], Body | None]

_log = logging.getLogger("sharedq")
_TICK = 0.1


@dataclass(frozen=True)
class Worker:
    """What `worker` makes of a function. Calling it calls that function."""

    function: Handler
    queues: tuple[str, ...]
    to: str | None = None
    retry: Retry | None = None

    def __call__(self, job: Job) -> Body | None:
        return self.function(job)

    def run(self, home: Folder | None = None, *, until_empty: bool = False) -> None:
        """Works until SIGTERM, which lets the current job finish, or KeyboardInterrupt.

        With `until_empty`, it also returns once no message is ready, locked or delayed.
        """
        with Client(home, retry=self.retry) as client, _stop_flag() as stop:
            while not stop:
                job = client.read(*self.queues, timeout=_TICK)
                if job is not None:
                    self._work(job, stop)
                elif until_empty and not any(any(client.counts(q)[:3]) for q in self.queues):
                    return

    def _work(self, job: Job, stop: list[int]) -> None:
        try:
            result = self.function(job)
            if result is not None and self.to is not None:
                job.put(self.to, result)
        except Exception:
            _fail(job)
            return
        while job.is_locked:
            try:
                job.finish()
            except FullError:
                if stop:
                    job.unlock()
                time.sleep(_TICK)
            except LockLostError as error:
                _log.warning("%s", error)
            except InvalidError:
                _fail(job)

    def __reduce__(self) -> str:
        """It has taken its function's name, and is found under that in another process."""
        return str(getattr(self.function, "__qualname__", ""))


def worker(
    queue: str, *others: str, to: str | None = None, retry: Retry | None = None
) -> Callable[[Handler], Worker]:
    """Makes a function the worker of some queues.

    What it returns, unless that is None, is put on `to` in the commit that deletes the job. An
    exception is logged, and the job is tried again.
    """

    def decorate(function: Handler) -> Worker:
        made = Worker(function, (queue, *others), to, retry)
        for name in ("__module__", "__doc__"):
            object.__setattr__(made, name, getattr(function, name, None))
        return made

    return decorate


def _fail(job: Job) -> None:
    _log.exception("%r has failed", job)
    if job.is_locked and not job.retry():
        _log.error("%r is suspended, until `sharedq requeue`", job)


@contextlib.contextmanager
def _stop_flag() -> Iterator[list[int]]:
    """A list to which SIGTERM is added, unless the program deals with that itself."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield received
        return
    signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
