"""One run of a worker: it reads a job, calls the handler, and commits or fails the job.

The handler is the user's function, and the group is the running sharedq, whose folder is `home`. A
claim is a kernel lock that keeps two deliveries (reads) of one message from running at once.
"""

import contextlib
import logging
import math
import signal
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from ._client import Client, Retry
from ._errors import (
    Error,
    FullError,
    InvalidError,
    LockLostError,
    NotRunningError,
    OutcomeUnknownError,
)
from ._job import Job
from ._keeper import now
from ._native import default_home
from ._runner import CannotAwaitError, Runner
from ._signals import install, uninstall
from ._values import Folder
from ._watcher import JobWatcher, LockTimedOut

_T = TypeVar("_T")

_log = logging.getLogger("sharedq")
_TICK_SECONDS = 0.1
_CLAIM_POLL_SECONDS = 0.005
_CLAIM_PATIENCE_SECONDS = 0.5
_RESTART_PATIENCE_SECONDS = 60


class WorkLoop:
    """Runs a handler for each job. Its resources are registered with `cleanup`."""

    def __init__(
        self,
        handler: Callable[[Job], object],
        to: str | None,
        retry: Retry,
        home: Folder | None,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self._handler = handler
        self._to = to
        self._retry = retry
        self._is_stopping = False
        self._read_at = 0.0
        # The last job that has run, but lost its lock before it could be committed. If this worker
        # gets it again, the handler need not run again.
        self._uncommitted: Job | None = None
        self._postponed_ids: set[int] = set()
        self._client = cleanup.enter_context(Client(home, retry=retry))
        if install(signal.SIGTERM, self._ask_to_stop):
            cleanup.callback(uninstall, signal.SIGTERM)
        self._runner = cleanup.enter_context(contextlib.closing(Runner()))
        watcher = JobWatcher(default_home() if home is None else home)
        self._watcher = cleanup.enter_context(contextlib.closing(watcher))
        if retry.lock_timeout is not None:
            watcher.interrupt_late_handlers()

    def work(self, queues: Sequence[str], *, until_empty: bool) -> None:
        def read() -> Job | None:
            return self._client.read(*queues, timeout=_TICK_SECONDS)

        def is_all_done() -> bool:
            counts = [self._client.counts(queue) for queue in queues]
            return not any(each.ready or each.locked or each.delayed for each in counts)

        try:
            while not self._is_stopping:
                job = self._across_restarts(read)
                self._read_at = now()
                if job is not None:
                    self._process(job)
                elif until_empty and self._across_restarts(is_all_done):
                    return
        except NotRunningError:
            if not self._is_stopping:
                raise

    def _ask_to_stop(self) -> None:
        self._is_stopping = True

    def _process(self, job: Job) -> None:
        if self._uncommitted is not None and self._uncommitted.id == job.id:
            job._take_puts_from(self._uncommitted)
            self._uncommitted = None
            self._commit(job, has_logged_wait=True)
            return
        try:
            self._run_alone(job)
        except (KeyboardInterrupt, CannotAwaitError):
            # The job is not to blame. It is unlocked when the client is closed.
            raise
        except BaseException as error:
            if not self._watcher.is_own():
                raise
            self._fail(job)
            if not isinstance(error, Exception | LockTimedOut):
                raise
        else:
            self._commit(job, has_logged_wait=False)

    def _run_alone(self, job: Job) -> None:
        """Runs the handler once no process of an earlier delivery is left."""
        timeout = self._retry.lock_timeout
        deadline = None if timeout is None else self._read_at + timeout
        patience = min(_CLAIM_PATIENCE_SECONDS, math.inf if timeout is None else timeout / 2)
        claims = self._watcher.claims
        while not claims.try_take(job.id):
            if now() >= self._read_at + patience:
                self._postpone(job)
                return
            time.sleep(_CLAIM_POLL_SECONDS)
        self._postponed_ids.discard(job.id)
        job._when_settled = self._watcher.lift_deadline
        try:
            self._watcher.run(lambda: self._call_handler(job), deadline)
        finally:
            while self._runner.unfinished:
                claims.extend(job.id, self._runner.unfinished.pop())
            claims.release(job.id)

    def _postpone(self, job: Job) -> None:
        if job.id not in self._postponed_ids:
            self._postponed_ids.add(job.id)
            _log.warning("%r is put off, because an earlier delivery is still running", job)
        with contextlib.suppress(NotRunningError):
            job._postpone()

    def _call_handler(self, job: Job) -> None:
        results = self._runner.results(self._handler(job))
        if not self._watcher.is_own():
            # A child that the handler has forked has returned. It must not become a worker.
            raise SystemExit(0)
        if self._to is not None:
            for result in results:
                job.put(self._to, result)

    def _commit(self, job: Job, *, has_logged_wait: bool) -> None:
        """Waits if there is no room, since running the handler again would repeat its effects."""
        while job.is_locked:
            try:
                self._across_restarts(job._commit)
            except FullError as error:
                if not has_logged_wait:
                    _log.warning("waiting for room for the output of %r: %s", job, error)
                    has_logged_wait = True
                self._await_room(job)
            except LockLostError as error:
                _log.warning("%s", error)
                self._uncommitted = job
                with contextlib.suppress(Error):
                    job.unlock()
            except InvalidError:
                self._fail(job)

    def _await_room(self, job: Job) -> None:
        pause = _TICK_SECONDS
        if self._retry.lock_timeout is not None:
            pause = min(pause, self._read_at + self._retry.lock_timeout / 2 - now())
        if pause > 0 and not self._is_stopping:
            time.sleep(pause)
            return
        # A lock that timed out would count as a failure. An unlocked job returns to the front,
        # where the next read finds it with a new lock.
        self._uncommitted = job
        with contextlib.suppress(NotRunningError):
            job.unlock()

    def _fail(self, job: Job) -> None:
        _log.exception("%r has failed", job)
        if not job.is_locked:
            return
        # This waits until the group is up. If it were down, `retry` would drop the lock without
        # counting the failure.
        self._across_restarts(lambda: self._client.counts(job.queue))
        with contextlib.suppress(NotRunningError):
            if not job.retry() or self._has_timed_out_for_good(job):
                _log.error("%r is suspended, until `sharedq requeue`", job)

    def _has_timed_out_for_good(self, job: Job) -> bool:
        """After a timeout, the group may have counted the last failure before this worker did."""
        timeout = self._retry.lock_timeout
        is_late = timeout is not None and now() >= self._read_at + timeout
        return is_late and 0 < self._retry.attempts <= job._failures + 1

    def _across_restarts(self, call: Callable[[], _T]) -> _T:
        """Repeats `call` while the group is down.

        A commit of unknown outcome is safe to repeat here: it deletes a locked message, which
        cannot succeed twice.
        """
        give_up_at = time.monotonic() + _RESTART_PATIENCE_SECONDS
        has_said_so = False
        while True:
            try:
                return call()
            except (NotRunningError, OutcomeUnknownError):
                if self._is_stopping or time.monotonic() >= give_up_at:
                    raise
            if not has_said_so:
                _log.warning("the group is down; waiting a minute for it to start again")
                has_said_so = True
            time.sleep(_TICK_SECONDS)
