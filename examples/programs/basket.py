"""A conversation that collects items, until one is `done`."""

import sharedq


def step(message: sharedq.Input) -> str:
    items = (message.scratch_pad or b"").rstrip(b"\0").split()
    if message.text == "done":
        message.scratch_pad = None
        return f"you have {b', '.join(items).decode()}"
    message.scratch_pad = b" ".join([*items, message.text.encode()])
    return f"item {len(items) + 1} is noted"


sharedq.serve(step)
