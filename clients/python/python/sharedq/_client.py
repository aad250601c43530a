"""A connection to the queues of a group, which is one running copy of sharedq.

The group's folder is its home. `access` chooses between shared memory ("xm") and a socket ("svc").
A job is a message that has been read, and so locked. A job that fails too often is suspended: set
aside until someone requeues it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ._job import Job, finish_together
from ._native import NativeClient
from ._values import Access, Body, Folder, as_path


@dataclass(frozen=True)
class Retry:
    """What becomes of a job that fails, times out, or whose reader dies.

    After its first failure the job is ready again at once. After the next it waits for `backoff`
    seconds, and then twice as long each time, up to `max_backoff`. It is suspended after `attempts`
    failures, unless that is 0. A job fails if it stays locked for `lock_timeout` seconds.
    """

    attempts: int = 10
    backoff: float = 0.05
    max_backoff: float = 60
    lock_timeout: float | None = None


class Counts(NamedTuple):
    """How many messages of a queue are in each state."""

    ready: int
    locked: int
    delayed: int
    suspended: int


class Client:
    """The queues of the group in `home`, else in $SHAREDQ_HOME, else in the default home.

    Threads can share it, and it can be forked or pickled: each thread of each process gets a
    connection of its own. A job belongs to the process that has read it.
    """

    def __init__(
        self, home: Folder | None = None, access: Access | None = None, retry: Retry | None = None
    ) -> None:
        self._settings = (as_path(home), access, retry or Retry())
        self._native = NativeClient(*self._settings, Job)

    def put(self, queue: str, body: Body, *, delay: float = 0) -> None:
        """Adds a message to the back of a queue. When this returns, the message is safe."""
        self._native.put(queue, body, delay)

    def put_many(self, queue: str, bodies: Iterable[Body], *, delay: float = 0) -> None:
        """Puts up to 2,048 messages, all or none."""
        if isinstance(bodies, str):
            raise TypeError("put_many takes several messages, and put takes one")
        self._native.put_many(queue, bodies, delay)

    def put_once(
        self, queue: str, body: Body, *, key: Body, remember: float = 86400, delay: float = 0
    ) -> bool:
        """Puts a message, unless the queue remembers `key`. Returns whether the message was put.

        The queue then remembers the key for `remember` seconds.
        """
        return self._native.put_once(queue, body, key, remember, delay)

    def read(self, queue: str, *others: str, timeout: float | None = None) -> Job | None:
        """Locks the first message of a queue. Several queues take turns."""
        return self._native.read(queue, others, timeout)

    def read_many(self, queue: str, count: int, *, timeout: float | None = None) -> list[Job]:
        """Locks up to `count` messages, at most 1,024, and waits only for the first."""
        return self._native.read_many(queue, count, timeout) if count > 0 else []

    def finish(self, jobs: Iterable[Job]) -> None:
        """Finishes several jobs, with their puts, in one commit."""
        finish_together(list(jobs))

    def counts(self, queue: str) -> Counts:
        """How many messages a queue has."""
        return Counts(*self._native.counts(queue))

    def purge(self, queue: str) -> int:
        """Deletes every message of a queue, and returns how many."""
        return self._native.purge(queue)

    def close(self) -> None:
        """Unlocks the client's jobs. A read that waits in another thread raises InvalidError."""
        self._native.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[type["Client"], tuple[object, ...]]:
        return type(self), self._settings
