"""Being a program that answers requests, which are called transactions.

Each request is an input, made of parts called segments. Its first word, the transaction code,
selects the program. A conversation is a series of inputs from one client that share a scratch pad
of state. A region is the sharedq process that starts the program. A `resident` program keeps
running between inputs.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from . import _native
from ._runner import Outcome, Runner
from ._values import Body


@dataclass
class Input:
    """One message for the program."""

    segments: list[bytes]
    """The text. The transaction code has been removed from the first segment."""
    scratch_pad: bytes | None
    """A conversation's state, as the last step left it, padded with zeros. Set None to end it."""

    @property
    def text(self) -> str:
        """The segments as UTF-8, a line each."""
        return b"\n".join(self.segments).decode()


def serve(function: Callable[[Input], Outcome | list[Body]]) -> None:
    """Runs `function` for each input, in a `resident` program, until its region ends.

    The function returns the reply, or the reply's segments. An exception fails the input.
    The function may be a coroutine function, or a generator of segments.
    """

    runner = Runner()

    def handle(segments: list[bytes], pad: bytes | None) -> tuple[list[bytes], bytes | None]:
        message = Input(segments, pad)
        parts: list[Body] = []
        for reply in runner.results(function(message)):
            parts.extend(reply if isinstance(reply, list) else [reply])
        return [_native.as_bytes(part) for part in parts], message.scratch_pad

    with contextlib.closing(runner):
        _native.serve(handle)
