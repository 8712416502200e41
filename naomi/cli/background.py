"""Work in Python for a second core, which a thread could not use."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

Result = TypeVar("Result")


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_a_core_to_spare() -> bool:
    """Only Linux forks safely, and only with no other thread. A new process would spend the gain on its imports."""
    is_alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and count_cores() > 1 and is_alone


@contextmanager
def started(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start `work` in a copy of this process, and yield the function that gives its result.

    If the copy fails in any way, that function does the work itself, and so raises any error as usual.
    """
    context = multiprocessing.get_context("fork")
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(work, receiving, sending), daemon=True)
    with suppress(OSError), sending:
        process.start()

    def result() -> Result:
        with suppress(EOFError, OSError):
            return receiving.recv()
        return work()

    try:
        yield result
    finally:
        receiving.close()
        if process.pid is not None:
            process.kill()
            process.join()


def _send(work: Callable[[], object], receiving: Connection, sending: Connection) -> None:
    receiving.close()  # Or a parent that was killed would leave this waiting to write.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
    with suppress(Exception):
        sending.send(work())
