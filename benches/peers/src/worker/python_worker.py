"""A worker that puts, reads with a lock, and deletes, through a queue's usual Python client.

It follows the steps in protocol.rs. It is the queue's only client, so each read must return the
message that has just been put. It times no single message, because reading the clock twice would
add too much to the fastest client's time.
"""

import json
import random
import sys
import time
from collections.abc import Callable
from pathlib import Path

# Puts a message, reads one, deletes that one, and returns its body.
Cycle = Callable[[bytes], bytes]

READ_TIMEOUT_SECONDS = 30

# The messages are made beforehand. The clock is read once for each pass through them.
DISTINCT_MESSAGES = 100


def connect_sharedq(folder: Path) -> Cycle:
    import sharedq

    client = sharedq.Client(folder)

    def cycle(body: bytes) -> bytes:
        client.put("q0", body)
        job = client.read("q0", timeout=READ_TIMEOUT_SECONDS)
        if job is None:
            sys.exit("a message is missing")
        read_body = job.body
        job.finish()
        return read_body

    return cycle


def connect_redis(folder: Path) -> Cycle:
    """Uses the stream and the consumer group that redis.rs has made."""
    import redis

    client = redis.Redis(unix_socket_path=str(folder / "socket"), single_connection_client=True)
    # A pipeline takes its connection from the client's pool.
    deletes = client.pipeline(transaction=False)

    def cycle(body: bytes) -> bytes:
        client.xadd("queue", {"b": body})
        streams = client.xreadgroup(
            "all", "me", {"queue": ">"}, count=1, block=READ_TIMEOUT_SECONDS * 1000
        )
        _name, entries = streams[0]
        entry_id, fields = entries[0]
        deletes.xack("queue", "all", entry_id)
        deletes.xdel("queue", entry_id)
        deletes.execute()
        return fields[b"b"]

    return cycle


def connect_beanstalkd(folder: Path) -> Cycle:
    import greenstalk

    client = greenstalk.Client(str(folder / "socket"), encoding=None)

    def cycle(body: bytes) -> bytes:
        client.put(body)
        job = client.reserve(timeout=READ_TIMEOUT_SECONDS)
        client.delete(job)
        return job.body

    return cycle


CONNECTORS = {"Sharedq": connect_sharedq, "Redis": connect_redis, "Beanstalkd": connect_beanstalkd}


def repeat_until(end_ns: int, cycle: Cycle, bodies: list[bytes]) -> int:
    """Returns how many messages have gone through the queue."""
    count = 0
    while time.monotonic_ns() < end_ns:
        for body in bodies:
            if cycle(body) != body:
                sys.exit("the queue changed, lost or repeated a message")
        count += len(bodies)
    return count


def main() -> None:
    assignment = json.loads(sys.argv[1])
    workload = assignment["workload"]
    bodies = [random.randbytes(workload["message_bytes"]) for _ in range(DISTINCT_MESSAGES)]
    connect = CONNECTORS[assignment["contestant"]]
    cycle = connect(Path(assignment["folders"]["disk"]))

    print(flush=True)
    start_line = sys.stdin.readline()
    if not start_line:
        sys.exit("the benchmark has ended")
    consumed = repeat_until(int(start_line), cycle, bodies)
    # Every message that was put has been read back, so the balance is 0.
    print(json.dumps({"consumed": consumed, "balance": 0, "latencies": []}), flush=True)
    sys.stdin.readline()


if __name__ == "__main__":
    main()
