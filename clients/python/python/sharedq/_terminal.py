"""A terminal: a client that sends transactions, which are requests that a program answers.

A request is an input, and its first word, the transaction code, selects the program. Inputs and
outputs are made of segments. A terminal logs on, under the name `lterm`, to a system, which is one
of sharedq's transaction managers. A conversation is a series of inputs that share state.
"""

from dataclasses import dataclass

from ._errors import RejectedError
from ._native import NativeTerminal, as_bytes
from ._values import Access, Body, Folder, as_path


@dataclass(frozen=True)
class Reply:
    """An output for the terminal."""

    segments: list[bytes]
    system: str
    answers: int | None
    """The number of the input that this answers, counted from 1. None for other messages."""

    @property
    def text(self) -> str:
        """The segments as UTF-8, a line each."""
        return b"\n".join(self.segments).decode()


class Terminal:
    """A logged-on terminal, which survives the death of its system. It belongs to one process.

    Output for a named `lterm` waits on the queues while that terminal is logged off.
    """

    def __init__(
        self,
        home: Folder | None = None,
        access: Access | None = None,
        *,
        system: str | None = None,
        lterm: str | None = None,
        user: str | None = None,
    ) -> None:
        self._native = NativeTerminal(as_path(home), access, system, lterm, user)

    @property
    def lterm(self) -> str:
        """The name of the logical terminal."""
        return self._native.lterm()

    @property
    def is_in_conversation(self) -> bool:
        """Whether the next input needs no transaction code."""
        return self._native.is_in_conversation()

    def ask(self, text: Body, *more: Body, timeout: float | None = None) -> Reply:
        """Enters a transaction code and its text, with any further segments, and gets the answer.

        After TimeoutError the input stays queued, and `receive` gets its answer.
        """
        number = self._native.enter([as_bytes(segment) for segment in (text, *more)])
        reply = self._receive(number, timeout)
        if reply is None:
            raise TimeoutError(f"no reply to input {number} has arrived in time")
        return reply

    def receive(self, timeout: float | None = None) -> Reply | None:
        """Waits for any output that `ask` has not returned."""
        return self._receive(None, timeout)

    def close(self) -> None:
        """Logs off."""
        self._native.close()

    def _receive(self, answering: int | None, timeout: float | None) -> Reply | None:
        output = self._native.receive(answering, timeout)
        if output is None:
            return None
        if output.is_failure:
            raise RejectedError(b"\n".join(output.segments).decode(errors="replace"))
        return Reply(output.segments, output.system, output.answers)

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
