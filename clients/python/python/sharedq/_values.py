"""The kinds of argument that several calls take.

A home is the folder of a running sharedq. Access to its queues is through shared memory ("xm") or a
socket ("svc").
"""

import os
from typing import Literal

Body = bytes | bytearray | memoryview | str
Folder = str | os.PathLike[str]
Access = Literal["auto", "xm", "svc"]


def as_path(home: Folder | None) -> str | None:
    """Makes the path absolute, since the working folder may change before a later connection."""
    return None if home is None else os.path.abspath(home)
