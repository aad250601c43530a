"""A message that has been read and not yet finished.

A job is settled once it is finished (deleted) or given back. A job that fails too often is
suspended: set aside until someone requeues it. `unit_of_work` is an id that a message shares with
the messages that come of it.
"""

import contextlib
from collections.abc import Sequence
from types import TracebackType

from ._errors import Error, LockLostError, OutcomeUnknownError
from ._native import NativeJob, commit_together
from ._values import Body


class Job(NativeJob):
    """A locked message.

    As a context manager, the job is finished at the end of the block. An exception or SystemExit
    counts as a failure. KeyboardInterrupt or a cancellation only unlocks the job, and so does
    garbage collection.
    """

    @property
    def text(self) -> str:
        """The body, as UTF-8."""
        return self.body.decode()

    def put(self, queue: str, body: Body, *, delay: float = 0) -> None:
        """Adds a put that commits together with this job's deletion."""
        self._add_put(queue, body, delay)

    def finish(self) -> None:
        """Deletes the job and makes its puts, all or none. This can be repeated after FullError."""
        try:
            self._commit()
        except (LockLostError, OutcomeUnknownError):
            _give_up([self])
            raise

    def retry(self) -> bool:
        """Counts a failure. Returns False if the job is now suspended, after its last attempt."""
        return self._release(has_failed=True)

    def unlock(self) -> None:
        """Returns the job to the front of its queue."""
        self._release(has_failed=False)

    def __enter__(self) -> "Job":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        try:
            if error is None and self.is_locked:
                self.finish()
        finally:
            if self.is_locked:
                # If this fails, the job is unlocked when the connection closes.
                with contextlib.suppress(Error):
                    self._release(has_failed=isinstance(error, Exception | SystemExit))

    def __del__(self) -> None:
        if self.is_locked:
            with contextlib.suppress(Error):
                self.unlock()

    def __repr__(self) -> str:
        return f"<Job {self.id:x} of {self.queue!r}, {len(self.body)} bytes>"


def finish_together(jobs: Sequence[Job]) -> None:
    """Deletes the jobs and makes all their puts, in one commit."""
    try:
        commit_together(jobs)
    except (LockLostError, OutcomeUnknownError):
        _give_up(jobs)
        raise


def _give_up(jobs: Sequence[Job]) -> None:
    """Unlocks the jobs. If that fails, a job is unlocked when its connection closes."""
    for job in jobs:
        with contextlib.suppress(Error):
            job.unlock()
